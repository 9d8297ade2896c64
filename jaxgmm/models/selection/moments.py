"""The second stage: moments (7) on Δᵖy − Δᵖexp(x'β), with the instruments (10)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ...core import engine
from ...core.centring import centring_map
from ...core.problem import Problem
from ...core.sample import Sample, Values
from ...data.grid import seen
from ...runtime.fusion import diagonal, inner
from ...runtime.lapack import inverse
from ...runtime.node import Node, static
from .coefficients import Coefficients


class Outcome(Node):
    """One equation's data, (season, period, entity), with centred terms on a further axis after the season."""

    y: Array
    x: Array
    present: Array
    centre: Array

    @classmethod
    def of(cls, sample: Sample, number: int, coefficients: Coefficients) -> "Outcome":
        equation, key = coefficients.equations[number], f"outcome {number}"
        present = jnp.moveaxis(sample[seen(key)], 1, 0)
        x = jnp.moveaxis(sample[f"regressors {number}"], 2, 0)
        if equation.intercept:
            x = jnp.concatenate([1.0 * present[:, None], x], axis=1)
        mask = present[:, None]
        mean = jax.lax.stop_gradient(jnp.where(mask, x, 0.0).sum((0, 2, 3)) / present.sum())
        centre = mean * coefficients.centrable(equation) * sample.centred
        y = jnp.where(present, jnp.moveaxis(sample[key], 1, 0), 0.0)
        return cls(y, jnp.where(mask, x - centre[None, :, None, None], 0.0), present, centre)

    def mean(self, levels: Array) -> Array:
        return jnp.exp(sum(levels[:, j, None, None] * self.x[:, j] for j in range(levels.shape[1])))


def change(values: Array, lag: int) -> Array:
    return values[..., lag:, :] - values[..., :-lag, :]


def rough_start(outcomes: list[Outcome], coefficients: Coefficients) -> Array:
    """One step of Poisson regression in levels, from means halfway between y and its average."""
    count = len(coefficients.names)
    normal, right = jnp.zeros((count, count)), jnp.zeros(count)
    for outcome, levels in zip(outcomes, coefficients.to_levels(), strict=True):
        y = jnp.maximum(outcome.y, 0.0)
        average = y.sum() / outcome.present.sum()
        mean = 0.9 * y + 0.1 * average
        weighted = outcome.x * (mean / average)[:, None]
        normal += jnp.einsum("qjk,qja,qkb->ab", jnp.einsum("qjtn,qktn->qjk", weighted, outcome.x), levels, levels)
        right += jnp.einsum("qj,qja->a", (weighted * (jnp.log(mean) + y / mean - 1)[:, None]).sum((2, 3)), levels)
    scale = jnp.sqrt(jnp.where(diagonal(normal) > 0, diagonal(normal), 1.0))
    return inverse(normal / jnp.outer(scale, scale) + 1e-10 * jnp.eye(len(scale))) @ (right / scale) / scale


def variance_terms(outcome: Outcome, mean: Array, weights: list[Array], lags: tuple[int, ...]) -> Array:
    """φ and η² in Var = φ(μ_t + μ_t−p) + η²(μ_t − μ_t−p)², by least squares relative to (μ_t + μ_t−p)².

    The paper has φ = 1, which would make the estimates depend on the outcome's units.
    """
    unit = jnp.where(outcome.present, mean, 0.0).sum() / outcome.present.sum()
    products = jnp.zeros((2, 3))
    for lag, weight in zip(lags, weights, strict=True):
        size = mean[:, lag:] + mean[:, :-lag]
        columns = jnp.stack([unit / size, (change(mean, lag) / size) ** 2, (change(outcome.y - mean, lag) / size) ** 2])
        products += inner((columns[:2] * jnp.abs(weight)[None]).reshape(2, -1), columns.reshape(3, -1))
    (a, b, p), (_, c, q) = products
    # Keep the variance positive: η² may explain none of it, but not all of it.
    eta = jnp.clip((a * q - b * p) / (a * c - b * b), 0.0, 0.99 * p / b)
    return jnp.stack([unit * (p - b * eta) / a, eta])


class Weighting(NamedTuple):
    """The annual fit, and for each lag what the kernel made of it."""

    annual: engine.Fit
    tau: list[Values]
    used: list[Array]
    bandwidths: Array
    effective: Array
    # The least effective pairs of any lag and season.
    fewest: Array


class Findings(NamedTuple):
    # φ and η² of each outcome.
    variance: Array | None
    weighting: Weighting | None


class Differences(Problem):
    """Each entity's moments, ordered by outcome, lag, season, [period,] and term.

    The selected entities come first in the sample. The rest take part only through the first stage,
    whose sampling error is added to each entity's contribution, so the weight and J allow for it.
    """

    outcomes: list[Outcome]
    # For each outcome and lag: (season, term, period, entity), and the residual's variance.
    instruments: list[list[Array]]
    variances: list[list[Array]]
    weights: list[list[Array]]
    start: Array
    status: Array
    # The moments' slope in the first stage's parameters, and each entity's influence on those.
    first_stage: tuple[Array, Array] | None
    # What the results show of the earlier stages.
    findings: Findings
    coefficients: Coefficients = static()
    lags: tuple[int, ...] = static()
    pooled: bool = static()
    # For pooled moments, each outcome's (season, lag and term, cell) multipliers of the residual in levels.
    on_levels: list[Array] | None = None

    def means(self, theta: Array) -> list[Array]:
        maps = self.coefficients.to_levels()
        return [outcome.mean(levels @ theta) for outcome, levels in zip(self.outcomes, maps, strict=True)]

    def at(self, theta: Array, terms: list[Array]) -> "Differences":
        """With the instruments (10) evaluated at `theta`, where they then stay."""
        instruments, variances = [], []
        for outcome, mean, (phi, eta) in zip(self.outcomes, self.means(theta), terms, strict=True):
            variances.append(
                [phi * (mean[:, lag:] + mean[:, :-lag]) + eta * change(mean, lag) ** 2 for lag in self.lags]
            )
            slopes = mean[:, None] * outcome.x
            instruments.append(
                [
                    change(slopes, lag) / variance[:, None]
                    for lag, variance in zip(self.lags, variances[-1], strict=True)
                ]
            )
        on_levels = list(map(self._on_levels, instruments, self.weights)) if self.pooled else None
        return self.updated(instruments=instruments, variances=variances, start=theta, on_levels=on_levels)

    def _on_levels(self, instruments: list[Array], weights: list[Array]) -> Array:
        """Summation by parts moves the differencing out of the solver's loop."""
        parts = []
        for lag, z, weight in zip(self.lags, instruments, weights, strict=True):
            z = z * (weight * self.sample.mass[None, None, : z.shape[-1]])[:, None]
            padded = jnp.pad(z, ((0, 0), (0, 0), (lag, lag), (0, 0)))
            parts.append(-change(padded, lag).reshape(*z.shape[:2], -1))
        return jnp.concatenate(parts, axis=1)

    def _blocks(self, theta: Array) -> list[tuple[Array, Array]]:
        """The instruments, and the weighted residuals that they multiply."""
        return [
            (z, weight * change(outcome.y - mean, lag))
            for outcome, mean, instruments, weights in zip(
                self.outcomes, self.means(theta), self.instruments, self.weights, strict=True
            )
            for lag, z, weight in zip(self.lags, instruments, weights, strict=True)
        ]

    def _grouped(self, values: Array) -> Array:
        """(season, term, period, entity) to (block of moments, term, what a moment sums over)."""
        seasons, terms, _, entities = values.shape
        return (
            values.reshape(seasons, terms, -1)
            if self.pooled
            else jnp.swapaxes(values, 1, 2).reshape(-1, terms, entities)
        )

    def own_sum(self, theta: Array, weights: Array) -> Array:
        sums = []
        for z, residuals in self._blocks(theta):
            residuals = residuals[:, None] * weights[None, None, None, : z.shape[-1]]
            sums.append(jax.vmap(inner)(self._grouped(z), self._grouped(residuals)).ravel())
        return jnp.concatenate(sums)

    def starts(self) -> Array:
        return self.start[None]

    def total(self, theta: Array) -> Array:
        # The first stage's errors sum to zero.
        if self.on_levels is None:
            return self.own_sum(theta, self.sample.mass)
        sums = []
        for outcome, mean, multipliers in zip(self.outcomes, self.means(theta), self.on_levels, strict=True):
            by_season = jax.vmap(inner)(multipliers, (outcome.y - mean).reshape(len(mean), -1))
            sums.append(jnp.swapaxes(by_season.reshape(len(mean), len(self.lags), -1), 0, 1).ravel())
        return jnp.concatenate(sums)

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        own = self.own_sum(theta, weights)
        return own if self.first_stage is None else own + self.first_stage[0] @ (self.first_stage[1] @ weights)

    def contributions(self, theta: Array, part: Sample) -> Array:
        products = [z * residuals[:, None] for z, residuals in self._blocks(theta)]
        own = jnp.concatenate(
            [(p.sum(2) if self.pooled else jnp.swapaxes(p, 1, 2)).reshape(-1, p.shape[-1]) for p in products]
        )
        own = jnp.pad(own, ((0, 0), (0, len(part.present) - own.shape[1])))
        return own if self.first_stage is None else own + self.first_stage[0] @ self.first_stage[1]

    def gram(self) -> Array:
        blocks = []
        for z, variance, weight in zip(
            *map(jax.tree.leaves, (self.instruments, self.variances, self.weights)), strict=True
        ):
            scale = (variance * weight**2 * self.sample.mass[None, None, : z.shape[-1]])[:, None]
            products = jax.vmap(inner)(self._grouped(z * scale), self._grouped(z))
            size = len(products) * z.shape[1]
            blocks.append((products[:, :, None, :] * np.eye(len(products))[:, None, :, None]).reshape(size, size))
        return block_diag(*blocks)

    def report(self, theta: Array) -> Array:
        values, position = theta, 0
        for equation, outcome, levels in zip(
            self.coefficients.equations, self.outcomes, self.coefficients.to_levels(), strict=True
        ):
            own, absorbed = self.coefficients.own(equation), (levels @ theta) @ outcome.centre
            constants = [(position + place, season) for place, (season, j) in enumerate(own) if j == 0]
            places, seasons = np.array(constants).T
            reference = self.coefficients.reference
            values = values.at[places].add((seasons != reference) * absorbed[reference] - absorbed[seasons])
            position += len(own)
        return values

    def moment_map(self) -> Array:
        maps = []
        for outcome, instruments in zip(self.outcomes, self.instruments, strict=True):
            blocks = sum(len(self._grouped(z)) for z in instruments)
            # With no constant, nothing is centred and the map is the identity.
            maps.append(jnp.kron(jnp.eye(blocks), centring_map(outcome.centre[1:], len(outcome.centre) - 1)))
        return block_diag(*maps)

    def earlier_status(self) -> Array:
        return self.status
