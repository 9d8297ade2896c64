"""Matrix products on a CPU, as sums that XLA can fuse and vectorise."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.lax import DotDimensionNumbers, optimization_barrier

_FUSED_PRODUCTS = 256
_FUSED_ROWS = 4
# Fewer multiplications than this cost less than a call to a library.
_TINY = 4_096
# A block of each row stays in cache while all its products are taken.
_BLOCK = 512


def free_axes(rank: int, dimensions: DotDimensionNumbers, side: int) -> list[int]:
    return [axis for axis in range(rank) if all(axis not in each[side] for each in dimensions)]


@functools.cache
def _summed_products(dimensions: DotDimensionNumbers, blocks: int | None) -> Callable[[Array, Array], Array]:
    summed, batch = dimensions

    def arranged(operand: Array, side: int, stored: bool) -> Array:
        """As (batch, block, free, summed)."""
        free = free_axes(operand.ndim, dimensions, side)
        sizes = [math.prod(operand.shape[axis] for axis in axes) for axes in (batch[side], free, summed[side])]
        operand = operand.transpose(*batch[side], *free, *summed[side]).reshape(sizes)
        if blocks is None:
            return operand[:, None]
        operand = optimization_barrier(operand) if stored else operand
        return operand.reshape(*sizes[:2], blocks, sizes[2] // blocks).swapaxes(1, 2)

    def product(left: Array, right: Array) -> Array:
        rows = arranged(left, 0, True)
        # Against a few rows, the other side is cheaper to compute again than to store.
        sums = (rows[:, :, :, None] * arranged(right, 1, rows.shape[2] > 2 * _FUSED_ROWS)[:, :, None]).sum(-1)
        shape = [left.shape[axis] for axis in (*batch[0], *free_axes(left.ndim, dimensions, 0))]
        shape += [right.shape[axis] for axis in free_axes(right.ndim, dimensions, 1)]
        return (sums if blocks is None else optimization_barrier(sums)).sum(1).reshape(shape)

    return product


def product_as_sums(equation: JaxprEqn) -> Callable[[Array, Array], Array] | None:
    """For a matrix product that is tiny, or of a few long rows, where a library is slower."""
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    (left, right, result), dimensions = avals, equation.params["dimension_numbers"]
    length, batches = (math.prod(left.shape[axis] for axis in axes[0]) for axes in dimensions)
    if any(each.dtype != np.float64 for each in avals):
        return None
    if length * result.size <= _TINY:
        return _summed_products(dimensions, None)
    along_rows = dimensions[0] == ((left.ndim - 1,), (right.ndim - 1,))
    if not along_rows or length < _BLOCK or result.size > _FUSED_PRODUCTS * batches:
        return None
    counts = range(length // _BLOCK, length // (4 * _BLOCK), -1)
    return _summed_products(dimensions, next((count for count in counts if length % count == 0), 1))
