"""Entity effects that change smoothly, which give quasi-differencing a mirror root."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...data import MAX_CELLS, Panel
from ...errors import MOST_PERIODS, require_count
from ...runtime import static
from ..draws import normal_pair
from .base import Design, require_cells


def _autoregression(coefficient: Any, shocks: Array) -> Array:
    return jax.lax.scan(lambda last, shock: (coefficient * last + shock,) * 2, 0 * shocks[0], shocks)[1]


class SmoothEffects(Design):
    """y_t = α y_t−1 + β x_t + γ z + r^t f + `fixed_effect` × g + u_t, for t = 0, 1 and so on.

    f and g are standard normal. z is f / 2 plus a standard normal, and x_t is (f + g) / 2 plus an AR(1) of
    coefficient 0.8 with standard normal shocks. `alpha`,
    `beta`, `gamma` and `ratio` are α, β, γ and r. Any `fixed_effect` but 0 makes two factors, and then γ is not
    identified. u is standard normal, and at `heteroskedasticity=1` its variance is multiplied by the entity's
    exp(N(−1/2, 1)) and by the period's uniform on (0.25, 1.75). There are `units` entities, and `periods` follow
    `burn_in` discarded ones in which the loading on f is 1.
    """

    units: int = static(default=2_000)
    periods: int = static(default=6)
    alpha: ArrayLike = 0.5
    ratio: ArrayLike = 0.8
    beta: ArrayLike = 0.0
    gamma: ArrayLike = 0.5
    fixed_effect: ArrayLike = 0.0
    heteroskedasticity: ArrayLike = 0.0
    burn_in: int = static(default=10)

    def __post_init__(self) -> None:
        require_count("units", self.units, 2, most=MAX_CELLS)
        require_count("periods", self.periods, 2, most=MOST_PERIODS)
        require_count("burn_in", self.burn_in, 0, most=MOST_PERIODS)
        require_cells("units × (periods + burn_in)", self.units * (self.periods + self.burn_in))
        self._set_numbers("alpha", "ratio", "beta", "gamma", "fixed_effect")
        self._set_numbers("heteroskedasticity", least=0)

    @property
    def truth(self) -> dict[str, Any]:
        """The true parameters, by name."""
        return {"lag(y)": self.alpha, "lag(y, 1)": self.alpha, "x": self.beta, "z": self.gamma}

    def _sample(self, key: Array) -> Panel:
        length, keys = self.burn_in + self.periods, jax.random.split(key, 3)
        (f, g), (extra, spread) = normal_pair(keys[0], (2, self.units))
        u, w = normal_pair(keys[1], (length, self.units))
        variances = jnp.outer(jax.random.uniform(keys[2], (length,), minval=0.25, maxval=1.75), jnp.exp(spread - 0.5))
        z, x = f / 2 + extra, ((f + g) / 2)[None, :] + _autoregression(0.8, w)
        psi = jnp.cumprod(jnp.where(np.arange(length) > self.burn_in, self.ratio, 1.0))
        lasting = self.gamma * z + self.fixed_effect * g
        shocks = self.beta * x + lasting[None, :] + jnp.outer(psi, f) + variances ** (self.heteroskedasticity / 2) * u
        y = _autoregression(self.alpha, shocks)
        return Panel({"y": y[self.burn_in :].T, "x": x[self.burn_in :].T, "z": z})
