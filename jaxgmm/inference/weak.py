"""Tests that keep their size under weak identification: Stock and Wright's S and Kleibergen's K."""

import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from ..cautions import caution
from ..core import (
    MomentCovariance,
    RestrictedProblem,
    Sample,
    Status,
    WeightMatrix,
    affine_if_linear,
    all_starts,
    independent,
    linear_j,
    minimise,
    orthogonalise,
    point_estimate,
    value_and_jacobian,
)
from ..errors import SpecificationError, listing, percent, require_choice, require_level
from ..runtime import HostProgram, PyTreeNode, diagonal, inverse
from .fitted import BoundEstimator, FittedModel, Labels
from .hypothesis import HypothesisTest

TESTS = {"S": "Stock-Wright S", "K": "Kleibergen K"}
# Where, in standard errors from the estimate, a set is probed for tails beyond its grid.
_PROBES = 10.0 ** np.arange(1, 7)
_MOST_POINTS = 1_000_000


class WeakStatistics(PyTreeNode):
    """The statistics `s` and `k`, with their degrees of freedom `s_df` and `k_df`.

    They are NaN if the other parameters could not be estimated.
    """

    s: Array
    s_df: Array
    k: Array
    k_df: Array


# The statistics, and all the parameters where they were computed.
Profile = tuple[WeakStatistics, Array]


def positions_of(names: Any, labels: Labels) -> tuple[int, ...]:
    unknown = [name for name in names if name not in labels.params]
    if unknown or not names:
        raise SpecificationError(f"There is no parameter {listing(unknown)}. Name some of {listing(labels.params, 8)}.")
    return tuple(labels.params.index(name) for name in names)


def statistics(
    model: BoundEstimator, sample: Sample, start: Array | None, tested: Array, values: Array
) -> WeakStatistics:
    """At `values` of the parameters numbered `tested`. CUE estimates the others, which must be well identified."""
    return _profile(model, sample, start, tested, values)[0]


def _profile(model: BoundEstimator, sample: Sample, start: Array | None, tested: Array, values: Array) -> Profile:
    """At θ₀, which has the tested values and the CUE of the other parameters:

        S = g'S⁻¹g                          Stock and Wright (2000), Theorems 2 and 3
        K = g'S⁻¹D(D'S⁻¹D)⁻¹D'S⁻¹g          Kleibergen (2005)

    D is the Jacobian less its projection on g. K has a degree of freedom for each tested parameter, and S has M less
    one for each of the others.
    """
    problem, settings = model.constrained_problem(sample), model.settings
    starts = all_starts(problem)
    if start is not None:
        # A model that needs several starts needs them here too: the estimate alone can lead to a local minimum.
        starts = start[None] if len(starts) == 1 else jnp.concatenate([starts, start[None]])
    start, bounds = starts[0], problem.bounds
    # Reported parameters are affine in theta, and each stands in the place of its own element.
    reported, slope = value_and_jacobian(problem.report, start)
    chosen = jnp.eye(len(start))[tested]
    kept = jnp.argsort(chosen.sum(0))[: len(start) - len(tested)]
    others = jnp.eye(len(start))[kept]
    solve = chosen.T @ inverse(slope[tested] @ chosen.T)
    theta, sound = (
        start + solve @ (values - reported[tested]),
        (problem.earlier_status is None or problem.earlier_status == Status.OK),
    )
    held, exact, estimated = jnp.asarray(False), None, jnp.zeros((), int)
    if len(others):
        null = RestrictedProblem.of(problem, theta, others.T - solve @ slope[tested] @ others.T, kept=kept)
        null = null.updated(further_starts=(starts[1:] - start[None])[:, kept] if len(starts) > 1 else None)
        state = point_estimate(null, replace(settings, method="cue"))
        theta, sound = null.full(state.last.theta), state.final_status(state.overidentified)[0] == Status.OK
        held, exact, estimated = state.held, state.moment_covariance.exact, estimated + state.free_count
    moments, gram = affine_if_linear(problem), problem.gram()
    moment_covariance = MomentCovariance.at(problem, settings.weighting, theta).updated(exact=exact)
    covariance = moment_covariance.matrix(theta)
    distinct = True if gram is None else independent(gram)
    keep = independent(covariance, ~held & distinct) | held
    weight = WeightMatrix.inverting(covariance, keep)
    residual = weight.whiten(moments.total(theta))
    free = None if bounds is None else bounds.free(theta).at[tested].set(True)
    jacobian = minimise.decorrelated_jacobian(theta, moments, moment_covariance, weight)
    orthonormal, basis = orthogonalise(weight.whiten(jacobian), free=free)
    enough = problem.traits.known_covariance | ((keep & ~held).sum() < problem.sample.count_clusters())
    blank = jnp.where(sound & (keep.sum() >= estimated + len(tested)) & enough, 0.0, jnp.nan)
    # A moment that was left out for having no variance, and yet is not zero, rejects the values outright.
    gaps = jnp.abs(moments.total(theta) - covariance @ (weight.root.T @ residual))
    blank += jnp.where((distinct & ~keep & (gaps > 1e-2 * jnp.sqrt(jnp.abs(diagonal(covariance))))).any(), jnp.inf, 0.0)
    score = orthonormal.T @ residual
    s, k = residual @ residual, score @ score
    if settings.modelled:
        robust, total = MomentCovariance.at(problem, settings.covariance, theta).matrix(theta), moments.total(theta)
        moving = (jacobian if free is None else jacobian * free[None, :]) * (1 - chosen.sum(0))[None, :]
        s = linear_j(total, moving, robust, independent(robust, keep))
        bread = slope[tested] @ basis @ orthonormal.T @ weight.root
        k = jnp.sum(
            WeightMatrix.inverting(bread @ robust @ bread.T, jnp.ones(len(tested), bool)).whiten(bread @ total) ** 2
        )
    # Absorbed effects shrink the residuals, and with them the covariance.
    nobs, parameters, _ = problem.sample_sizes(False, True)
    s, k = (each * (1 - (parameters - len(start)) / nobs) for each in (s, k))
    statistics = WeakStatistics(s + blank, keep.sum() - estimated, k + blank, jnp.asarray(len(tested)))
    return statistics, problem.report(theta)


@HostProgram
def _over_grid(model: BoundEstimator, sample: Sample, start: Array, tested: Array, grid: Array) -> Profile:
    batch = int(np.clip(2**24 // sum(leaf.size for leaf in jax.tree.leaves(sample)), 1, len(grid)))
    return jax.lax.map(lambda values: _profile(model, sample, start, tested, values), grid, batch_size=batch)


def profiled(fitted: FittedModel, places: Sequence[int], grid: np.ndarray, runs: int) -> Profile:
    """At each row of `grid`, which has values for the parameters in these places. `runs` rows will be tried in all."""
    return _over_grid(fitted.estimator, fitted.sample, fitted.fit.theta, np.array(places), grid, runs=runs)


def _stat_and_df(fitted: FittedModel, names: Sequence[str], grid: np.ndarray, test: str) -> tuple[np.ndarray, ...]:
    """And the point at which each was computed."""
    require_choice("test", test, TESTS)
    found, points = profiled(fitted, positions_of(names, fitted.labels), grid, len(grid))
    return tuple(map(np.asarray, (found.s, found.s_df, points) if test == "S" else (found.k, found.k_df, points)))


def weak_test(fitted: FittedModel, values: Mapping[str, float], test: str) -> HypothesisTest:
    (stat,), (df,), _ = _stat_and_df(
        fitted, list(values), np.array([[value for _, value in values.items()]], float), test
    )
    null = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    if np.isinf(stat):
        return HypothesisTest(TESTS[test], null, np.inf, int(df), 0.0, f"chi2({df})")
    if np.isnan(stat):
        return HypothesisTest(
            TESTS[test], null, reason="the other parameters, or the weight, could not be estimated at these values"
        )
    return HypothesisTest.chi2(TESTS[test], null, stat, df)


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values that a test does not reject.

    test, level: The test's name, and the set's confidence level.
    pvalues: The test's p-value at each point that was tried.
    intervals: For a set of one parameter, its pieces, as pairs of ends.
    empty, unbounded: Whether every point is rejected, and whether the set reaches the edge of those tried.
    """

    test: str
    level: float
    pvalues: pd.Series
    intervals: list[tuple[float, float]]
    empty: bool
    unbounded: bool

    def __repr__(self) -> str:
        if self.empty:
            shape = "empty: every value tried is rejected, so the moments may not hold"
        else:
            shape = " or ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.intervals)
            shape = shape or f"{(self.pvalues >= 1 - self.level).sum():,} of {len(self.pvalues):,} grid points"
        if self.unbounded:
            shape += " (unbounded: the data cannot rule out extreme values)"
        return f"{percent(self.level)} {TESTS[self.test]} set for {', '.join(self.pvalues.index.names)}: {shape}"


def _steps(count: int) -> np.ndarray:
    """Out to eight standard errors, closest together near the estimate."""
    return np.sinh(np.linspace(-1, 1, count) * np.arcsinh(8))


def _ridge(fitted: FittedModel, names: Sequence[str], lines: np.ndarray, test: str, level: float) -> np.ndarray:
    """The best and the outermost points of a joint set, along each name's line with the others estimated.

    A set is often a ridge so thin that a rectangular grid misses it.
    """
    found = [_stat_and_df(fitted, [name], line[:, None], test) for name, line in zip(names, lines.T, strict=True)]
    stat, df, points = map(np.concatenate, zip(*found, strict=True))
    inside = special.chdtrc(df + len(names) - 1, stat) >= 1 - level
    points = points[inside][:, list(positions_of(names, fitted.labels))]
    return points[[stat[inside].argmin(), *points.argmin(0), *points.argmax(0)]] if inside.any() else points


def bounds_of(fitted: FittedModel, places: list[int]) -> np.ndarray:
    """The lower and the upper ones. A fixed parameter has none, as the set says which values it could be fixed at."""
    limits = np.array([[-np.inf], [np.inf]]).repeat(len(places), 1)
    if (bounds := fitted.fit.internals.bounds) is None:
        return limits
    own = np.array([bounds.lower, bounds.upper])[:, places]
    return np.where(own[0] < own[1], own, limits)


def scales_of(fitted: FittedModel, places: list[int]) -> np.ndarray:
    """Their standard errors, to scale a grid. A parameter that is fixed or on a bound has none."""
    centres, errors = fitted.fit.values[places], np.sqrt(np.diag(fitted.fit.cov))[places]
    return np.where(errors > 0, errors, np.where(centres == 0, 0.1, np.abs(centres) / 10))


def confidence_set(
    fitted: FittedModel, names: str | Sequence[str], grid: Any, test: str, level: float
) -> ConfidenceSet:
    require_level(level)
    if isinstance(grid, Mapping | pd.DataFrame):
        wanted = [names] if isinstance(names, str) else list(names)
        if set(grid) != set(wanted):
            raise SpecificationError(f"grid has values for {listing(list(grid))}. Name just {listing(wanted)}.")
        names, grid = wanted, [pd.Series(grid[name]).dropna() for name in wanted]
    axes = [grid] if isinstance(names, str) else [None] * len(names) if grid is None else list(grid)
    names = [names] if isinstance(names, str) else list(names)
    places = list(positions_of(names, fitted.labels))
    if len(axes) != len(names):
        raise SpecificationError(f"grid needs one list of values for each of {listing(names)}.")
    steps = _steps(201 if len(names) == 1 else 21)
    sizes = [len(steps) if axis is None else len(axis) if isinstance(axis, Sized) else 1 for axis in axes]
    if (count := math.prod(sizes)) > _MOST_POINTS:
        raise SpecificationError(
            f"The grid has {count:,} points, over the limit of {_MOST_POINTS:,}. Use fewer names, or a coarser grid."
        )
    centres, errors = fitted.fit.values[places], scales_of(fitted, places)
    probes = centres + errors * np.concatenate([-_PROBES, [0], _PROBES])[:, None]
    if len(names) > 1:
        lines = np.concatenate([probes, centres + errors * _steps(101)[:, None]])
        probes = np.concatenate(
            [probes[np.argsort(probes[:, 0])[:: len(_PROBES)]], _ridge(fitted, names, lines, test, level)]
        )
    lower, upper = bounds_of(fitted, places)
    axes = [
        np.unique(np.append(centre + error * steps if axis is None else np.asarray(axis, float), own).clip(low, high))
        for axis, centre, error, own, low, high in zip(axes, centres, errors, probes.T, lower, upper, strict=True)
    ]
    index = pd.MultiIndex.from_product(axes, names=names)
    points = index.to_frame().to_numpy()

    def pvalues_at(points: np.ndarray) -> np.ndarray:
        stat, df, _ = _stat_and_df(fitted, names, points, test)
        return special.chdtrc(df, stat)

    pvalues = pvalues_at(points)
    # Far out, a nonlinear model may overflow. There a failure is no evidence that the set goes on.
    near = np.isnan(pvalues) & (np.abs(points - centres) < _PROBES[0] * errors).all(1)
    # Nearer, a failure is no evidence either. Those next to the set cannot be ruled out, and the others add nothing.
    inside, shape = pvalues >= 1 - level, index.levshape
    if near.any():
        from scipy import ndimage

        seeds = inside if inside.any() else near
        inside = ndimage.binary_propagation(seeds.reshape(shape), mask=(inside | near).reshape(shape)).ravel()
    if (unknown := near & inside).any():
        caution(
            "robust-set",
            f"The test failed at {unknown.sum()} grid points that no rejection sets apart from the set, such as "
            f"{listing(points[unknown], 3)}. The set spans them, so it may be too large.",
        )
    known = points[~np.isnan(pvalues) | unknown]
    edges = ((points == known.min(0)) & (points > lower)).any(1), ((points == known.max(0)) & (points < upper)).any(1)
    intervals = _intervals(points[:, 0], inside, edges, pvalues_at, 1 - level) if len(names) == 1 else []
    series = pd.Series(pvalues, index.get_level_values(0) if len(names) == 1 else index, name="p-value")
    return ConfidenceSet(test, level, series, intervals, not inside.any(), bool((inside & (edges[0] | edges[1])).any()))


def _intervals(
    grid: np.ndarray, inside: np.ndarray, edges: tuple[np.ndarray, np.ndarray], pvalues_at: Any, size: float
) -> list[tuple[float, float]]:
    """Each end is found on a second grid, of the same shape, across the gap that it lies in.

    `edges` mark the lowest and the highest point tried, past which the set is taken to go on.
    """
    changes = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    ends = []
    for change, is_upper in zip(changes, np.arange(len(changes)) % 2, strict=True):
        within, beyond = (change - 1, change) if is_upper else (change, change - 1)
        if edges[is_upper][within]:
            ends.append(np.inf if is_upper else -np.inf)
            continue
        if not 0 <= beyond < len(grid):  # The parameter's own bound.
            ends.append(float(grid[within]))
            continue
        finer = np.linspace(grid[within], grid[beyond], len(grid))
        pvalues = np.nan_to_num(pvalues_at(finer[:, None]))
        last = np.clip(np.flatnonzero(np.append(True, pvalues[1:] >= size))[-1], 0, len(grid) - 2)
        ends.append(float(np.interp(size, pvalues[[last + 1, last]], finer[[last + 1, last]])))
    return list(zip(ends[::2], ends[1::2], strict=True))
