"""One row of data, as an author's methods see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core import Sample
from ..errors import SpecificationError
from ..estimator import RegressionLayout

# Beside a row's own values, the dict of those that were chosen from the whole sample.
TUNING = "~tuning"
# In a sample of entities' histories, the (period, entity) cells that are rows.
CELLS = "~cells"


def key_of(name: str, lag: int) -> str:
    """The key in a sample's values of a variable so many periods earlier."""
    return f"{name} {lag}" if lag else name


class RowShape(Protocol):
    @property
    def constant(self) -> bool: ...

    @property
    def lags(self) -> int: ...


@dataclass(frozen=True)
class ExtensionLayout(RegressionLayout):
    instruments: tuple[str, ...]
    constant: bool
    # The earliest period that a row reaches back to.
    lags: int
    # The type of one row's value of each of the sample's variables.
    row: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
    moments: tuple[str, ...] = ()


class Row:
    """One observation of the formula's variables, as JAX arrays. jaxgmm makes it, and passes it to your methods.

    y: The outcome, a number. Several outcomes make a vector.
    x: The regressors, a vector in the order of the parameters. It starts with a one if there is a constant.
    z: The instruments, a vector: any constant, the regressors outside the formula's bracket, and then the bracket's
        instruments. With no bracket it equals `x`. A `DynamicEstimator` has none.
    present: 1, or 0 in an earlier period that the entity lacks. Then `y`, `x` and `z` are zero.
    tuning: What the estimator's `tune` returned, by name. For a function of a row, it is this row's value.
    """

    def __init__(self, values: Mapping[str, Any], layout: RowShape, lag: int = 0) -> None:
        self._values, self._layout, self._lag = values, layout, lag
        self.present = values.get(key_of("present", lag), jnp.ones(()))
        self.tuning: Mapping[str, Array] = values.get(TUNING, {})
        self.y = values[key_of("y", lag)]
        self.x = self._with_constant(values[key_of("x", lag)])
        if "z" in values:
            self.z = self._with_constant(values[key_of("z", lag)])

    def _with_constant(self, values: Array) -> Array:
        return jnp.append(self.present, values) if self._layout.constant else values

    def lag(self, periods: int = 1) -> "Row":
        """The same entity's row so many `periods` earlier, in a `PanelEstimator` or a `DynamicEstimator`."""
        if not 0 <= (lag := self._lag + periods) <= self._layout.lags:
            raise SpecificationError(
                f"row.lag() asks for lag {lag}, and this estimator reads lags 0 to {self._layout.lags}. For more, set "
                "lags_needed or lags_used in a PanelEstimator. A DynamicEstimator reads one if it is differenced, and "
                "takes others in its formula. There are no leads."
            )
        return Row(self._values, self._layout, lag)


def row_values(part: Sample) -> dict[str, Any]:
    """With the rows on the last axis. Those of entities' histories go period by period."""
    if CELLS not in part.values:
        return {key: part[key] for key, _ in part.layout.row} | {TUNING: part.values.get(TUNING, {})}
    return {key: part[key].reshape(*kind.shape, part[CELLS].size) for key, kind in part.layout.row}


def with_tuning(values: dict[str, Any], tuning: Mapping[str, Array]) -> dict[str, Any]:
    """With the numbers that all rows share, beside any that are the rows' own."""
    return values | {TUNING: {**values.get(TUNING, {}), **tuning}}


def weights_of_rows(part: Sample) -> Array:
    return (part[CELLS] * part.row_weights[None, :]).ravel() if CELLS in part.values else part.row_weights


def by_observation(values: Array, part: Sample) -> Array:
    """(values, rows) summed over each of the sample's observations, which may be an entity's whole history."""
    if CELLS not in part.values:
        return values
    return jnp.where(part[CELLS][None], values.reshape(len(values), *part[CELLS].shape), 0.0).sum(1)


def over_rows(function: Callable[[Row], ArrayLike], part: Sample, tuning: Mapping[str, Array]) -> Array:
    """The function of each row, with the rows on the last axis."""

    def of_row(values: dict[str, Any]) -> Array:
        return jnp.asarray(function(Row(with_tuning(values, tuning), part.layout)), float)

    return jax.vmap(of_row, -1, -1)(row_values(part))
