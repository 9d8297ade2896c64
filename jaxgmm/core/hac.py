"""Kernels k(x) and lag selection for serially dependent moments. The kernels are Andrews's (1991), eq. 2.7."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..runtime import inverse
from .linalg import WeightMatrix, independent

_FEW_LAGS = 12


def _bartlett(x: Array) -> Array:
    """1 − x, up to x = 1."""
    return jnp.maximum(1 - x, 0.0)


def _parzen(x: Array) -> Array:
    """1 − 6x² + 6x³ up to x = 1/2, and then 2(1 − x)³ up to 1."""
    return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0.0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    """3 (sin a / a − cos a) / a², with a = 6πx / 5."""
    angle = 6 * jnp.pi / 5 * jnp.where(x == 0, 1.0, x)
    return jnp.where(x == 0, 1.0, 3 * (jnp.sin(angle) / angle - jnp.cos(angle)) / angle**2)


class HACKernel(NamedTuple):
    """A kernel and its constants from Newey and West (1994)."""

    weight: Callable[[Array], Array]
    order: int
    constant: float
    pilot_rate: float


KERNELS = {
    "bartlett": HACKernel(_bartlett, 1, 1.1447, 2 / 9),
    "parzen": HACKernel(_parzen, 2, 2.6614, 4 / 25),
    "quadratic-spectral": HACKernel(_quadratic_spectral, 2, 1.3221, 2 / 25),
}
ALIASES = dict.fromkeys(("qs", "quadratic spectral", "quadratic_spectral"), "quadratic-spectral")


def smooth(scores: Array, lags: Array, kernel: str, given: float | None) -> Array:
    """Σ_r k(|t − r| / (lags + 1)) s_r for each period t, from (variables, T) scores s.

    If the user has `given` a few lags, the terms are added up. Otherwise the FFT makes the convolution, for any `lags`.
    """
    periods = scores.shape[-1]
    if given is not None and given <= _FEW_LAGS and kernel != "quadratic-spectral":
        reach = math.ceil(given)
        padded = jnp.pad(scores, [(0, 0)] * (scores.ndim - 1) + [(reach, reach)])
        weights = KERNELS[kernel].weight(jnp.arange(1.0, reach + 1) / (lags + 1))
        for lag, weight in enumerate(weights, 1):
            before, after = (padded[..., first : first + periods] for first in (reach - lag, reach + lag))
            scores = scores + weight * (before + after)
        return scores
    position = jnp.arange(2.0 * periods)
    distance = jnp.minimum(position, 2 * periods - position)
    weights = KERNELS[kernel].weight(distance / (lags + 1))
    spectrum = jnp.fft.rfft(weights).real.reshape((1,) * (scores.ndim - 1) + (-1,))
    return jnp.fft.irfft(jnp.fft.rfft(scores, 2 * periods) * spectrum, 2 * periods)[..., :periods]


def prewhitened(scores: Array, present: Array) -> tuple[Array, Array]:
    """Andrews and Monahan's (1992) residuals e_t = s_t − A s_{t−1} of (M, T) scores, and the recoloured (I − A)⁻¹e_t.

    A is from least squares with no constant. An absent period inside the series has a score of zero, and a residual
    like any other. The residuals then add up to (I − A)Σs whatever the gaps, and A fades as pairs grow few.
    """
    begun, ended = jnp.cumsum(present) - present > 0, jnp.cumsum(present[::-1])[::-1] == 0
    inside = (begun & ~ended)[None, :]
    now, before = scores * inside, jnp.pad(scores[:, :-1], [(0, 0), (1, 0)]) * inside
    gram = jnp.inner(before, before)
    # In the coordinates R s the regressors are orthonormal, and redundant moments drop out.
    root = WeightMatrix.inverting(gram, independent(gram)).root
    slopes = jnp.inner(now, root @ before)
    residuals = now - slopes @ (root @ before)
    # By Woodbury's identity, with A = CR for the slopes C, (I − A)⁻¹ = I + C (I − RC)⁻¹ R.
    correction = slopes @ inverse(jnp.eye(len(gram)) - root @ slopes) @ root
    return residuals, residuals + correction @ residuals


def automatic_lags(scores: Array, count: Array, kernel: str, is_prewhitened: bool = False) -> Array:
    """Newey and West's (1994) rule for a kernel of order q with constant c, from (M, T) scores:

        lags = c ((s_q / s_0)² T)^(1 / (2q + 1)),  where s_q = Σ_j |j|^q σ_j.

    σ_j are the first few autocovariances of the sum of the moments, each scaled so that units do not matter.
    """
    _, order, constant, pilot_rate = KERNELS[kernel]
    lengths = jnp.linalg.norm(scores, axis=1, keepdims=True)
    series = (scores / jnp.where(lengths > 0, lengths, 1.0)).sum(0)
    periods = len(series)
    periodogram = jnp.abs(jnp.fft.rfft(series, 2 * periods)) ** 2
    autocovariances = jnp.fft.irfft(periodogram, 2 * periods)[:periods]
    lag = jnp.arange(1.0 * periods)
    pilot = jnp.where(lag <= (3 if is_prewhitened else 4) * (count / 100) ** pilot_rate, autocovariances, 0.0)
    curvature = 2 * (lag**order @ pilot)
    long_run_variance = 2 * pilot.sum() - pilot[0]
    lags = constant * ((curvature / long_run_variance) ** 2 * count) ** (1 / (2 * order + 1))
    return jnp.minimum(jnp.floor(lags), count - 1)
