"""From the annual fit to the problem that the engine solves last."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import SURVEY_WEIGHTS, GaussNewton, Sample, Status, WeightMatrix, independent, mask_key, minimise
from .annual import AnnualFit
from .bandwidth import MIN_EFFECTIVE_PAIRS, AutomaticBandwidth, best_factor, fewest_pairs
from .coefficients import Coefficients
from .kernels import pairs, silverman
from .moments import DifferenceMoments, rough_start
from .options import Options
from .outcomes import AdditiveOutcome, MultiplicativeOutcome, firm_mean


def coefficients_of(model: Options, sample: Sample) -> Coefficients:
    coefficients = sample.layout.coefficients
    return coefficients.with_control() if model.has_control else coefficients


def _outcomes(model: Options, sample: Sample, annual: AnnualFit | None) -> list[AdditiveOutcome]:
    coefficients = sample.layout.coefficients
    numbers = range(len(coefficients.equations))
    if model.error == "additive":
        return [AdditiveOutcome.of(sample, number, coefficients) for number in numbers]
    outcomes = [MultiplicativeOutcome.of(sample, number, coefficients) for number in numbers]
    if annual is not None:
        outcomes = [each.with_control(*annual.logs(annual.fit.theta)) for each in outcomes]
    size = firm_mean(sample["y"][0], sample[mask_key("y")])[0, : outcomes[0].y.shape[-1]]
    return [each.rescaled(size) for each in outcomes]


def _sampled(sample: Sample, outcome: AdditiveOutcome, lag: int) -> Array:
    """Sampling weights belong to the survey, not to the annual population, so they go in the pairs' weights."""
    weights = jax.vmap(pairs, (0, None))(outcome.present, lag) * sample.sampling[None, None, : outcome.y.shape[-1]]
    if SURVEY_WEIGHTS not in sample.values:
        return weights
    roots = jnp.sqrt(jnp.moveaxis(sample[SURVEY_WEIGHTS], 1, 0))
    return weights * roots[:, lag:] * roots[:, :-lag]


def used_pairs(problem: DifferenceMoments) -> list[Array]:
    """For each lag, the (period, entity) pairs that some outcome and season has, and whose τ is defined."""
    assert problem.annual is not None
    return [
        known & jnp.concatenate([own[j] > 0 for own in problem.sampled]).any(0)
        for j, known in enumerate(problem.annual.defined)
    ]


def _with_bandwidths(problem: DifferenceMoments, bandwidths: Array) -> DifferenceMoments:
    annual = cast(AnnualFit, problem.annual)
    # Stored, or XLA would work them out again for each pair.
    bandwidths = jax.lax.optimization_barrier(bandwidths * jnp.ones(len(problem.lags)))
    problem = problem.updated(bandwidths=bandwidths).with_kernel(annual.fit.theta)
    too_few = (annual.status == Status.OK) & ~(fewest_pairs(problem) >= MIN_EFFECTIVE_PAIRS)
    return problem.updated(earlier_status=jnp.where(too_few, Status.TOO_FEW_OBSERVATIONS, annual.status))


def _at_preliminary(problem: DifferenceMoments, additive: bool) -> DifferenceMoments:
    """With `start` at a first estimate, and the instruments that it gives."""
    terms = np.tile([1.0, 0.0], (len(problem.outcomes), 1))
    problem = problem.at(problem.start, jnp.asarray(terms))
    gram = problem.gram()
    weight = WeightMatrix.inverting(gram, independent(gram))
    found = minimise.solve(problem, weight, problem.starts(), GaussNewton())
    theta = minimise.differentiable(found, problem, weight).theta
    if not additive:
        return problem.updated(start=theta, variance_terms=jnp.asarray(terms) * jnp.nan)
    each = zip(problem.levels(theta), problem.weights, strict=True)
    found_terms = [outcome.variance_terms(levels, weights, problem.lags) for (outcome, levels), weights in each]
    return problem.updated(start=theta, variance_terms=jnp.stack(found_terms))


def build(model: Options, sample: Sample, widen: Array | float = 1.0) -> DifferenceMoments:
    """`widen` multiplies the bandwidth."""
    coefficients, additive = coefficients_of(model, sample), model.error == "additive"
    annual = AnnualFit.of(model, sample, sample["outcome 0"].shape[-1]) if model.corrected else None
    outcomes = _outcomes(model, sample, annual)
    sampled = [[_sampled(sample, outcome, lag) for lag in model.lags] for outcome in outcomes]
    start = rough_start(outcomes, coefficients) if additive else jnp.zeros(len(coefficients.names))
    status = None if annual is None else annual.status
    bare = sample.updated(values={}, weights=None)
    problem = DifferenceMoments(
        bare, outcomes, sampled, sampled, start, coefficients, model.lags, annual=annual, earlier_status=status
    )

    def finished(problem: DifferenceMoments, pooled: bool) -> DifferenceMoments:
        problem = _at_preliminary(problem, additive)
        assert problem.variance_terms is not None
        return problem.updated(pooled=pooled).at(problem.start, problem.variance_terms)

    if annual is not None and model.correction == "kernel":
        problem, bandwidths = problem.updated(kernel=model.kernel), model.bandwidth
        if bandwidths is None or isinstance(bandwidths, AutomaticBandwidth):
            bandwidths = jnp.stack(list(map(silverman, annual.ratios(annual.fit.theta), used_pairs(problem))))
        if isinstance(model.bandwidth, AutomaticBandwidth):
            slopes = len(sample.layout.coefficients.names)
            bandwidths *= best_factor(
                jax.lax.stop_gradient(finished(_with_bandwidths(problem, bandwidths), True)), slopes
            )
        problem = _with_bandwidths(problem, widen * bandwidths)
    problem = finished(problem, model.instruments != "per-period")
    return problem.allowing_for_annual(problem.start)
