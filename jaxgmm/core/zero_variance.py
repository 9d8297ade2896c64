"""Moments with no variance, which an efficient weight holds exactly.

A dummy for one row or cluster lets the estimate zero that cluster's moment, whose sample variance is then rounding
noise. The efficient estimate is the limit as that variance vanishes. It is reached by giving the moment a small
variance of its own, which rounding cannot swamp, and which is taken out of the standard errors again.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime import diagonal
from .covariance import MomentCovariance, Robust, ZeroVarianceMoments
from .linalg import WeightMatrix, column_lengths, independent, orthogonalise
from .problem import value_and_jacobian
from .sample import Sample
from .step import Step

# Leaving a moment out must cost this factor in the variance of what it measures, or no parameter is its own.
_OWN_PARAMETER = 100.0


def noise(step: Step) -> Array:
    """The variance that rounding and the solver's tolerance can leave in a moment that has none."""
    step = stop_gradient(step)
    level = (
        1e-20 * step.jacobian**2 @ jnp.abs(diagonal(step.sandwich)) + (1e3 * step.rounding + 1e5 * step.cancelled) ** 2
    )
    # Where parameters are not identified, the estimate and its variance are no measure of anything.
    inflation = jnp.linalg.norm(step.basis, axis=1) * column_lengths(step.weight.whiten(step.jacobian))
    return jnp.where(inflation.max() < 1e10, level, 0.0)


def _scales(step: Step) -> Array:
    """For each parameter, a positive length no shorter than its standard error."""
    deviations = jnp.sqrt(jnp.abs(diagonal(step.covariance)))
    # A centred constant can be zero and have no variance. What moves the moments as far as their noise is never zero.
    reach = jnp.linalg.norm(step.weight.root * deviations[None, :]) / column_lengths(step.weight.whiten(step.jacobian))
    scales = jnp.abs(step.bread) @ deviations + 1e-6 * (jnp.abs(step.theta) + reach)
    return jnp.where(scales > 0, scales, 1.0)


def not_implied(step: Step) -> Array:
    """The moments that earlier ones do not imply, in their values or in their slopes."""
    slopes = step.jacobian * _scales(step)[None, :]
    return independent(step.covariance, True, noise(step)) | independent(step.covariance + slopes @ slopes.T)


def without_singleton_clusters(moment_covariance: MomentCovariance, step: Step, among: Array) -> tuple[Step, Array]:
    """The step less the clusters that have some combination of the moments to themselves, and their count.

    A weight that is updated drives such a moment's variance to zero, even if the first step left it some.
    """
    moment_covariance, step = stop_gradient((moment_covariance.updated(kind=Robust()), step))
    problem, covariance = moment_covariance.problem, moment_covariance.matrix(step.theta)
    weight = WeightMatrix.inverting(covariance, independent(covariance, among))

    def of_part(part: Sample) -> tuple[Array, Array, Array]:
        scores = moment_covariance.scores(step.theta, part)
        lone = (weight.whiten(scores) ** 2).sum(0) > 1 - 1e-6
        row_weights = part.row_weights * ~part.clusters.expand(lone)
        _, jacobian = value_and_jacobian(lambda theta: problem.weighted(theta, part, row_weights), step.theta)
        return jnp.inner(scores * ~lone[None, :], scores), jacobian, lone.sum()

    covariance, jacobian, count = problem.sample.sum(of_part)
    return step.updated(covariance=covariance, jacobian=jacobian * step.jacobian.any(0)[None, :]), count


def find(step: Step, crowd: Step, among: Array, project: bool) -> ZeroVarianceMoments:
    """Of the moments `among`, those that have no variance in `crowd` and that some parameter has to itself.

    The others with none are singular by accident, as when three clusters inform four moments. Holding those exactly
    would pin the estimate where the first step left it.

    Moment j less its regression on the ordinary moments, u_j = g_j − S_jo S_oo⁻¹ g_o, has no variance. It is held if
    the variance of its slope times θ̂ would be a hundred times as large without it.
    """
    step, crowd = stop_gradient((step, crowd))
    ordinary = WeightMatrix.inverting(crowd.covariance, independent(crowd.covariance, among, noise(step)))
    # Row j is moment j less its regression on the ordinary moments.
    unexplained = jnp.eye(len(among)) - ordinary.times(crowd.covariance).T
    slopes, scales = unexplained @ step.jacobian, _scales(step)
    candidates = among & ~ordinary.keep & (jnp.abs(slopes) @ scales > 1e-10 * jnp.abs(step.jacobian) @ scales)

    # A vague prior stands in for the infinite variance of a parameter that the ordinary moments miss.
    _, basis = orthogonalise(jnp.concatenate([ordinary.whiten(crowd.jacobian), jnp.diag(1e-4 / scales)]))
    without, moved = (slopes @ basis).T * candidates[None, :], slopes @ step.bread
    # As `independent` does, but on a root of the covariance, whose square would span too many digits.
    ridge = jnp.sqrt(_OWN_PARAMETER * jnp.abs(((moved @ step.covariance) * moved).sum(1))) + 1e-12 * column_lengths(
        without
    )
    _, inverse = orthogonalise(jnp.concatenate([without, jnp.diag(ridge)]))
    held = candidates & (ridge**2 @ inverse**2 < 0.5)

    # Variance along directions that the parameters can move the moments in changes no linear estimate (Rao 1973).
    orthonormal, inverse = orthogonalise(without * held[None, :])
    along = step.jacobian @ basis @ orthonormal @ (inverse * held[None, :]).T
    # Well below the variance of what the moment measures and of the other moments, and well above rounding.
    small = jnp.fmin(slopes**2 @ jnp.abs(diagonal(step.sandwich)), 1 / (ordinary.whiten(along) ** 2).sum(0))
    variances = (
        1e-8 * small + 1e-10 * diagonal(step.covariance) + (1e-12 * jnp.abs(slopes) @ scales + 1e5 * step.rounding) ** 2
    )
    projection = jnp.eye(len(held)) - held[:, None] * unexplained if project else None
    return ZeroVarianceMoments(held, (along * jnp.where(held, variances, 0.0)[None, :]) @ along.T, projection)
