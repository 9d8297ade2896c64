"""Factorisations in plain array operations, which stay batched under `vmap`.

On a GPU, jaxlib launches its QR once for each matrix of a batch, and its eigenvalue and singular value solvers too
unless the matrices are small. Section numbers are those of Golub and Van Loan (2013), Matrix Computations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .platform import PLAIN

_EPSILON = np.finfo(np.float64).eps
# Jacobi's method converges quadratically, and takes about ten.
_MOST_SWEEPS = 60


def diagonal(matrix: Any) -> Any:
    """A strided slice, which compiles far faster than `jnp.diagonal`."""
    if PLAIN or isinstance(matrix, np.ndarray):
        return matrix.diagonal()
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _reflected(matrix: Array, normal: Array) -> Array:
    """(I − 2vv')A, for v of length one."""
    return matrix - 2 * normal[:, None] * (normal[:, None] * matrix).sum(0)[None, :]


def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """Q and R of a tall matrix, by LAPACK's own method (§5.2.2), so Q is orthonormal however ill-conditioned it is."""
    rows, columns = matrix.shape
    place = np.arange(rows)
    if not columns:
        return matrix, matrix[:0]

    def clear_below_diagonal(matrix: Array, number: Array) -> tuple[Array, Array]:
        column = jnp.where(place >= number, matrix[:, number], 0.0)
        # v ∝ x + sign(x₁)‖x‖e₁
        normal = column + (place == number) * jnp.copysign(jnp.linalg.norm(column), column)
        length = jnp.linalg.norm(normal)
        normal = normal / jnp.where(length == 0, 1.0, length)
        return _reflected(matrix, normal), normal

    def accumulate(product: Array, normal: Array) -> tuple[Array, None]:
        return _reflected(product, normal), None

    triangle, normals = jax.lax.scan(clear_below_diagonal, matrix, jnp.arange(columns))
    orthonormal, _ = jax.lax.scan(accumulate, jnp.eye(rows, columns, dtype=matrix.dtype), normals, reverse=True)
    return orthonormal, jnp.triu(triangle[:columns])


def _next_pairing(size: int) -> np.ndarray:
    """Place i is paired with place i + size / 2. After size − 1 of these moves all have met, and are back in place."""
    half = size // 2
    ring, order = np.r_[1:half, size - 1 : half - 1 : -1], np.arange(size)
    order[ring] = np.roll(ring, 1)
    return order


def _rotate_pairs(symmetric: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """Clear the entry that joins each pair (§8.5.2), and move to the next pairs. Also, whether any was to clear."""
    size, half = len(symmetric), len(symmetric) // 2
    first, second = jnp.split(diagonal(symmetric), 2)
    between = diagonal(symmetric[:half, half:])
    # Measured against its own diagonal, an entry keeps its digits in a badly scaled matrix.
    matters = jnp.abs(between) > _EPSILON * jnp.sqrt(jnp.abs(first)) * jnp.sqrt(jnp.abs(second))
    tau = (second - first) / (2 * between)
    tangent = jnp.where(matters, jnp.copysign(1 / (jnp.abs(tau) + jnp.hypot(1.0, tau)), tau), 0.0)
    cosine = 1 / jnp.hypot(1.0, tangent)[None, :]
    sine = tangent[None, :] * cosine
    order = _next_pairing(size)

    def rotated(matrix: Array) -> Array:
        left, right = jnp.split(matrix, 2, axis=1)
        return jnp.hstack([cosine * left - sine * right, sine * left + cosine * right])[:, order]

    cleared = np.abs(order[:, None] - order[None, :]) == half
    return jnp.where(cleared, 0.0, rotated(rotated(symmetric).T)), rotated(vectors), matters.any()


def jacobi_eigenvectors(symmetric: Array) -> Array:
    """In rising order of their eigenvalues, by Jacobi's method with half the rotations at once (§8.5.8)."""
    count = len(symmetric)
    if count < 2:
        return 1 + 0 * symmetric
    # An odd one out is paired with a row of zeros, which never rotates.
    padded = jnp.pad((symmetric + symmetric.T) / 2, (0, count % 2))
    State = tuple[Array, Array, Array]

    def step(_: Array, state: State) -> State:
        matrix, vectors, moved = _rotate_pairs(*state[:2])
        return matrix, vectors, moved | state[2]

    def sweep(carry: tuple[Array, State]) -> tuple[Array, State]:
        sweeps, (matrix, vectors, _) = carry
        return sweeps + 1, jax.lax.fori_loop(0, len(padded) - 1, step, (matrix, vectors, jnp.asarray(False)))

    start = (jnp.asarray(0), (padded, jnp.eye(len(padded), dtype=padded.dtype), jnp.asarray(True)))
    _, (matrix, vectors, _) = jax.lax.while_loop(lambda carry: carry[1][2] & (carry[0] < _MOST_SWEEPS), sweep, start)
    vectors = vectors[:count, jnp.argsort(diagonal(matrix)[:count])]
    return jnp.where(jnp.isfinite(symmetric).all(), vectors, jnp.nan)


def jacobi_svd(square: Array) -> tuple[Array, Array, Array]:
    """U, s and V', where V has the eigenvectors of A'A and AV = U diag(s). It serves for starts: the part of A with
    singular values under 1e-8 of the largest is not resolved."""
    right = jacobi_eigenvectors((square[:, :, None] * square[:, None, :]).sum(0))[:, ::-1]
    left, triangle = householder_qr((square[:, :, None] * right[None, :, :]).sum(1))
    values = diagonal(triangle)
    return jnp.copysign(1.0, values)[None, :] * left, jnp.abs(values), right.T
