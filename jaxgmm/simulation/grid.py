"""The results of a study over a grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from ..data import INTERCEPT
from ..errors import SpecificationError, listing, require_choice
from ..report import chosen_names, study_plots
from .points import Settings, label
from .study import Studies, Study
from .summarised import Summarised, Summary

_OF_PARAMETERS = ("bias", "coverage", "rmse", "sd", "mean", "median", "median_abs_error", "mean_se", "weak")


def _same(stored: object, given: object) -> bool:
    """To rounding, so that 0.3 finds the 0.30000000000000004 of a range."""
    if isinstance(stored, tuple) and isinstance(given, tuple):
        return len(stored) == len(given) and all(map(_same, stored, given))
    if isinstance(stored, float) and isinstance(given, int | float):
        return math.isclose(stored, given, rel_tol=1e-12, abs_tol=1e-15)
    return bool(stored == given)


class Grid(Summarised):
    """A study at several points. It iterates over `points`: pairs of values and their `Study` or `Studies`."""

    def __init__(self, points: list[tuple[Settings, Any]]) -> None:
        self._points = points

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[tuple[Settings, Any]]:
        return ((dict(values), study) for values, study in self._points)

    @property
    def points(self) -> list[Settings]:
        """Each point's values, in order."""
        return [values for values, _ in self]

    def at(self, /, **values: Any) -> Any:
        """The `Study`, or `Studies`, of the one point that has these `values`."""
        names = list(self._points[0][0])
        if unknown := [name for name in values if name not in names]:
            raise SpecificationError(f"The grid has no {listing(unknown)}. Use some of {listing(names, 20)}.")
        wanted = {name: label(value) for name, value in values.items()}
        found = [each for each in self if wanted.items() <= each[0].items()]
        found = found or [each for each in self if all(_same(each[0][name], wanted[name]) for name in wanted)]
        if len(found) != 1:
            raise SpecificationError(
                f"{len(found) or 'No'} points have {wanted}. Name one of {listing([at for at, _ in found or self], 6)}."
            )
        return found[0][1]

    def _studies(self) -> list[Study]:
        return [study for _, each in self for study in (each.values() if isinstance(each, Studies) else [each])]

    def _stacked(self, table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        tables = [table(study) for _, study in self]
        stacked = pd.concat(tables)
        rows = [values for values, own in zip(self.points, tables, strict=True) for _ in range(len(own))]
        levels = [pd.Index([row[name] for row in rows], tupleize_cols=False) for name in rows[0]]
        levels += [stacked.index.get_level_values(level) for level in range(stacked.index.nlevels)]
        inner = ["model", "parameter"] if stacked.index.nlevels > 1 else ["parameter"]
        return Summary(stacked.set_axis(pd.MultiIndex.from_arrays(levels, names=[*rows[0], *inner])))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each study's summary at `level`, by point, model and parameter. Unfinished points add a column `reps`."""
        if len({len(study.params) for study in self._studies()}) == 1:
            return self._stacked(lambda study: study.summary(level))
        return self._stacked(lambda study: study.summary(level).assign(reps=len(study.params)))

    def compare(self, baseline: str | None = None) -> pd.DataFrame:
        """At each point, each model's RMSE less that of the model `baseline`, as in `Studies.compare`."""
        if not isinstance(self._points[0][1], Studies):
            raise SpecificationError("This grid has one model. To compare several, pass a dict of them to monte_carlo.")
        return self._stacked(lambda studies: studies.compare(baseline))

    def _panels(self, what: Any, names: Any, summary: pd.DataFrame) -> list[study_plots.Subplot]:
        tests, parameters = self._test_names() or ["j"], summary.index.get_level_values(-1)
        known = parameters[summary["truth"].notna()].unique()
        if what is None:
            what = ["bias", "coverage"] if len(known) else ["mean"]
            what += ["power"] if self._test_names() else []
        usual_names = [name for name in (known if len(known) else parameters.unique()) if name != INTERCEPT]
        shown = chosen_names((usual_names or None) if names is None else names, parameters.unique())
        panels = []
        for each in [what] if isinstance(what, str) else what:
            require_choice(
                "what", each, dict.fromkeys((*_OF_PARAMETERS, "power", "j", *tests, *self._statistic_names()))
            )
            if each == "weak" and each not in summary:
                raise SpecificationError("This study did not measure 'weak'. Run it with tests=['identification'].")
            if each in _OF_PARAMETERS:
                panels += [study_plots.Subplot(each, {"": each}, name) for name in shown]
            elif each in ("power", "j", *tests):
                chosen = tests if each == "power" else [each]
                panels.append(study_plots.Subplot("rejection rate", {name: f"{name}_rejection" for name in chosen}))
            else:
                panels.append(study_plots.Subplot(f"mean of {each}", {"": f"{each}_mean"}))
        return panels

    def plot(
        self,
        what: str | Sequence[str] | None = None,
        names: str | Sequence[str] | None = None,
        along: str | None = None,
        level: float = 0.95,
        ax: object = None,
    ) -> Any:
        """Figures of the summary at `level` along the grid, with a line for each model and each other value.

        what: "bias", "coverage", "rmse", "sd", "mean", "power" (all the tests), a test's or a statistic's name, or a
            list of those. By default bias, coverage and any tests. Bands are two Monte Carlo errors wide each way.
        names: The parameters, by default the slopes whose truth is known.
        along: The grid's name for the horizontal axis, by default the one with most values.
        ax: One axes for each panel, or None for a new figure.
        """
        counts = {name: len({point[name] for point in self.points}) for name in self.points[0]}
        along = max(counts, key=counts.__getitem__) if along is None else along
        require_choice("along", along, counts)
        summary = self.summary(level)
        return study_plots.curves(summary, self._panels(what, names, summary), list(counts), along, level, ax)

    def __repr__(self) -> str:
        return str(self.table())
