"""Generalised empirical likelihood (Newey and Smith 2004; Schennach 2007).

Each cluster's moments g are tilted by v = λ'g. At given parameters λ maximises the sum of a concave ρ(v), and the
implied probabilities are proportional to −ρ'(v).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime import PyTreeNode, Tree, static
from .covariance import MomentCovariance
from .implicit import implicit_root
from .linalg import WeightMatrix, orthogonalise
from .problem import value_and_jacobian
from .sample import Sample
from .solver import QuadraticModel

_MAX_NEWTON_STEPS = 100


def _pseudo_log(v: Array, count: Array) -> Array:
    """log(1 − v), continued as a quadratic where a probability would pass one (Owen 2001)."""
    scaled = (1 - v) * count
    return jnp.where(scaled >= 1, jnp.log(jnp.maximum(scaled, 1)), 2 * scaled - scaled**2 / 2 - 1.5) - jnp.log(count)


class TiltedLikelihood(PyTreeNode):
    """`kind` is "el", "et" or "etel". Only the moments `used` are tilted."""

    moment_covariance: MomentCovariance
    used: Array
    kind: str = static()

    def _rho(self, v: Array) -> Array:
        """ρ(v): log(1 − v) for empirical likelihood, and 1 − exp(v) for exponential tilting."""
        return _pseudo_log(v, self.count) if self.kind == "el" else -jnp.expm1(v)

    def _slope(self, function: Callable[[Array], Array], v: Array) -> Array:
        return jax.jvp(function, (v,), (jnp.ones_like(v),))[1]

    def _tilt(self, v: Array) -> Array:
        """−ρ'(v), to which a cluster's implied probability is proportional."""
        return -self._slope(self._rho, v)

    def _sum(self, theta: Array, multiplier: Array, function: Callable[[Array, Array, Array, Sample], Tree]) -> Tree:
        """Sum `function(v, copies, scores, part)`, whose first three arguments have an element for each cluster."""

        def of_part(part: Sample) -> Tree:
            scores = part.clusters.sum(
                self.moment_covariance.problem.contributions(theta, part) * part.sampling[None, :]
            )
            scores = (
                scores if self.moment_covariance.exact is None else self.moment_covariance.exact.projection @ scores
            )
            return function(multiplier @ scores, _copies(part), scores, part)

        return self.moment_covariance.problem.sample.sum(of_part)

    @property
    def count(self) -> Array:
        return self.moment_covariance.problem.sample.sum(lambda part: _copies(part).sum())

    def _held(self, theta: Array, multiplier: Array) -> Array | float:
        """What the moments with no variance add to the dual. They cannot be tilted, so they enter as in CUE."""
        if (found := self.moment_covariance.exact) is None:
            return 0.0
        total = self.moment_covariance.problem.total(theta)
        return -multiplier @ (total - found.projection @ total + found.floor @ multiplier / 2)

    def dual(self, theta: Array, multiplier: Array) -> Array:
        """P(θ, λ) = Σ_c ρ(λ's_c(θ)), for an (M,) multiplier λ. The estimate is argmin_θ max_λ P."""
        return self._sum(theta, multiplier, lambda v, copies, *_: copies @ self._rho(v)) + self._held(theta, multiplier)

    def _squares(self, theta: Array, multiplier: Array, weigh: Callable[[Array], Array]) -> Array:
        """Σ_c weigh(v_c) s_c s_c', as (M, M)."""
        squares = self._sum(theta, multiplier, lambda v, copies, g, _: jnp.inner(g * (copies * weigh(v))[None, :], g))
        return squares if self.moment_covariance.exact is None else squares + self.moment_covariance.exact.floor

    def _mean_tilt(self, theta: Array, multiplier: Array) -> Array:
        return self._sum(theta, multiplier, lambda v, copies, *_: copies @ self._tilt(v)) / self.count

    def _hessian(self, theta: Array, multiplier: Array) -> Array:
        """−∂²P/∂λ∂λ' = −Σ_c ρ''(v_c) s_c s_c'."""
        return self._squares(theta, multiplier, partial(self._slope, self._tilt))

    def solve(self, theta: Array) -> tuple[Array, WeightMatrix, Array]:
        """λ by Newton's method, the inverse of the dual's curvature there, and whether λ is finite.

        It is a loop, so neither `self` nor `theta` may carry a derivative.
        """

        def iterate(carry: _Newton) -> _Newton:
            multiplier, step, best, weight, decrement, count = carry
            trial = multiplier + step
            value, gradient = jax.value_and_grad(self.dual, 1)(theta, trial)
            inverse = WeightMatrix.inverting(self._hessian(theta, trial), self.used)
            # With an empty hull the tilts all fade, and so would the decrement if it were not scaled by them.
            left = jnp.sum(inverse.whiten(gradient) ** 2) / self._mean_tilt(theta, trial)
            moved = (trial, inverse.times(gradient), value, inverse, left, count + 1)
            stayed = (multiplier, step / 2, best, weight, decrement, count + 1)
            return jax.tree.map(
                partial(jnp.where, jnp.isfinite(left) & (value >= best - 1e-10 * (1 + best))), moved, stayed
            )

        zeros, inf = jnp.zeros(len(self.used)), jnp.asarray(jnp.inf)
        carry = (zeros, zeros, jnp.zeros(()), WeightMatrix.scaling(1.0 * self.used), inf, jnp.zeros((), int))
        multiplier, step, _, weight, decrement, _ = jax.lax.while_loop(
            lambda carry: (carry[4] > 1e-16) & (carry[5] < _MAX_NEWTON_STEPS), iterate, carry
        )
        return multiplier + step, weight, decrement <= 1e-12

    def attached(self, theta: Array, multiplier: Array, weight: WeightMatrix) -> Array:
        """A solution for λ, as a differentiable function of the parameters and the data."""
        return implicit_root(_dual_condition, multiplier, weight.root.T, (theta, self))

    def ratio(self, theta: Array, multiplier: Array) -> Array:
        """The likelihood-ratio statistic, which the estimate minimises.

        It is 2P, or for ETEL −2 Σ_c log(Cπ_c) with the probabilities π of exponential tilting.
        """
        if self.kind != "etel":
            return 2 * self.dual(theta, multiplier)
        tilts, growth = self._sum(theta, multiplier, lambda v, copies, *_: (copies @ v, copies @ jnp.expm1(v)))
        return 2 * (self.count * jnp.log1p(growth / self.count) - tilts + self._held(theta, multiplier))

    def reweighted(self, theta: Array, multiplier: Array) -> tuple[Array, Array]:
        """G = C Σ_c π_c ∂s_c/∂θ' and S = C Σ_c π_c s_c s_c', under the implied probabilities π."""
        problem, mean = self.moment_covariance.problem, self._mean_tilt(theta, multiplier)

        def slopes(v: Array, _: Array, __: Array, part: Sample) -> Array:
            weights = part.row_weights * part.clusters.expand(self._tilt(v)) / mean
            return value_and_jacobian(lambda point: problem.weighted(point, part, weights), theta)[1]

        return self._sum(theta, multiplier, slopes), self._squares(theta, multiplier, lambda v: self._tilt(v) / mean)

    def probabilities(self, theta: Array, multiplier: Array) -> Array:
        """π_c = ρ'(v_c) / Σ_d ρ'(v_d), shared equally among a cluster's observations, for a sample in one part."""

        def shares(v: Array, _: Array, __: Array, part: Sample) -> Array:
            return part.present * part.clusters.expand(self._tilt(v) / jnp.maximum(part.clusters.sum(part.copies), 1))

        tilts = self._sum(theta, multiplier, shares)
        return tilts / tilts.sum()

    def local(self, theta: Array) -> QuadraticModel:
        """The ratio at θ, with a residual and Jacobian that give the solver its gradient and about its Hessian."""
        multiplier, weight, feasible = self.solve(theta)
        jacobian = weight.whiten(self.reweighted(theta, multiplier)[0] * self._mean_tilt(theta, multiplier))
        # This residual gives the gradient of EL and ET. It is moved as little as gives ETEL's too.
        residual = -weight.whiten(self._hessian(theta, multiplier) @ multiplier)
        if self.kind == "etel":
            orthonormal, basis = orthogonalise(jacobian)
            gradient = jax.grad(profile)(theta, (self, multiplier, weight))
            residual += orthonormal @ (basis.T @ (gradient / 2 - jacobian.T @ residual))
        return QuadraticModel(jnp.where(feasible, self.ratio(theta, multiplier), jnp.inf), residual, jacobian)


# λ, the next step, the dual's value, its inverse curvature, Newton's decrement, and the steps taken.
_Newton = tuple[Array, Array, Array, WeightMatrix, Array, Array]


def _copies(part: Sample) -> Array:
    """Of each cluster."""
    present = 1.0 * (part.sampling > 0)
    return part.clusters.sum(part.copies * present) / jnp.maximum(part.clusters.sum(present), 1)


def _dual_condition(multiplier: Array, arguments: tuple[Array, TiltedLikelihood]) -> Array:
    return -jax.grad(arguments[1].dual, 1)(arguments[0], multiplier)


def profile(theta: Array, arguments: tuple[TiltedLikelihood, Array, WeightMatrix]) -> Array:
    """The likelihood ratio near the `theta` that the arguments' λ was solved at."""
    likelihood, multiplier, weight = arguments
    return likelihood.ratio(theta, likelihood.attached(theta, multiplier, weight))
