"""Taking fixed effects out of variables, with no dummy for any of them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .sample import Levels

_TOLERANCE = 1e-12
# A residual whose Rayleigh quotient is below this is rounding, in directions where the effects are redundant.
_REDUNDANT = 1e-13
_MOST_ITERATIONS = 20_000


def _conjugate_residuals(times: Callable[[Array], Array], target: Array) -> Array:
    """Solve Ax = b for each row b of `target`, by Stiefel's (1955) conjugate residuals. `times` multiplies by A.

    A is singular, where conjugate gradients can diverge and this cannot.
    """

    def dot(left: Array, right: Array) -> Array:
        return (left * right).sum(1, keepdims=True)

    def going(residual: Array, energy: Array) -> Array:
        size = dot(residual, residual)
        return (size > _TOLERANCE**2 * dot(target, target)) & (energy > _REDUNDANT * size)

    def step(state: Any) -> Any:
        solution, residual, direction, moved, last, live, count = state
        image = times(residual)
        energy = dot(residual, image)
        live &= going(residual, energy)
        memory = jnp.where(live, energy / last, 0.0)
        direction, moved = residual + memory * direction, image + memory * moved
        length = jnp.where(live, energy / dot(moved, moved), 0.0)
        return solution + length * direction, residual - length * moved, direction, moved, energy, live, count + 1

    zeros, ones = jnp.zeros_like(target), jnp.ones((len(target), 1))
    state = (zeros, target, zeros, zeros, ones, ones > 0, jnp.zeros((), int))
    solution, *_, live, _ = jax.lax.while_loop(
        lambda state: state[5].any() & (state[6] < _MOST_ITERATIONS), step, state
    )
    return jnp.where(live, jnp.nan, solution)


def swept(values: Array, effects: Sequence[Levels], weights: Array) -> Array:
    """The residuals v − D(D'wD)⁻D'wv of each row v of `values`, (variables, N), on the effects' dummies D.

    The effect with most levels is taken out exactly, by its within transformation M. The levels a of the others then
    solve D'wMDa = D'wMv (Frisch and Waugh 1933). NaN if that fails.
    """
    largest, *others = sorted(effects, key=lambda effect: -effect.size)
    weights, totals = weights[None, :], largest.sum(weights[None, :])

    def within(values: Array) -> Array:
        return values - largest.expand(largest.sum(values * weights) / jnp.where(totals > 0, totals, 1.0))

    values = within(values)
    if not others:
        return values
    sizes = stop_gradient(jnp.concatenate([effect.sum(weights) for effect in others], axis=1))
    scale, ends = jnp.where(sizes > 0, sizes, jnp.inf) ** -0.5, np.cumsum([effect.size for effect in others])[:-1]

    def fitted(levels: Array) -> Array:
        return within(jnp.asarray(sum(map(Levels.expand, others, jnp.split(levels * scale, ends, axis=1)))))

    def sums(values: Array) -> Array:
        return jnp.concatenate([effect.sum(values * weights) for effect in others], axis=1) * scale

    levels = jax.lax.custom_linear_solve(
        lambda each: sums(fitted(each)), sums(values), _conjugate_residuals, symmetric=True
    )
    return values - fitted(levels)
