"""Ahn and Schmidt's (1995) further moments, with the conventions of Kripfganz's xtdpdgmm.

u is the residual in levels, with the entity's effect. If errors are uncorrelated, E[u_T Δu_t] = 0 for t before the
entity's last period T. If their variance is also constant, E[ū Δu_t] = 0 for every t, and so is
E[y_t−2 Δu_t−1 − y_t−1 Δu_t], which is linear.
"""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ...extend import (
    Cell,
    Column,
    DynamicMoments,
    Sample,
    Traits,
    WeightMatrix,
    consecutive,
    engine,
    independent,
    shift,
    static,
)

KINDS = (None, "noserial", "iid")
# `Column.group` of the linear moments of a constant variance.
HOMOSKEDASTIC = -2
SHARE = "share with equations"


def share_with_equations(equations: Array | np.ndarray, present: Array | np.ndarray) -> Array | np.ndarray:
    """Of the entities that have an observation in levels, repeated for each entity."""
    return np.ones(present.shape[1]) * equations.any(0).sum() / present.any(0).sum()


def cells_of(kind: str, present: Array | np.ndarray) -> Array | np.ndarray:
    """Where a nonlinear moment exists."""
    return consecutive(present) & shift(present, -1) if kind == "noserial" else consecutive(present)


def homoskedastic_columns(equations: np.ndarray, series: int) -> Iterator[Column]:
    """`series` is the number of the first of `homoskedastic_series`."""
    for period in np.flatnonzero(consecutive(equations).any(1)).tolist():
        cells = Cell(period - 1, series, period - 1), Cell(period, series + 1, period)
        yield Column(f"equal variance in periods {period - 1} and {period}", HOMOSKEDASTIC, cells)


def homoskedastic_series(y: Array, equations: Array) -> Array:
    """The two halves of a moment hold only together, so each needs the other's equation."""
    return jnp.stack([shift(y, 1) * shift(equations, -1), -shift(y, 1) * shift(equations, 1)])


class NonlinearMoments(DynamicMoments):
    """The linear moments, and then a nonlinear one for each period in the layout's `nonlinear`."""

    start: Array
    share: Array
    kind: str = static()
    weight: float = static()

    traits = Traits(full_hessian=True, allows_few_clusters=True)

    @classmethod
    def of(cls, linear: DynamicMoments, kind: str, weight: float, share: Array) -> Self:
        start = linear.starts()[0]
        if weight:
            # The objective is quartic, and may have a second minimum.
            start = engine.preliminary(jax.lax.stop_gradient(linear))
        return cls(linear.sample, None, linear.y_centre, None, linear.system, start, share, kind, weight)

    def starts(self) -> Array:
        return self.start[None]

    def _products(self, theta: Array, part: Sample) -> Array:
        """u_T Δu_t, or ū Δu_t under a constant variance, as (moment, entity)."""
        present = jnp.asarray(part["present"])
        u = (part["levels"][0] - jnp.tensordot(theta, part["levels"][1:], 1)) * present
        if self.kind == "noserial":
            level = (u * (jnp.cumsum(present[::-1], 0)[::-1] == 1)).sum(0)
        else:
            level = u.sum(0) / jnp.maximum(present.sum(0), 1)
        return (level[None, :] * (u - shift(u, 1)) * cells_of(self.kind, present))[np.array(part.layout.nonlinear)]

    def contributions(self, theta: Array, part: Sample) -> Array:
        return jnp.concatenate([super().contributions(theta, part), self._products(theta, part)])

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return jnp.concatenate(
            [super().weighted(theta, part, weights), jnp.inner(self._products(theta, part), weights)]
        )

    def gram(self) -> Array:
        """It only tells which moments are redundant, as a nonlinear one is if no entity has it."""
        counts = self.sample.sum(lambda part: cells_of(self.kind, part["present"]) @ part.row_weights)
        return block_diag(super().gram(), jnp.diag(counts[np.array(self.sample.layout.nonlinear)]))

    def initial_weight(self) -> Array:
        """In proportion to diag((Z'HZ / N)⁻¹, weight × I), where N counts all entities that are observed in levels."""
        gram = super().gram()
        linear = WeightMatrix.inverting(gram, independent(gram)).times(jnp.eye(len(gram))) * self.sample.total_weight()
        return block_diag(linear, self.share * self.weight * jnp.eye(len(self.sample.layout.nonlinear)))
