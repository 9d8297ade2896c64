"""The second stage: moments (7) on differences of each outcome's errors."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ...extend import Problem, Sample, centring_map, diagonal, inverse, static, traced_once, value_and_jacobian
from .annual import AnnualFit
from .coefficients import CONTROL, Coefficients
from .outcomes import AdditiveOutcome, change


def rough_start(outcomes: list[AdditiveOutcome], coefficients: Coefficients) -> Array:
    """One step of Poisson regression in levels, from means halfway between y and its average."""
    count = len(coefficients.names)
    normal, right = jnp.zeros((count, count)), jnp.zeros(count)
    for outcome, levels in zip(outcomes, coefficients.to_levels(), strict=True):
        y, x = jnp.maximum(outcome.y, 0.0).reshape(len(levels), -1), outcome.x.reshape(*levels.shape[:2], -1)
        average = y.sum() / outcome.present.sum()
        mean = 0.9 * y + 0.1 * average
        weighted = x * (mean / average)[:, None]
        normal += jnp.einsum("qjk,qja,qkb->ab", jax.vmap(jnp.inner)(weighted, x), levels, levels)
        right += jnp.einsum("qj,qja->a", jax.vmap(jnp.inner)(weighted, jnp.log(mean) + y / mean - 1), levels)
    scale = jnp.sqrt(jnp.where(diagonal(normal) > 0, diagonal(normal), 1.0))
    return inverse(normal / jnp.outer(scale, scale) + 1e-10 * jnp.eye(len(scale))) @ (right / scale) / scale


class DifferenceMoments(Problem):
    """Each entity's moments, ordered by outcome, lag, season, [period,] and term.

    The selected entities come first in the sample. The rest take part only through the first stage, whose sampling
    error is added to each entity's contribution, so the weight and J allow for it.

    For lag p, with the kernel's weight ψ and the instruments z, they are the paper's eq. 7:

        g_i = Σ_t ψ_it z_it Δᵖ(y_it − μ_it) + (∂g/∂γ') × entity i's influence on the annual estimate γ̂.
    """

    outcomes: list[AdditiveOutcome]
    # For each outcome and lag: whether each (season, period, entity) pair exists, times its survey weight.
    sampled: list[list[Array]]
    # And those times any kernel.
    weights: list[list[Array]]
    start: Array
    coefficients: Coefficients = static()
    lags: tuple[int, ...] = static()
    pooled: bool = static(default=True)
    # With neither a kernel nor a control, there is no first stage.
    annual: AnnualFit | None = None
    kernel: str | None = static(default=None)
    bandwidths: Array | None = None
    # For each outcome and lag: (season, term, period, entity), and the residual's variance.
    instruments: list[list[Array]] = field(default_factory=list)
    variances: list[list[Array]] = field(default_factory=list)
    # φ and η² of each outcome.
    variance_terms: Array | None = None
    # The moments' slope in the first stage's parameters.
    annual_slope: Array | None = None
    # For pooled moments, each outcome's (season, lag and term, cell) multipliers of the residual in levels.
    on_levels: list[Array] | None = None

    def levels(self, theta: Array) -> list[tuple[AdditiveOutcome, Array]]:
        """Each outcome, with its (season, term) coefficients."""
        return [(each, to @ theta) for each, to in zip(self.outcomes, self.coefficients.to_levels(), strict=True)]

    def errors(self, theta: Array) -> list[Array]:
        return [outcome.errors(levels) for outcome, levels in self.levels(theta)]

    def at_annual(self, annual_theta: Array) -> "DifferenceMoments":
        """With any kernel's weights, and any control, from these parameters of the annual fit."""
        assert self.annual is not None
        problem = self.updated(on_levels=None)
        if self.coefficients.equations[0].terms[-1] == CONTROL:
            moved = self.annual.logs(annual_theta)[0] - self.annual.logs(self.annual.fit.theta)[0]
            problem = problem.updated(
                outcomes=[own.updated(x=own.x.at[:, -1].add(moved[None])) for own in self.outcomes]
            )
        return problem if self.kernel is None else problem.with_kernel(annual_theta)

    def with_kernel(self, annual_theta: Array) -> "DifferenceMoments":
        assert self.annual is not None and self.kernel is not None and self.bandwidths is not None
        kernels = self.annual.kernels(annual_theta, self.kernel, self.bandwidths)
        weights = [[pair * kernel[None] for pair, kernel in zip(own, kernels, strict=True)] for own in self.sampled]
        return self.updated(weights=weights, on_levels=None)

    def at(self, theta: Array, terms: Array) -> "DifferenceMoments":
        """With the instruments evaluated at `theta` and these variance terms, where they then stay."""
        each = zip(self.levels(theta), terms, strict=True)
        found = [outcome.instruments(levels, own, self.lags) for (outcome, levels), own in each]
        instruments, variances = map(list, zip(*found, strict=True))
        on_levels = list(map(self._on_levels, instruments, self.weights)) if self.pooled else None
        return self.updated(instruments=instruments, variances=variances, start=theta, on_levels=on_levels)

    def allowing_for_annual(self, theta: Array) -> "DifferenceMoments":
        """With ∂g/∂γ', as (M, annual parameters), for the variance of a two-stage estimate (Newey and McFadden 1994,
        Theorem 6.1).
        """
        if self.annual is None:
            return self
        _, slope = value_and_jacobian(
            lambda annual_theta: self.at_annual(annual_theta).own_sum(theta, self.sample.row_weights),
            self.annual.fit.theta,
        )
        return self.updated(annual_slope=slope)

    def _on_levels(self, instruments: list[Array], weights: list[Array]) -> Array:
        """Summation by parts moves the differencing out of the solver's loop."""
        parts = []
        for lag, z, weight in zip(self.lags, instruments, weights, strict=True):
            z = z * (weight * self.sample.row_weights[None, None, : z.shape[-1]])[:, None]
            padded = jnp.pad(z, ((0, 0), (0, 0), (lag, lag), (0, 0)))
            parts.append(-change(padded, lag).reshape(*z.shape[:2], -1))
        return jnp.concatenate(parts, axis=1)

    def _blocks(self, theta: Array) -> list[tuple[Array, Array]]:
        """The instruments, and the weighted residuals that they multiply."""
        return [
            (z, weight * change(errors, lag))
            for errors, instruments, weights in zip(self.errors(theta), self.instruments, self.weights, strict=True)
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
        """Σ_i a_i Σ_t ψ_it z_it Δᵖ(y_it − μ_it), as (M,): the moments without the first stage's error."""
        sums = []
        for z, residuals in self._blocks(theta):
            residuals = residuals[:, None] * weights[None, None, None, : z.shape[-1]]
            sums.append(jax.vmap(jnp.inner)(self._grouped(z), self._grouped(residuals)).ravel())
        return jnp.concatenate(sums)

    def starts(self) -> Array:
        return self.start[None]

    @traced_once
    def total(self, theta: Array) -> Array:
        # The first stage's errors sum to zero.
        if self.on_levels is None:
            return self.own_sum(theta, self.sample.row_weights)
        sums = []
        for errors, multipliers in zip(self.errors(theta), self.on_levels, strict=True):
            by_season = jax.vmap(jnp.inner)(multipliers, errors.reshape(len(errors), -1))
            sums.append(jnp.swapaxes(by_season.reshape(len(errors), len(self.lags), -1), 0, 1).ravel())
        return jnp.concatenate(sums)

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        own = self.own_sum(theta, weights)
        if self.annual is None or self.annual_slope is None:
            return own
        return own + self.annual_slope @ (self.annual.influence @ weights)

    def contributions(self, theta: Array, part: Sample) -> Array:
        products = [z * residuals[:, None] for z, residuals in self._blocks(theta)]
        own = jnp.concatenate(
            [(p.sum(2) if self.pooled else jnp.swapaxes(p, 1, 2)).reshape(-1, p.shape[-1]) for p in products]
        )
        own = jnp.pad(own, ((0, 0), (0, len(part.present) - own.shape[1])))
        if self.annual is None or self.annual_slope is None:
            return own
        return own + self.annual_slope @ self.annual.influence

    @traced_once
    def gram(self) -> Array:
        """Σ ψ² Var(Δᵖe) zz', with a block for each outcome, lag and season."""
        blocks = []
        for z, variance, weight in zip(
            *map(jax.tree.leaves, (self.instruments, self.variances, self.weights)), strict=True
        ):
            scale = (variance * weight**2 * self.sample.row_weights[None, None, : z.shape[-1]])[:, None]
            products = jax.vmap(jnp.inner)(self._grouped(z * scale), self._grouped(z))
            size = len(products) * z.shape[1]
            blocks.append((products[:, :, None, :] * np.eye(len(products))[:, None, :, None]).reshape(size, size))
        return block_diag(*blocks)

    def report(self, theta: Array) -> Array:
        values, reference, parameters = theta, self.coefficients.reference, self.coefficients.parameters()
        for number, (outcome, levels) in enumerate(self.levels(theta)):
            constants = [
                (place, season) for place, (own, season, j) in enumerate(parameters) if (own, j) == (number, 0)
            ]
            (places, seasons), absorbed = np.array(constants).T, levels @ outcome.centre
            values = values.at[places].add((seasons != reference) * absorbed[reference] - absorbed[seasons])
        return values

    def moment_map(self) -> Array:
        maps = []
        for outcome, instruments in zip(self.outcomes, self.instruments, strict=True):
            blocks = sum(len(self._grouped(z)) for z in instruments)
            # With no constant, nothing is centred and the map is the identity.
            centre = outcome.centre if outcome.outside is None else jnp.zeros(outcome.outside.shape[1])
            maps.append(jnp.kron(jnp.eye(blocks), centring_map(centre[1:], len(centre) - 1)))
        return block_diag(*maps)
