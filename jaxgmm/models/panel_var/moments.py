"""The moments of a panel VAR: those of a dynamic panel for each outcome, with the same regressors and instruments."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import EstimationState, Fit, Predictor, Sample, WeightMatrix, independent, value_and_jacobian
from ..dynamic_panel.moments import DynamicMoments


class VARMoments(DynamicMoments):
    """E[Z_i'(y_ij − X_i θ_j)] = 0 for each outcome j. "outcomes" is (outcome, equation, entity).

    θ has each outcome's coefficients in turn, and then each one's time effects.
    """

    @classmethod
    def of(cls, dynamic: DynamicMoments, count: int) -> "VARMoments":
        """From a dynamic panel whose first regressors are the other outcomes, of `count` in all."""

        def arrange(part: Sample) -> Sample:
            outcomes = jnp.concatenate([part["y"][None], part["x"][: count - 1]])
            return part.updated(values=part.values | {"outcomes": outcomes, "x": part["x"][count - 1 :]})

        return cls(dynamic.sample.map(arrange), None, dynamic.y_centre, None, dynamic.system)

    @property
    def count(self) -> int:
        return len(self.sample.first_part()["outcomes"])

    def first_equation(self) -> DynamicMoments:
        return DynamicMoments(self.sample, None, self.y_centre, None, self.system)

    def places(self, outcome: int) -> np.ndarray:
        effects = len(self.sample.layout.dummies)
        slopes = len(self.sample.first_part()["x"]) - effects
        return np.append(
            outcome * slopes + np.arange(slopes), self.count * slopes + outcome * effects + np.arange(effects)
        )

    def starts(self) -> Array:
        return jnp.zeros((1, self.count * len(self.places(0))))

    def residuals(self, theta: Array, part: Sample) -> Array:
        """(outcome, equation, entity)."""
        coefficients = theta[np.array([self.places(outcome) for outcome in range(self.count)])]
        return part["outcomes"] - jnp.tensordot(coefficients, part["x"], 1)

    def contributions(self, theta: Array, part: Sample) -> Array:
        return jnp.concatenate([part["instruments"].by_entity(each) for each in self.residuals(theta, part)])

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return jax.vmap(part["instruments"].summed)(self.residuals(theta, part) * weights[None, None, :]).ravel()

    def gram(self) -> Array:
        """So the first step fits each equation by itself."""
        return jnp.kron(jnp.eye(self.count), super().gram())

    def error_products(self, left: Array, right: Array, part: Sample) -> tuple[Array, Array]:
        """Each entity's Σ_t e_t e_t', as (outcome, outcome, entity), and its count of terms, twice in differences."""
        products = (self.residuals(left, part)[:, None] * self.residuals(right, part)[None, :]).sum(2)
        return products, part["equations"].sum(0) * (1.0 if self.system.orthogonal else 2.0)

    def error_variance(self, left: Array, right: Array) -> Array:
        """Σ, as (outcome, outcome)."""
        products, count = self.sample.sum(
            lambda part: [each @ part.row_weights for each in self.error_products(left, right, part)]
        )
        return products / count

    def unadjusted(self, left: Array, right: Array, center: bool) -> Array:
        return jnp.kron(self.error_variance(left, right), super().gram())

    def slope_predictor(self, theta: Array) -> Predictor:
        of_one = self.first_equation().slope_predictor(theta[self.places(0)])
        return lambda slope, part: jnp.concatenate([of_one(each, part) for each in slope.reshape(self.count, -1)])


def with_error_covariance(fit: Fit, state: EstimationState) -> tuple[Array, Array]:
    """θ̂ followed by the elements of Σ̂, and their joint covariance.

    An entity moves Σ̂ by s_i directly, and by Dψ_i through its influence ψ_i on θ̂, where D = ∂Σ/∂θ. With the regression
    s = Bψ + r, the error in Σ̂ is (D + B)(θ̂ − θ) + Σ_i r_i. So the fit's own variance of θ̂ is used, corrected or not.
    """
    problem, theta = cast(VARMoments, state.problem), fit.theta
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
