"""Estimators of the covariance of the moments."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import DataError, SpecificationError, require_choice
from ..runtime import PyTreeNode, diagonal, static, traced_once
from . import hac
from .linalg import is_semidefinite
from .problem import Problem
from .sample import Codes, Groups, MultiwayClusters, Sample, Values

# Up to this many parameters times moments, it is quicker to differentiate every contribution than to avoid them.
_FEW_DERIVATIVES = 32
# Every subset of the ways is a term of the sum.
_MOST_WAYS = 6


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """The base of the options for the moments' covariance."""

    center: bool = False
    # Only `HAC` has it as an option.
    prewhiten = False

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the data that it needs."""
        return ()

    @property
    def crosses(self) -> bool:
        """Whether the observations form no independent groups, and have no single order."""
        return len(self.columns) > 1

    def __init_subclass__(cls) -> None:
        cls.__doc__ = (
            f"{cls.__doc__}\n\n    With `center=True` the moments' sample mean is taken off before they are squared."
        )


@dataclass(frozen=True)
class Robust(Covariance):
    """Independent observations of any variance. In a panel model the observation is the entity."""


@dataclass(frozen=True, init=False)
class Cluster(Covariance):
    """Any dependence among rows that share a value of `column`, or of any in a list of columns.

    "industry:year" clusters by the combination of two columns. Several ways go in the one list: `others` after it are
    refused.
    """

    column: str | tuple[str, ...]

    def __init__(self, column: str | Sequence[str], *others: object, center: bool = False) -> None:
        if others:
            raise SpecificationError(f"jg.Cluster takes several columns as one list: jg.Cluster({[column, *others]}).")
        object.__setattr__(self, "center", center)
        object.__setattr__(self, "column", column)
        if hasattr(self.column, "shape") or isinstance(self.column, set):
            raise SpecificationError(
                "jg.Cluster takes a column's name, or a list of names. Add the values to the data."
            )
        if isinstance(self.column, list | tuple):
            names = tuple(dict.fromkeys(self.column))
            if not 0 < len(names) <= _MOST_WAYS:
                raise SpecificationError(f"jg.Cluster got {len(names):,} names. Give 1 to {_MOST_WAYS} columns' names.")
            object.__setattr__(self, "column", names if len(names) > 1 else names[0])

    @property
    def columns(self) -> tuple[str, ...]:
        return self.column if isinstance(self.column, tuple) else (self.column,)


@dataclass(frozen=True)
class Serial(Covariance):
    """Dependence over time. Each subclass takes a different one of these keywords by position."""

    lags: float | None = None
    _: KW_ONLY
    kernel: str = "bartlett"
    time: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", hac.ALIASES.get(self.kernel, self.kernel))
        require_choice("kernel", self.kernel, hac.KERNELS)
        if self.lags is not None and not (isinstance(self.lags, Real) and self.lags >= 0):
            raise SpecificationError(f"lags={self.lags!r} is not allowed. Use None or a number, 0 or more.")

    @property
    def columns(self) -> tuple[str, ...]:
        return () if self.time is None else (self.time,)

    def require_fewer_lags(self, periods: int) -> None:
        if (self.lags or 0) >= periods:
            raise DataError(
                f"lags={self.lags!r} spans all {periods:,} periods, and would shrink the variance towards zero. "
                "Use fewer."
            )


@dataclass(frozen=True)
class HAC(Serial):
    """Serial dependence. The bandwidth is `lags + 1`; `lags=None` follows Newey and West (1994).

    `kernel` is "bartlett", "parzen" or "quadratic-spectral". Rows are consecutive periods unless `time`
    names a column that dates them. With `prewhiten`, the kernel is applied to the residuals of a VAR(1) in the
    moments (Andrews and Monahan 1992), which helps when they are persistent.
    """

    kernel: str = "bartlett"
    prewhiten: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("prewhiten", self.prewhiten, (False, True))


@dataclass(frozen=True)
class DriscollKraay(Serial):
    """Any dependence within a period, and serial dependence over `lags` periods. It needs many periods.

    `time` is the column that dates the rows, by default the model's, or else "year". `kernel` is as in `HAC`.
    For T periods, `lags=None` is the whole part of 4 (T / 100)^(2/9).
    """

    time: str | None = None

    @property
    def crosses(self) -> bool:
        return True


@dataclass(frozen=True)
class Unadjusted(Covariance):
    """Homoskedastic residuals, as in 2SLS and 3SLS."""


class ZeroVarianceMoments(PyTreeNode):
    """The moments that are `held` exactly, and the small covariance F that stands in for theirs.

    See zero_variance.py.
    """

    held: Array
    floor: Array
    # Takes out of the moments whatever variance the held ones have away from the estimate.
    projection: Values

    def applied(self, covariance: Array) -> Array:
        """PSP' + F, as (M, M), for the `projection` P."""
        if self.projection is not None:
            covariance = self.projection @ covariance @ self.projection.T
        return covariance + self.floor

    def times(self, covariance_times: Callable[[Array], Array], vector: Array) -> Array:
        """(PSP' + F)v, where `covariance_times` gives Sv."""
        if self.projection is None:
            return covariance_times(vector) + self.floor @ vector
        return self.projection @ covariance_times(vector @ self.projection) + self.floor @ vector


class MomentCovariance(PyTreeNode):
    """S as a function of θ, for one problem and one `kind` of covariance. With weights k between clusters,

        S = Σ_c Σ_d k_cd s_c s_d'.

    k is the identity for independent rows or clusters (White 1980; Arellano 1987), a kernel for serial dependence
    (Newey and West 1987, eq. 5; Driscoll and Kraay 1998), and one for rows that share a cluster in any of several ways.
    """

    problem: Problem
    lags: Array | None
    kind: Covariance = static()
    exact: ZeroVarianceMoments | None = None
    # With clusters in several ways: whether their overlaps are taken out. Left in, the sum is too large but positive.
    whole: Array | None = None

    @classmethod
    def at(cls, problem: Problem, kind: Covariance, theta: Array) -> "MomentCovariance":
        """With what depends on the data chosen at θ: the number of lags, and whether overlaps can be taken out."""
        if not isinstance(kind, Serial):
            return cls(problem, None, kind).positive_at(theta)
        if kind.lags is not None:
            return cls(problem, jnp.asarray(float(kind.lags)), kind)
        if isinstance(kind, DriscollKraay):
            return cls(problem, jnp.floor(4 * (problem.sample.count_clusters() / 100) ** (2 / 9)), kind)
        scores = jax.lax.stop_gradient(cls(problem, None, kind).scores(theta))
        present = problem.sample.present
        scores = hac.prewhitened(scores, present)[0] if kind.prewhiten else scores
        return cls(problem, hac.automatic_lags(scores, present.sum(), kind.kernel, kind.prewhiten), kind)

    @classmethod
    def of_rows(cls, problem: Problem) -> "MomentCovariance":
        """As if there were no clusters."""
        return cls(problem.updated(sample=problem.sample.updated(clusters=Groups())), None, Robust())

    def positive_at(self, theta: Array) -> "MomentCovariance":
        """With the overlaps of several ways of clustering left in, if S could not be inverted without them."""
        if not isinstance(self.problem.sample.clusters, MultiwayClusters) or isinstance(self.kind, Unadjusted):
            return self
        exact, too_large = (self.updated(whole=jnp.asarray(each)).matrix(theta) for each in (True, False))
        return self.updated(whole=is_semidefinite(exact, diagonal(too_large)))

    @property
    def floor(self) -> Array | None:
        """What `matrix` lends to the moments that have no variance."""
        return None if self.exact is None else self.exact.floor

    def matrix(self, theta: Array) -> Array:
        """S(θ), as (M, M)."""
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
        """Cov(g(left), g(right))v = Σ_c s_c(left) Σ_d k_cd s_d(right)'v, as (M,), without forming the matrix.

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
        if self.kind.prewhiten:
            return self._recoloured(self.scores(left)) @ self.smooth(vector @ self._recoloured(self.scores(right)))
        problem, left_mean, right_mean = self.problem, self._mean(left), self._mean(right)
        few = len(left) * len(vector) <= _FEW_DERIVATIVES

        def of_part(part: Sample) -> Array:
            root = part.score_weights
            if few:
                along = (vector[:, None] * problem.contributions(right, part)).sum(0)
            else:
                (along,) = jax.linear_transpose(lambda weights: problem.weighted(right, part, weights), root)(vector)
            if right_mean is not None:
                along = along - right_mean @ vector
            weights = root * part.clusters.expand(self.smooth(part.clusters.sum(root * along)))
            product = (
                jnp.inner(problem.contributions(left, part), weights) if few else problem.weighted(left, part, weights)
            )
            return product if left_mean is None else product - left_mean * weights.sum()

        return problem.sample.sum(of_part)

    def scores(self, theta: Array, part: Sample | None = None) -> Array:
        """The s_c, as (M, C), in one part of the sample or in a sample that has only one."""
        return self._scores(theta, part or self.problem.sample, self._mean(theta))

    def cancelled(self, theta: Array) -> Array | float:
        """About the error in each moment's standard deviation from summing rows that cancel within clusters."""
        part = self.problem.sample.first_part()
        if not isinstance(part.clusters, Codes):
            return 0.0
        squares = jax.lax.stop_gradient(self.problem.contributions(theta, part) ** 2 @ part.score_weights**2)
        return 1e-12 * jnp.sqrt(squares * jax.lax.stop_gradient(self.problem.sample.count() / part.copies.sum()))

    def outer(self, scores: Array) -> Array:
        """Σ_c Σ_d k_cd s_c s_d', the variance of a sum of any (variables, C) scores."""
        scores = self._recoloured(scores) if self.kind.prewhiten else scores
        return jnp.inner(self.smooth(scores), scores)

    def _recoloured(self, scores: Array) -> Array:
        return hac.prewhitened(scores, jnp.asarray(self.problem.sample.present))[1]

    def _from_products(self, left: Array, right: Array) -> Array | None:
        return None if self.kind.center or isinstance(self.kind, Serial) else self.problem.score_products(left, right)

    def smooth(self, scores: Array) -> Array:
        """Σ_d k_cd s_d for each cluster c, as (variables, C)."""
        if isinstance(self.kind, Serial) and self.lags is not None:
            return hac.smooth(scores, self.lags, self.kind.kernel, self.kind.lags)
        if isinstance(clusters := self.problem.sample.clusters, MultiwayClusters):
            return clusters.linked(scores, 1.0 if self.whole is None else 1.0 * self.whole)
        return clusters.linked(scores)

    def _mean(self, theta: Array) -> Array | None:
        return self.problem.total(theta) / self.problem.sample.total_weight() if self.kind.center else None

    def _scores(self, theta: Array, part: Sample, mean: Array | None) -> Array:
        contributions = self.problem.contributions(theta, part)
        if mean is not None:
            contributions = contributions - mean[:, None]
        return part.clusters.sum(contributions * part.score_weights[None, :])
