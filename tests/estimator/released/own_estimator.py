"""A new estimator, as the manual of the second release showed it."""

import jax
import jax.numpy as jnp
from scipy.special import expit

from jaxgmm.core.problem import Instrumented
from jaxgmm.estimator.regression import Layout, Regression, RegressionResults
from jaxgmm.inference.fitted import Labels


class LogitMoments(Instrumented):
    def starts(self):
        return jnp.zeros((1, 1 + len(self.sample.layout.regressors)))

    def instruments(self, part):
        return [jnp.concatenate([jnp.ones_like(part["y"])[None], part["x"]])]

    def residuals(self, theta, part):
        return [part["y"] - jax.nn.sigmoid(theta[0] + theta[1:] @ part["x"])]


class LogitResults(RegressionResults):
    def _mean(self, index):
        return expit(index)


class Logit(Regression):
    """P(y = 1) = Λ(x'β), always with a constant.

    formula: Such as "y ~ x1 + x2".
    """

    results_type = LogitResults

    def read(self, data):
        rows = data.rows(self.sides)
        y, x = rows.outcome(self.sides[0]), rows.regressors(rows.columns(self.sides[1]))
        return rows.sample({"y": y.values[0], "x": x.values}, Layout(y.names[0], x.names))

    def labels(self, sample, periods):
        names = ("Intercept", *sample.layout.regressors)
        return Labels("Logit", sample.layout.outcome, params=names, moments=names)

    def problem(self, sample):
        return LogitMoments(sample)


def draw(key):
    x, noise = jax.random.logistic(key, (2, 500))
    return {"y": 1.0 * (0.5 * x + noise > 0), "x": x}
