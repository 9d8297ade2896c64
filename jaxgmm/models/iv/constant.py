"""The constant of a regression with absorbed effects, as Stata's xtivreg reports it."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ...extend import EstimationState, Sample, Unadjusted, engine
from .moments import RegressionMoments


def mean_effect(fit: engine.Fit, state: EstimationState, settings: engine.Settings) -> tuple[Array, Array]:
    """ȳ − x̄'β̂ and its variance, with the effects taken as given."""
    problem, moment_covariance, theta = (
        cast(RegressionMoments, state.problem),
        state.moment_covariance.updated(whole=None),
        fit.theta,
    )
    sample, means = problem.sample, cast(Array, problem.means)
    row_weights, slope = sample.total_weight(), means[1:] @ state.last.bread

    def variance(part: Sample) -> Array:
        own = problem.residuals(theta, part)[0] / row_weights
        products = moment_covariance.outer(
            part.clusters.sum(jnp.stack([own, slope @ problem.contributions(theta, part)]) * part.score_weights[None])
        )
        return products[0, 0] + 2 * products[0, 1]

    plain = isinstance(settings.covariance, Unadjusted)
    own = problem.sum_of_squares(theta) / sample.count() / row_weights if plain else sample.sum(variance)
    pinned = len(theta) - fit.free_count
    factor = engine.small_sample(problem, settings.covariance, -pinned)[0] if settings.small else state.effects_factor
    return means[0] - means[1:] @ theta, factor * own + means[1:] @ fit.cov @ means[1:]
