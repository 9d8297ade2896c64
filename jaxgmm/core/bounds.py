"""Bounds on the parameters. A fixed one has equal bounds."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime import PyTreeNode, static


class Bounds(PyTreeNode):
    """The region that θ must stay in. A fixed parameter has equal ends."""

    lower: Array
    upper: Array
    # How many parameters are fixed, and whether any other has a bound.
    fixed: int = static()
    bounded: bool = static()

    def clip(self, theta: Array) -> Array:
        return jnp.clip(theta, *(jnp.broadcast_to(bound, theta.shape) for bound in (self.lower, self.upper)))

    def _inside(self, theta: Array, share: float, least: float) -> Array:
        """Moved off a bound by a share of it, or by `least` if it is zero."""
        lower, upper, point = stop_gradient((self.lower, self.upper, theta))
        step = jnp.minimum(jnp.where(point == 0, least, share * jnp.abs(point)), (upper - lower) / 100)
        return theta + jnp.where(point <= lower, step, jnp.where(point >= upper, -step, 0.0))

    def just_inside(self, theta: Array) -> Array:
        """Where to take slopes. On a bound itself they may be infinite, or zero though the objective falls inwards."""
        return self._inside(theta, 1e-15, 1e-30) if self.bounded else theta

    def well_inside(self, theta: Array) -> Array:
        return self._inside(theta, 0.01, 0.01) if self.bounded else theta

    def free(self, theta: Array) -> Array:
        return (theta > self.lower) & (theta < self.upper)

    def blocks(self, theta: Array, direction: Array) -> Array:
        """The parameters that a bound keeps from moving in this direction."""
        return ((theta <= self.lower) & (direction <= 0)) | ((theta >= self.upper) & (direction >= 0))

    def shift(self, theta: Array) -> Array:
        """Zero, with the derivatives of the bounds that bind."""
        bound = jnp.where(theta <= self.lower, self.lower, jnp.where(theta >= self.upper, self.upper, 0.0))
        return bound - stop_gradient(bound)
