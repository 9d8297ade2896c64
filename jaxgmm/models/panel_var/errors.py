"""The covariance Σ of a panel VAR's errors, which orthogonal shocks are made from."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ...extend import DatedMoments, EstimationState, Fit, Sample, WeightMatrix, independent, value_and_jacobian


def with_error_covariance(fit: Fit, state: EstimationState) -> tuple[Array, Array]:
    """θ̂ followed by the elements of Σ̂, and their joint covariance.

    An entity moves Σ̂ by s_i directly, and by Dψ_i through its influence ψ_i on θ̂, where D = ∂Σ/∂θ. With the regression
    s = Bψ + r, the error in Σ̂ is (D + B)(θ̂ − θ) + Σ_i r_i. So the fit's own variance of θ̂ is used, corrected or not.
    """
    problem, theta = cast(DatedMoments, state.problem), fit.theta
    sigma, slope = value_and_jacobian(lambda theta: problem.error_variance(theta, theta).ravel(), theta)
    terms = problem.sample.sum(lambda part: problem.error_products(theta, theta, part)[1] @ part.row_weights)

    def squares(part: Sample) -> Array:
        products, count = problem.error_products(theta, theta, part)
        direct = (products.reshape(len(sigma), -1) - jnp.outer(sigma, count)) / terms
        scores = jnp.concatenate([-state.last.bread @ problem.contributions(theta, part), direct])
        return state.moment_covariance.outer(part.clusters.sum(scores * part.score_weights[None, :]))

    joint, size = problem.sample.sum(squares), len(theta)
    of_theta, between, of_direct = joint[:size, :size], joint[size:, :size], joint[size:, size:]
    regression = WeightMatrix.inverting(of_theta, independent(of_theta)).times(between.T).T
    loadings = jnp.concatenate([jnp.eye(size), slope + regression])
    cov = loadings @ fit.cov @ loadings.T
    return jnp.append(theta, sigma), cov.at[size:, size:].add(of_direct - regression @ between.T)
