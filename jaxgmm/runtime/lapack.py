"""The engine's factorisations, safe under `vmap`.

On a CPU, jaxlib spreads a large batch of LAPACK calls over XLA's thread pool and waits for it from
inside that pool, so two such batches at once can deadlock. Here a batch is fed in slices too small to
be spread, and derivatives use matrix products alone, so they add no LAPACK call of their own.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.lax import linalg

# jaxlib 0.10 keeps a batch on one thread up to twice this many operations.
_UNSPREAD_WORK = 100_000


def _in_slices(factorise: Callable[[Array], Any]) -> Callable[[Array], Any]:
    @custom_vmap
    def batched(matrices: Array) -> Any:
        *batch, rows, columns = matrices.shape
        size = max(1, _UNSPREAD_WORK // max(1, rows * columns**2))
        if math.prod(batch) <= size:
            return factorise(matrices)

        def sliced(matrices: Array) -> Any:
            count = math.prod(batch)
            slices = -(-count // size)
            padded = jnp.resize(matrices, (slices, -(-count // slices), rows, columns))
            return jax.tree.map(
                lambda found: found.reshape(-1, *found.shape[2:])[:count].reshape(*batch, *found.shape[2:]),
                jax.lax.map(factorise, padded),
            )

        return jax.lax.platform_dependent(matrices, cpu=sliced, default=factorise)

    @batched.def_vmap
    def _(axis_size: int, in_batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        found = batched(matrices)
        return found, jax.tree.map(lambda _: True, found)

    return jax.jit(batched)


def _invert_triangle(triangle: Array, lower: bool) -> Array:
    identity = jnp.broadcast_to(jnp.eye(triangle.shape[-1]), triangle.shape)
    return linalg.triangular_solve(triangle, identity, left_side=True, lower=lower)


@jax.custom_jvp
@_in_slices
def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular A with A'A = matrix⁻¹. NaN unless the matrix is positive definite."""
    return _invert_triangle(linalg.cholesky(matrix, symmetrize_input=False), lower=True)


@inverse_cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(*primals)
    change = root @ tangents[0] @ root.T
    return root, -((change + change.T) * _half_lower(len(root))) @ root / 2


@jax.custom_jvp
@_in_slices
def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """Q and R⁻¹ of a tall matrix QR."""
    orthonormal, triangle = linalg.qr(matrix, full_matrices=False)
    return orthonormal, _invert_triangle(triangle, lower=False)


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
    return _eigh(jax.lax.stop_gradient(symmetric))[1]


def singular_values(matrix: Array) -> tuple[Array, Array, Array]:
    """U, s and V'. For starts: they have no derivative."""
    return _svd(jax.lax.stop_gradient(matrix))


_eigh, _svd = _in_slices(jnp.linalg.eigh), _in_slices(jnp.linalg.svd)
