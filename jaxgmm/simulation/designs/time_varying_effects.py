"""Section 4 of Min, "Panel data models with unobservable individual effects and time-invariant regressors"."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...data import MAX_CELLS, Panel
from ...errors import MOST_PERIODS, require_count
from ...runtime import static
from ..draws import normal_pair
from .base import Design, require_cells

_MEAN_SQUARE_OF_Z = 1.5**2 + 5 / 12


class TimeVaryingEffects(Design):
    """y_t = α y_t−1 + β x_t−1 + γ z + δ_t + ψ_t f + u_t and x_t = γ1 y_t−1 + γ2 x_t−1 + w_t.

    f is uniform on (0, 1), z is f plus a uniform on (0, 2), and δ_t is standard normal. ψ_t is 0.5 plus
    `psi_variation` times the paper's deviation from that, so 0 makes it constant. At
    `heteroskedasticity=1` the variance of u is proportional to z² and to a period's uniform on (0.25, 1.75).
    The column "effect" holds ψ_t f. There are `units` entities, and `periods` follow `burn_in` discarded ones.
    `alpha`, `beta`, `gamma`, `gamma1` and `gamma2` are the coefficients, and `sd_u` and `sd_w` the shocks' s.d.
    """

    units: int = static(default=500)
    periods: int = static(default=10)
    alpha: ArrayLike = 0.5
    beta: ArrayLike = 0.3
    gamma: ArrayLike = 0.3
    gamma1: ArrayLike = 0.3
    gamma2: ArrayLike = 0.5
    sd_u: ArrayLike = 0.5
    sd_w: ArrayLike = 0.5
    psi_variation: ArrayLike = 1.0
    heteroskedasticity: ArrayLike = 0.0
    burn_in: int = static(default=30)

    def __post_init__(self) -> None:
        require_count("units", self.units, 2, most=MAX_CELLS)
        require_count("periods", self.periods, 2, most=MOST_PERIODS)
        require_count("burn_in", self.burn_in, 0, most=MOST_PERIODS)
        require_cells("units × (periods + burn_in)", self.units * (self.periods + self.burn_in))
        self._set_numbers("alpha", "beta", "gamma", "gamma1", "gamma2")
        self._set_numbers("sd_u", "sd_w", "psi_variation", "heteroskedasticity", least=0)

    @property
    def truth(self) -> dict[str, Any]:
        """The true parameters, by name."""
        lagged = {"lag(y)": self.alpha, "lag(y, 1)": self.alpha, "lag(x)": self.beta, "lag(x, 1)": self.beta}
        return lagged | {"z": self.gamma}

    def _sample(self, key: Array) -> Panel:
        length, keys = self.burn_in + self.periods, jax.random.split(key, 3)
        uniforms = jax.random.uniform(keys[0], (2, self.units + length))
        (f, extra), (psi_shock, variance_shock) = jnp.split(uniforms, [self.units], axis=1)
        z, delta = f + 2 * extra, normal_pair(keys[1], (length,))[0]
        psi = 0.5 + self.psi_variation * (0.1 * delta + psi_shock - 0.5)
        by_unit = (z**2 / _MEAN_SQUARE_OF_Z) ** (self.heteroskedasticity / 2)
        by_period = self.sd_u * (0.25 + 1.5 * variance_shock) ** (self.heteroskedasticity / 2)
        u, w = normal_pair(keys[2], (length, self.units))
        effect = jnp.outer(psi, f)
        shocks = self.gamma * z[None, :] + delta[:, None] + effect + jnp.outer(by_period, by_unit) * u

        def step(state: tuple[Array, Array], shocks: tuple[Array, Array]) -> tuple[Any, Any]:
            y, x = state
            state = (
                self.alpha * y + self.beta * x + shocks[0],
                self.gamma1 * y + self.gamma2 * x + self.sd_w * shocks[1],
            )
            return state, state

        _, (y, x) = jax.lax.scan(step, (0 * f, 0 * f), (shocks, w))
        kept = {name: values[self.burn_in :].T for name, values in {"y": y, "x": x, "effect": effect}.items()}
        return Panel(kept | {"z": z, "f": f})
