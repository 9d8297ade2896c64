"""The paper's three blocks of moments."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from ...extend import LinearEquation, Sample, centring_map, uncentred
from ..fixed_effects import Within, is_cross_section


def is_singleton(part: Sample) -> Array:
    units = part["units"]
    return 1.0 * (units.expand(units.sum(1.0 * (part.sampling > 0))) == 1)


class SingletonMoments(Within):
    """The paper's three blocks, each with a constant. θ holds β and then β + b, the limit of OLS.

    E[ẍ_it (y_it − x_it'β)] = 0           eq. 2, all rows
    E[x_it (y_it − x_it'(β + b))] = 0     eq. 3, all rows
    E[x_st (y_st − x_st'(β + b))] = 0     eq. 4, singletons
    """

    def equations(self, part: Sample) -> list[LinearEquation]:
        (within,) = super().equations(part)
        y, x, alone = within.y, within.x, None if is_cross_section(part) else is_singleton(part)
        return [within, LinearEquation(y, x, x, len(x) + 1), LinearEquation(y, x, x, len(x) + 1, alone)]

    def report(self, theta: Array) -> Array:
        """β, and then the bias b."""
        fixed, pooled = (uncentred(half, self.x_centre, self.y_centre) for half in jnp.split(theta, 2))
        return jnp.concatenate([fixed, pooled - fixed])

    def moment_map(self) -> Array:
        levels = centring_map(self.x_centre, len(self.x_centre))
        return block_diag(jnp.eye(len(levels)), levels, levels)
