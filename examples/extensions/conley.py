"""Conley's (1999) covariance, for errors that are related between nearby places."""

import jax.numpy as jnp

from jaxgmm.extend import Dependence


class Conley(Dependence):
    """A Bartlett kernel in each of two coordinates, which falls to zero at `cutoff`, in the coordinates' units."""

    east: str
    north: str
    cutoff: float

    @property
    def columns(self):
        return self.east, self.north

    def kernel(self, first, second):
        gaps = jnp.array([first[name] - second[name] for name in self.columns])
        return jnp.maximum(1 - jnp.abs(gaps) / self.cutoff, 0).prod()
