"""Section 3 of Bruno, Magazzini and Stampini (2019)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from ...data import MAX_CELLS, Panel
from ...errors import MOST_PERIODS, SpecificationError, require_count
from ...runtime import static
from ..draws import bits_in_parts, box_muller
from .base import Design, require_cells


class Singletons(Design):
    """y = x + σ_α α + σ_e e and x = δ1 α + δ2 γ + δ3 w, all shocks standard normal.

    `units` entities are seen in all `periods`, and a `share` of all entities in one random period. `delta1`, `delta2`
    and `delta3` are each a number, or one for each period. `var_alpha` is σ_α² and `var_e` σ_e². Among singletons
    the bias of OLS is larger by `heterogeneity`, so any value but 0 breaks the estimator's assumption.
    """

    periods: int = static(default=2)
    share: float = static(default=0.9)
    delta1: Any = 0.707
    delta2: Any = 0.707
    delta3: Any = 1.0
    var_alpha: ArrayLike = 1.0
    var_e: ArrayLike = 1.0
    units: int = static(default=100)
    heterogeneity: ArrayLike = 0.0

    def __post_init__(self) -> None:
        require_count("periods", self.periods, 2, most=MOST_PERIODS)
        require_count("units", self.units, 2, most=MAX_CELLS)
        if not 0 < self.share < 1 or self._singletons == 0:
            raise SpecificationError(
                f"share={self.share!r} gives no singletons, or only those. Use a share between 0 and 1."
            )
        require_cells(
            "units × periods, with the singletons that share adds,", self.units * self.periods + self._singletons
        )
        self._set_numbers("delta1", "delta2", "delta3", periods=self.periods)
        self._set_numbers("var_alpha", "var_e", least=0)
        self._set_numbers("heterogeneity")

    @property
    def _singletons(self) -> int:
        return round(self.units * self.share / (1 - self.share))

    @property
    def truth(self) -> dict[str, float]:
        """The true parameters, by name."""
        return {"Intercept": 0.0, "x": 1.0}

    def _sample(self, key: Array) -> tuple[Panel, Panel]:
        """The repeated entities, and the singletons as a panel of one period."""
        periods, units, singletons = self.periods, self.units, self._singletons
        delta1, delta2, delta3 = (jnp.broadcast_to(d, (periods,)) for d in (self.delta1, self.delta2, self.delta3))
        parts = bits_in_parts(key, [units, periods * units, singletons])
        (alpha, gamma), (w, e), (x_shock, y_shock) = map(box_muller, parts)

        x = jnp.outer(delta1, alpha) + jnp.outer(delta2, gamma) + delta3[:, None] * w.reshape(periods, units)
        y = x + jnp.sqrt(self.var_alpha) * alpha[None, :] + jnp.sqrt(self.var_e) * e.reshape(periods, units)

        # A singleton's x and composite error are jointly normal, so two draws stand for its four.
        x_sd = jnp.sqrt(delta1**2 + delta2**2 + delta3**2)
        loading = jnp.sqrt(self.var_alpha) * delta1 / jnp.where(x_sd > 0, x_sd, 1.0)
        rest = jnp.sqrt(jnp.maximum(self.var_alpha + self.var_e - loading**2, 0.0))
        loading += self.heterogeneity * x_sd
        period = self._singleton_periods(key)
        lone_x = x_sd[period] * x_shock
        lone_y = lone_x + loading[period] * x_shock + rest[period] * y_shock
        # A GPU then makes both in one kernel, and reads their shocks once.
        lone_x, lone_y = jax.lax.optimization_barrier((lone_x, lone_y))
        lone = {"y": lone_y, "x": lone_x, "period": period + 1}
        return Panel({"y": y.T, "x": x.T}), Panel({name: column[:, None] for name, column in lone.items()})

    def _singleton_periods(self, key: Array) -> Array:
        # Four 16-bit draws from each 64: the periods are equally likely to within one part in 65,536 / T.
        words = jax.random.bits(jax.random.fold_in(key, 1), (-(-self._singletons // 4),), jnp.uint64)
        draws = jnp.concatenate([(words >> shift).astype(jnp.int32) & 0xFFFF for shift in (0, 16, 32, 48)])
        return (draws[: self._singletons] * np.int32(self.periods)) >> 16

    def _frames(self, drawn: tuple[Panel, Panel]) -> pd.DataFrame:
        repeated, lone = (panel.frame() for panel in drawn)
        lone = lone.assign(id=lone["id"] + self.units, year=lone.pop("period"))
        return pd.concat([repeated, lone[repeated.columns]], ignore_index=True)
