"""The moments of the quasi-differenced equation, reduced to cross-products so that an iteration costs
nothing in the number of entities.

With u = y − x'β, the equation of period t is c_t u_t − s_t u_{t−1}, which is free of the entity's effect
when s_t / c_t = ψ_t / ψ_{t−1}. The paper sets (c, s) = (1, r). The default scales (ψ_{t−1}, ψ_t) to unit
length and searches over ψ itself, in which the objective stays smooth where some ψ_t is zero.
Instruments have their period means taken off, which absorbs the time effects.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from ...core.linalg import Weight, independent
from ...core.problem import Problem
from ...core.sample import Sample
from ...data.grid import seen
from ...data.reader import without_rounding
from ...estimator.panel import GridLayout
from ...runtime.fusion import diagonal, inner
from ...runtime.lapack import inverse
from ...runtime.node import static

# The residual's variance, over the outcome's, past which an estimate is taken to be running away.
_RUNAWAY_VARIANCE = 100.0


@dataclass(frozen=True)
class Layout(GridLayout):
    # The periods that have an equation.
    dates: tuple[int, ...]
    invariant: tuple[bool, ...]

    def stretches(self) -> list[np.ndarray]:
        """The places in `dates` of each run of consecutive equations. ψ has its own scale in each."""
        return np.split(np.arange(len(self.dates)), np.flatnonzero(np.diff(self.dates) > 1) + 1)

    def path_periods(self) -> list[np.ndarray]:
        """The periods of each stretch of ψ."""
        return [np.arange(self.dates[stretch[0]] - 1, self.dates[stretch[-1]] + 1) for stretch in self.stretches()]

    def cells(self) -> np.ndarray:
        """Four rows: each cell's column, its equation's place in `dates`, its series and its period."""
        cells = [(number, *cell) for number, column in enumerate(self.columns) for cell in column.cells]
        column, equation, series, period = np.array(cells).T
        return np.stack([column, np.searchsorted(self.dates, equation), series, period])


def weighted_mean(values: Array, present: Array, mass: Array) -> Array:
    weights = present * mass[None, :]
    totals = weights.sum(-1)
    return jnp.einsum("...tn,tn->...t", values, weights / jnp.where(totals > 0, totals, 1.0)[:, None])


def _demeaned(values: Array, present: Array, mass: Array) -> Array:
    deviations = without_rounding(values - weighted_mean(values, present, mass)[..., None], values)
    return jnp.where(jnp.broadcast_to(present, values.shape), deviations, 0.0)


def _on_sphere(coordinates: Array) -> Array:
    """A stereographic chart: zero is a constant path, and every other direction lies within length one."""
    size, square = len(coordinates) + 1, coordinates @ coordinates
    return ((1 - square) * size**-0.5 + 2 * coordinates @ helmert(size)) / (1 + square)


def _coordinates(path: Array) -> Array:
    level = path.sum() * len(path) ** -0.5
    return jnp.where(level < 0, -1, 1) * (helmert(len(path)) @ path) / (jnp.linalg.norm(path) + jnp.abs(level))


class QuasiDifferenced(Problem):
    """`theta` is β and then one coordinate of ψ, or one ratio, for each equation.

    A "variable" below is y or a regressor, at t and then at t − 1: there are 2(k + 1) of them.
    """

    source: Sample
    cell_by_variable: Array
    cell_by_cell: Array
    variable_by_variable: Array
    counts: Array
    ratios: bool = static()

    @classmethod
    def of(cls, sample: Sample, ratios: bool) -> "QuasiDifferenced":
        layout, mass = sample.layout, sample.mass
        dates, (_, rows, series, periods) = np.array(layout.dates), layout.cells()
        present = jnp.asarray(sample[seen("y")])
        levels = jnp.concatenate([sample["y"], sample["x"]])
        equations = present[dates] & present[dates - 1]
        variables = _demeaned(jnp.concatenate([levels[:, dates], levels[:, dates - 1]]), equations, mass)
        sources = jnp.concatenate([sample[key] for key in layout.sources])
        known = jnp.concatenate([jnp.broadcast_to(sample[seen(key)], sample[key].shape) for key in layout.sources])
        cells = _demeaned(sources[series, periods], known[series, periods] & equations[rows], mass)
        scores = cells * sample.root_mass[None, :]
        return cls(
            sample.updated(values={"cells": cells, "variables": variables}),
            sample,
            _cell_by_variable(cells * mass[None, :], variables, rows),
            scores @ scores.T,
            jnp.einsum("vrn,wrn->rvw", variables * mass[None, None, :], variables),
            equations @ mass,
            ratios,
        )

    @property
    def _rows(self) -> np.ndarray:
        return self.sample.layout.cells()[1]

    @property
    def _in_equation(self) -> np.ndarray:
        """(cell, equation) indicators."""
        return np.eye(len(self.sample.layout.dates))[self._rows]

    def _pooled(self, by_cell: Array) -> Array:
        """From cells to instruments, along the first axis."""
        columns = self.sample.layout.cells()[0]
        return by_cell if columns[-1] + 1 == len(columns) else jax.ops.segment_sum(by_cell, columns, columns[-1] + 1)

    def residual_coefficients(self, theta: Array) -> Array:
        """(1, −β)."""
        return jnp.append(1.0, -theta[: len(self.sample.layout.regressors)])

    def psi(self, theta: Array) -> Array:
        """ψ in every period, of unit length in each stretch and zero outside them."""
        layout, periods = self.sample.layout, len(self.source[seen("y")])
        rest, psi = theta[len(layout.regressors) :], jnp.zeros(periods)
        for stretch, dates in zip(layout.stretches(), layout.path_periods(), strict=True):
            own = rest[stretch[0] : stretch[-1] + 1]
            path = jnp.cumprod(jnp.append(1.0, own)) if self.ratios else _on_sphere(own)
            psi += jnp.pad(path / jnp.linalg.norm(path) if self.ratios else path, (dates[0], periods - 1 - dates[-1]))
        return psi

    def _scales(self, theta: Array) -> tuple[Array, Array]:
        """c and s."""
        dates = np.array(self.sample.layout.dates)
        if self.ratios:
            return jnp.ones(len(dates)), theta[-len(dates) :]
        psi = self.psi(theta)
        length = jnp.sqrt(psi[dates - 1] ** 2 + psi[dates] ** 2)
        return psi[dates - 1] / length, psi[dates] / length

    def _loadings(self, theta: Array) -> Array:
        """Each equation's coefficients on the variables."""
        (now, before), residual = self._scales(theta), self.residual_coefficients(theta)
        return jnp.concatenate([jnp.outer(now, residual), -jnp.outer(before, residual)], axis=1)

    def differencing(self, theta: Array) -> Array:
        """The (equation, period) matrix that takes u to the equations' residuals."""
        now, before = self._scales(theta)
        dates, periods = np.array(self.sample.layout.dates), np.eye(len(self.source[seen("y")]))
        return now[:, None] * periods[dates] - before[:, None] * periods[dates - 1]

    def contributions(self, theta: Array, part: Sample) -> Array:
        residuals = (self._loadings(theta).T[:, :, None] * part["variables"]).sum(0)
        return self._pooled(part["cells"] * residuals[self._rows])

    def _moments(self, theta: Array, cell_by_variable: Array) -> Array:
        return self._pooled((cell_by_variable * self._loadings(theta)[self._rows]).sum(1))

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return self._moments(theta, _cell_by_variable(part["cells"] * weights[None, :], part["variables"], self._rows))

    def total(self, theta: Array) -> Array:
        return self._moments(theta, self.cell_by_variable)

    def _covariance(self, between_equations: Array) -> Array:
        spread = self._in_equation
        return self._pooled(self._pooled(self.cell_by_cell * (spread @ between_equations @ spread.T)).T).T

    def gram(self) -> Array:
        return self._covariance(jnp.eye(len(self.sample.layout.dates)))

    def _between_equations(self, left: Array, right: Array) -> Array:
        """For u of constant variance, the residuals are a moving average of order one."""
        shape = self.differencing(left) @ self.differencing(right).T
        fixed = (self.variable_by_variable * self._loadings(right)[:, None, :]).sum(2)
        variance = self._loadings(left).ravel() @ fixed.ravel() / (self.counts @ diagonal(shape))
        return variance * shape

    def unadjusted(self, left: Array, right: Array, center: bool) -> Array:
        return self._covariance(self._between_equations(left, right))

    def unadjusted_times(self, left: Array, right: Array, center: bool, vector: Array) -> Array:
        spread = self._in_equation
        spread_vector = spread.T * vector[self.sample.layout.cells()[0]][None, :]
        by_equation = inner(spread_vector, self.cell_by_cell, fused=True)
        return self._pooled((by_equation * (self._between_equations(left, right).T @ spread.T)).sum(0))

    @property
    def level_by_level(self) -> Array:
        size = len(self.sample.layout.regressors) + 1
        return self.variable_by_variable.sum(0)[:size, :size]

    def runaway(self, theta: Array) -> Array:
        residual = self.residual_coefficients(theta)
        return residual @ self.level_by_level @ residual > _RUNAWAY_VARIANCE * self.level_by_level[0, 0]

    def report(self, theta: Array) -> Array:
        now, before = self._scales(theta)
        return jnp.concatenate([theta[: -len(now)], before / now])

    def starts(self) -> Array:
        """Rough values of β from regressions in levels and in differences, each with its best ψ."""
        products, invariant, spread = (self.level_by_level, np.array(self.sample.layout.invariant), self._in_equation)
        blocks, size = self.cell_by_cell * (spread @ spread.T), len(products)
        fitted = Weight.inverting(blocks, independent(blocks)).whiten(self.cell_by_variable)
        projected = jnp.einsum("cr,cv,cw->rvw", spread, fitted, fitted).reshape(-1, 2, size, 2, size)
        differenced = jnp.einsum("a,ravbw,b->vw", np.array([1.0, -1.0]), projected, np.array([1.0, -1.0]))
        scale = jnp.sqrt(diagonal(products)[1:])

        def solve(system: Array) -> Array:
            return inverse(system[:, 1:] / jnp.outer(scale, scale)) @ (system[:, 0] / scale) / scale

        # In the second system, differences fix the time-varying coefficients and levels the others.
        mixed = jnp.where(invariant[:, None], products[1:], differenced[1:] + 1e-9 * products[1:])
        levels, differences = jax.vmap(solve)(jnp.stack([products[1:], mixed]))
        middle = (levels + differences) / 2
        candidates = jnp.stack([levels, differences, middle * ~invariant, levels / 2])
        starts = jax.vmap(lambda beta: jnp.concatenate([beta, self._best_path(beta, projected)]))(candidates)
        return jnp.concatenate([starts, jnp.concatenate([levels, self._peaked_path(levels)])[None]])

    def _chart(self, path: Array) -> Array:
        return path[1:] / path[:-1] if self.ratios else _coordinates(path)

    def _peaked_path(self, beta: Array) -> Array:
        """Coordinates of a ψ that loads on the period of largest residuals, which the other starts seldom reach."""
        residual, size = self.residual_coefficients(beta), len(beta) + 1
        products = self.variable_by_variable.reshape(-1, 2, size, 2, size)
        variances = jnp.einsum("v,ravaw,w->ra", residual, products, residual) / self.counts[:, None]
        paths = [
            jnp.append(variances[stretch[0], 1], variances[stretch, 0]) for stretch in self.sample.layout.stretches()
        ]
        return jnp.concatenate([self._chart(jnp.where(path == path.max(), 3.0, 1.0)) for path in paths])

    def _best_path(self, beta: Array, projected: Array) -> Array:
        """Coordinates near the ψ whose quasi-differences the instruments predict least."""
        residual, coordinates = self.residual_coefficients(beta), []
        pairs = jnp.einsum("v,ravbw,w->rab", residual, projected, residual)
        for stretch in self.sample.layout.stretches():
            periods = np.eye(len(stretch) + 1)
            loadings = np.stack([periods[:-1], -periods[1:]], axis=1)
            form = jnp.einsum("rat,rab,rbs->ts", loadings, pairs[stretch], loadings)
            # One inverse iteration from a constant path: the eigenvector itself often sits on one period.
            coordinates.append(self._chart(inverse(form / jnp.trace(form) + 1e-9 * periods).sum(1)))
        return jnp.concatenate(coordinates)


def _cell_by_variable(cells: Array, variables: Array, rows: np.ndarray) -> Array:
    table = cells @ variables.reshape(-1, variables.shape[-1]).T
    return table.reshape(len(cells), *variables.shape[:2])[np.arange(len(cells)), :, rows]
