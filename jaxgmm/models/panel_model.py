"""What the models on a (period, entity) grid share."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ..core.errors import DataError, SpecificationError
from ..core.linalg import inner
from ..core.sample import Sample
from ..data.formula import INTERCEPT, Terms, split_panel_formula
from ..data.grid import FrameGrid, Grid, PanelGrid, seen
from ..data.instruments import Column, Group, as_groups
from ..data.lag_terms import series_of
from ..data.reader import Reader, Record
from ..data.time import Step
from ..report.results import Results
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
        return self._from_grid(FrameGrid(reader, self.entity, self.time, self.time_step, self._sides, others))

    def _from_arrays(self, data: Any) -> Sample:
        return self._from_grid(PanelGrid(data, self.entity, self._settings.covariance, self._sides))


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
        columns, lags = self._fitted.record.columns, dict[str, list[str]]()
        outcome, outcome_columns = series_of(str(self._fitted.labels.outcome), columns)
        for name in self.params.index.drop(INTERCEPT, errors="ignore"):
            series, reads = series_of(name, columns)
            if series != outcome and reads >= outcome_columns:
                return None
            lags.setdefault(series, []).append(name)
        own = lags.pop(outcome, [])

        def effects(params: dict[str, Any]) -> dict[str, Any]:
            remainder = 1 - sum(params[name] for name in own)
            return {series: sum(params[name] for name in names) / remainder for series, names in lags.items()}

        return self.delta_method(effects) if lags else self._table().iloc[:0]

    @property
    def long_run(self) -> pd.DataFrame:
        """Each variable's coefficients, summed over its lags, over one minus those on the outcome's lags."""
        if self._long_run is None:
            raise SpecificationError(
                "The outcome enters this model other than through its own lags, so there is no one formula for a "
                "long-run effect. Write yours for results.delta_method."
            )
        return self._long_run
