"""Random numbers for a study's `draw(key)`."""

import functools
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .errors import SpecificationError, require_count
from .runtime import cached_traces
from .simulation.draws import normal_pair, replication_key, require_seed

__all__ = ["keys", "normal"]

_MOST_KEYS = 100_000_000


def keys(seed: int, reps: int) -> Array:
    """The keys of the first `reps` replications of a study with this `seed`, for `simulate`."""
    require_seed(seed)
    require_count("reps", reps, most=_MOST_KEYS)
    return jax.vmap(functools.partial(replication_key, seed))(jnp.arange(reps, dtype=np.uint32))


def normal(key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normal numbers, as `jax.random.normal` gives but other ones, and faster on a CPU.

    They come in pairs from 64 random bits, by Box and Muller's method. None exceeds 6.7 in size, as one true normal in
    50 billion would.

    key: One JAX key.
    shape: That of the result.
    dtype: By default float64 in a study or in JAX's 64-bit mode. Any other type is left to `jax.random.normal`.
    """
    sizes: tuple[Any, ...] = tuple(shape) if isinstance(shape, Iterable) and np.ndim(shape) else (shape,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        raise SpecificationError(f"shape={shape!r} is not allowed. Use whole numbers, such as (500, 6).")
    require_count("shape's size", math.prod(sizes), 0, most=2**32)
    dtype, count = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype), math.prod(sizes)
    if dtype != jnp.float64:
        return jax.random.normal(key, sizes, dtype)
    with cached_traces():
        return _normal(key, sizes, count)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _normal(key: Array, sizes: tuple[int, ...], count: int) -> Array:
    halves = normal_pair(key, (-(-count // 2),))
    # Stored, they are vectorised. A small loop could not hold the barrier.
    return jnp.concatenate(jax.lax.optimization_barrier(halves) if count > 512 else halves)[:count].reshape(sizes)
