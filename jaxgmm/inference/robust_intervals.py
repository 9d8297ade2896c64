"""Intervals that stay valid under weak identification, found with no grid from the user.

A value is kept unless Kleibergen's K rejects it. K is also zero where the objective is at a maximum, so a value goes
too if Stock and Wright's S rejects it at a tenth of that size, unless the objective is near its least there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..errors import listing
from ..runtime import one_blas_thread
from .fitted import FittedModel
from .weak import WeakStatistics, bounds_of, profiled, scales_of

# In standard errors from the estimate.
_STEPS = np.array([1, 1.6, 2, 2.5, 3.2, 4, 5, 6.5, 8.5, 11, 15, 25, 50, 200, 1e4, 1e6])
# About how many values a fit's intervals take in all.
_RUNS = 150
# Beyond this many standard errors, a test that fails gets no remark: a model may just overflow there.
_NEAR = 12
_PRECISION, _TRIES_FOR_A_HOLE = 1e-5, 20


class RobustInterval(NamedTuple):
    """It spans all the values that are kept. `holes` are values inside it that are not."""

    lower: float
    upper: float
    # None for a parameter that is fixed.
    holes: list[float] | None
    # Values between a limit and the last that is kept, where the test failed. The limit is then only a bound.
    failures: tuple[float, ...] = ()
    # Of zero. The interval at any level leaves zero out if this is under one less that level.
    pvalue: float = np.nan


class _Profile:
    """The test of one parameter, with the others estimated."""

    def __init__(self, fitted: FittedModel, place: int, level: float, tick: Callable[[], object]) -> None:
        self._fitted, self._place, self._level, self._tick = fitted, place, level, tick
        self.centre, self.scale = fitted.fit.values[place], scales_of(fitted, [place])[0]
        self._least, self._failures = np.inf, list[float]()
        # The search for an end begins at two values that have been tested.
        self.statistics = functools.cache(self._tested)

    def _tested(self, value: float) -> WeakStatistics:
        found = profiled(self._fitted, [self._place], np.array([[value]]), _RUNS)[0]
        self._tick()
        self._least = float(np.fmin(self._least, found.s[0]))
        if np.isnan(found.k[0]) and abs(value - self.centre) < _NEAR * self.scale:
            self._failures.append(float(value))
        return found

    def margin(self, found: WeakStatistics) -> float:
        """Negative if the value is kept, and about linear in the value near an end. NaN if the test failed."""
        s, k, critical = found.s[0], found.k[0], special.ndtri((1 + self._level) / 2)
        by_s = np.sqrt(s) - np.sqrt(special.chdtri(found.s_df[0], (1 - self._level) / 10))
        with np.errstate(invalid="ignore"):
            above_least = np.sqrt(s - self._least) - 2 * critical
        return float(np.maximum(np.sqrt(k) - critical, np.fmin(by_s, above_least)))

    def pvalue(self, found: WeakStatistics) -> float:
        """The size at which `margin` is zero."""
        by_k, by_s = special.chdtrc(1, found.k[0]), 10 * special.chdtrc(found.s_df[0], found.s[0])
        return float(np.minimum(by_k, np.fmax(by_s, special.chdtrc(1, (found.s[0] - self._least) / 4))))

    def failed_within(self, *ranges: tuple[float, float]) -> tuple[float, ...]:
        return tuple(sorted({at for at in self._failures for lower, upper in ranges if lower <= at <= upper}))

    def hole(self, lower: float, upper: float) -> list[float]:
        """The worst value between two, if it is rejected."""
        from scipy import optimize

        def fit(value: float) -> float:
            return -float(np.nan_to_num(self.margin(self.statistics(value)), nan=-9.0, posinf=1e3))

        found = optimize.minimize_scalar(fit, bounds=(lower, upper), options={"maxiter": _TRIES_FOR_A_HOLE})
        return [float(found.x)] if found.fun < 0 else []

    def end(self, inner: float, outer: float) -> float:
        """Between a value that is kept and one that is not. Only a rejection ends the interval."""

        def margin(value: float) -> float:
            return float(np.nan_to_num(self.margin(self.statistics(value)), nan=-1.0, posinf=1e3))

        if margin(inner) > 0 or margin(outer) <= 0:  # A lower minimum has been found since.
            return outer
        from scipy import optimize  # Importing it takes as long as a small fit.

        return optimize.brentq(margin, inner, outer, xtol=_PRECISION * (self.scale + abs(inner - self.centre)))


# Its many small factorisations gain nothing from threads, which take nine times as long beside another process's.
@one_blas_thread()
def robust_interval(fitted: FittedModel, name: str, level: float, tick: Callable[[], object]) -> RobustInterval:
    """`tick` is called after each test."""
    place = fitted.labels.params.index(name)
    if place in fitted.labels.fixed:
        return RobustInterval(np.nan, np.nan, None)
    profile, searches = _Profile(fitted, place, level, tick), fitted.fit.internals.searches
    low, high = bounds_of(fitted, [place])[:, 0]
    # Around each of the other minima there may be an island.
    minima = np.zeros(0) if searches is None else searches[0][:, place]
    steps = np.append(np.concatenate([-_STEPS, [0], _STEPS]), np.round((minima - profile.centre) / profile.scale, 1))
    values = np.append(profile.centre + profile.scale * steps[np.isfinite(steps)], 0.0)
    values = np.unique(np.clip(values, low, high))
    found = [profile.statistics(value) for value in values]
    margins, pvalues = (np.array(list(map(each, found))) for each in (profile.margin, profile.pvalue))
    lower, upper, holes, failures, _ = _span_of_kept(profile, values, margins, low, high)
    # The interval spans all that is kept, so it holds zero if anything is kept on each side of it.
    # Where the test failed all through one side, the nearest value that it rejected gives an upper limit.
    tested = values[np.isfinite(pvalues)]
    sides = values <= max(tested.min(initial=np.inf), 0.0), values >= min(tested.max(initial=-np.inf), 0.0)
    pvalue = min(np.nan_to_num(pvalues[side]).max() for side in sides)
    # The bounds may rule zero out, or the test may have failed there.
    if not low <= 0 <= high or (lower <= 0 <= upper and pvalue < 1 - level):
        pvalue = np.nan
    return RobustInterval(lower, upper, holes, failures, np.nan if np.isnan(lower) else pvalue)


def _span_of_kept(
    profile: _Profile, values: np.ndarray, margins: np.ndarray, low: float, high: float
) -> RobustInterval:
    """`low` and `high` are the parameter's bounds."""
    unknown = np.isnan(margins)
    if unknown.all():
        return RobustInterval(np.nan, np.nan, [])
    # A search that failed is no evidence either way.
    values, margins = values[~unknown], margins[~unknown]
    if not (kept := margins <= 0).any():
        return RobustInterval(np.nan, np.nan, [])
    if kept.all() and np.isfinite(margins[1:-1]).any():
        # With a huge standard error, the gap between two rays can be far narrower than a step.
        worst = 1 + np.nanargmax(margins[1:-1])
        holes = profile.hole(values[worst - 1], values[worst + 1])
        return RobustInterval(low, high, holes, profile.failed_within((low, values[0]), (values[-1], high)))
    first, last = np.flatnonzero(kept)[[0, -1]]
    lower = low if first == 0 else profile.end(values[first], values[first - 1])
    upper = high if last == len(kept) - 1 else profile.end(values[last], values[last + 1])
    holes = values[first:last][~kept[first:last]].tolist()
    return RobustInterval(lower, upper, holes, profile.failed_within((lower, values[first]), (values[last], upper)))


def _some(values: Sequence[float]) -> str:
    return listing([float(f"{each:.3g}") for each in values], 3)


def interval_table(stored: dict[str, tuple[Any, ...]]) -> tuple[pd.DataFrame, list[str]]:
    """And what its limits do not show."""
    intervals = {name: RobustInterval(*each) for name, each in stored.items()}
    rows = [(each.pvalue, each.lower, each.upper) for each in intervals.values()]
    table = pd.DataFrame(rows, list(intervals), ["p-value", "lower", "upper"])
    remarks = [
        f"The robust set for {name!r} has holes: the test rejects {_some(holes)}, "
        f"inside its interval. results.confidence_set({name!r}, test='K') gives the pieces."
        for name, (_, _, holes, *_) in intervals.items()
        if holes
    ]
    remarks += [
        f"The robust interval for {name!r} may be too wide. At {_some(failures)}, near a limit, the other parameters "
        "could not be estimated, so it runs on to the first value that the test rejects."
        for name, (*_, failures, _) in intervals.items()
        if failures
    ]
    if failed := [name for name, (lower, _, holes, *_) in intervals.items() if np.isnan(lower) and holes is not None]:
        remarks.append(
            f"There is no robust interval for {listing(failed)}: the test needs more clusters than moments, and must "
            "be able to estimate the other parameters. Use fewer moments."
        )
    return table, remarks
