"""One equation's data, and what an additive or a multiplicative error makes of them."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ...extend import PyTreeNode, Sample, WeightMatrix, independent, mask_key
from .coefficients import Coefficients


def change(values: Array, lag: int) -> Array:
    """Δᵖv = v_t − v_t−p, along the last axis but one."""
    return values[..., lag:, :] - values[..., :-lag, :]


def _index(levels: Array, x: Array) -> Array:
    return sum(levels[:, j, None, None] * x[:, j] for j in range(levels.shape[1]))  # type: ignore[return-value]


def firm_mean(values: Array, present: Array) -> Array:
    """Over the periods, which are the last axis but one."""
    present = jnp.broadcast_to(present, values.shape)
    return jnp.where(present, values, 0.0).sum(-2, keepdims=True) / jnp.maximum(present.sum(-2, keepdims=True), 1)


class AdditiveOutcome(PyTreeNode):
    """y = a μ + λ(ε) + noise. Arrays are (season, period, entity), with terms on a further axis after the season.

    `levels` is always the (season, term) coefficients.
    """

    y: Array
    x: Array
    present: Array
    # What was taken off each term, and so moved into the constant.
    centre: Array
    # The user's own instruments, if any.
    outside: Array | None

    @classmethod
    def of(cls, sample: Sample, number: int, coefficients: Coefficients) -> Self:
        equation, key = coefficients.equations[number], f"outcome {number}"
        present = jnp.moveaxis(sample[mask_key(key)], 1, 0)
        mask = present[:, None]

        def centred(name: str, centrable: Array) -> tuple[Array, Array]:
            values = jnp.moveaxis(sample[f"{name} {number}"], 2, 0)
            values = jnp.concatenate([1.0 * mask, values], axis=1) if equation.intercept else values
            centre = jax.lax.stop_gradient(jnp.where(mask, values, 0.0).sum((0, 2, 3)) / present.sum()) * centrable
            return jax.lax.optimization_barrier(jnp.where(mask, values - centre[None, :, None, None], 0.0)), centre

        x, centre = centred("regressors", jnp.asarray(coefficients.centrable(equation) * sample.centred))
        outside = centred("instruments", jnp.zeros(()))[0] if equation.outside else None
        return cls(jnp.where(present, jnp.moveaxis(sample[key], 1, 0), 0.0), x, present, centre, outside)

    def mean(self, levels: Array) -> Array:
        """μ = exp(x'β), the paper's eq. 1."""
        return jnp.exp(_index(levels, self.x))

    def errors(self, levels: Array) -> Array:
        """y − μ, whose differences have mean zero between years with the same annual error (the paper's eq. 5)."""
        return self.y - self.mean(levels)

    def exogenous(self) -> Array:
        """The terms, or what the user's instruments predict of them."""
        if self.outside is None:
            return self.x
        gram = jnp.einsum("qjtn,qktn->jk", self.outside, self.outside)
        slopes = WeightMatrix.inverting(gram, independent(gram)).times(
            jnp.einsum("qjtn,qktn->jk", self.outside, self.x)
        )
        return jnp.einsum("qjtn,jk->qktn", self.outside, slopes)

    def _exogenous_mean(self, levels: Array) -> Array:
        return jnp.exp(_index(levels, self.exogenous()))

    def instruments(self, levels: Array, variance: Array, lags: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
        """For each lag, the instruments z = Δᵖ(μx) / Var(Δᵖe) of the paper's eq. 10, and that variance.

        `variance` has φ and η² in Var(Δᵖe) = φ(μ_t + μ_t−p) + η²(Δᵖμ)².
        """
        mean, (phi, eta) = self._exogenous_mean(levels), variance
        variances = [phi * (mean[:, lag:] + mean[:, :-lag]) + eta * change(mean, lag) ** 2 for lag in lags]
        slopes = mean[:, None] * (self.x if self.outside is None else self.outside)
        instruments = [change(slopes, lag) / each[:, None] for lag, each in zip(lags, variances, strict=True)]
        # Stored, or XLA would divide again in each of their many readers.
        return jax.lax.optimization_barrier((instruments, variances))

    def response(self, levels: Array, lag: int) -> Array:
        """How much the exogenous terms change the outcome."""
        return change(self._exogenous_mean(levels), lag)

    def variance_terms(self, levels: Array, weights: list[Array], lags: tuple[int, ...]) -> Array:
        """φ and η² in Var = φ(μ_t + μ_t−p) + η²(μ_t − μ_t−p)², by least squares relative to (μ_t + μ_t−p)².

        The paper has φ = 1, which would make the estimates depend on the outcome's units.
        """
        mean, errors = self._exogenous_mean(levels), self.errors(levels)
        unit = jnp.where(self.present, mean, 0.0).sum() / self.present.sum()
        products = jnp.zeros((2, 3))
        for lag, weight in zip(lags, weights, strict=True):
            size = mean[:, lag:] + mean[:, :-lag]
            columns = jnp.stack([unit / size, (change(mean, lag) / size) ** 2, (change(errors, lag) / size) ** 2])
            products += jnp.inner((columns[:2] * jnp.abs(weight)[None]).reshape(2, -1), columns.reshape(3, -1))
        (a, b, p), (_, c, q) = products
        # Keep the variance positive: η² may explain none of it, but not all of it.
        eta = jnp.clip((a * q - b * p) / (a * c - b * b), 0.0, 0.99 * p / b)
        return jnp.stack([unit * (p - b * eta) / a, eta])


class MultiplicativeOutcome(AdditiveOutcome):
    """y = a μ λ(ε) × noise, for any firm effect a. y and μ are each known only up to a factor of the firm's own."""

    def with_control(self, control: Array, known: Array) -> Self:
        """With one more term, (period, entity)."""
        present = self.present & known[None]
        term = jnp.broadcast_to(control, present.shape)[:, None]
        outside = None if self.outside is None else jnp.concatenate([self.outside, term], 1) * present[:, None]
        x = jnp.concatenate([self.x, term], 1) * present[:, None]
        return self.updated(
            y=self.y * present, x=x, present=present, centre=jnp.append(self.centre, 0.0), outside=outside
        )

    def rescaled(self, size: Array) -> Self:
        """Without each firm's level of x, and of y as far as its annual `size` predicts that, so all firms count alike.

        A firm's level of an endogenous x is endogenous, and its size may be too. Then only overall means are used.
        """
        mask, level = self.present[:, None], firm_mean(self.y, self.present)
        if self.outside is not None:
            centre = (self.x * mask).sum((0, 2, 3), keepdims=True) / mask.sum()
            return self.updated(y=self.y * self.present.sum() / jnp.abs(self.y).sum(), x=(self.x - centre) * mask)
        used = (level > 0) & (size > 0)[None, None]
        logs = jnp.log(jnp.where(used[None], jnp.stack([level, jnp.broadcast_to(size, level.shape)]), 1.0))
        means = logs.sum((1, 2, 3), keepdims=True) / used.sum()
        own, annual = (logs - means) * used[None]
        slope = (own * annual).sum() / jnp.maximum((annual**2).sum(), 1e-12)
        sizes = jnp.where(size > 0, jnp.log(jnp.where(size > 0, size, 1.0)) - means[1].sum(), 0.0)
        scale = jnp.exp(means[0].sum() + slope * sizes)[None, None]
        return self.updated(y=self.y / scale, x=(self.x - firm_mean(self.x, mask)) * mask)

    def errors(self, levels: Array) -> Array:
        """y / μ."""
        return self.y * jnp.exp(-_index(levels, self.x))

    def instruments(self, levels: Array, variance: Array, lags: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
        changes = [change(self.x if self.outside is None else self.outside, lag) for lag in lags]
        return changes, [jnp.ones_like(each[:, 0]) for each in changes]

    def response(self, levels: Array, lag: int) -> Array:
        return change(_index(levels, self.exogenous()), lag)
