"""Effects whose variance is neither negative nor more than the residuals have.

The other moments also hold, or nearly so, at false roots that make up for too large an α by a negative variance of f
(Bun, Carree and Juodis 2017). With e_t = Σ a_j v_t−j, and v net of the equation's instruments, −Σ_j<k a_j a_k
cov(v_t−j, v_t−k) is such a variance. One more moment makes it a share of the most that it could be, and that share is
one more parameter, between zero and one. Away from those bounds, the estimates are as without it.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import Bounds, Sample, WeightMatrix, independent, traced_once
from . import paths
from .moments import QuasiDifferenced, cross_products


class BoundedVariance(QuasiDifferenced):
    """For each lag k an equation has a twin, whose one instrument is v_t−k and whose residual has the lags j < k."""

    @classmethod
    def multiplied(cls, sample: Sample, cells: Array, variables: Array, equations: Array) -> Self:
        layout, rows = sample.layout, sample.layout.cells()[1]
        past, spread, size = cells[: len(rows)], np.eye(len(equations))[rows], len(layout.regressors) + 1
        weighted = past * sample.row_weights[None, :]
        blocks = weighted @ past.T * (spread @ spread.T)
        own = (cross_products(weighted, variables) * spread[:, None]).sum(2)
        slopes = WeightMatrix.inverting(blocks, independent(blocks)).times(own)
        fitted = (slopes[:, :, None] * spread[:, None]).reshape(len(past), -1).T @ past
        net = variables - fitted.reshape(variables.shape)
        earlier = jnp.swapaxes(net[size:].reshape(layout.factors, size, *net.shape[1:]), 1, 2)
        problem = super().multiplied(
            sample,
            jnp.concatenate([cells, earlier.reshape(-1, net.shape[-1])]),
            jnp.concatenate([variables, *[net] * layout.factors], 1),
            jnp.tile(equations, (1 + layout.factors, 1)),
        )
        far = jnp.full(size - 1 + layout.factors * len(equations), jnp.inf)
        return problem.updated(bounds=Bounds(jnp.append(-far, 0.0), jnp.append(far, 1.0), 0, True))

    @property
    def _twins(self) -> np.ndarray:
        return np.arange(len(self.layout.dates), len(self.counts))

    @property
    def _rows(self) -> np.ndarray:
        return np.append(super()._rows, self._twins)

    @property
    def _columns(self) -> np.ndarray:
        return np.append(super()._columns, np.full(len(self._twins), super()._columns[-1] + 1))

    @traced_once
    def _products(self, theta: Array) -> Array:
        """(j, k, equation): −a_j a_k. An equation counts for less where ψ is small, and a stretch has a fixed size."""
        stretches = []
        for path in self.psi(theta):
            combinations = paths.cofactors(paths.windows(path)).T
            products = -combinations[:, None] * combinations[None, :]
            stretches.append(products / jnp.linalg.norm(products * np.tri(len(products), k=-1)[:, :, None]))
        return jnp.concatenate(stretches, 2)

    @traced_once
    def _loadings(self, theta: Array) -> Array:
        products, residual = self._products(theta), self.residual_coefficients(theta)
        by_lag = (products * np.tri(len(products), k=-1).T[:, :, None])[:, 1:].reshape(len(products), 1, -1)
        twins = (by_lag * residual[None, :, None]).reshape(-1, len(self._twins))
        return jnp.concatenate([super()._loadings(theta), twins], 1)

    def projected(self) -> Array:
        """A twin has what the instruments leave of the variables, so they predict the rest."""
        count, products = len(self.layout.dates), self._within_equations
        return products[:count] - products[count : 2 * count]

    def _most(self, theta: Array) -> Array:
        """A limit to the last moment's mean. The effects cancel in e_t, so no one period's can outweigh the others'."""
        count, residual = len(self.layout.dates), self.residual_coefficients(theta)
        net = self._within_equations[count : 2 * count]
        terms = -jnp.einsum("aar->ra", self._products(theta)) * jnp.einsum("v,ravaw,w->ra", residual, net, residual)
        others = terms @ (1 - np.eye(self.layout.factors + 1))
        # A smooth mean that is near the least of them.
        weights = (others.sum(1, keepdims=True) / (others + 1e-30 * others.sum(1, keepdims=True))) ** 2
        least = (others * weights).sum(1) / weights.sum(1)
        return (self.layout.factors + 1) / 2 * least.sum() / self.sample.total_weight()

    def _expected(self, theta: Array) -> Array:
        return theta[-1] * self._most(theta) * np.eye(self._columns[-1] + 1)[-1]

    def contributions(self, theta: Array, part: Sample) -> Array:
        return super().contributions(theta, part) - self._expected(theta)[:, None]

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return super().weighted(theta, part, weights) - self._expected(theta) * weights.sum()

    @traced_once
    def total(self, theta: Array) -> Array:
        return super().total(theta) - self._expected(theta) * self.sample.total_weight()

    @traced_once
    def theta_of(self, beta: Array, psi: list[Array]) -> Array:
        theta = jnp.append(super().theta_of(beta, psi), 0.0)
        return theta.at[-1].set(
            jnp.clip(super().total(theta)[-1] / self.sample.total_weight() / self._most(theta), 0, 1)
        )

    def report(self, theta: Array) -> Array:
        return jnp.append(super().report(theta), theta[-1])
