"""From the annual fit to the problem that the engine solves last."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from ...core import minimise
from ...core.linalg import Weight, independent
from ...core.path import Status
from ...core.problem import value_and_jacobian
from ...core.sample import Sample
from ...core.solver import GaussNewton
from ...data.grid import seen
from ..exponential_panel import ExponentialMoments
from .kernels import KERNELS, comparable, pairs, silverman, tau
from .moments import Differences, Findings, Outcome, Weighting, rough_start, variance_terms
from .options import Options

MIN_EFFECTIVE_PAIRS = 20


def annual_sample(sample: Sample) -> Sample:
    values = {key: sample[key] for name in ("y", "x") for key in (name, seen(name))}
    return sample.updated(values=values, weights=None, layout=sample.layout.annual)


def _effective(weights: Array, axis: tuple[int, ...] | None) -> Array:
    squares = (weights**2).sum(axis)
    return weights.sum(axis) ** 2 / jnp.where(squares > 0, squares, 1.0)


def build(model: Options, sample: Sample, widen: Array | float = 1.0) -> Differences:
    """`widen` multiplies the bandwidth."""
    coefficients, lags, delay = sample.layout.coefficients, model.lags, model.selection_lag
    outcomes = [Outcome.of(sample, number, coefficients) for number in range(len(coefficients.equations))]
    selected = outcomes[0].y.shape[-1]
    # Sampling weights belong to the survey, not to the annual population, so they go in the pairs' weights.
    sampling = sample.sampling[None, None, :selected]
    available = [[jax.vmap(pairs, (0, None))(outcome.present, lag) for lag in lags] for outcome in outcomes]
    weighting = None
    status = jnp.asarray(int(Status.OK))

    def weights_from(kernels: Sequence[Array | float]) -> list[list[Array]]:
        return [[both * sampling * kernel for both, kernel in zip(own, kernels, strict=True)] for own in available]

    if model.kernel is None:
        weights = weights_from([1.0] * len(lags))
    else:
        annual = model.annual_model
        fit, path = annual.run(annual_sample(sample))
        first = cast(ExponentialMoments, path.problem)
        of_selected = jax.tree.map(lambda leaf: leaf[..., :selected], first.sample)
        defined = [comparable(sample["y"][0], sample[seen("y")], lag, delay)[1][:, :selected] for lag in lags]

        def ratios(theta: Array) -> list[Array]:
            residuals = first.multiplicative_residuals(theta, of_selected)
            return [tau(residuals, known, lag, delay) for known, lag in zip(defined, lags, strict=True)]

        taus = ratios(fit.theta)
        used = [known & jnp.concatenate([own[j] for own in available]).any(0) for j, known in enumerate(defined)]
        chosen = jnp.stack(list(map(silverman, taus, used))) if model.bandwidth is None else model.bandwidth
        bandwidths = widen * chosen * jnp.ones(len(lags))

        def kernels_at(theta: Array) -> list[Array]:
            kernel = KERNELS[str(model.kernel)].weight
            return [
                (known * kernel(ratio / h))[None]
                for known, ratio, h in zip(used, ratios(theta), bandwidths, strict=True)
            ]

        kernels = kernels_at(fit.theta)
        weights = weights_from(kernels)
        blocks = zip(jax.tree.leaves(weights), jax.tree.leaves(available), strict=True)
        # A season with no pairs at all is not the bandwidth's doing.
        fewest = jnp.stack(
            [jnp.where(both.any((1, 2)), _effective(weight, (1, 2)), jnp.inf) for weight, both in blocks]
        ).min()
        status = jnp.where(
            fit.status != Status.OK,
            fit.status,
            jnp.where(fewest >= MIN_EFFECTIVE_PAIRS, Status.OK, Status.TOO_FEW_OBSERVATIONS),
        )
        effective = jnp.stack([_effective(kernel, None) for kernel in kernels])
        weighting = Weighting(fit, taus, used, bandwidths, effective, fewest)

    pooled = model.instruments == "pooled"
    start = rough_start(outcomes, coefficients)
    problem = Differences(
        sample.updated(values={}, weights=None),
        outcomes,
        instruments=[],
        variances=[],
        weights=weights,
        start=start,
        status=status,
        first_stage=None,
        findings=Findings(None, None),
        coefficients=coefficients,
        lags=lags,
        pooled=True,
    )
    problem = problem.at(start, [jnp.array([1.0, 0.0])] * len(outcomes))
    gram = problem.gram()
    weight = Weight.inverting(gram, independent(gram))
    found = minimise.solve(problem, weight, problem.starts(), GaussNewton())
    preliminary = minimise.differentiable(found, problem, weight).theta

    terms = [variance_terms(*each, lags) for each in zip(outcomes, problem.means(preliminary), weights, strict=True)]
    problem = problem.updated(pooled=pooled, findings=Findings(jnp.stack(terms), weighting)).at(preliminary, terms)
    if model.kernel is None:
        return problem
    _, slope = value_and_jacobian(
        lambda theta: problem.updated(weights=weights_from(kernels_at(theta))).own_sum(
            preliminary, problem.sample.mass
        ),
        fit.theta,
    )
    influence = -path.last.bread @ first.contributions(fit.theta, first.sample)
    return problem.updated(first_stage=(slope, influence))
