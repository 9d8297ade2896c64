"""A logit, with instruments if the formula has a bracket."""

import jax
import jax.numpy as jnp

from jaxgmm.extend import DataError, Estimator


class Logit(Estimator):
    """P(y = 1) = Λ(x'β), from the moments E[z (y − Λ(x'β))] = 0.

    formula: Such as "y ~ x1 + x2".
    """

    def residuals(self, params, row):
        return row.y - self.mean(row.x @ params)

    def mean(self, index):
        return jax.nn.sigmoid(index)

    def check_outcome(self, name, y):
        if y.min() < 0 or y.max() > 1:
            raise DataError(f"{name!r} has values outside 0 to 1. Recode it as 0 and 1, or as a share.")

    def tests(self, fit):
        def link(params, row):
            return self.residuals(params, row) * jnp.square(row.x @ fit.params)

        return {"link": fit.moment_test(link, "Link test", "the squared index adds nothing")}
