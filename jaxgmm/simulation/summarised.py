"""A study's summary as a table to print."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..errors import MOST_DIGITS, SpecificationError, listing, require_count
from ..inference import EACH_PARAMETER
from ..report import Block, NamedTable, Report, chosen_names

_USUAL = ("truth", "bias", "sd", "rmse", "mean_se", "coverage", "bootstrap_coverage", "j_rejection")
_COUNTS = ("weak", "failed", "no_interval", "bootstrap_failed", "reps")


class Summary(NamedTable):
    """With no options its LaTeX needs no other package, as pandas's does."""

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        return super().to_latex(buf, **options) if buf or options else Block.indexed(self, 4).latex()


class Summarised:
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def _studies(self) -> list[Any]:
        raise NotImplementedError

    def _test_names(self) -> list[str]:
        names = dict.fromkeys(name for study in self._studies() for name in study.tests)
        return [name for name in names if not name.startswith(EACH_PARAMETER)]

    def _statistic_names(self) -> list[str]:
        return list(dict.fromkeys(name for study in self._studies() for name in study.statistics))

    def _usual_columns(self, summary: pd.DataFrame) -> list[str]:
        added = [f"{name}_rejection" for name in self._test_names()] + [
            f"{name}_mean" for name in self._statistic_names()
        ]
        counts = [name for name in summary if name in _COUNTS or name.endswith("_missing")]
        usual = _USUAL if summary["truth"].notna().any() else ("mean", *_USUAL)
        return [
            name for name in dict.fromkeys([*usual, *added, *counts]) if name in summary and summary[name].notna().any()
        ]

    def table(
        self,
        columns: Sequence[str] | None = None,
        level: float = 0.95,
        digits: int = 3,
        mcse: bool = False,
        names: str | Sequence[str] | None = None,
    ) -> Report:
        """The summary at `level` as text, with `to_latex()` and `to_html()`.

        `columns` are the summary's, by default the usual ones, with `digits` decimals. With `mcse`, a figure's Monte
        Carlo error follows it in brackets. `names` keeps only those parameters.
        """
        require_count("digits", digits, 0, most=MOST_DIGITS)
        summary = self.summary(level)
        parameters = summary.index.get_level_values(-1)
        summary = summary[parameters.isin(chosen_names(names, parameters.unique()))]
        chosen = self._usual_columns(summary) if columns is None else [columns] if isinstance(columns, str) else columns
        if unknown := [name for name in chosen if name not in summary]:
            raise SpecificationError(f"columns names {listing(unknown)}. Use some of {listing(summary.columns, 40)}.")
        shown = summary[list(chosen)]
        errors = {name: summary[f"mcse_{name}"] for name in chosen if mcse and f"mcse_{name}" in summary}
        counts = sorted({len(study.params) for study in self._studies()})
        reps = f"{counts[0]:,} to {counts[-1]:,}" if len(counts) > 1 else f"{counts[0]:,}"
        title = f"{reps} replications, {100 * level:g}% intervals"
        if any(name.endswith("_rejection") for name in chosen):
            title += f", tests at {100 * (1 - level):g}%"
        return Report([Block.indexed(shown, digits, errors, title)])

    def _repr_html_(self) -> str:
        return self.table().to_html()
