"""A polynomial and a logarithm in plain arithmetic, which XLA vectorises. The built-in designs draw with these."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The Taylor series of 2 atanh(r) / r in r², cut where the next term is below rounding on the range used.
_ATANH = [2 / (2 * power + 1) for power in range(10)]


def series(coefficients: Sequence[Any], point: Array) -> Array:
    total = jnp.full_like(point, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * point + coefficient
    return total


def log_of_positive(value: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(jnp.int32) * math.log(2) + ratio * series(_ATANH, ratio * ratio)
