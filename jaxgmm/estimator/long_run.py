"""Long-run effects, from which of a dynamic model's coefficients are lags of the same thing."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from ..data import (
    TermEncoding,
    dates_of,
    differs_across_entities,
    equal_lags,
    mask_key,
    on_calendar,
    series_of,
    some_entities,
)
from ..errors import SpecificationError
from ..inference import PreparedData
from .panel import PanelResults

# Every pair of regressors is compared.
_MOST_COMPARED = 60


def _lags_by_series(prepared: PreparedData) -> tuple[list[str], dict[str, list[str]]] | None:
    """The outcome's own lags, and those of each other series. None if the outcome enters in any other way."""
    columns, recipes = set(prepared.record.columns), prepared.record.recipes
    feedback, learnt = (recipes["x"] or TermEncoding()).feedback, bool((recipes["y"] or TermEncoding()).state)
    outcome, sources = series_of(prepared.sample.layout.outcome, columns)
    own, others, read = [], dict[str, list[str]](), set()
    for name in prepared.sample.layout.regressors:
        series, variables = series_of(name, columns)
        # scale(lag(y)) has a scale of its own, so it is no lag of scale(y).
        if name in feedback.lags or (series == outcome and not learnt):
            own.append(name)
        elif name in feedback.made or any(variable.name in feedback.made for variable in variables):
            return None
        else:
            others.setdefault(series, []).append(name)
            read |= variables
    # Of y / population, the part that is a regressor at its own date is the one that can be held fixed.
    parts = {variable.name for variable in sources}
    fixed = {variable.name for variable in read if variable.lag == 0 and not feedback.differenced}
    if parts <= fixed or any(variable.name in parts - fixed for variable in read):
        return None
    return own, _with_ready_made_lags(others, prepared)


def _with_ready_made_lags(groups: dict[str, list[str]], prepared: PreparedData) -> dict[str, list[str]]:
    """Join the series whose values show one to be a lag of the other."""
    sample, series = prepared.sample, {name: key for key, names in groups.items() for name in names if "[" not in name}
    present, names = np.asarray(sample[mask_key("x")]), list(series)
    some = some_entities(present)
    if not (len(some) and 1 < len(names) <= _MOST_COMPARED):
        return groups
    x = np.asarray(sample["x"])[..., some][[sample.layout.regressors.index(name) for name in names]]
    x = np.where(present[:, some], x, np.nan)
    dates = np.broadcast_to(dates_of(sample.values), present.shape)[:, some]
    by_period = on_calendar(x, dates, len(prepared.record.periods), np.nan)
    for name, values, differs in zip(names, x, differs_across_entities(by_period), strict=True):
        # One period's dummy is a lag of another's.
        if differs or len(np.unique(values[np.isfinite(values)])) > 2:
            for position in equal_lags(x, values, 1):
                kept, joined = series[name], series[names[position]]
                if kept != joined:
                    groups[kept] += groups.pop(joined)
                    series = {each: kept if key == joined else key for each, key in series.items()}
    return groups


class DynamicResults(PanelResults):
    """Results that have long-run effects."""

    @functools.cached_property
    def _long_run(self) -> pd.DataFrame | None:
        lags = _lags_by_series(self._origin.prepared)
        if lags is None:
            return None
        own, others = lags

        def effects(params: dict[str, Any]) -> dict[str, Any]:
            remainder = 1 - sum(params[name] for name in own)
            return {series: sum(params[name] for name in names) / remainder for series, names in others.items()}

        return self._delta_table(effects) if others else self._usual_table().iloc[:0]

    @property
    def long_run(self) -> pd.DataFrame:
        """Each variable's coefficients, summed over its lags, over one minus those on the outcome's lags."""
        if self._long_run is None:
            raise SpecificationError(
                "The outcome enters this model other than through its own lags, so there is no one formula for a "
                "long-run effect. Write yours for results.delta_method."
            )
        return self._checked(self._long_run)
