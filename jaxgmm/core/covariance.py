"""Estimators of the covariance of the moments."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import SpecificationError, require_choice
from ..runtime.compile import traced_once
from ..runtime.fusion import inner
from ..runtime.node import Node, static
from . import hac
from .problem import Problem
from .sample import Codes, Sample, Values

# Up to this many parameters times moments, it is quicker to differentiate every contribution than to avoid them.
_FEW_DERIVATIVES = 32


@dataclass(frozen=True, kw_only=True)
class Covariance:
    center: bool = False

    def __init_subclass__(cls) -> None:
        cls.__doc__ = (
            f"{cls.__doc__}\n\n    With `center=True` the moments' sample mean is taken off before they are squared."
        )


@dataclass(frozen=True)
class Robust(Covariance):
    """Independent observations of any variance. In a panel model the observation is the entity."""


@dataclass(frozen=True)
class Cluster(Covariance):
    """Any dependence among rows that share a value of `column`."""

    column: str

    def __post_init__(self) -> None:
        if isinstance(self.column, list | tuple | set) or hasattr(self.column, "shape"):
            raise SpecificationError(
                "jg.Cluster takes the name of one column. Clustering in several ways is not offered: cluster on the "
                "coarser grouping, or on a column that combines them if they are nested."
            )


@dataclass(frozen=True)
class HAC(Covariance):
    """Serial dependence. The bandwidth is `lags + 1`; `lags=None` follows Newey and West (1994).

    `kernel` is "bartlett", "parzen" or "quadratic-spectral". Rows are consecutive periods unless `time`
    names a column that dates them.
    """

    lags: float | None = None
    kernel: str = "bartlett"
    _: KW_ONLY
    time: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", hac.ALIASES.get(self.kernel, self.kernel))
        require_choice("kernel", self.kernel, hac.KERNELS)
        if self.lags is not None and not (isinstance(self.lags, Real) and self.lags >= 0):
            raise SpecificationError(f"lags={self.lags!r} is not allowed. Use None or a number, 0 or more.")


@dataclass(frozen=True)
class Unadjusted(Covariance):
    """Homoskedastic residuals, as in 2SLS and 3SLS."""


class Exact(Node):
    """The moments that are `held` exactly, and the small covariance that stands in for their none. See exact.py."""

    held: Array
    floor: Array
    # Takes out of the moments whatever variance the held ones have away from the estimate.
    projection: Values

    def applied(self, covariance: Array) -> Array:
        if self.projection is not None:
            covariance = self.projection @ covariance @ self.projection.T
        return covariance + self.floor

    def times(self, covariance_times: Callable[[Array], Array], vector: Array) -> Array:
        if self.projection is None:
            return covariance_times(vector) + self.floor @ vector
        return self.projection @ covariance_times(vector @ self.projection) + self.floor @ vector


class Spread(Node):
    """A covariance estimator applied to a problem, with any data-driven lag length settled."""

    problem: Problem
    lags: Array | None
    kind: Covariance = static()
    exact: Exact | None = None

    @classmethod
    def at(cls, problem: Problem, kind: Covariance, theta: Array) -> "Spread":
        if not isinstance(kind, HAC):
            return cls(problem, None, kind)
        if kind.lags is not None:
            return cls(problem, jnp.asarray(float(kind.lags)), kind)
        scores = jax.lax.stop_gradient(cls(problem, None, kind).scores(theta))
        return cls(problem, hac.automatic_lags(scores, problem.sample.present.sum(), kind.kernel), kind)

    def matrix(self, theta: Array) -> Array:
        return self._matrix(theta) if self.exact is None else self.exact.applied(self._matrix(theta))

    @traced_once
    def _matrix(self, theta: Array) -> Array:
        if isinstance(self.kind, Unadjusted):
            return self.problem.unadjusted(theta, theta, self.kind.center)
        if (known := self._from_products(theta, theta)) is not None:
            return known
        mean = self._mean(theta)
        return self.problem.sample.sum(lambda part: self.outer(self._scores(theta, part, mean)))

    def times(self, left: Array, right: Array, vector: Array) -> Array:
        """Cov(moments at `left`, moments at `right`) @ vector, without forming the matrix.

        This is all that derivatives of the weight need, at a cost linear in the number of moments.
        """
        if self.exact is None:
            return self._times(left, right, vector)
        return self.exact.times(lambda vector: self._times(left, right, vector), vector)

    @traced_once
    def _times(self, left: Array, right: Array, vector: Array) -> Array:
        if isinstance(self.kind, Unadjusted):
            return self.problem.unadjusted_times(left, right, self.kind.center, vector)
        if (known := self._from_products(left, right)) is not None:
            return known @ vector
        problem, left_mean, right_mean = self.problem, self._mean(left), self._mean(right)
        few = len(left) * len(vector) <= _FEW_DERIVATIVES

        def of_part(part: Sample) -> Array:
            root = part.root_mass
            if few:
                along = (vector[:, None] * problem.contributions(right, part)).sum(0)
            else:
                (along,) = jax.linear_transpose(lambda weights: problem.weighted(right, part, weights), root)(vector)
            if right_mean is not None:
                along = along - right_mean @ vector
            weights = root * part.clusters.spread(self._smooth(part.clusters.sum(root * along)))
            product = (
                inner(problem.contributions(left, part), weights) if few else problem.weighted(left, part, weights)
            )
            return product if left_mean is None else product - left_mean * weights.sum()

        return problem.sample.sum(of_part)

    def scores(self, theta: Array, part: Sample | None = None) -> Array:
        """Each cluster's moments, in one part of the sample or in a sample that has only one."""
        return self._scores(theta, part or self.problem.sample, self._mean(theta))

    def cancelled(self, theta: Array) -> Array | float:
        """About the error in each moment's standard deviation from summing rows that cancel within clusters."""
        part = self.problem.sample.first_part()
        if not isinstance(part.clusters, Codes):
            return 0.0
        squares = jax.lax.stop_gradient(self.problem.contributions(theta, part) ** 2 @ part.root_mass**2)
        return 1e-12 * jnp.sqrt(squares * jax.lax.stop_gradient(self.problem.sample.count() / part.copies.sum()))

    def outer(self, scores: Array) -> Array:
        """The variance of a sum of cluster scores, given as (variables, clusters)."""
        return inner(self._smooth(scores), scores)

    def _from_products(self, left: Array, right: Array) -> Array | None:
        return None if self.kind.center or isinstance(self.kind, HAC) else self.problem.score_products(left, right)

    def _smooth(self, scores: Array) -> Array:
        if isinstance(self.kind, HAC) and self.lags is not None:
            return hac.smooth(scores, self.lags, self.kind.kernel)
        return scores

    def _mean(self, theta: Array) -> Array | None:
        return self.problem.total(theta) / self.problem.sample.total_mass() if self.kind.center else None

    def _scores(self, theta: Array, part: Sample, mean: Array | None) -> Array:
        contributions = self.problem.contributions(theta, part)
        if mean is not None:
            contributions = contributions - mean[:, None]
        return part.clusters.sum(contributions * part.root_mass[None, :])
