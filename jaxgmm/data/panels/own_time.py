"""Grids in each entity's own time, so that a panel whose entities come and go costs no more than its rows.

Such a grid's first slot is each entity's own first period, which its values hold as `STARTS`. A lag is still a shift by
one slot. Only what all entities share in a period, such as a time effect, needs the dates.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from ...core import Values

STARTS = "first period"


def mask_key(key: str) -> str:
    """The name of the mask that goes with a grid's values."""
    return f"{key} seen"


def dates_of(values: Mapping[str, Values]) -> Values:
    """The period of each cell of a grid, as (slot, entity) or one column. An absent cell's may be past the last."""
    slots = np.arange(len(values[mask_key("y")]))[:, None]
    return slots + values[STARTS][None, :] if STARTS in values else slots


def periods_held(values: Mapping[str, Values], periods: int) -> np.ndarray:
    """For each of the calendar's `periods`, whether some entity has a complete row in it."""
    present = values[mask_key("y")]
    return np.bincount(np.broadcast_to(dates_of(values), present.shape)[present], minlength=periods) > 0


def on_calendar(array: np.ndarray, dates: np.ndarray, periods: int, fill: float = 0) -> np.ndarray:
    """From (..., slot, entity) to (..., period, entity)."""
    wide = np.full((*array.shape[:-2], max(periods, dates.max() + 1), array.shape[-1]), fill, array.dtype)
    wide[..., dates, np.arange(array.shape[-1])] = array
    return wide[..., :periods, :]


def highest_by_period(array: Values, dates: Values, periods: int) -> Values:
    """Of (variable, slot, entity) values over the entities, as (variable, period)."""
    if dates.shape[1] == 1:
        return array.max(2)
    if not isinstance(array, np.ndarray):
        return jnp.full((len(array), periods), -jnp.inf).at[:, dates].max(array, mode="drop")
    highest = np.full((len(array), periods), -np.inf)
    for own, values in zip(highest, array, strict=True):
        np.maximum.at(own, dates.clip(max=periods - 1).ravel(), values.ravel())
    return highest
