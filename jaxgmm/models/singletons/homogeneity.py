"""Whether OLS is the same among singletons: the paper's F test, and a score test for when that one over-rejects."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import engine
from ...core.centring import with_constant
from ...core.covariance import Robust, Spread
from ...core.linalg import independent, linear_j
from ...core.problem import value_and_jacobian
from ...core.products import Equation
from ...core.sample import Sample
from ...data.blocks import arrange
from ...inference.hypothesis import HypothesisTest
from ...runtime.compile import host_program
from ..fixed_effects import Within
from .moments import is_singleton

NULL = "OLS is the same among singletons"
# A sum of one over the singletons that each coefficient rests on. In simulations F rejects too often beyond it.
_SPARSE = 0.15


class Interacted(Within):
    """OLS on x, and on x again among singletons. A term that singletons lack is pinned at zero."""

    estimable: Array

    def equations(self, part: Sample) -> list[Equation]:
        (within,) = super().equations(part)
        own = with_constant(part["x"], self.x_centre) * is_singleton(part)[None, :] * self.estimable[:, None]
        regressors = jnp.concatenate([within.x, own])
        return [Equation(within.y, regressors, regressors)]

    def sample_sizes(self, clustered: bool, homoskedastic: bool) -> tuple[Array, Array, Array]:
        """Those of Stata's regress with vce(cluster)."""
        return self.sample.count(), len(self.estimable) + self.estimable.sum(), self.sample.count_clusters()

    def _pinned(self) -> Array:
        return jnp.concatenate([jnp.zeros(len(self.estimable)), 1.0 * ~self.estimable])

    def total(self, theta: Array) -> Array:
        return super().total(theta) + self._pinned() * theta

    def gram(self) -> Array:
        return super().gram() + jnp.diag(self._pinned())

    def report(self, theta: Array) -> Array:
        return jnp.split(theta, 2)[1]


class _Pooled(Within):
    def equations(self, part: Sample) -> list[Equation]:
        (within,) = super().equations(part)
        return [Equation(within.y, within.x, within.x)]


class _PooledAndSingletons(_Pooled):
    def equations(self, part: Sample) -> list[Equation]:
        (pooled,) = super().equations(part)
        return [pooled, Equation(pooled.y, pooled.x, pooled.z, rows=is_singleton(part))]


def is_sparse(sample: Sample, tested: np.ndarray) -> bool:
    """A residual is too small where a coefficient rests on few rows, and so then is the variance in a Wald test."""
    codes = sample["units"].codes
    rows = np.flatnonzero(np.bincount(codes)[codes] == 1)
    x = np.vstack([np.ones(len(rows)), sample["x"][np.ix_(tested[1:], rows)]])
    x[1:] -= x[1:].mean(1, keepdims=True)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    weighted = x if sample.weights is None else x * sample.weights[rows]
    squares = ((row @ weighted) ** 2 for row in np.linalg.pinv(weighted @ x.T))
    return bool(sum(each @ each / each.sum() ** 2 for each in squares) > _SPARSE)


@host_program
def _score(sample: Sample, tested: Array) -> tuple[Array, Array]:
    theta = engine.follow(_Pooled.of(sample), engine.Settings("one-step")).last.theta
    both = _PooledAndSingletons.of(sample)
    covariance = Spread(both, None, Robust()).matrix(theta)
    keep = independent(covariance, jnp.concatenate([jnp.ones_like(tested), tested]))
    return linear_j(*value_and_jacobian(both.total, theta), covariance, keep), keep.sum() - len(theta)


def score_test(sample: Sample, tested: np.ndarray) -> HypothesisTest:
    """Its variance comes from the residuals of the pooled fit, which no category of singletons can shrink."""
    return HypothesisTest.chi2("Homogeneity score", NULL, *_score(arrange(sample, 5 * len(tested)), tested))
