"""The moments of the quasi-differenced equation, reduced to cross-products so that an iteration costs
nothing in the number of entities.

With u = y − x'β, the equation of period t is  c_t u_t − s_t u_{t−1}, which is free of the entity's
effect when s_t / c_t = ψ_t / ψ_{t−1}. The paper sets (c, s) = (1, r). The default scales
(ψ_{t−1}, ψ_t) to unit length and searches over ψ itself, in which the objective stays smooth where
some ψ_t is zero. Taking period means off everything absorbs the time effects.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from ..core.lapack import inverse
from ..core.linalg import Weight, diagonal, independent
from ..core.node import static
from ..core.problem import Problem
from ..core.sample import Sample
from ..data.grid import seen
from .panel_model import GridLayout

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

    def cells(self) -> tuple[np.ndarray, ...]:
        """For each cell: its column, its equation's place in `dates`, its series and its period."""
        return tuple(
            np.array(
                [
                    (number, self.dates.index(cell.equation), cell.series, cell.period)
                    for number, column in enumerate(self.columns)
                    for cell in column.cells
                ]
            ).T
        )


def weighted_mean(values: Array, present: Array, mass: Array) -> Array:
    weights = jnp.broadcast_to(jnp.where(present, mass[None, :], 0.0), values.shape)
    totals = weights.sum(-1)
    return (values * weights).sum(-1) / jnp.where(totals > 0, totals, 1.0)


def _demeaned(values: Array, present: Array, mass: Array) -> Array:
    deviations = values - weighted_mean(values, present, mass)[..., None]
    return jnp.where(
        jnp.broadcast_to(present, values.shape) & (jnp.abs(deviations) > 1e-13 * jnp.abs(values)),
        deviations,
        0.0,
    )


def _on_sphere(coordinates: Array) -> Array:
    """A stereographic chart: zero is a constant path, and every other direction lies within length one."""
    size = len(coordinates) + 1
    return (1 - coordinates @ coordinates) * size**-0.5 + 2 * coordinates @ helmert(size)


def _coordinates(path: Array) -> Array:
    level = path.sum() * len(path) ** -0.5
    return (
        jnp.where(level < 0, -1, 1) * (helmert(len(path)) @ path) / (jnp.linalg.norm(path) + jnp.abs(level))
    )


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
        levels, present = jnp.concatenate([sample["y"], sample["x"]]), jnp.asarray(sample[seen("y")])
        equations = present[dates] & present[dates - 1]
        variables = _demeaned(jnp.concatenate([levels[:, dates], levels[:, dates - 1]]), equations, mass)
        sources = jnp.concatenate([sample[key] for key in layout.sources])
        known = jnp.concatenate(
            [jnp.broadcast_to(sample[seen(key)], sample[key].shape) for key in layout.sources]
        )
        cells = _demeaned(sources[series, periods], known[series, periods] & equations[rows], mass)
        scores = cells * sample.root_mass[None, :]
        return cls(
            sample._replace(values={"cells": cells, "variables": variables}),
            sample,
            jnp.einsum("cn,vrn->crv", cells * mass[None, :], variables)[np.arange(len(rows)), rows],
            scores @ scores.T,
            jnp.einsum("vrn,wrn->rvw", variables * mass[None, None, :], variables),
            equations @ mass,
            ratios,
        )

    @property
    def _rows(self) -> np.ndarray:
        return self.sample.layout.cells()[1]

    def _pooled(self, by_cell: Array) -> Array:
        """From cells to instruments, along the first axis."""
        columns = self.sample.layout.cells()[0]
        return (
            by_cell
            if columns[-1] + 1 == len(columns)
            else jax.ops.segment_sum(by_cell, columns, columns[-1] + 1)
        )

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """β, c and s."""
        beta, rest = jnp.split(theta, [len(self.sample.layout.regressors)])
        if self.ratios:
            return beta, jnp.ones_like(rest), rest
        paths = [_on_sphere(rest[stretch[0] : stretch[-1] + 1]) for stretch in self.sample.layout.stretches()]
        now, before = (
            jnp.concatenate([path[:-1] for path in paths]),
            jnp.concatenate([path[1:] for path in paths]),
        )
        length = jnp.sqrt(now**2 + before**2)
        return beta, now / length, before / length

    def _loadings(self, theta: Array) -> Array:
        """Each equation's coefficients on the variables."""
        beta, now, before = self.split(theta)
        residual = jnp.append(1.0, -beta)
        return jnp.concatenate([jnp.outer(now, residual), -jnp.outer(before, residual)], axis=1)

    def differencing(self, theta: Array) -> Array:
        """The (equation, period) matrix that takes u to the equations' residuals."""
        _, now, before = self.split(theta)
        dates, periods = np.array(self.sample.layout.dates), np.eye(len(self.source[seen("y")]))
        return now[:, None] * periods[dates] - before[:, None] * periods[dates - 1]

    def _residuals(self, theta: Array, part: Sample) -> Array:
        return (self._loadings(theta).T[:, :, None] * part["variables"]).sum(0)

    def contributions(self, theta: Array, part: Sample) -> Array:
        return self._pooled(part["cells"] * self._residuals(theta, part)[self._rows])

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        table = (part["cells"] * weights[None, :]) @ part["variables"].reshape(-1, len(weights)).T
        table = table.reshape(len(table), *part["variables"].shape[:2])[np.arange(len(table)), :, self._rows]
        return self._pooled((table * self._loadings(theta)[self._rows]).sum(1))

    def total(self, theta: Array) -> Array:
        return self._pooled((self.cell_by_variable * self._loadings(theta)[self._rows]).sum(1))

    def _covariance(self, between_equations: Array) -> Array:
        spread = np.eye(len(self.counts))[self._rows]
        return self._pooled(self._pooled(self.cell_by_cell * (spread @ between_equations @ spread.T)).T).T

    def gram(self) -> Array:
        return self._covariance(jnp.eye(len(self.counts)))

    def _between_equations(self, left: Array, right: Array) -> Array:
        """For u of constant variance, the residuals are a moving average of order one."""
        shape = self.differencing(left) @ self.differencing(right).T
        fixed = (self.variable_by_variable * self._loadings(right)[:, None, :]).sum(2)
        return shape * (self._loadings(left) * fixed).sum() / (self.counts @ diagonal(shape))

    def unadjusted(self, left: Array, right: Array, center: bool) -> Array:
        return self._covariance(self._between_equations(left, right))

    def unadjusted_times(self, left: Array, right: Array, center: bool, vector: Array) -> Array:
        columns, spread = self.sample.layout.cells()[0], np.eye(len(self.counts))[self._rows]
        by_equation = self.cell_by_cell @ (vector[columns][:, None] * spread)
        return self._pooled((by_equation * (spread @ self._between_equations(left, right))).sum(1))

    def _level_products(self) -> Array:
        size = len(self.sample.layout.regressors) + 1
        return self.variable_by_variable.sum(0)[:size, :size]

    def runaway(self, theta: Array) -> Array:
        residual, products = jnp.append(1.0, -self.split(theta)[0]), self._level_products()
        return residual @ products @ residual > _RUNAWAY_VARIANCE * products[0, 0]

    def report(self, theta: Array) -> Array:
        beta, now, before = self.split(theta)
        return jnp.concatenate([beta, before / now])

    def starts(self) -> Array:
        """Rough values of β from regressions in levels and in differences, each with its best ψ."""
        products, invariant = self._level_products(), np.array(self.sample.layout.invariant)
        size, equations = len(products), len(self.counts)
        scale = jnp.sqrt(diagonal(products)[1:])

        def solve(system: Array) -> Array:
            return inverse(system[:, 1:] / jnp.outer(scale, scale)) @ (system[:, 0] / scale) / scale

        levels = solve(products[1:])
        spread = np.eye(equations)[self._rows]
        blocks = self.cell_by_cell * (spread @ spread.T)
        fitted = Weight.inverting(blocks, independent(blocks)).whiten(self.cell_by_variable)
        projected = jnp.einsum("cr,cv,cw->rvw", spread, fitted, fitted).reshape(equations, 2, size, 2, size)
        differenced = jnp.einsum("a,ravbw,b->vw", np.array([1.0, -1.0]), projected, np.array([1.0, -1.0]))
        # One system: differences fix the time-varying coefficients, and levels the time-invariant ones.
        mixed = jnp.where(invariant[:, None], products[1:], differenced[1:] + 1e-9 * products[1:])
        differences = solve(mixed)
        middle = (levels + differences) / 2
        candidates = jnp.stack(
            [levels, differences, middle * ~invariant, middle * (1 - 2 * invariant), levels / 2]
        )

        return jax.vmap(lambda beta: jnp.concatenate([beta, self._best_path(beta, projected)]))(candidates)

    def _best_path(self, beta: Array, projected: Array) -> Array:
        """Coordinates near the ψ whose quasi-differences the instruments predict least."""
        residual, coordinates = jnp.append(1.0, -beta), []
        pairs = jnp.einsum("v,ravbw,w->rab", residual, projected, residual)
        for stretch in self.sample.layout.stretches():
            periods = np.eye(len(stretch) + 1)
            loadings = np.stack([periods[:-1], -periods[1:]], axis=1)
            form = jnp.einsum("rat,rab,rbs->ts", loadings, pairs[stretch], loadings)
            # One inverse iteration from a constant path: the eigenvector itself often sits on one period.
            step = inverse(form / jnp.trace(form) + 1e-9 * periods)
            path = step.sum(1)
            coordinates.append(path[1:] / path[:-1] if self.ratios else _coordinates(path))
        return jnp.concatenate(coordinates)
