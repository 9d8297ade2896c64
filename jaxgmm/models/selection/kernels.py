"""The ratio τ of equation (6), and the weights made from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import Values, shift


class Kernel(NamedTuple):
    weight: Callable[[Array], Array]
    order: int


def _gaussian(u: Array) -> Array:
    return jnp.exp(-(u**2) / 2)


# Constant factors change no estimate. As in R's density(), a second-order kernel's standard deviation
# is the bandwidth, so that one rule serves both.
KERNELS = {
    "gaussian": Kernel(_gaussian, 2),
    "epanechnikov": Kernel(lambda u: jnp.maximum(1 - u**2 / 5, 0.0), 2),
    "fourth-order": Kernel(lambda u: (1 - u**2 / 3) * _gaussian(u), 4),
}


def pairs(present: Array | np.ndarray, lag: int) -> Array | np.ndarray:
    """For periods `lag` onwards, whether both ends of the difference are present."""
    return present[lag:] & present[:-lag]


def comparable(annual: Array | np.ndarray, present: Array | np.ndarray, lag: int, delay: int) -> tuple[Values, Values]:
    """The pairs whose annual outcomes are both known, and those among them that are not both zero."""
    known, positive = pairs(shift(present, delay), lag), shift(annual > 0, delay)
    return known, known & (positive[lag:] | positive[:-lag])


def tau(residuals: Array, defined: Array, lag: int, delay: int) -> Array:
    """τ = (e_t − e_t−p) / (e_t + e_t−p), as (period, entity), in which the firm's own factor cancels."""
    residuals = shift(residuals, delay)
    now, before = residuals[lag:], residuals[:-lag]
    return jnp.where(defined, now - before, 0.0) / jnp.where(defined, now + before, 1.0)


def _quartiles(values: Array, count: Array) -> Array:
    """Of the `count` values within [−1, 1]. Bisection is many times faster than XLA's sort on a CPU."""
    position = jnp.array([0.25, 0.75]) * (count - 1)
    rank, fixed = jnp.floor(position) + 1, jax.lax.stop_gradient(values)

    def at_most(bounds: Array) -> Array:
        return jnp.where(fixed[None, :] <= bounds[:, None], 1.0, 0.0).sum(1)

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bounds, below, step = carry
        fewer = at_most(bounds - step)
        return jnp.where(fewer >= rank, bounds - step, bounds), jnp.where(fewer >= rank, fewer, below), step / 2

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > rank).any() & (carry[2] > 2.0**-36)

    bounds, below, _ = jax.lax.while_loop(unfinished, halve, (jnp.ones(2), count * jnp.ones(2), jnp.ones(())))
    within = fixed[None, :] <= bounds[:, None]
    low, high = (jnp.where(within, values[None, :], -2.0).max(1), jnp.where(within, 2.0, values[None, :]).min(1))
    return low + jnp.where(below > rank, 0.0, position + 1 - rank) * (high - low)


def silverman(values: Array, used: Array) -> Array:
    """h = 0.9 min(σ, IQR / 1.34) n^(−1/5), as R's bw.nrd0 (Silverman 1986, eq. 3.31)."""
    values, used = values.ravel(), used.ravel()
    count = used.sum()
    sd = jnp.sqrt(jnp.where(used, (values - values @ used / count) ** 2, 0.0).sum() / (count - 1))
    spread = jnp.diff(_quartiles(jnp.where(used, values, 2.0), count))[0] / 1.34
    return 0.9 * jnp.where((spread > 0) & (spread < sd), spread, sd) * count**-0.2
