"""Counts with linear feedback (Blundell, Griffith and Windmeijer 2002), by Chamberlain's quasi-difference."""

import jax.numpy as jnp

from jaxgmm.extend import DataError, DynamicEstimator


class LinearFeedback(DynamicEstimator):
    """E[y_it] = γ y_i,t−1 + α_i exp(x_it'β).

    formula: Such as "y ~ lag(y) + x", with the outcome's lag first.
    """

    differenced = True

    def residuals(self, params, row):
        gamma, beta = params[0], params[1:]
        before = row.lag()
        growth = jnp.exp((row.x[1:] - before.x[1:]) @ beta)
        return (row.y - gamma * row.x[0]) / growth - (before.y - gamma * before.x[0])

    def check_outcome(self, name, y):
        if y.min() < 0:
            raise DataError(f"{name!r} has negative values, and must be a count. Correct them.")
