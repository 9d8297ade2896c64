"""An estimate, and the first-order picture of the problem around it."""

import jax.numpy as jnp
from jax import Array

from ..runtime import PyTreeNode, diagonal
from .linalg import WeightMatrix, orthogonalise
from .problem import Moments, free_at, linearise


class Step(PyTreeNode):
    """One step's estimate θ, with its W, g, G and S, and the factors Q and B of the whitened Jacobian."""

    theta: Array
    weight: WeightMatrix
    total: Array
    # Zero for the parameters that are not `free`, being fixed or on a bound. None means that all are.
    jacobian: Array
    free: Array | None
    covariance: Array
    orthonormal: Array
    basis: Array
    # The covariance that `covariance` and `weight` lend to moments that have none. See zero_variance.py.
    floor: Array | None = None
    # What rounding leaves of a moment whose rows cancel within each cluster.
    cancelled: Array | float = 0.0

    @classmethod
    def at(cls, theta: Array, moments: Moments, weight: WeightMatrix, covariance: Array) -> "Step":
        return cls.of(theta, *linearise(moments, theta), free_at(moments, theta), weight, covariance)

    @classmethod
    def of(
        cls, theta: Array, total: Array, jacobian: Array, free: Array | None, weight: WeightMatrix, covariance: Array
    ) -> "Step":
        jacobian = jacobian if free is None else jnp.where(free[None, :], jacobian, 0.0)
        return cls(theta, weight, total, jacobian, free, covariance, *orthogonalise(weight.whiten(jacobian), free=free))

    def under(self, weight: WeightMatrix) -> "Step":
        """At the same θ, with the factors of another weight."""
        return Step.of(self.theta, self.total, self.jacobian, self.free, weight, self.covariance)

    def orthogonalised(self, jacobian: Array) -> tuple[Array, Array]:
        """What `orthonormal` and `basis` would be with another Jacobian."""
        return orthogonalise(self.weight.whiten(jacobian), free=self.free)

    @property
    def bread(self) -> Array:
        """(G'WG)⁻¹G'W = BQ'R, as (K, M). A change in the moments moves the estimate by minus this."""
        return self.basis @ self.orthonormal.T @ self.weight.root

    def without_floor(self, variance: Array, bread: Array) -> Array:
        return variance if self.floor is None else variance - bread @ self.floor @ bread.T

    def squared(self, root: Array, orthonormal: Array) -> Array:
        """The variance of `root @ orthonormal.T` times the whitened moments, if the weight is efficient."""
        return self.without_floor(root @ root.T, root @ orthonormal.T @ self.weight.root)

    @property
    def efficient(self) -> Array:
        """(G'WG)⁻¹ = BB', the variance of θ if W = S⁻¹."""
        return self.squared(self.basis, self.orthonormal)

    @property
    def sandwich(self) -> Array:
        """bread × S × bread', the variance of θ under any weight."""
        return self.without_floor(self.bread @ self.covariance @ self.bread.T, self.bread)

    @property
    def rounding(self) -> Array:
        """About the error with which each moment is computed."""
        return 1e-15 * jnp.abs(self.jacobian) @ jnp.abs(self.theta) + self.cancelled

    def converged(self, variance: Array, jacobian: Array | None = None) -> Array:
        """Whether one more Gauss-Newton step, BQ'Rg, would be negligible beside the standard errors."""
        orthonormal, basis = (self.orthonormal, self.basis) if jacobian is None else self.orthogonalised(jacobian)
        step = basis @ (orthonormal.T @ self.weight.whiten(self.total))
        small = jnp.abs(step) <= 1e-5 * jnp.sqrt(jnp.abs(diagonal(variance))) + 1e-10 * jnp.abs(self.theta)
        deviations = jnp.sqrt(jnp.abs(diagonal(self.covariance)))
        if self.free is None and len(self.total) == len(self.theta):
            # Moments that fade away towards infinity pass for zero under any fixed weight.
            small &= jnp.abs(self.total) <= 1e-3 * deviations + 1e6 * self.rounding
        return small.all() | (jnp.abs(self.total) + deviations <= 100 * self.rounding).all()
