"""A process on which the selection correction matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from ...data import MAX_CELLS, Panel
from ...errors import MOST_LAGS, MOST_PERIODS, require_choice, require_count
from ...models.selection.coefficients import season_name
from ...runtime import static
from ..draws import normal_pair
from .base import Design, require_cells

# The last season's coefficients, and how much they differ for each season before it.
_COEFFICIENTS = {
    "sales": {"Intercept": (0.0, -0.1), "L": (0.6, 0.03), "K": (0.3, -0.02)},
    "costs": {"Intercept": (-0.2, -0.1), "L": (0.7, -0.03), "M": (0.2, 0.02)},
}
_DATE_COEFFICIENTS = {"icse": (0.1, 0.0), "dgdp": (-0.05, 0.01)}


def _lognormal(normal: Array, sd: float) -> Array:
    return jnp.exp(sd * normal - sd**2 / 2)


class AnnualSelection(Design):
    """annual = α exp(0.6 L + 0.3 K) ε, and sales = a exp(0.6 L + 0.3 K) + `selection_effect` (ε − 1) + 0.2 × normal.

    Each regressor is half a firm's and half a firm-year's standard normal. α, ε and a are lognormal with
    mean 1 and log s.d. 0.3, 0.4 and 0.2. A firm-year is selected when annual is above its population median;
    with `selection_lag=1`, when the previous year's was. The ε in sales is that of `effect_lag` years before, by
    default the same year. The paper's survey has `selection_lag=1, effect_lag=0`.

    With `shared_effect`, a is α. `curvature` adds that multiple of (log ε)² to log ε in the selection effect. With
    `error="multiplicative"`, sales = a exp(0.6 L + 0.3 K) ε^`selection_effect` × a lognormal of log s.d. 0.2.
    `outcomes=2` adds costs, on L and M. `date_regressors` adds icse and dgdp, which vary by date alone. There are
    `firms` in the population, over `years` of `seasons` each. `frame()` gives (selected, annual).
    """

    firms: int = static(default=4_000)
    years: int = static(default=6)
    seasons: int = static(default=1)
    outcomes: int = static(default=1)
    selection_effect: ArrayLike = 1.0
    selection_lag: int = static(default=0)
    date_regressors: bool = static(default=False)
    effect_lag: int | None = static(default=None)
    shared_effect: bool = static(default=False)
    error: str = static(default="additive")
    curvature: ArrayLike = 0.0

    def __post_init__(self) -> None:
        require_count("firms", self.firms, 2, most=MAX_CELLS)
        require_count("years", self.years, 2, most=MOST_PERIODS)
        require_count("seasons", self.seasons, most=MOST_PERIODS)
        require_cells("firms × years × seasons", self.firms * self.years * self.seasons)
        require_count("selection_lag", self.selection_lag, 0, most=MOST_LAGS)
        require_choice("outcomes", self.outcomes, (1, 2))
        require_count("effect_lag", self.effect_lag or 0, 0, most=MOST_LAGS)
        require_choice("error", self.error, ("additive", "multiplicative"))
        self._set_numbers("selection_effect", "curvature")

    @property
    def _coefficients(self) -> dict[str, dict[str, tuple[float, float]]]:
        dated = _DATE_COEFFICIENTS if self.date_regressors else {}
        return {outcome: terms | dated for outcome, terms in list(_COEFFICIENTS.items())[: self.outcomes]}

    @property
    def formulas(self) -> list[str]:
        return [f"{outcome} ~ {' + '.join(list(terms)[1:])}" for outcome, terms in self._coefficients.items()]

    @property
    def truth(self) -> dict[str, float]:
        """For `season="quarter"` and the last season as the reference."""
        values = {}
        for outcome, terms in self._coefficients.items():
            for term, (last, step) in terms.items():
                # A model of sales alone names its terms without the outcome.
                for name in [f"sales: {term}", term] if outcome == "sales" else [f"{outcome}: {term}"]:
                    values[name] = last
                    values |= {
                        season_name(name, "quarter", q): step * (self.seasons - q) for q in range(1, self.seasons)
                    }
        return values

    def _sample(self, key: Array) -> tuple[Panel, Panel]:
        keys, shape = jax.random.split(key, 7), (self.years, self.firms)
        (firm_l, firm_m), (firm_k, alpha) = normal_pair(keys[0], (2, self.firms))
        (year_l, year_k), (year_m, shock) = normal_pair(keys[1], shape), normal_pair(keys[2], shape)
        columns = {"L": (firm_l[None] + year_l) / 2, "K": (firm_k[None] + year_k) / 2}
        error = _lognormal(shock, 0.4)
        annual = _lognormal(alpha, 0.3)[None] * jnp.exp(0.6 * columns["L"] + 0.3 * columns["K"]) * error
        population = Panel({name: values.T for name, values in (columns | {"annual": annual}).items()})

        if self.outcomes == 2:
            columns["M"] = (firm_m[None] + year_m) / 2
        full = (self.seasons, *shape)
        columns = {name: jnp.broadcast_to(values, full) for name, values in columns.items()}
        if self.date_regressors:
            dated = zip(_DATE_COEFFICIENTS, normal_pair(keys[3], (self.seasons, self.years, 1)), strict=True)
            columns |= {name: jnp.broadcast_to(values, full) for name, values in dated}
        before_last = np.arange(self.seasons)[::-1, None, None]
        effect_lag = self.selection_lag if self.effect_lag is None else self.effect_lag
        curve = self.curvature * (0.4 * shock - 0.4**2 / 2) ** 2
        draws = zip(normal_pair(keys[4], (1, 1, self.firms)), normal_pair(keys[5], full), strict=True)
        for (outcome, terms), (firm, noise) in zip(self._coefficients.items(), draws, strict=False):
            index = sum((last + step * before_last) * columns.get(term, 1.0) for term, (last, step) in terms.items())
            mean = (_lognormal(alpha, 0.3)[None, None] if self.shared_effect else _lognormal(firm, 0.2)) * jnp.exp(
                index
            )
            if self.error == "additive":
                effect = self.selection_effect * (jnp.roll(error * jnp.exp(curve), effect_lag, 0) - 1)
                columns[outcome] = mean + effect[None] + 0.2 * noise
            else:
                effect = jnp.exp(self.selection_effect * jnp.roll(0.4 * shock - 0.4**2 / 2 + curve, effect_lag, 0))
                columns[outcome] = mean * effect[None] * _lognormal(noise, 0.2)
        above = (
            jnp.roll(annual > np.exp(-(0.3**2 + 0.4**2) / 2), self.selection_lag, 0)
            .at[: max(self.selection_lag, effect_lag)]
            .set(False)
        )
        return Panel(
            {name: values[0].T if self.seasons == 1 else values.T for name, values in columns.items()}, above.T
        ), population

    def _frames(self, drawn: tuple[Panel, Panel]) -> tuple[pd.DataFrame, pd.DataFrame]:
        return drawn[0].frame(), drawn[1].frame()
