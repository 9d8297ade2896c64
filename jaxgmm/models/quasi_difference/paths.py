"""Paths of ψ, as (period, factor) arrays: their coordinates, and the quasi-differences that remove them.

Only the space that a path's columns span is identified.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import inverse, orthonormalise, singular_values


def polynomials(periods: int, factors: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal paths: a constant, a trend and so on for `factors` columns, and then all the others."""
    basis, triangle = np.linalg.qr(np.linspace(-1, 1, periods)[:, None] ** np.arange(factors), "complete")
    return basis[:, :factors] * np.sign(np.diag(triangle)), basis[:, factors:]


def path_at(coordinates: Array) -> Array:
    """ψ = P(I − C'C) + 2P⊥C, for (equation, factor) `coordinates` C and the `polynomials` P and P⊥.

    This is Cayley's chart, which is stereographic for one factor. Zero is the polynomials, and no path lies beyond norm
    one.
    """
    smooth, others = polynomials(sum(coordinates.shape), coordinates.shape[1])
    return smooth - smooth @ (coordinates.T @ coordinates) + 2 * others @ coordinates


def coordinates_of(path: Array) -> Array:
    """The inverse of `path_at`: C = P⊥'ψV(I + Σ)⁻¹U', where UΣV' = P'ψ for an orthonormal ψ."""
    smooth, others = polynomials(*path.shape)
    path = orthonormalise(path)[0]
    left, cosines, right = singular_values(smooth.T @ path)
    return (others.T @ path @ right.T / (1 + cosines)[None, :]) @ left.T


def normalised(path: Array) -> Array:
    """Orthogonal columns of root mean square one: the nearest to a constant, then the nearest to a trend, and so on."""
    columns: list[Array] = []
    for column in (path @ inverse(path.T @ path) @ path.T @ polynomials(*path.shape)[0]).T:
        column -= sum(earlier * (earlier @ column) for earlier in columns)
        columns.append(column / jnp.linalg.norm(column))
    return jnp.stack(columns, 1) * len(path) ** 0.5


def cofactors(matrices: Array) -> Array:
    """For (..., p + 1, p) matrices, a vector orthogonal to each one's columns. It is a polynomial, so always smooth."""
    size = matrices.shape[-2]

    @functools.cache
    def minor(rows: tuple[int, ...]) -> Array:
        entries = [matrices[..., row, len(rows) - 1] for row in rows]
        if len(rows) == 1:
            return entries[0]
        return sum((-1) ** j * entry * minor(rows[:j] + rows[j + 1 :]) for j, entry in enumerate(entries))  # type: ignore[return-value]

    return jnp.stack([(-1) ** j * minor((*range(j), *range(j + 1, size))) for j in range(size)], -1)


def windows(path: Array) -> Array:
    """(equation, lag, factor)."""
    factors = path.shape[1]
    return jnp.stack([path[factors - lag : len(path) - lag] for lag in range(factors + 1)], 1)


def unit_differences(path: Array) -> Array:
    """(equation, lag): the combination of length one, of each period and those before it, that is free of the path."""
    combinations = cofactors(windows(path))
    return combinations / jnp.sqrt((combinations**2).sum(1, keepdims=True))
