"""Random keys and normal draws."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import SpecificationError, require_count
from ..runtime import PyTree, log_of_positive, series, threefry, with_flags

# A design: from a key, and any values of a grid, to one sample.
Draw = Callable[..., PyTree]

MOST_REPLICATIONS = 2**32

# The flags that change what a key draws, at JAX's defaults.
_GENERATOR = {
    "threefry_partitionable": True,
    "default_prng_impl": "threefry2x32",
    "random_seed_offset": 0,
    "high_dynamic_range_gumbel": False,
}

# A Taylor series, cut where the next term is below rounding on the range used.
_SINE = [(-1) ** power / math.factorial(2 * power + 1) for power in range(11)]


def standard_draws() -> AbstractContextManager[None]:
    """64-bit mode and JAX's default generator, whatever flags the caller has set."""
    return with_flags(enable_x64=True, **_GENERATOR)


def require_seed(seed: int) -> None:
    require_count("seed", seed, 0, most=math.inf)
    if int(seed) >= 2**63:
        raise SpecificationError(f"seed={seed} is too large for a key. Use one below 2**63, such as seed % 2**63.")


def replication_key(seed: Array | int, replication: Array | int) -> Array:
    """Replication r depends on the seed and r alone."""
    with standard_draws():
        return jax.random.fold_in(jax.random.key(seed), replication)


def require_reps(reps: int) -> None:
    require_count("reps", reps, most=math.inf)
    if reps > MOST_REPLICATIONS:
        raise SpecificationError(
            f"reps={reps:,} is more than the 2**32 that one seed has. Run several studies with different seeds."
        )


def normal_pair(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two independent arrays of standard normals, by Box and Muller's method on 64 bits a pair.

    On a CPU this is several times faster than `jax.random.normal`. No draw exceeds 6.7 in size.
    """
    return box_muller(jax.random.bits(key, shape, jnp.uint64))


def bits_in_parts(key: Array, sizes: Sequence[int]) -> list[Array]:
    """Consecutive parts of `jax.random.bits`, each an array of its own, so that no reader of one loads the others."""
    ends = list(itertools.accumulate(sizes))
    if str(jax.random.key_impl(key)) != "threefry2x32":
        return jnp.split(jax.random.bits(key, (ends[-1],), jnp.uint64), ends[:-1])
    key = jax.random.wrap_key_data(jax.random.key_data(key))
    return [threefry((size,), 64, end - size)(key) for size, end in zip(sizes, ends, strict=True)]


def box_muller(bits: Array) -> tuple[Array, Array]:
    high, low = (bits >> 32).astype(jnp.int32), bits.astype(jnp.int32)
    radius = jnp.sqrt(-2 * log_of_positive((high.astype(float) + (2.0**31 + 0.5)) * 2.0**-32))
    angle = ((low >> 1).astype(float) + 0.5) * (math.pi * 2.0**-31)
    sine = angle * series(_SINE, angle * angle)
    complement = math.pi / 2 - jnp.abs(angle)
    cosine = complement * series(_SINE, complement * complement)
    return radius * sine, jnp.where(low & 1, radius, -radius) * cosine
