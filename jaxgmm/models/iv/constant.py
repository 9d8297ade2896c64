"""The constant of a regression with absorbed effects, as Stata's xtivreg reports it."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ...core import engine
from ...core.covariance import Unadjusted
from ...core.path import Path
from ...core.sample import Sample
from .moments import RegressionMoments


def mean_effect(fit: engine.Fit, path: Path, settings: engine.Settings) -> tuple[Array, Array]:
    """The mean of y − x'β, with the effects taken as given."""
    problem, spread, theta = cast(RegressionMoments, path.problem), path.spread.updated(whole=None), fit.theta
    sample, means = problem.sample, cast(Array, problem.means)
    mass, slope = sample.total_mass(), means[1:] @ path.last.bread

    def variance(part: Sample) -> Array:
        own = problem.residuals(theta, part)[0] / mass
        products = spread.outer(
            part.clusters.sum(jnp.stack([own, slope @ problem.contributions(theta, part)]) * part.root_mass[None])
        )
        return products[0, 0] + 2 * products[0, 1]

    plain = isinstance(settings.covariance, Unadjusted)
    own = problem.sum_of_squares(theta) / sample.count() / mass if plain else sample.sum(variance)
    factor = engine.small_sample(problem, settings.covariance, 0)[0] if settings.small else 1.0
    return means[0] - means[1:] @ theta, factor * own + means[1:] @ fit.cov @ means[1:]
