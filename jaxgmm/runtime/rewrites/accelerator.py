"""What an accelerator gets: it lets XLA fuse, so that few arrays pass through the device's memory."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.interpreters import ad
from jax.lax import DotDimensionNumbers, optimization_barrier

from .. import platform
from ..derivatives import perturbed_only
from ..lapack import calls_lapack
from ..program import in_full_precision
from .fusion import free_axes
from .one_pass import with_sums_in_one_pass
from .simplify import BARRIER, evaluated, simple, simplified, traced_simply, unchanged
from .strands import FEW_TERMS

# With a side as short as this, a matrix product waits for memory and not for arithmetic.
_THIN = 16


def _spread(operand: Array, names: list[Hashable], order: list[Hashable]) -> Array:
    """From the axes called `names` to those in `order`, with length one for any that it lacks."""
    operand = operand.transpose([names.index(name) for name in order if name in names])
    return jnp.expand_dims(operand, [axis for axis, name in enumerate(order) if name not in names])


@functools.cache
def sum_of_products(dimensions: DotDimensionNumbers) -> Callable[[Array, Array], Array]:
    def product(*operands: Array) -> Array:
        # An axis is named by its place on the left if both operands have it.
        names: list[list[Hashable]] = [[(side, axis) for axis in range(operands[side].ndim)] for side in (0, 1)]
        for on_left, on_right in (pair for axes in dimensions for pair in zip(*axes, strict=True)):
            names[1][on_right] = (0, on_left)
        summed, batch = ([(0, axis) for axis in axes[0]] for axes in dimensions)
        result = [*batch, *(name for name in (*names[0], *names[1]) if name not in (*summed, *batch))]
        if math.prod(operands[0].shape[axis] for _, axis in summed) <= FEW_TERMS:
            left, right = (_spread(operands[side], names[side], [*summed, *result]) for side in (0, 1))
            places = np.ndindex(left.shape[: len(summed)])
            return functools.reduce(jnp.add, (left[place] * right[place] for place in places))
        # The larger operand keeps its order, and its last axis stays last.
        smaller, larger = (names[side] for side in np.argsort([each.size for each in operands], kind="stable"))
        order = [*larger[:-1], *(name for name in smaller if name not in larger), *larger[-1:]]
        terms = _spread(operands[0], names[0], order) * _spread(operands[1], names[1], order)
        return _spread(terms.sum([order.index(name) for name in summed]), [n for n in order if n in result], result)

    return product


def _thin_product(equation: JaxprEqn) -> Callable[[Array, Array], Array] | None:
    """A library's product needs both operands in memory, often transposed. A sum of products needs neither."""
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    dimensions = equation.params["dimension_numbers"]
    if any(each.dtype != jnp.float64 for each in avals):
        return None
    sides = [math.prod(avals[0].shape[axis] for axis in dimensions[0][0])]
    for side, operand in enumerate(avals[:2]):
        sides.append(math.prod(operand.shape[axis] for axis in free_axes(operand.ndim, dimensions, side)))
    return sum_of_products(dimensions) if 0 < min(sides) <= _THIN else None


def _batched_with(operand: Array, other: Array) -> Array:
    """The operand itself. Under `vmap` it has a batch axis if the `other` has."""
    return jnp.where(other[(0,) * other.ndim] > 0, operand, operand)


@functools.cache
def _library_product(dimensions: DotDimensionNumbers) -> Callable[[Array, Array], Array]:
    """Of two plain matrices, or two stacks of them, each an array of its own.

    XLA would merge several axes of rows into one, as it would a batch that only one operand has. If that takes a
    transpose, its Triton emitter finds no tiling and fails to compile.
    """
    summed, batch = dimensions

    def product(left: Array, right: Array) -> Array:
        operands = [_batched_with(left, right), _batched_with(right, left)]
        if left.ndim == right.ndim == 2 and not batch[0]:
            left, right = optimization_barrier(operands)
            return jax.lax.dot_general(left, right, dimensions)
        stacks, shape = [], [left.shape[axis] for axis in batch[0]]
        for side, operand in enumerate(operands):
            groups = (batch[side], free_axes(operand.ndim, dimensions, side), summed[side])
            sizes = [math.prod(operand.shape[axis] for axis in axes) for axes in groups]
            stacks.append(operand.transpose([axis for axes in groups for axis in axes]).reshape(sizes))
            shape += [operand.shape[axis] for axis in groups[1]]
        return jnp.einsum("bis,bjs->bij", *optimization_barrier(stacks)).reshape(shape)

    return product


def _product_apart(equation: JaxprEqn) -> Callable[[Array, Array], Array] | None:
    """XLA would join products that share an operand, and copy the other operands into one array to do so."""
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    plain = all(each.dtype == jnp.float64 and each.size for each in avals)
    return _library_product(equation.params["dimension_numbers"]) if plain else None


def fused(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The program of one replication, as an accelerator gets it. It may be batched, but not differentiated."""
    closed = in_full_precision(closed)
    if closed.effects:
        return closed
    closed = simplified(closed, {"dot_general": _thin_product, BARRIER: lambda _: unchanged})
    return simplified(with_sums_in_one_pass(closed), {"dot_general": _product_apart})


def portable(function: Callable[..., object]) -> Callable[..., object]:
    """The same function, simplified, for a caller who compiles it. It is `fused` if that is for an accelerator."""

    def call(*arguments: Any) -> Any:
        closed, structure = traced_simply(function, arguments)
        if closed.effects or any(isinstance(each, jax.core.Tracer) for each in closed.consts):
            return evaluated(closed, structure, *arguments)
        return structure.unflatten(_primitive.bind(*jax.tree.leaves(arguments), program=closed, batches=()))

    return call


# The `in_axes` of each `vmap` around a program, from the innermost.
Batches = tuple[tuple[int | None, ...], ...]


def _as_it_is(*leaves: Array, program: ClosedJaxpr, batches: Batches) -> list[Array]:
    return functools.reduce(jax.vmap, batches, jaxpr_as_fun(program))(*leaves)


def _as_fused(*leaves: Array, program: ClosedJaxpr, batches: Batches) -> list[Array]:
    return _as_it_is(*leaves, program=fused(program), batches=batches)


def _for_a_cpu(*leaves: Array, program: ClosedJaxpr, batches: Batches) -> Any:
    """As it is, but for a user's own calls of LAPACK, which are sliced so that they cannot deadlock."""
    whole = functools.partial(_as_it_is, program=program, batches=batches)
    return simple(whole, {})(*leaves) if calls_lapack(program.jaxpr) else whole(*leaves)


def _types(*avals: object, program: ClosedJaxpr, batches: Batches) -> list[Array]:
    if not batches:
        return program.out_avals
    return jax.make_jaxpr(functools.partial(_as_it_is, program=program, batches=batches))(*avals).out_avals


def _batched(leaves: Sequence[object], axes: Sequence[object], *, program: ClosedJaxpr, batches: Batches) -> Any:
    found = _primitive.bind(*leaves, program=program, batches=(*batches, tuple(axes)))
    return found, [0] * len(found)


def _differentiated(leaves: Sequence[Any], tangents: Sequence[object], **call: Any) -> Any:
    """A derivative is of the program as it is, because a fused one has lost its rules."""
    of_moving, moving, directions = perturbed_only(lambda own: _as_it_is(*own, **call), list(leaves), list(tangents))
    return jax.jvp(of_moving, [moving], [directions])


_primitive = platform.new_primitive(
    "portable", _types, _batched, _as_fused if platform.AS_GPU else _for_a_cpu, _as_fused
)
_primitive.def_impl(_as_it_is)
ad.primitive_jvps[_primitive] = _differentiated
