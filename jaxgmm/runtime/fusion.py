"""Plain array operations, written in the forms that XLA compiles and vectorises best."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FUSED_PRODUCTS = 256
_FUSED_LENGTH = 2**15
_FUSED_ROWS = 4


def diagonal(matrix: Any) -> Any:
    """A strided slice, which compiles far faster than `jnp.diagonal`."""
    flat, stride = matrix.ravel(), len(matrix) + 1
    return flat[::stride] if isinstance(flat, np.ndarray) else jax.lax.slice(flat, (0,), flat.shape, (stride,))


def inner(left: Array, right: Array, fused: bool = False) -> Array:
    """Sums of products over the last axis: `left @ right.T`, for vectors or matrices.

    Few, short products, or any if `fused`, are written as a reduction. The barriers keep XLA from fusing it with its
    neighbours, which would undo its vectorisation.
    """
    length = left.shape[-1]
    if not fused and (length > _FUSED_LENGTH or left.size * right.size > _FUSED_PRODUCTS * length**2):
        return left @ right.T
    left, right = jax.lax.optimization_barrier(left), jax.lax.optimization_barrier(right)
    products = jnp.atleast_2d(left)[:, None, :] * jnp.atleast_2d(right)[None, :, :]
    return jax.lax.optimization_barrier(products.sum(-1)).reshape(left.shape[:-1] + right.shape[:-1])


def mix(coefficients: Array, rows: Array) -> Array:
    """`coefficients @ rows`, written out for a few rows so that it fuses too."""
    if not 0 < len(rows) <= _FUSED_ROWS:
        return coefficients @ rows
    return functools.reduce(jnp.add, [coefficients[index] * rows[index] for index in range(len(rows))])
