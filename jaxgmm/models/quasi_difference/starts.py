"""Where the searches set out from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import diagonal, inverse, orthonormalise
from .layout import QuasiDifferenceLayout

# The ratios of ψ that a mirror may exchange with a root of the outcome's lags.
_RATIOS = np.linspace(-1, 1.5, 101)


def coefficients(layout: QuasiDifferenceLayout, products: Array, projected: Array) -> Array:
    """From a regression in levels, whose cross-products are `products`, and from 2SLS in differences."""
    invariant, change = np.array(layout.invariant), np.array([1.0, -1.0])
    differenced = jnp.einsum("a,ravbw,b->vw", change, projected[:, :2, :, :2], change)
    scale = jnp.sqrt(diagonal(products)[1:])

    def solve(system: Array) -> Array:
        return inverse(system[:, 1:] / jnp.outer(scale, scale)) @ (system[:, 0] / scale) / scale

    # In the second system, differences fix the time-varying coefficients and levels the others.
    mixed = jnp.where(invariant[:, None], products[1:], differenced[1:] + 1e-9 * products[1:])
    return jax.vmap(solve)(jnp.stack([products[1:], mixed]))


def smooth_paths(periods: int, factors: int) -> Array:
    """(start, period, factor): one that rises and one that falls, beside polynomials for any other factors."""
    times = np.linspace(-1, 1, periods)[:, None]
    return jnp.array([np.hstack([times ** np.arange(factors - 1), np.exp(rate * times)]) for rate in (1.5, -1.5)])


def combinations(kinds: int, stretches: int) -> np.ndarray:
    """(stretch, start): which kind of path each start has in each stretch of ψ.

    Each stretch has its own local minima. So after the starts that are alike in all come those that differ in one.
    """
    alike = [(kind,) * stretches for kind in range(kinds)]
    mixed = [
        (*each[:at], other, *each[at + 1 :]) for each in alike for at in range(stretches) for other in range(kinds)
    ]
    return np.array(list(dict.fromkeys(alike + mixed))).T


def mirrored(layout: QuasiDifferenceLayout, beta: Array, psi: list[Array], number: Array) -> tuple[Array, list[Array]]:
    """(1 − αL)(1 − rL)y is symmetric in the largest root α of the outcome's lags and a ratio r of ψ. Swap them.

    ψ has a ratio for each factor, and `number` picks one.
    """
    # (lag, regressor)
    lags = 1.0 * (np.arange(1, max(layout.own_lags) + 1)[:, None] == np.array(layout.own_lags))
    polynomial = jnp.append(1.0, -lags @ beta)

    def newton(_: int, root: Array) -> Array:
        return root - jnp.polyval(polynomial, root) / jnp.polyval(jnp.polyder(polynomial), root)

    root = -polynomial[1] if len(lags) == 1 else jax.lax.fori_loop(0, 30, newton, jnp.asarray(1.5))
    root = jnp.clip(root, _RATIOS[0], _RATIOS[-1])
    fits = (jnp.hstack([_geometric(len(path)) @ orthonormalise(path)[0] for path in psi]) ** 2).sum(1)
    peaks = fits * (fits >= jnp.append(fits[1:], 0.0)) * (fits >= jnp.append(0.0, fits[:-1]))
    ratio = jnp.asarray(_RATIOS)[jax.lax.top_k(peaks, layout.factors)[1][number]]

    def swapped(series: Array) -> Array:
        """Times (1 − ratio L) / (1 − root L)."""
        ago = np.subtract.outer(*[np.arange(len(series))] * 2)
        powers = jnp.cumprod(jnp.append(root - ratio, jnp.full(len(series), root)))
        return series + ((ago > 0) * powers[np.maximum(ago - 1, 0)]) @ series

    scale = jnp.where(np.array(layout.invariant), jnp.clip((1 - ratio) / (1 - root), -10, 10), 1.0)
    return jnp.where(lags.any(0), -swapped(polynomial)[1:] @ lags, beta * scale), list(map(swapped, psi))


def _geometric(periods: int) -> np.ndarray:
    powers = _RATIOS[:, None] ** np.arange(periods)
    return powers / np.linalg.norm(powers, axis=1, keepdims=True)
