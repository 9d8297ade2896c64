"""The moments of the quasi-differenced equations, reduced to cross-products so that an iteration costs
nothing in the number of entities.

With v = y − x'β, the equation of period t is the combination e_t of v_t and the periods before it that is free of
the entity's effects. Its instruments are past data, and the residuals v of later periods (Ahn and Schmidt 1995).
The search is over ψ itself, in which the objective stays smooth where some ψ_t is zero.
Instruments have their period means taken off, which absorbs the time effects.
"""

import itertools
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import (
    MultimodalProblem,
    Sample,
    Traits,
    WeightMatrix,
    eigenvectors,
    independent,
    mask_key,
    traced_once,
    without_rounding,
)
from . import paths, starts
from .layout import QuasiDifferenceLayout

# The residual's variance, over the outcome's, past which an estimate is taken to be running away: in levels, and
# quasi-differenced.
_RUNAWAY_VARIANCE, _RUNAWAY_DIFFERENCED = 100.0, 10.0


def weighted_mean(values: Array, present: Array, row_weights: Array) -> Array:
    weights = present * row_weights[None, :]
    totals = weights.sum(-1)
    return jnp.einsum("...tn,tn->...t", values, weights / jnp.where(totals > 0, totals, 1.0)[:, None])


def _demeaned(values: Array, present: Array, row_weights: Array) -> Array:
    deviations = without_rounding(values - weighted_mean(values, present, row_weights)[..., None], values)
    return jnp.where(jnp.broadcast_to(present, values.shape), deviations, 0.0)


def _in_periods(values: Array, periods: np.ndarray) -> Array:
    """`values[:, periods]`, as slices. For an index, a GPU would first copy the array with its periods in front."""
    runs = np.split(periods, np.flatnonzero(np.diff(periods) != 1) + 1)
    return jnp.concatenate([values[:, run[0] : run[-1] + 1] for run in runs], 1) if len(periods) else values[:, :0]


class QuasiDifferenced(MultimodalProblem):
    """`theta` is β, and then `factors` coordinates of ψ for each equation.

    A "variable" is y or a regressor in one period of an equation's window. A "cell" is an instrument's value in one
    equation; after those come y and the regressors in each later period, from which later residuals are made.
    """

    source: Sample
    # (cell, variable, equation), (cell, cell) and (variable, equation, variable, equation).
    cell_by_variable: Array
    cell_by_cell: Array
    variable_by_variable: Array
    # Each equation's sum of weights, and of their squares.
    counts: Array
    squares: Array
    start_values: Array | None = None

    @classmethod
    def of(cls, sample: Sample) -> Self:
        layout, row_weights = sample.layout, sample.row_weights
        (_, rows, series, periods), (later_rows, later_periods) = layout.cells(), layout.later_cells()
        present, levels = jnp.asarray(sample[mask_key("y")]), jnp.concatenate([sample["y"], sample["x"]])
        equations = present[layout.windows()].all(1)
        variables = _demeaned(
            jnp.concatenate([_in_periods(levels, dates) for dates in layout.windows().T]), equations, row_weights
        )
        sources = jnp.concatenate([sample[key] for key in layout.sources])
        known = jnp.concatenate([jnp.broadcast_to(sample[mask_key(key)], sample[key].shape) for key in layout.sources])
        past = _demeaned(sources[series, periods], known[series, periods] & equations[rows], row_weights)
        later = _demeaned(
            _in_periods(levels, later_periods), present[later_periods] & equations[later_rows], row_weights
        )
        cells = jnp.concatenate([past, jnp.swapaxes(later, 0, 1).reshape(-1, len(row_weights))])
        problem = cls.multiplied(sample, cells, variables, equations)
        return problem.updated(start_values=jax.lax.stop_gradient(problem).rough_starts())

    @classmethod
    def multiplied(cls, sample: Sample, cells: Array, variables: Array, equations: Array) -> Self:
        row_weights, flat = sample.row_weights, variables.reshape(-1, variables.shape[-1])
        return cls(
            sample.updated(values={"cells": cells, "variables": variables}),
            sample,
            cross_products(cells * row_weights[None, :], variables),
            (cells * cls._gram_weights(sample)[None, :]) @ cells.T,
            ((flat * row_weights[None, :]) @ flat.T).reshape(variables.shape[:2] * 2),
            equations @ row_weights,
            equations @ sample.score_weights**2,
        )

    @staticmethod
    def _gram_weights(sample: Sample) -> Array:
        return sample.row_weights

    @property
    def layout(self) -> QuasiDifferenceLayout:
        return self.sample.layout

    def linear_part(self) -> "QuasiDifferenced":
        """Only the moments whose instruments are past data."""
        cells, equations = slice(self.layout.cells().shape[1]), slice(len(self.layout.dates))
        values = {"cells": self.sample["cells"][cells], "variables": self.sample["variables"][:, equations]}
        return QuasiDifferenced(
            self.sample.updated(values=values, layout=replace(self.layout, later=())),
            self.source,
            self.cell_by_variable[cells, :, equations],
            self.cell_by_cell[cells, cells],
            self.variable_by_variable[:, equations, :, equations],
            self.counts[equations],
            self.squares[equations],
        )

    @property
    def _rows(self) -> np.ndarray:
        """The equation of each instrument's cell and each later residual."""
        return np.append(self.layout.cells()[1], self.layout.later_cells()[0])

    @property
    def _columns(self) -> np.ndarray:
        """And its moment."""
        return np.append(self.layout.cells()[0], len(self.layout.columns) + np.arange(len(self.layout.later)))

    @property
    def _in_equation(self) -> np.ndarray:
        return np.eye(len(self.counts))[self._rows]

    def _pooled(self, values: Array) -> Array:
        """To moments, along the first axis. Few moments have several cells."""
        columns, parts = self._columns, []
        ends = np.append(np.flatnonzero(np.diff(columns)) + 1, len(columns))
        for several, group in itertools.groupby(
            zip([0, *ends], ends, strict=False), lambda each: each[1] - each[0] > 1
        ):
            spans = list(group)
            own = slice(spans[0][0], spans[-1][1])
            parts.append(np.eye(len(spans))[columns[own] - columns[own][0]].T @ values[own] if several else values[own])
        return jnp.concatenate(parts)

    def _pooled_twice(self, matrix: Array) -> Array:
        return self._pooled(self._pooled(matrix).T).T

    def _instruments(self, theta: Array, by_cell: Array) -> Array:
        """Along the first axis, with the later variables combined into residuals."""
        count, residual = self.layout.cells().shape[1], self.residual_coefficients(theta)
        if len(by_cell) == count:
            return by_cell
        later = by_cell[count:].reshape(-1, len(residual), *by_cell.shape[1:])
        return jnp.concatenate([by_cell[:count], sum(each * later[:, j] for j, each in enumerate(residual))])

    def residual_coefficients(self, theta: Array) -> Array:
        """(1, −β)."""
        return jnp.append(1.0, -theta[: len(self.layout.regressors)])

    def _by_stretch(self, theta: Array) -> list[Array]:
        count, factors = len(self.layout.dates), self.layout.factors
        coordinates = theta[len(self.layout.regressors) :][: count * factors].reshape(count, factors)
        return [coordinates[run[0] : run[-1] + 1] for run in self.layout.stretches()]

    def psi(self, theta: Array) -> list[Array]:
        """Each stretch's path, in no particular scale."""
        return list(map(paths.path_at, self._by_stretch(theta)))

    def theta_of(self, beta: Array, psi: list[Array]) -> Array:
        return jnp.concatenate([beta, *(paths.coordinates_of(path).ravel() for path in psi)])

    @traced_once
    def combinations(self, theta: Array) -> Array:
        """The coefficients a in e_t = Σ_j a_tj v_t−j, as (equation, lag). They have Σ_j a_tj ψ_t−j = 0 and length one.

        With one factor a_t is proportional to (1, −r_t), the quasi-difference of Min's eq. 4.
        """
        return jnp.concatenate(list(map(paths.unit_differences, self.psi(theta))))

    def differencing(self, theta: Array) -> Array:
        """The (equation, period) matrix that takes v to the equations' residuals."""
        periods = np.eye(len(self.source[mask_key("y")]))[self.layout.windows()]
        return (self.combinations(theta)[:, :, None] * periods).sum(1)

    @traced_once
    def _loadings(self, theta: Array) -> Array:
        """(variable, equation): each equation's coefficients on the variables."""
        products = self.combinations(theta).T[:, None, :] * self.residual_coefficients(theta)[None, :, None]
        return products.reshape(-1, len(self.layout.dates))

    def residuals(self, theta: Array, part: Sample) -> Array:
        """e_t = Σ_j a_tj (y_t−j − x_t−j'β), as (equation, entity)."""
        return (self._loadings(theta)[:, :, None] * part["variables"]).sum(0)

    def contributions(self, theta: Array, part: Sample) -> Array:
        """Each instrument times the e_t of its equation, as (M, entity). These are the terms of Min's eq. 5."""
        return self._pooled(self._instruments(theta, part["cells"]) * self.residuals(theta, part)[self._rows])

    @property
    def _cell_rows(self) -> np.ndarray:
        """The equation of each cell."""
        count = self.layout.cells().shape[1]
        return np.append(self._rows[:count], self._rows[count:].repeat(len(self.layout.regressors) + 1))

    def _own(self, cell_by_variable: Array) -> Array:
        """(cell, variable), for the variables of the cell's own equation."""
        return cell_by_variable[np.arange(len(cell_by_variable)), :, self._cell_rows]

    def _moments(self, theta: Array, own: Array) -> Array:
        return self._pooled(self._instruments(theta, (own * self._loadings(theta).T[self._cell_rows]).sum(1)))

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return self._moments(theta, self._own(cross_products(part["cells"] * weights[None, :], part["variables"])))

    @traced_once
    def total(self, theta: Array) -> Array:
        return self._moments(theta, self._own(self.cell_by_variable))

    def _instrument_by_instrument(self, left: Array, right: Array) -> Array:
        return self._instruments(left, self._instruments(right, self.cell_by_cell).T)

    def gram(self) -> Array:
        """At β = 0, where a later residual is the later outcome."""
        count, spread = self.layout.cells().shape[1], self._in_equation
        cells = np.r_[:count, count : len(self.cell_by_cell) : len(self.layout.regressors) + 1]
        return self._pooled_twice(self.cell_by_cell[np.ix_(cells, cells)] * (spread @ spread.T))

    def _between_equations(self, left: Array, right: Array) -> Array:
        """Products of the residuals that have these loadings."""
        return (left[:, :, None] * _by_residual(right, self.variable_by_variable)).sum(0)

    @property
    def _scales(self) -> Array:
        """About one over the root of each equation's count. Counting each pair's entities could lose definiteness."""
        return jnp.sqrt(self.squares) / jnp.where(self.counts > 0, self.counts, 1.0)

    def unadjusted(self, left: Array, right: Array, center: bool) -> Array:
        """What normal data would give (Isserlis 1918), with any variances and covariances across periods:

        Cov(z e, z* e*) = E[z z*] E[e e*] + E[z e*] E[z* e].
        """
        at_left, at_right = (self._loadings(each) * self._scales[None, :] for each in (left, right))
        first = self._instruments(left, _by_residual(at_right, self.cell_by_variable))
        second = self._instruments(right, _by_residual(at_left, self.cell_by_variable))
        between, rows = self._between_equations(at_left, at_right), self._rows
        straight = self._instrument_by_instrument(left, right) * between[rows][:, rows]
        return self._pooled_twice(straight + first[:, rows] * second.T[rows])

    def _summed_by_equation(self, weights: Array, values: Array) -> Array:
        """Σ_m w_m values_m over each equation's instruments m, along the first axis."""
        terms = jnp.expand_dims(weights, range(1, values.ndim)) * values
        return jax.ops.segment_sum(terms, self._rows, len(self.counts))

    def unadjusted_times(self, left: Array, right: Array, center: bool, vector: Array) -> Array:
        # It is the moments at `left` of other cross-products, so a derivative in `left` is cheap.
        weights, loadings = vector[self._columns], self._loadings(right) * self._scales[None, :]
        with_cells = self._summed_by_equation(weights, self._instruments(right, self.cell_by_cell))
        with_variables = self._summed_by_equation(weights, self._instruments(right, self.cell_by_variable))
        # Each cell meets only the variables of its own equation. Both are (cell, variable, equation summed over).
        rows = self._cell_rows
        straight = with_cells.T[:, None, :] * _by_residual(loadings, self.variable_by_variable).transpose(1, 0, 2)[rows]
        crossed = _by_residual(loadings, self.cell_by_variable)[:, None, :] * with_variables.transpose(2, 1, 0)[rows]
        return self._moments(left, (straight + crossed).sum(2) * self._scales[rows][:, None])

    @property
    def _within_equations(self) -> Array:
        """(equation, lag, variable, lag, variable)."""
        size = (self.layout.factors + 1, len(self.layout.regressors) + 1)
        return jnp.einsum("vrwr->rvw", self.variable_by_variable).reshape(-1, *size, *size)

    @property
    def _level_by_level(self) -> Array:
        return self._within_equations[: len(self.layout.dates), 0, :, 0].sum(0)

    def _dwarfs_outcome(self, theta: Array) -> Array:
        residual = self.residual_coefficients(theta)
        return residual @ self._level_by_level @ residual > _RUNAWAY_VARIANCE * self._level_by_level[0, 0]

    def runaway(self, theta: Array) -> Array:
        """The moments also hold at an infinite β, if quasi-differencing leaves that regressor unpredictable."""
        combinations, residual = self.combinations(theta), self.residual_coefficients(theta)
        pairs = combinations[:, :, None, None, None] * combinations[:, None, None, :, None]
        products = (pairs * self._within_equations[: len(pairs)]).sum((0, 1, 3))
        return self._dwarfs_outcome(theta) | (residual @ products @ residual > _RUNAWAY_DIFFERENCED * products[0, 0])

    def report(self, theta: Array) -> Array:
        """β, and then the ratios −a_tj / a_t0, which with one factor are r_t = ψ_t / ψ_t−1."""
        combinations = self.combinations(theta)
        return jnp.append(theta[: len(self.layout.regressors)], -combinations[:, 1:] / combinations[:, :1])

    def projected(self) -> Array:
        """As `_within_equations`, for what each equation's instruments predict of its variables."""
        if self.layout.later:
            return self.linear_part().projected()
        spread = self._in_equation
        blocks = self.cell_by_cell * (spread @ spread.T)
        fitted = WeightMatrix.inverting(blocks, independent(blocks)).whiten(self._own(self.cell_by_variable))
        return jnp.einsum("cr,cv,cw->rvw", spread, fitted, fitted).reshape(self._within_equations.shape)

    def starts(self) -> Array:
        assert self.start_values is not None
        return self.start_values

    def rough_starts(self) -> Array:
        """Rough values of β, with a ψ that rises, falls or is their residual's own. A constant one would lose γ."""
        levels, differences = starts.coefficients(self.layout, self._level_by_level, self.projected())
        guesses = jnp.stack([differences, levels / 2, levels / 2, differences][: 2 + self.layout.factors])
        psi = [
            jnp.concatenate([starts.smooth_paths(*own.shape[1:]), own])
            for own in jax.vmap(self._principal_paths)(guesses[2:])
        ]
        choices = starts.combinations(len(guesses), len(psi))
        return jax.vmap(self.theta_of)(guesses[choices[0]], [each[own] for each, own in zip(psi, choices, strict=True)])

    def _principal_paths(self, beta: Array) -> list[Array]:
        """In each stretch, the leading principal components of v."""
        factors, residual, found = self.layout.factors, self.residual_coefficients(beta), []
        products = self.variable_by_variable.reshape((factors + 1, len(residual), len(self.counts)) * 2)
        products = jnp.einsum("v,avrbws,w->arbs", residual, products, residual)
        for run in self.layout.stretches():
            lags, rows = np.append(np.arange(factors, 0, -1), 0 * run), np.append([run[0]] * factors, run)
            covariance = products[lags, rows][:, lags, rows] * jnp.outer(self._scales[rows], self._scales[rows])
            found.append(eigenvectors(covariance)[:, -factors:])
        return found

    def completed(self, start: Array) -> Array:
        beta = start[: len(self.layout.regressors)]
        return self.theta_of(beta, self._principal_paths(beta))

    @property
    def traits(self) -> Traits:
        return Traits(mirrors=self.layout.factors * any(self.layout.own_lags))

    def mirror(self, theta: Array, number: Array) -> Array:
        beta = theta[: len(self.layout.regressors)]
        return self.theta_of(*starts.mirrored(self.layout, beta, self.psi(theta), number))


def _by_residual(loadings: Array, by_variable: Array) -> Array:
    """From (..., variable, equation) to (..., equation)."""
    return (by_variable * jnp.expand_dims(loadings, range(by_variable.ndim - 2))).sum(-2)


def cross_products(cells: Array, variables: Array) -> Array:
    return (cells @ variables.reshape(-1, variables.shape[-1]).T).reshape(len(cells), *variables.shape[:2])
