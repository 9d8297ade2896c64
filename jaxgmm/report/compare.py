"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..errors import SpecificationError, require_count
from .results import Results
from .tables import Block, Report, number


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
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    digits: int = 4,
) -> Comparison:
    """Put `fits`, and any `more`, side by side, to `digits` decimals. A dict's keys name the columns.

    A star marks each level in `stars` that a p-value is under.
    """
    require_count("digits", digits, 0)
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
    tables, rows = (
        [
            pd.DataFrame({"estimate": fit.params, "std_error": fit.std_errors, "p-value": fit.pvalues})
            for fit in results
        ],
        [],
    )
    for term in dict.fromkeys(term for table in tables for term in table.index):
        found = [table.loc[term] if term in table.index else None for table in tables]
        rows.append(
            [
                term,
                *(
                    ""
                    if row is None
                    else number(row["estimate"], digits) + "*" * sum(row["p-value"] < level for level in stars)
                    for row in found
                ),
            ]
        )
        rows.append(["", *("" if row is None else f"({number(row['std_error'], digits)})" for row in found)])
    footer = {
        "Outcome": [fit.outcome or "" for fit in results],
        "Observations": [f"{fit.nobs:,}" for fit in results],
        "Entities": [f"{fit.n_entities:,}" if fit.n_entities else "" for fit in results],
        "Moments": [str(fit.n_moments) for fit in results],
        "J": [number(fit.j_stat.stat, 2) for fit in results],
        "J p-value": ["" if fit.j_stat.reason else f"{fit.j_stat.pval:.3f}" for fit in results],
        "Converged": ["" if fit.converged else "NO" for fit in results],
    }
    legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(sorted(stars, reverse=True), 1))
    block = Block(
        [*rows, *([name, *cells] for name, cells in footer.items() if any(cells))], header, footer_from=len(rows)
    )
    return Comparison([block], [f"Standard errors in parentheses. {legend}".strip()])
