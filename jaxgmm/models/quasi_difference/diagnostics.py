"""What a quasi-differenced fit implies beyond its coefficients: ψ_t, δ_t and the specification tests."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag
from scipy.special import chdtri

from ...extend import (
    EstimationState,
    Identification,
    MomentCovariance,
    RestrictedProblem,
    Robust,
    Statistic,
    Status,
    Traits,
    Unadjusted,
    WeightMatrix,
    arrays_for,
    decorrelated_jacobian,
    engine,
    inverse,
    j_test,
    mask_key,
    orthogonalise,
    robust_j,
    unless_runaway,
    value_and_jacobian,
    wald_statistic,
)
from . import paths
from .layout import QuasiDifferenceLayout
from .moments import QuasiDifferenced, weighted_mean
from .paper import PapersRatios

# The sum of the outcome's lags.
_MAY_BE_MIRROR = 0.85


class QuasiDifferenceDiagnostics(NamedTuple):
    """The first three are values with their covariance."""

    psi: tuple[Array, Array]
    time_effects: tuple[Array, Array]
    constant_psi: tuple[Array, Array]
    # An F statistic that is large unless ψ may be constant.
    variation: Array
    serial_correlation: Array
    # A robust J, where the fit's own is not.
    hansen: Array | None
    declared: dict[str, Statistic]


def _psi(problem: QuasiDifferenced, theta: Array) -> Array:
    """Factor by factor, and within each the periods of every stretch."""
    return jnp.concatenate(list(map(paths.normalised, problem.psi(theta)))).T.ravel()


def _residuals_and_mix(problem: QuasiDifferenced, theta: Array) -> tuple[Array, Array, Array]:
    """The residuals of each period and then of each equation, where they exist, and the map from their means to δ.

    δ is the period means, moved as little as fits each equation's own entities.
    """
    sample = problem.source
    present, differencing = jnp.asarray(sample[mask_key("y")]), problem.differencing(theta)
    residuals = sample["y"][0] - jnp.tensordot(theta[: len(sample["x"])], sample["x"], 1)
    move = differencing.T @ inverse(differencing @ differencing.T)
    return (
        jnp.concatenate([residuals, differencing @ residuals]),
        jnp.concatenate([present, present[problem.layout.windows()].all(1)]),
        jnp.hstack([jnp.eye(len(present)) - move @ differencing, move]),
    )


def _time_effects(problem: QuasiDifferenced, theta: Array) -> Array:
    """δ_t, about the mean of y_it − x_it'β in each period, as (period,)."""
    residuals, present, mix = _residuals_and_mix(problem, theta)
    return mix @ weighted_mean(residuals, present, problem.source.row_weights)


def _variance_of_means(problem: QuasiDifferenced, theta: Array) -> Array:
    """The variance that the time effects would have if `theta` were known."""
    sample, (residuals, present, mix) = problem.source, _residuals_and_mix(problem, theta)
    weights = present * sample.row_weights[None, :]
    deviations = residuals - weighted_mean(residuals, present, sample.row_weights)[:, None]
    scores = sample.clusters.sum(mix @ (weights * deviations / jnp.maximum(weights.sum(1, keepdims=True), 1e-300)))
    return sample.clusters.linked(scores) @ scores.T


class _Differenced(RestrictedProblem):
    """With ψ held constant, the moments are linear in β."""

    traits = Traits(linear=True)


def _constant_psi(problem: QuasiDifferenced, distinct: Array) -> tuple[Array, Array]:
    """A score test: the step in the ratios away from the first-differenced fit, and its robust variance.

    A Wald test would not do, because γ is not identified under the null.
    """
    ratios = isinstance(problem, PapersRatios)
    problem = problem if ratios else problem.linear_part()
    layout = problem.layout
    varying, equations = np.eye(len(layout.regressors))[:, ~np.array(layout.invariant)], len(layout.dates)
    theta = jnp.concatenate([np.zeros(len(varying)), np.full(equations, float(ratios))])
    directions = block_diag(varying, np.eye(equations))
    if varying.size:
        null = _Differenced.of(problem, theta, directions[:, :-equations])
        theta = null.full(engine.point_estimate(null, engine.Settings("two-step", Unadjusted())).last.theta)
    spread = MomentCovariance(problem, None, Unadjusted())
    weight = WeightMatrix.inverting(spread.matrix(theta), distinct[: len(layout.columns)])
    orthonormal, basis = orthogonalise(
        weight.whiten(decorrelated_jacobian(theta, problem, spread, weight) @ directions)
    )
    bread = (basis @ orthonormal.T @ weight.root)[-equations:]
    return bread @ problem.total(theta), bread @ MomentCovariance(problem, None, Robust()).matrix(theta) @ bread.T


def _serial_correlation(problem: QuasiDifferenced, state: EstimationState) -> Array:
    """Σ_i Σ_t e_it e_i,t−d over its standard error, which allows for the estimate, as in Arellano and Bond's m2.

    d is the distance of the nearest equations that share no period. The sign is that of u's own correlation.
    """
    dates, theta, part = np.array(problem.layout.dates), state.last.theta, problem.sample
    now, before = np.nonzero(np.subtract.outer(dates, dates) == problem.layout.distance)
    combinations = problem.combinations(theta)
    # Each pair's covariance if the nearest errors of the two had a covariance of one, over their lengths squared.
    combinations /= (combinations**2).sum(1, keepdims=True)
    weights = combinations[now, -1] * combinations[before, 0]

    def products(theta: Array) -> Array:
        residuals = problem.residuals(theta, part)
        return weights @ (residuals[now] * residuals[before])

    total, slope = jax.value_and_grad(lambda theta: products(theta) @ part.row_weights)(theta)
    scores = products(theta) - slope @ state.last.bread @ problem.contributions(theta, part)
    scores = part.clusters.sum(scores * part.score_weights)
    return total / jnp.sqrt(part.clusters.linked(scores) @ scores)


def diagnostics(
    fit: engine.Fit, state: EstimationState, settings: engine.Settings, declared: dict[str, Statistic]
) -> QuasiDifferenceDiagnostics:
    problem, theta, hansen = cast(QuasiDifferenced, state.problem), fit.theta, None
    # Ratios explode where a ψ is near zero, so the variance is taken in the engine's own terms.
    cov = cast(Array, fit.theta_cov)

    def with_cov(function: Callable[[QuasiDifferenced, Array], Array], own: Array | float = 0.0) -> tuple[Array, Array]:
        values, slope = value_and_jacobian(partial(function, problem), theta)
        return values, slope @ cov @ slope.T + own

    if isinstance(settings.covariance, Unadjusted):
        hansen = robust_j(state, MomentCovariance(problem, None, Robust()).matrix(theta))
    at_estimate = with_cov(lambda problem, theta: problem.combinations(theta).sum(1))
    constant = _constant_psi(problem, fit.distinct) if problem.layout.factors == 1 else at_estimate
    # The score test has little power against an irregular ψ. The estimate shows that, unless it is a mirror root.
    mirror = theta[: len(problem.layout.own_lags)] @ (np.array(problem.layout.own_lags) > 0) > _MAY_BE_MIRROR
    statistics = jnp.stack([wald_statistic(*constant), jnp.where(mirror, 0.0, wald_statistic(*at_estimate))])
    variation = jnp.nan_to_num(statistics).max() / len(problem.layout.dates)
    time_effects = with_cov(_time_effects, _variance_of_means(problem, theta))
    return QuasiDifferenceDiagnostics(
        with_cov(_psi), time_effects, constant, variation, _serial_correlation(problem, state), hansen, declared
    )


def least_variation(layout: QuasiDifferenceLayout) -> float:
    """The 5% critical value of `QuasiDifferenceDiagnostics.variation`."""
    return chdtri(len(layout.dates), 0.05) / len(layout.dates)


def with_false_roots(
    general: Identification, found: QuasiDifferenceDiagnostics, layout: QuasiDifferenceLayout
) -> Identification:
    """The engine's strengths, with what it cannot see at the estimate.

    A time-invariant regressor is identified by the variation of ψ, so its strength is the F of a constant ψ. And a weak
    time-varying one gives the moments false roots, at which the others look well identified and are not.
    """
    invariant = np.array(layout.invariant)
    strength = jnp.where(invariant, found.variation, general.strength)
    threshold = jnp.where(invariant, least_variation(layout), general.threshold)
    weakest = jnp.where(invariant, jnp.inf, general.strength).min()
    spreads = (weakest < general.threshold) & (strength >= threshold)
    return Identification(jnp.where(spreads, weakest, strength), jnp.where(spreads, general.threshold, threshold))


def tests_from(
    fit: engine.Fit, found: QuasiDifferenceDiagnostics, layout: QuasiDifferenceLayout, settings: engine.Settings
) -> dict[str, Statistic]:
    one = layout.factors == 1
    what = ("Constant psi", "psi does not vary") if one else ("Constant factor", "one factor does not vary")
    constant = Statistic(*what, wald_statistic(*found.constant_psi), len(layout.dates))
    order, stat = layout.distance - layout.factors, found.serial_correlation
    serial = Statistic(f"Serial correlation, order {order}", f"u is uncorrelated at lag {order}", stat)
    serial = serial.unless("the fit failed", fit.status == Status.RUNAWAY).unless(
        f"no entity has two equations {layout.distance} periods apart", ~arrays_for(stat).isfinite(stat)
    )
    hansen = j_test(fit, settings)
    if found.hansen is not None:
        hansen = hansen.updated(name="Hansen J (robust)", stat=found.hansen + unless_runaway(fit))
    return {"constant_psi": constant, "serial_correlation": serial, "hansen": hansen} | found.declared
