"""What a corrected fit shows of its stages, and the test of the error's form."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import (
    EstimationState,
    MomentCovariance,
    Robust,
    Values,
    WeightMatrix,
    engine,
    independent,
    value_and_jacobian,
)
from .bandwidth import effective, fewest_pairs
from .coefficients import CONTROL
from .moments import DifferenceMoments
from .outcomes import change, firm_mean
from .stages import used_pairs

CORRECTION, NO_CORRECTION = "Correction", "the corrected and uncorrected coefficients are the same"


class KernelWeighting(NamedTuple):
    """For each lag, what the kernel made of the annual fit."""

    tau: list[Values]
    used: list[Array]
    bandwidths: Array
    effective: Array
    # The least effective pairs of any lag and season.
    fewest: Array


class SelectionDiagnostics(NamedTuple):
    # φ and η² of each outcome.
    variance: Array | None
    annual: engine.Fit | None = None
    # The moments that test the error's form, and their covariance.
    form: tuple[Array, Array] | None = None
    # The uncorrected fit's conditions at this estimate, and their covariance.
    correction: tuple[Array, Array] | None = None
    weighting: KernelWeighting | None = None


def _net_of(gap: Array, instruments: Array, weights: Array) -> Array:
    """What a kernel leaves of the selection effect is nearly linear in the gap between the annual errors."""
    weighted = (weights * gap[None])[:, None]
    slopes = (instruments * weighted).sum((0, 2, 3), keepdims=True) / (weighted * gap[None, None]).sum()
    return instruments - slopes * gap[None, None]


def _form_moments(state: EstimationState) -> tuple[Array, Array]:
    """Under the right form, how y follows x depends neither on the firm's annual effect nor on that year's error.

    So the slope's own instrument, times either of those, is valid too. A control also rules out a second power.
    """
    problem, theta = cast(DifferenceMoments, state.problem), state.last.theta
    assert problem.annual is not None
    logs, known = problem.annual.logs(problem.annual.fit.theta)
    effect = firm_mean(logs, known)
    error, instruments = (logs - effect) * known, []
    for (outcome, levels), weights, variances in zip(
        problem.levels(theta), problem.weights, problem.variances, strict=True
    ):
        row_weights = jnp.concatenate(weights, 1).sum((0, 1))[None]
        relative = effect - (effect * row_weights).sum() / row_weights.sum()
        own = []
        for lag, weight, variance in zip(problem.lags, weights, variances, strict=True):
            slope = outcome.response(levels, lag) / variance
            columns = [slope * relative[None], slope * (error[lag:] + error[:-lag])[None]]
            curve = [jnp.broadcast_to(change(error**2, lag), slope.shape)] * (problem.kernel is None)
            own.append(_net_of(change(logs, lag), jnp.stack(columns + curve, 1), weight))
        instruments.append(own)
    extra = problem.updated(instruments=instruments, pooled=True, on_levels=None).allowing_for_annual(theta)
    total, jacobian = value_and_jacobian(extra.total, theta)
    scores = MomentCovariance(extra, None, Robust()).scores(
        theta
    ) - jacobian @ state.last.bread @ state.moment_covariance.scores(theta)

    def pooled(values: Array) -> Array:
        """Over lags and seasons."""
        shaped = values.reshape(len(instruments), -1, instruments[0][0].shape[1], *values.shape[1:])
        return shaped.sum(1).reshape(-1, *values.shape[1:])

    return pooled(total), problem.sample.clusters.linked(pooled(scores)) @ pooled(scores).T


def _uncorrected_conditions(state: EstimationState, theta_cov: Array) -> tuple[Array, Array]:
    """If both fits have one limit, the uncorrected conditions H'Wh = 0 hold at the corrected estimate (Hausman 1978).

    h sums over all pairs, with no kernel and no control, and H is its Jacobian. The variance allows for both stages.
    """
    problem, theta = cast(DifferenceMoments, state.problem), state.last.theta
    is_own = np.array([CONTROL not in name for name in problem.coefficients.names])
    has_control = not is_own.all()
    instruments = [[z[:, : z.shape[1] - has_control] for z in own] for own in problem.instruments]
    plain = problem.updated(weights=problem.sampled, instruments=instruments, on_levels=None, annual_slope=None)
    total, jacobian = value_and_jacobian(lambda theta: plain.total(theta * is_own), theta)
    scores = MomentCovariance(plain, None, Robust()).scores(theta * is_own)
    scores -= jacobian @ state.last.bread @ state.moment_covariance.scores(theta)
    gram = plain.gram()
    conditions = WeightMatrix.inverting(gram, independent(gram)).times(jacobian[:, is_own]).T
    scores, slope = conditions @ scores, conditions @ jacobian
    # Whatever the estimate's own variance has over the sandwich, as for its estimated weight, is in this one too.
    excess = slope @ (theta_cov - state.last.sandwich) @ slope.T
    return conditions @ total, problem.sample.clusters.linked(scores) @ scores.T + excess


def selection_diagnostics(fit: engine.Fit, state: EstimationState) -> SelectionDiagnostics:
    problem = cast(DifferenceMoments, state.problem)
    if (annual := problem.annual) is None:
        return SelectionDiagnostics(problem.variance_terms)
    found = (
        problem.variance_terms,
        annual.fit,
        _form_moments(state),
        _uncorrected_conditions(state, cast(Array, fit.theta_cov)),
    )
    if problem.kernel is None or problem.bandwidths is None:
        return SelectionDiagnostics(*found)
    used, kernels = used_pairs(problem), annual.kernels(annual.fit.theta, problem.kernel, problem.bandwidths)
    counts = jnp.stack([effective(kernel * pairs) for kernel, pairs in zip(kernels, used, strict=True)])
    ratios = annual.ratios(annual.fit.theta)
    return SelectionDiagnostics(
        *found, KernelWeighting(ratios, used, problem.bandwidths, counts, fewest_pairs(problem))
    )
