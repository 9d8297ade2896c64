"""Bounds on the parameters. A fixed one has equal bounds."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime.node import Node, static


class Region(Node):
    lower: Array
    upper: Array
    # How many parameters are fixed, and whether any other has a bound.
    fixed: int = static()
    bounded: bool = static()

    def clip(self, theta: Array) -> Array:
        return jnp.clip(theta, *(jnp.broadcast_to(bound, theta.shape) for bound in (self.lower, self.upper)))

    def free(self, theta: Array) -> Array:
        return (theta > self.lower) & (theta < self.upper)

    def blocks(self, theta: Array, direction: Array) -> Array:
        """The parameters that a bound keeps from moving in this direction."""
        return ((theta <= self.lower) & (direction <= 0)) | ((theta >= self.upper) & (direction >= 0))

    def shift(self, theta: Array) -> Array:
        """Zero, with the derivatives of the bounds that bind."""
        bound = jnp.where(theta <= self.lower, self.lower, jnp.where(theta >= self.upper, self.upper, 0.0))
        return bound - stop_gradient(bound)
