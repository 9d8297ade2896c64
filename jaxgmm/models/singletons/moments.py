"""The paper's three blocks of moments."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from ...core.centring import centring_map, uncentred
from ...core.products import LinearEquation
from ...core.sample import Sample
from ..fixed_effects import Within, is_cross_section


def is_singleton(part: Sample) -> Array:
    units = part["units"]
    return 1.0 * (units.expand(units.sum(1.0 * (part.sampling > 0))) == 1)


class SingletonMoments(Within):
    """Equations (2), (3) and (4). `theta` holds β and then β + b, the limit of OLS."""

    def equations(self, part: Sample) -> list[LinearEquation]:
        (within,) = super().equations(part)
        y, x, alone = within.y, within.x, None if is_cross_section(part) else is_singleton(part)
        return [within, LinearEquation(y, x, x, len(x) + 1), LinearEquation(y, x, x, len(x) + 1, alone)]

    def report(self, theta: Array) -> Array:
        fixed, pooled = (uncentred(half, self.x_centre, self.y_centre) for half in jnp.split(theta, 2))
        return jnp.concatenate([fixed, pooled - fixed])

    def moment_map(self) -> Array:
        levels = centring_map(self.x_centre, len(self.x_centre))
        return block_diag(jnp.eye(len(levels)), levels, levels)
