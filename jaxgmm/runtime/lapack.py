"""The engine's factorisations, safe under `vmap`.

On a CPU, jaxlib spreads a large batch of LAPACK calls over XLA's thread pool and waits for it from
inside that pool, so two such batches at once can deadlock. Here a batch is fed in slices too small to
be spread, and derivatives use matrix products alone, so they add no LAPACK call of their own.

An accelerator keeps only the routines that a GPU runs for a whole batch: Cholesky's and the triangular solve.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn
from jax.lax import linalg

from . import platform
from .factorisations import householder_qr, jacobi_eigenvectors, jacobi_svd
from .program import equations

# jaxlib 0.10 keeps a batch on one thread up to twice this many operations.
_UNSPREAD_WORK = 100_000
_JAX_ROUTINES = ("cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve")

Routine = Callable[[Array], Sequence[Array]]


def _invert_triangle(triangle: Array, lower: bool) -> Array:
    identity = jnp.broadcast_to(jnp.eye(triangle.shape[-1], dtype=triangle.dtype), triangle.shape)
    return linalg.triangular_solve(triangle, identity, left_side=True, lower=lower)


def _inverse_cholesky(matrices: Array) -> list[Array]:
    return [_invert_triangle(linalg.cholesky(matrices, symmetrize_input=False), lower=True)]


def _with_inverse(orthonormal: Array, triangle: Array) -> list[Array]:
    return [orthonormal, _invert_triangle(triangle, lower=False)]


class _Routines(NamedTuple):
    """Two ways to the same factors of a stack of matrices, and those factors' shapes for one matrix."""

    library: Routine
    batched: Routine
    shapes: Callable[[int, int], list[tuple[int, ...]]]


_ROUTINES = {
    "cholesky": _Routines(_inverse_cholesky, _inverse_cholesky, lambda rows, _: [(rows, rows)]),
    "qr": _Routines(
        lambda matrices: _with_inverse(*linalg.qr(matrices, full_matrices=False)),
        lambda matrices: _with_inverse(*jnp.vectorize(householder_qr, signature="(m,n)->(m,n),(n,n)")(matrices)),
        lambda rows, columns: [(rows, columns), (columns, columns)],
    ),
    "eigenvectors": _Routines(
        lambda matrices: [jnp.linalg.eigh(matrices)[1]],
        lambda matrices: [jnp.vectorize(jacobi_eigenvectors, signature="(n,n)->(n,n)")(matrices)],
        lambda rows, _: [(rows, rows)],
    ),
    "svd": _Routines(
        lambda matrices: list(jnp.linalg.svd(matrices)),
        jnp.vectorize(jacobi_svd, signature="(n,n)->(n,n),(n),(n,n)"),
        lambda rows, _: [(rows, rows), (rows,), (rows, rows)],
    ),
}


def _in_slices(routine: Callable[..., Sequence[Array]], size: int, *operands: Array) -> Sequence[Array]:
    """For at most `size` matrices at a time. The first operand's leading axes are the batch."""
    count = math.prod(batch := operands[0].shape[:-2])
    if count <= size:
        return routine(*operands)
    slices = -(-count // size)
    padded = [jnp.resize(each, (slices, -(-count // slices), *each.shape[len(batch) :])) for each in operands]
    found = jax.lax.map(lambda own: routine(*own), padded)
    return [each.reshape(-1, *each.shape[2:])[:count].reshape(*batch, *each.shape[2:]) for each in found]


def _on_an_accelerator(matrices: Array, *, kind: str) -> Sequence[Array]:
    return _ROUTINES[kind].library(matrices) if platform.PLAIN else _ROUTINES[kind].batched(matrices)


def _on_cpu(matrices: Array, *, kind: str) -> Sequence[Array]:
    rows, columns = matrices.shape[-2:]
    routine = functools.partial(_on_an_accelerator, kind=kind) if platform.AS_GPU else _ROUTINES[kind].library
    return _in_slices(routine, max(1, _UNSPREAD_WORK // max(1, rows * columns**2)), matrices)


def unspread(equation: JaxprEqn) -> Callable[..., Sequence[Array]] | None:
    """A user's own call of LAPACK, in slices. None if it is none, or is small enough as it is."""
    if equation.primitive.name not in _JAX_ROUTINES or not platform.is_tuned():
        return None
    shapes = [atom.aval.shape for atom in equation.invars]  # type: ignore[attr-defined]
    size = max(1, _UNSPREAD_WORK // max(1, max(shapes[0][-2:]) * math.prod(shapes[-1][-2:])))

    def routine(*operands: Array) -> Sequence[Array]:
        return jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))

    return functools.partial(_in_slices, routine, size) if math.prod(shapes[0][:-2]) > size else None


def calls_lapack(jaxpr: Jaxpr) -> bool:
    """Other than through the engine's factorisations."""
    return any(equation.primitive.name in _JAX_ROUTINES for equation in equations(jaxpr))


def _types(matrices: Any, *, kind: str) -> list[Array]:
    *batch, rows, columns = matrices.shape
    spec = matrices.sharding.spec[: len(batch)]
    return [
        matrices.update(shape=(*batch, *shape), weak_type=False, sharding=matrices.sharding.update(spec=spec))
        for shape in _ROUTINES[kind].shapes(rows, columns)
    ]


def _batched(operands: Sequence[Array], axes: Sequence[int], *, kind: str) -> tuple[list[Array], list[int]]:
    found = _factorise(jnp.moveaxis(operands[0], axes[0], 0), kind)
    return found, [0] * len(found)


@functools.partial(jax.jit, static_argnums=1)
def _factorise(matrices: Array, kind: str) -> list[Array]:
    return _primitive.bind(matrices, kind=kind)


_primitive = platform.new_primitive("factorise", _types, _batched, _on_cpu, _on_an_accelerator)
_primitive.def_impl(_on_cpu)  # Only under `jax.disable_jit`.


@jax.custom_jvp
def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular A with A'A = matrix⁻¹. NaN unless the matrix is positive definite."""
    return _factorise(matrix, "cholesky")[0]


@inverse_cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(*primals)
    change = root @ tangents[0] @ root.T
    return root, -((change + change.T) * _half_lower(len(root))) @ root / 2


@jax.custom_jvp
def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """Q and R⁻¹ of a tall matrix QR."""
    orthonormal, basis = _factorise(matrix, "qr")
    return orthonormal, basis


@orthonormalise.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    orthonormal, basis = orthonormalise(*primals)
    change = tangents[0] @ basis
    within = orthonormal.T @ change
    upper = (within + within.T) * _half_lower(len(basis)).T
    return (orthonormal, basis), (change - orthonormal @ upper, -basis @ upper)


def _half_lower(size: int) -> Array:
    return jnp.tri(size) - jnp.eye(size) / 2


def inverse(matrix: Array) -> Array:
    """The inverse of a small, well-scaled matrix."""
    orthonormal, basis = orthonormalise(matrix)
    return basis @ orthonormal.T


def eigenvectors(symmetric: Array) -> Array:
    """The largest eigenvalue's comes last. For starts: it has no derivative."""
    return _factorise(jax.lax.stop_gradient(symmetric), "eigenvectors")[0]


def singular_values(square: Array) -> list[Array]:
    """U, s and V'. For starts: they have no derivative."""
    return _factorise(jax.lax.stop_gradient(square), "svd")
