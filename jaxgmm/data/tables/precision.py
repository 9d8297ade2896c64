"""The precision at which a column was stored, and what is left of it that is no more than that.

Stata keeps numbers in single precision, and text files keep six or seven digits. A column that the effects or other
columns explain then leaves a little noise, which a test that is free of units would take for variation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ...core import Values, namespace

# With fewer digits a number is taken to be exact, and with more it has lost too little to matter.
FEWEST_DIGITS, MOST_DIGITS = 4, 9
# Rounding one column leaves 0.29 of a step. These allow for several, in the root mean square and in the worst row.
_MEAN_STEPS, _MOST_STEPS = 2.0, 12.0
# A short format may hold real changes of a few steps, as in the year 1990.5, so its steps count for less.
_SHORT_DIGITS, _SHORT = 6, 0.35
# A few distinct numbers, such as the squares of some years, fit a short format by chance.
_MANY_VALUES = 30
# What is left of a column whose format does not show, as a share of its standard deviation, that may be rounding.
_SLIGHT = 3e-5
_ENOUGH_TO_TELL = 4_096


def _magnitudes(values: object) -> Values:
    """The power of ten of each leading digit."""
    xp = namespace(values)
    return xp.floor(xp.log10(xp.where(values == 0, 1.0, xp.abs(values))) + 1e-12)


def _are_multiples(values: Values, steps: Array | np.ndarray) -> Values:
    counts = values / steps
    return (abs(counts - counts.round()) <= 1e-14 * abs(counts)).all()


def significant_digits(values: object) -> Values:
    """The fewest that hold every value, or one more than `MOST_DIGITS`. The values may be traced."""
    leading = 10.0 ** _magnitudes(values)
    return 1 + sum(1 - _are_multiples(values, leading / 10**extra) for extra in range(MOST_DIGITS))


def is_single(values: Values) -> Values:
    """Whether many fit single precision and need its last three bits. The values may be traced.

    Not all need to, as a column may be put together from several files.
    """
    xp = namespace(values)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    fits, long = single == values, xp.frexp(values)[0] * 2**21 % 1 != 0
    return (fits & long).sum() > 0.1 * long.sum()


def rounding_steps(values: np.ndarray) -> np.ndarray:
    """For each value, the distance between the numbers that its column's format can hold. Zeros if it looks exact."""
    some = values[values != 0]
    some = some[:: len(some) // _ENOUGH_TO_TELL + 1]
    steps = np.zeros(values.shape)
    if not len(some):
        return steps
    if is_single(some):
        steps = np.spacing(np.abs(values).astype(np.float32)).astype(float)
    if FEWEST_DIGITS <= (digits := significant_digits(some)) <= MOST_DIGITS:
        # A file has a fixed number of digits, or of decimals.
        top = _magnitudes(some).max()
        last = next((10**power for power in np.arange(0, top - 30, -1.0) if _are_multiples(some, 10**power)), 0.0)
        in_file = np.maximum(10 ** (_magnitudes(values) - digits + 1) * (values != 0), last)
        # Rounding leaves any last digit. Halves and quarters, which all end in 0 or 5, are exact.
        in_file *= not _are_multiples(values[values != 0], 5 * in_file[values != 0])
        steps = np.maximum(steps, in_file * (_SHORT if digits <= _SHORT_DIGITS else 1.0))
    return 0 * steps if _is_whole(values) and steps.max() <= 1 else steps


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


class Precision(NamedTuple):
    """Of one column."""

    # The root mean square of its steps, and the largest.
    step: float
    largest_step: float
    # At most this much of it may be the rounding of a format that no longer shows, as after a change of units.
    slight: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Precision":
        values = values.ravel()[:: values.size // (8 * _ENOUGH_TO_TELL) + 1]
        steps = rounding_steps(values)
        by_chance = np.ptp(values) > _MOST_STEPS * steps.max() and len(np.unique(values)) < _MANY_VALUES
        if by_chance and not is_single(values):
            steps = 0 * steps
        slight = _SLIGHT * values.std()
        # Counts and timestamps are exact, and rounding to whole numbers leaves about half a unit.
        return cls(_root_mean_square(steps), steps.max(), min(slight, 0.6) if _is_whole(values) else slight)

    @classmethod
    def of_sum(cls, terms: Sequence[tuple[float, "Precision"]]) -> "Precision":
        """Of columns times coefficients, whose roundings are independent."""
        step = np.linalg.norm([factor * each.step for factor, each in terms])
        return cls(float(step), max(abs(factor) * each.largest_step for factor, each in terms), 0.0)

    @property
    def noise(self) -> float:
        """The largest root mean square that its own rounding explains."""
        return _MEAN_STEPS * self.step

    def explains(self, left: np.ndarray) -> bool:
        """Whether what is `left` of the column is within its rounding. A few real changes among many zeros are not."""
        return _root_mean_square(left) <= self.noise and np.abs(left).max() <= _MOST_STEPS * self.largest_step


def may_be_rounding(left: Array | np.ndarray, values: np.ndarray) -> Array | np.ndarray:
    """A quick test, which most columns fail: whether so much could be the rounding of each row of `values`."""
    return left <= _MOST_STEPS * 10.0 ** (1 - FEWEST_DIGITS) * np.maximum(values.max(-1), -values.min(-1))


def constant_but_for_rounding(values: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
    """The column with one value for each group, if it differs within groups by rounding alone. Otherwise None."""
    single = np.zeros(groups.max() + 1)
    single[groups] = values
    changes = values - single[groups]
    if not (changes.any() and may_be_rounding(np.abs(changes).max(), values)):
        return None
    deviations = changes - (np.bincount(groups, changes) / np.maximum(np.bincount(groups), 1))[groups]
    return single[groups] if Precision.of(values).explains(deviations) else None


def without_rounding(deviations: Values, levels: Values) -> Values:
    """Zero the deviations that are only rounding, which a scale-free test would take for variation."""
    is_real = abs(deviations) > 1e-13 * abs(levels)
    if namespace(deviations, levels) is np:
        return deviations * is_real
    # A deviation of zero, as of a dummy that does not change, still moves with the data.
    return jnp.where(is_real, deviations, deviations - stop_gradient(deviations))
