"""Min's own procedure."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import Sample, Traits, diagonal, inverse
from . import starts
from .moments import QuasiDifferenced


class PapersRatios(QuasiDifferenced):
    """e_t = v_t − r_t v_t−1, Min's eq. 4. θ ends with the ratios r, the instruments are past data, and u has one
    variance.
    """

    # It has a mirror root too, but its moments cannot choose between the two.
    traits = Traits(mirrors=0)

    @classmethod
    def of(cls, sample: Sample) -> Self:
        return super().of(sample.updated(layout=replace(sample.layout, later=())))

    @staticmethod
    def _gram_weights(sample: Sample) -> Array:
        return sample.score_weights**2

    def psi(self, theta: Array) -> list[Array]:
        return [jnp.cumprod(jnp.append(1.0, ratios))[:, None] for ratios in self._by_stretch(theta)]

    def theta_of(self, beta: Array, psi: list[Array]) -> Array:
        return jnp.concatenate([beta, *(path[1:, 0] / path[:-1, 0] for path in psi)])

    def combinations(self, theta: Array) -> Array:
        ratios = theta[len(self.layout.regressors) :]
        return jnp.stack([jnp.ones_like(ratios), -ratios], 1)

    def _moving_average(self, left: Array, right: Array) -> Array:
        """σ²AA', the (equation, equation) covariance of u_t − r_t u_t−1, for the `differencing` matrix A."""
        shape = self.differencing(left) @ self.differencing(right).T
        return (
            jnp.trace(self._between_equations(self._loadings(left), self._loadings(right)))
            / (self.counts @ diagonal(shape))
            * shape
        )

    def unadjusted(self, left: Array, right: Array, center: bool) -> Array:
        spread = self._in_equation
        return self._pooled_twice(self.cell_by_cell * (spread @ self._moving_average(left, right) @ spread.T))

    def unadjusted_times(self, left: Array, right: Array, center: bool, vector: Array) -> Array:
        spread = self._in_equation
        by_equation = self.cell_by_cell @ (spread * vector[self._columns][:, None])
        return self._pooled((by_equation * (spread @ self._moving_average(left, right))).sum(1))

    def runaway(self, theta: Array) -> Array:
        return self._dwarfs_outcome(theta)

    def rough_starts(self) -> Array:
        """Rough values of β with their best ψ, and a ψ with a peak, which no ratio can reach through infinity."""
        projected = self.projected()
        levels, differences = starts.coefficients(self.layout, self._level_by_level, projected)
        middle = (levels + differences) / 2 * ~np.array(self.layout.invariant)
        candidates = jnp.stack([levels, differences, middle, levels / 2])
        best = jax.vmap(lambda beta: self.theta_of(beta, self._best_path(beta, projected)))(candidates)
        return jnp.concatenate([best, self.theta_of(levels, self._peaked_path(levels))[None]])

    def _best_path(self, beta: Array, projected: Array) -> list[Array]:
        """Near the ψ whose quasi-differences the instruments predict least."""
        residual, found = self.residual_coefficients(beta), []
        pairs = jnp.einsum("v,ravbw,w->rab", residual, projected, residual)
        for run in self.layout.stretches():
            periods = np.eye(len(run) + 1)
            loadings = np.stack([periods[:-1], -periods[1:]], axis=1)
            form = jnp.einsum("rat,rab,rbs->ts", loadings, pairs[run], loadings)
            # One inverse iteration from a constant path: the eigenvector itself often sits on one period.
            found.append(inverse(form / jnp.trace(form) + 1e-9 * periods).sum(1, keepdims=True))
        return found

    def _peaked_path(self, beta: Array) -> list[Array]:
        residual = self.residual_coefficients(beta)
        variances = jnp.einsum("v,ravaw,w->ra", residual, self._within_equations, residual) / self.counts[:, None]
        paths = [jnp.append(variances[run[0], 1], variances[run, 0])[:, None] for run in self.layout.stretches()]
        return [jnp.where(path == path.max(), 3.0, 1.0) for path in paths]
