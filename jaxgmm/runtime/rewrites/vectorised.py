"""Operations that XLA computes one number at a time on a CPU, as plain arithmetic that it can vectorise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal
from jax.lax import optimization_barrier
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import special

from ..elementary import log_of_positive, series
from ..program import draws_partitionably
from .products import product_on_a_cpu
from .simplify import Rewrites

# Below this many numbers, the longer program costs more than it saves.
_FEW = 128
# Taylor's series of 2e^r for |r| < 0.35, which loses only rounding when it is cut to 12 of Chebyshev's polynomials.
_LONG_SERIES = Polynomial([2 / math.factorial(power) for power in range(16)])
_TWICE_EXP = _LONG_SERIES.convert((-0.35, 0.35), Chebyshev).truncate(12).convert(kind=Polynomial).coef.tolist()
_ROUNDER = 1.5 * 2**52
# Its first 32 bits, whose multiples are exact, and the rest.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
# As in Giles (2012), erf⁻¹(x) / x is a polynomial in w = −log(1 − x²) up to the first, and beyond it in the root of w.
_CENTRE, _LAST = 6.25, 37.0
_DEGREE = 25
# Threefry-2x32 with 20 rounds, from Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)


def _interleaved_series(coefficients: Sequence[Any], point: Array) -> Array:
    """The same by Estrin's scheme, in which few steps wait for each other."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * point for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, point = pairs + terms[2 * len(pairs) :], point * point
    return terms[0]


def exp(value: Array) -> Array:
    """2^(k − 1) × 2e^r, where r is small. 2^k itself may be out of range. Under 3e-308 it is zero."""
    value = jnp.where(value < -708.4, -708.4, jnp.where(value > 710, 710.0, value))
    power = jax.lax.round(value * math.log2(math.e), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = (value - power * _LOG_2[0]) - power * _LOG_2[1]
    # Adding `_ROUNDER` leaves a whole number in the lowest bits.
    exponent = jax.lax.bitcast_convert_type(power + (_ROUNDER + 1022), jnp.int64)
    return series(_TWICE_EXP, rest) * jax.lax.bitcast_convert_type(exponent << 52, jnp.float64)


def _log(value: Array) -> Array:
    at_the_ends = jnp.where(value == 0, -jnp.inf, jnp.where(value > 0, jnp.inf, jnp.nan))
    return jnp.where((value > 0) & (value < jnp.inf), log_of_positive(value), at_the_ends)


def power(base: Array, exponent: Array) -> Array:
    """±exp(exponent × log |base|), with the special cases of C's `pow`."""
    logs = optimization_barrier(_log(jnp.abs(base)))
    size = jnp.where((exponent == 0) | (logs == 0), 1.0, exp(exponent * logs))
    whole, even = jnp.floor(exponent) == exponent, jnp.floor(exponent / 2) == exponent / 2
    signed = size * jnp.where(jnp.signbit(base) & whole & ~even, -1.0, 1.0)
    return optimization_barrier(jnp.where((base < 0) & (base > -jnp.inf) & ~whole, jnp.nan, signed))


def _power(equation: JaxprEqn) -> Callable[[Array, Array], Array] | None:
    """XLA has quicker ways with a constant exponent."""
    base, exponent = (cast(Any, atom.aval) for atom in equation.invars)
    suits = base.dtype == exponent.dtype == np.float64 and base.size >= _FEW
    return power if suits and not isinstance(equation.invars[1], Literal) else None


def _to_unit(value: Any, low: float, high: float) -> Any:
    return (value - (high + low) / 2) * (2 / (high - low))


@functools.cache
def _inverse_erf_polynomial(low: float, high: float, power: int) -> np.ndarray:
    """Fitted to SciPy's function at many points, which averages its rounding away."""
    points = chebyshev.chebpts1(4_000)
    w = ((high + low) / 2 + points * (high - low) / 2) ** power
    x = np.sqrt(-np.expm1(-w))
    values = np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x
    basis, found = chebyshev.chebvander(points, _DEGREE), np.zeros(_DEGREE + 1)
    for _ in range(2):
        found += (values - basis @ found) @ basis / (basis**2).sum(0)
    return chebyshev.cheb2poly(found)


def inverse_erf(x: Array) -> Array:
    w, tail = -log_of_positive((1 - x) * (1 + x)), (_CENTRE**0.5, _LAST**0.5)
    central = w < _CENTRE
    point = jnp.where(central, _to_unit(w, 0.0, _CENTRE), _to_unit(jnp.sqrt(w), *tail))
    point = optimization_barrier(point)
    ratio = jnp.where(
        optimization_barrier(w) < _CENTRE,
        _interleaved_series(list(_inverse_erf_polynomial(0.0, _CENTRE, 1)), point),
        _interleaved_series(list(_inverse_erf_polynomial(*tail, 2)), point),
    )
    return x * jnp.where(jnp.abs(x) < 1, ratio, jnp.where(jnp.abs(x) == 1, jnp.inf, jnp.nan))


@functools.cache
def threefry(shape: tuple[int, ...], width: int, first: int = 0, paired: bool = False) -> Callable[[Array], Array]:
    """The very bits of `jax.random.bits`, from its `first` on. JAX's rounds are a loop that stores their arrays."""

    def bits(keys: Array) -> Array:
        words, count = jax.random.key_data(keys), math.prod(shape)
        schedule = [jnp.broadcast_to(words[..., half, None], (*keys.shape, count)) for half in (0, 1)]
        schedule.append(schedule[0] ^ schedule[1] ^ _PARITY)
        places = np.uint32(first) + jax.lax.broadcasted_iota(jnp.uint32, schedule[1].shape, keys.ndim)
        high, low = schedule[0], schedule[1] + places
        for block in range(1, 6):
            for rotation in _ROTATIONS[1 - block % 2]:
                high += low
                low = high ^ ((low << rotation) | (low >> (32 - rotation)))
            high, low = high + schedule[block % 3], low + (schedule[(block + 1) % 3] + block)
        if width == 32:
            return optimization_barrier(high ^ low).reshape(keys.shape + shape)
        if paired:
            # On a CPU a loop that stores 32-bit halves is vectorised twice as widely. Only a complex number holds two.
            pairs = optimization_barrier(jax.lax.complex(low.view(jnp.float32), high.view(jnp.float32)))
            low, high = pairs.real.view(jnp.uint32), pairs.imag.view(jnp.uint32)
        joined = (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
        return optimization_barrier(joined).reshape(keys.shape + shape)

    return bits


def _random_bits(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    shape, width = equation.params["shape"], equation.params["bit_width"]
    standard = str(equation.invars[0].aval.dtype) == "key<fry>" and draws_partitionably(equation)  # type: ignore[attr-defined]
    return (
        threefry(shape, width, paired=True) if standard and width in (32, 64) and 0 < math.prod(shape) < 2**32 else None
    )


def _on_many_floats(function: Callable[[Array], Array]) -> Callable[[JaxprEqn], Callable[[Array], Array] | None]:
    def stored(value: Array) -> Array:
        return optimization_barrier(function(value))

    def flat(value: Array) -> Array:
        """XLA vectorises along the last axis alone."""
        return stored(optimization_barrier(value.ravel())).reshape(value.shape)

    def rewrite(equation: JaxprEqn) -> Callable[[Array], Array] | None:
        aval: Any = equation.invars[0].aval
        if aval.dtype != np.float64 or aval.size < _FEW:
            return None
        return flat if aval.shape[-1] < _FEW else stored

    return rewrite


# They give the same numbers to rounding. benchmarks/switches/README.md has what each gains.
VECTORISED: Rewrites = {
    "random_bits": _random_bits,
    "exp": _on_many_floats(exp),
    "pow": _power,
    "erf_inv": _on_many_floats(inverse_erf),
    "dot_general": product_on_a_cpu,
}
