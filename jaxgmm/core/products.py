"""Sums of products from which linear moments follow with no further pass over the rows.

Every such moment is an instrument times a combination of (y, 1, x). In a small model there are few distinct
products, and fewer still where equations share arrays or an instrument is known to be zero.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import PyTreeNode
from .sample import Sample

# A product of numbered rows. The empty one is 1, and None is 0.
Monomial = tuple[int, ...] | None


class LinearEquation(NamedTuple):
    """E[(1, z) (y − (1, x)'β)] = 0, where β is the part of `theta` that begins at `first`.

    `x` and `z` are (variable, observation). `rows` is 1 where the equation holds and 0 elsewhere, by default in all.
    """

    y: Array
    x: Array
    z: Array | np.ndarray
    first: int = 0
    rows: Array | None = None


class CrossProducts(PyTreeNode):
    """`sums` is (moment, variable), and `squares` has the products of their cluster totals."""

    sums: Array
    squares: Array
    gram: Array


class _RowNumbers:
    """Numbers the distinct rows of the equations' arrays."""

    def __init__(self) -> None:
        self.rows: list[Array] = []
        self._first: dict[int, int] = {}

    def of(self, array: Array | np.ndarray) -> list[Monomial]:
        if isinstance(array, np.ndarray) and not array.any():
            return [None] * len(array)
        own = [array] if array.ndim == 1 else list(array)
        if id(array) not in self._first:
            self._first[id(array)] = len(self.rows)
            self.rows += map(jnp.asarray, own)
        return [(self._first[id(array)] + row,) for row in range(len(own))]

    def product(self, monomial: tuple[int, ...], weights: Array) -> Array:
        return functools.reduce(jnp.multiply, [self.rows[number] for number in monomial], weights)


def _times(*monomials: Monomial) -> Monomial:
    return None if None in monomials else tuple(sorted(row for each in monomials for row in each or ()))


def products_of(part: Sample, equations: Sequence[LinearEquation]) -> CrossProducts:
    """The equations must have equally many regressors."""
    rows, moments, gram = _RowNumbers(), list[list[Monomial]](), list[list[Monomial]]()
    count = sum(len(equation.z) + 1 for equation in equations)
    for y, x, z, _, holds in equations:
        instruments, variables, before = [(), *rows.of(z)], [*rows.of(y), (), *rows.of(x)], len(moments)
        where = () if holds is None else rows.of(holds)[0]
        for instrument in instruments:
            moments.append([_times(where, instrument, variable) for variable in variables])
            own = [_times(where, instrument, other) for other in instruments]
            gram.append([None] * before + own + [None] * (count - before - len(own)))
    scored = list(dict.fromkeys(each for row in moments for each in row if each is not None))
    others = list(dict.fromkeys(each for row in gram for each in row if each is not None and each not in scored))

    def places(table: list[list[Monomial]], listed: list[tuple[int, ...]]) -> np.ndarray:
        return np.array([[len(listed) if each is None else listed.index(each) for each in row] for row in table])

    weighted = [rows.product(each, part.score_weights) for each in scored]
    scores = jax.lax.optimization_barrier(jnp.stack([part.clusters.sum(row) for row in weighted]))
    sums = scores.sum(1) if part.frequency is None else jnp.inner(jnp.stack(weighted), jnp.sqrt(part.frequency))
    sums = jnp.concatenate([sums, *(rows.product(each, part.row_weights).sum()[None] for each in others), jnp.zeros(1)])
    place = places(moments, scored).ravel()
    squares = jnp.pad(jnp.inner(scores, scores), (0, 1))[place][:, place]
    return CrossProducts(sums[places(moments, scored + others)], squares, sums[places(gram, scored + others)])
