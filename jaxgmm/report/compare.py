"""Several fits in one table."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..cautions import NOTE
from ..errors import MOST_DIGITS, SpecificationError, require_count
from .intervals import MARKS
from .results import Results
from .tables import Block, Report, number

_STARS = (0.1, 0.05, 0.01)


class Comparison(Report):
    """Prints as text, shows as HTML in a notebook, and has `to_latex`, `to_html` and `to_frame`."""

    def to_frame(self) -> pd.DataFrame:
        """The cells as text. Standard errors stand on rows labelled "(name)"."""
        rows, header = self.blocks[0].rows, self.blocks[0].header or ()
        labels = [row[0] or f"({above[0]})" for above, row in zip([rows[0], *rows], rows, strict=False)]
        return pd.DataFrame([row[1:] for row in rows], labels, list(header[1:]))


def compare(
    fits: Results | Sequence[Results] | Mapping[str, Results],
    *more: Results,
    stars: Sequence[float] | float | bool | None = _STARS,
    digits: int = 4,
) -> Comparison:
    """Put `fits`, and any `more`, side by side, to `digits` decimals. A dict's keys name the columns.

    A star marks each level in `stars` that a p-value is under. One number gives one level, and False gives none. A
    letter marks a p-value that is not from the standard error, and the fits' warnings stand below.
    """
    require_count("digits", digits, 0, most=MOST_DIGITS)
    stars = _levels(stars)
    pairs: list[tuple[Any, Results]] = (
        list(fits.items())
        if isinstance(fits, Mapping)
        else [(None, fit) for fit in (fits if isinstance(fits, Sequence) else [fits])]
    )
    pairs += [(None, fit) for fit in more]
    results = [fit for _, fit in pairs]
    if not results or not all(isinstance(fit, Results) for fit in results):
        raise SpecificationError("compare takes the results of fit(), singly, in a list, or in a dict by name.")
    header = ["", *(f"({place})" if name is None else str(name) for place, (name, _) in enumerate(pairs, 1))]
    tables = [pd.concat([fit.params, fit.std_errors, fit.pvalues, _marks(fit)], axis=1) for fit in results]
    rows = []
    for term in dict.fromkeys(term for table in tables for term in table.index):
        cells = [_cells(table.loc[term], stars, digits) if term in table.index else ("", "") for table in tables]
        rows += [[term, *(estimate for estimate, _ in cells)], ["", *(error for _, error in cells)]]
    feet = [fit.comparison_rows() for fit in results]
    footer = [[name, *(foot.get(name, "") for foot in feet)] for name in _merged(feet)]
    legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(sorted(stars, reverse=True), 1))
    block = Block([*rows, *(row for row in footer if any(row[1:]))], header, footer_from=len(rows))
    used = {method for fit in results for method in fit.inference}
    marks = [f"{mark}: the p-value is from {source}." for method, (mark, source) in MARKS.items() if method in used]
    cautions = [
        f"Column {name}: {each}"
        for name, fit in zip(header[1:], results, strict=True)
        for each in fit.cautions
        if each.severity != NOTE
    ]
    legend = f"Standard errors in parentheses. {legend}".strip()
    return Comparison([block], [legend, *([" ".join(marks)] if marks else []), *cautions])


def _marks(fit: Results) -> pd.Series:
    return fit.inference.map(lambda method: MARKS[method][0] if method in MARKS else "")


def _levels(stars: Any) -> tuple[float, ...]:
    if stars is None or isinstance(stars, bool | np.bool_):
        return _STARS if stars else ()
    levels = tuple(stars) if np.iterable(stars) else (stars,)
    if isinstance(stars, Mapping) or not all(isinstance(level, Real) and 0 < float(level) <= 1 for level in levels):
        raise SpecificationError(f"stars={stars!r} is not allowed. Use p-values such as (0.05, 0.01), or False.")
    return levels


def _cells(row: pd.Series, stars: Sequence[float], digits: int) -> tuple[str, str]:
    estimate, error, pvalue, method = row
    marks = "*" * sum(pvalue < level for level in stars)
    return number(estimate, digits) + marks, ("" if pd.isna(error) else f"({number(error, digits)})") + method


def _merged(lists: Sequence[Iterable[str]]) -> list[str]:
    """All their names. A new one goes just before the next of its own list that is already there."""
    merged: list[str] = []
    for names in lists:
        place = len(merged)
        for name in reversed(list(names)):
            if name not in merged:
                merged.insert(place, name)
            place = merged.index(name)
    return merged
