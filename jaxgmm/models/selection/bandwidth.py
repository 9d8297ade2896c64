"""Choosing the bandwidth from the data."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import (
    Groups,
    MomentCovariance,
    MultiwayClusters,
    PyTreeNode,
    Robust,
    Step,
    WeightMatrix,
    independent,
    value_and_jacobian,
)
from .kernels import KERNELS
from .moments import DifferenceMoments

MIN_EFFECTIVE_PAIRS = 20
# Multiples of Silverman's bandwidth: those tried, and the places among them of the two that measure the bias.
_FACTORS = 2 ** np.arange(-1.5, 5, 0.5)
_NARROW, _WIDE = 5, 9
# At the least mean squared error, bias is half a standard error and intervals cover 92%. This keeps it under a third.
_BIAS_WEIGHT = 3.0


class AutomaticBandwidth(PyTreeNode):
    """Stands for bandwidth="auto" inside a program."""


def effective(weights: Array, axis: tuple[int, ...] | None = None) -> Array:
    """Kish's effective count, (Σw)² / Σw²."""
    squares = (weights**2).sum(axis)
    return weights.sum(axis) ** 2 / jnp.where(squares > 0, squares, 1.0)


def fewest_pairs(problem: DifferenceMoments) -> Array:
    """The least effective pairs of any lag and season. A season with no pairs at all is not the bandwidth's doing."""
    blocks = zip(jax.tree.leaves(problem.weights), jax.tree.leaves(problem.sampled), strict=True)
    return jnp.stack([jnp.where(both.any((1, 2)), effective(weight, (1, 2)), jnp.inf) for weight, both in blocks]).min()


def _trials(problem: DifferenceMoments, count: int) -> tuple[Array, ...]:
    """For each bandwidth tried: one step from the start, its scores, the mean power of τ, and the fewest pairs."""
    annual, theta, order = problem.annual, problem.start, KERNELS[str(problem.kernel)].order
    bandwidths = problem.bandwidths
    assert annual is not None and bandwidths is not None
    powers = [ratio**order for ratio in annual.ratios(annual.fit.theta)]

    def step(factor: Array) -> tuple[Array, ...]:
        trial = problem.updated(bandwidths=factor * bandwidths).with_kernel(annual.fit.theta)
        gram = trial.gram()
        here = Step.at(theta, trial, WeightMatrix.inverting(gram, independent(gram)), gram)
        total, bread = here.total, value_and_jacobian(trial.report, theta)[1][:count] @ here.bread
        spread = sum(
            (each * power[None]).sum() for own in trial.weights for each, power in zip(own, powers, strict=True)
        )
        mean_power = spread / jnp.stack([each.sum() for each in jax.tree.leaves(trial.weights)]).sum()
        return (
            bread @ total,
            bread @ MomentCovariance(trial, None, Robust()).scores(theta),
            mean_power,
            fewest_pairs(trial),
        )

    return jax.lax.map(step, _FACTORS)


def _variance(scores: Array, clusters: Groups) -> Array:
    """Of a sum of scores. With clusters in several ways it can come out negative, and then their overlap stays in."""
    variance = (clusters.linked(scores) * scores).sum(-1)
    if not isinstance(clusters, MultiwayClusters):
        return variance
    return jnp.where(variance > 0, variance, (clusters.linked(scores, 0.0) * scores).sum(-1))


def best_factor(problem: DifferenceMoments, count: int) -> Array:
    """The multiple of the bandwidths that gives the first `count` parameters the least variance plus squared bias.

    Each is judged by one step from the problem's start. Bias is taken as proportional to the weighted mean of τ to the
    kernel's order, and is measured by how far a wide bandwidth moves the estimate, plus the noise in that:
    a bias that happened not to show would otherwise give the widest bandwidth, and intervals that miss.
    """
    steps, scores, mean_powers, fewest = _trials(problem, count)
    wide = np.maximum(np.arange(len(_FACTORS)), _WIDE)
    clusters = problem.sample.clusters
    moved = (steps[wide] - steps[_NARROW][None]) ** 2 + _variance(scores[wide] - scores[_NARROW][None], clusters)
    variances = _variance(scores, clusters)
    # Each coefficient counts in its own standard errors.
    squared_bias = (moved / variances[_NARROW][None]).mean(1)
    squared_bias *= (mean_powers / (mean_powers[wide] - mean_powers[_NARROW])) ** 2
    loss = (variances / variances[_NARROW][None]).mean(1) + _BIAS_WEIGHT * squared_bias
    usable = (fewest >= 2 * MIN_EFFECTIVE_PAIRS) & jnp.isfinite(loss)
    return jnp.where(usable.any(), jnp.asarray(_FACTORS)[jnp.argmin(jnp.where(usable, loss, jnp.inf))], _FACTORS[-1])
