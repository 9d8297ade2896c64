"""What the models on a (period, entity) grid share."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ..core.errors import DataError, SpecificationError, warn
from ..core.linalg import inner
from ..core.sample import Sample
from ..data.feedback import Feedback
from ..data.formula import Terms, split_panel_formula
from ..data.grid import FrameGrid, Grid, PanelGrid, seen
from ..data.instruments import Column, Group, Instrument, as_groups
from ..data.reader import Reader, Record
from ..data.time import Step
from ..report.results import Results
from .long_run import lags_by_series
from .regression import Regression


@dataclass(frozen=True)
class GridLayout:
    reading: tuple[Any, ...]
    outcome: str
    regressors: tuple[str, ...]
    # The grid's keys that instruments are made from, in the order of `Cell.series`.
    sources: tuple[str, ...]
    columns: tuple[Column, ...]

    def moment_names(self, record: Record | None) -> tuple[str, ...]:
        return tuple(column.label(record.periods if record else []) for column in self.columns)


class PanelModel(Regression):
    """A model of a panel with a time dimension. `time_step` overrides the inferred length of a period."""

    _is_panel = True

    formula: str
    entity: str
    time: str
    _: KW_ONLY
    instruments: Any = None
    time_step: Step = None

    def __post_init__(self) -> None:
        super().__post_init__()
        split_panel_formula(self.formula)
        if self.instruments is not None:
            object.__setattr__(self, "instruments", as_groups(self.instruments))

    @property
    def _sides(self) -> tuple[Terms, Terms]:
        return split_panel_formula(self.formula)

    @property
    def _reading(self) -> tuple[Any, ...]:
        return (type(self).__name__, self.formula, self.instruments, self._grouping)

    def _from_grid(self, grid: Grid) -> Sample:
        raise NotImplementedError

    def _require_equations(self, equations: np.ndarray, periods: int) -> None:
        if not equations.any():
            raise DataError(
                f"No rows are left: the model needs entities with complete data in {periods} consecutive periods of "
                f"{self.time!r}, beyond those that lags use up, and none has them. Check time_step, or use fewer lags."
            )

    def _read(self, reader: Reader) -> Sample:
        others = [Terms(group.variable) for group in self.instruments or ()]
        grid = FrameGrid(reader, self.entity, self.time, self.time_step, self._sides, others)
        sample = self._from_grid(grid)
        if grid.feedback.made:
            self._report_feedback(grid, reader.record)
        return sample

    def _report_feedback(self, grid: Grid, record: Record) -> None:
        found, remedy = _feedback_words(grid.feedback), "Write it with lag() in the formula"
        if self.instruments is None:
            record.warn(f"{found}, so the default instruments do not take it as exogenous. {remedy} to silence this.")
        elif misused := self._taken_as_exogenous(grid.feedback, grid):
            record.warn(f"{found}, yet the instrument {misused[0]} takes it as exogenous. Use jg.Lags of the outcome.")
        else:
            record.notes.append(f"{found}.")

    def _taken_as_exogenous(self, feedback: Feedback, grid: Grid) -> list[Group]:
        return [
            group
            for group in self.instruments or ()
            if isinstance(group, Instrument)
            and any(
                each.name in feedback.made and each.lag < 1 for each in Terms(group.variable).variables(grid.columns)
            )
        ]

    def _from_arrays(self, data: Any) -> Sample:
        grid = PanelGrid(data, self.entity, self._settings.covariance, self._sides)
        feedback = grid.visible_feedback()
        if feedback.made and (self.instruments is None or self._taken_as_exogenous(feedback, grid)):
            warn(
                f"{_feedback_words(feedback)}, which `estimate` does not allow for. Write it with lag() in the formula."
            )
        return self._from_grid(grid)


def _feedback_words(feedback: Feedback) -> str:
    words = [
        f"{name!r} equals lag {feedback.lags[name]} of the outcome"
        if name in feedback.lags
        else f"{name!r} is an exact function of the outcome or its lags"
        for name in sorted(feedback.made)
    ]
    return ", and ".join(words[:5])


def add_sources(grid: Grid, groups: tuple[Group, ...]) -> list[str]:
    """Put each group's variables on the grid, and return their keys."""
    keys = [f"instrument {group.variable}" for group in groups]
    for key, group in dict(zip(keys, groups, strict=True)).items():
        grid.add(key, Terms(group.variable))
    return keys


def grid_mean(sample: Sample, key: str) -> Array:
    """The weighted mean of each column of a grid's values, over the cells that have them."""

    def sums(part: Sample) -> tuple[Array, Array]:
        weights = (part[seen(key)] * part.sampling[None, :]).ravel()
        return inner(part[key].reshape(-1, len(weights)), weights), weights.sum()

    total, count = sample.sum(sums)
    return total / count


def warn_if_many_instruments(record: Record, count: int) -> None:
    if record.entities is not None and count > record.entities:
        record.warn(
            f"{count:,} instruments outnumber the {record.entities:,} entities, which biases the estimates and "
            "weakens J. Give jg.Lags a lag limit or collapse=True."
        )


class DynamicResults(Results):
    @functools.cached_property
    def _long_run(self) -> pd.DataFrame | None:
        lags = lags_by_series(self._fitted)
        if lags is None:
            return None
        own, others = lags

        def effects(params: dict[str, Any]) -> dict[str, Any]:
            remainder = 1 - sum(params[name] for name in own)
            return {series: sum(params[name] for name in names) / remainder for series, names in others.items()}

        return self._delta_table(effects) if others else self._table().iloc[:0]

    @property
    def long_run(self) -> pd.DataFrame:
        """Each variable's coefficients, summed over its lags, over one minus those on the outcome's lags."""
        if self._long_run is None:
            raise SpecificationError(
                "The outcome enters this model other than through its own lags, so there is no one formula for a "
                "long-run effect. Write yours for results.delta_method."
            )
        return self._checked(self._long_run)
