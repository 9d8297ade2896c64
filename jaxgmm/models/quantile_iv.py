"""Quantile regression with instruments. It is written on `jaxgmm.extend` alone, as an outside author's would be."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ..extend import DataError, Estimator, Observations, Row, SpecificationError, traced

# The residuals' interquartile range, and the median of their sizes, in standard deviations of a normal.
_QUARTILE_RANGE, _MEDIAN_SIZE = 1.349, 0.6745
# The standard deviation of the log of a normal variable's size.
_SD_OF_LOG_SIZE = 1.11
# From a wide bandwidth to a narrow one, each estimate starts the next search.
_STAGES, _STAGES_TO_A_GIVEN_ONE = 7, 20
# The share of the rows, at either end, that a start or a bandwidth need not suit.
_TAIL = 0.02
_MANY_TIES = 0.1


class QuantileIV(Estimator):
    """P(y ≤ x'β | z) = τ (Chernozhukov and Hansen 2005), by smoothed estimating equations (Kaplan and Sun 2017):

        E[z (Φ((x'β − y) / h) − τ)] = 0,

    where the normal distribution function Φ stands in for an indicator. `results.tuning["bandwidth"]` is h.

    formula: Such as "y ~ x + [d ~ z]", where d is endogenous. With no bracket it is quantile regression.
    quantile: τ, between 0 and 1.
    bandwidth: h, in the units of y. "auto" chooses it from the data.
    """

    tuning_names = ("bandwidth",)
    stronger_moments = "To do better, choose a quantile nearer the median, a wider bandwidth, or stronger instruments."

    quantile: float = traced(default=0.5)
    _: KW_ONLY
    bandwidth: float | str = "auto"

    def check_options(self) -> None:
        is_share = isinstance(self.quantile, Real) and 0 < float(self.quantile) < 1
        if not (is_share or isinstance(self.quantile, jax.Array) and not self.quantile.ndim):
            raise SpecificationError(f"quantile={self.quantile!r} is not allowed. Use one number between 0 and 1.")
        is_width = isinstance(self.bandwidth, Real) and 0 < float(self.bandwidth) < np.inf
        if not (is_width or isinstance(self.bandwidth, str) and self.bandwidth == "auto"):
            raise SpecificationError(f"bandwidth={self.bandwidth!r} is not allowed. Use 'auto' or a positive number.")

    def check_outcome(self, name: str, y: np.ndarray) -> str | None:
        if len(np.unique(y)) <= 2:
            raise DataError(f"{name!r} has only one or two values, and quantiles need a continuous outcome. Use jg.IV.")
        value = np.quantile(y, float(self.quantile), method="lower")
        if (y == value).sum() <= max(_MANY_TIES * len(y), 5):
            return None
        return (
            f"{name!r} is {value:g}, its quantile, in {(y == value).mean():.0%} of the rows. The estimator assumes a "
            "continuous outcome, so its results depend on the bandwidth. Choose a quantile away from that value."
        )

    def _smoothed(self, params: Array, row: Row, bandwidth: Array) -> Array:
        return jax.lax.erf((row.x @ params - row.y) / (bandwidth * 2**0.5)) / 2 + 0.5 - self.quantile

    def residuals(self, params: Array, row: Row) -> Array:
        return self._smoothed(params, row, row.tuning["bandwidth"])

    def mean(self, index: Array) -> Array:
        return index

    def starting_values(self, data: Observations) -> Array:
        """From 2SLS without y's outliers, through ever narrower bandwidths. A narrow one has no slope far away."""

        def narrower(params: Array, stage: Array) -> tuple[Array, None]:
            error, least = _evened_errors(params, data)
            size = data.quantile(lambda row: jnp.abs(error(row)), 0.5) / _MEDIAN_SIZE
            widest = data.quantile(lambda row: jnp.abs(row.y - row.x @ params), 1 - _TAIL)
            last = _rule_of_thumb(jnp.where(size > 0, size, widest), data) * least
            bandwidth = widest ** (1 - stage) * (last if self.bandwidth == "auto" else float(self.bandwidth)) ** stage
            return data.solve(lambda params, row: self._smoothed(params, row, bandwidth), params), None

        lower, upper = data.quantile(lambda row: row.y, jnp.array([_TAIL, 1 - _TAIL]))
        zeros = jnp.zeros(len(data.parameter_names))
        linear = data.solve(lambda params, row: jnp.clip(row.y, lower, upper) - row.x @ params, zeros)
        stages = jnp.linspace(0, 1, _STAGES if self.bandwidth == "auto" else _STAGES_TO_A_GIVEN_ONE)
        return jax.lax.scan(narrower, linear, stages)[0]

    def tune(self, params: Array, data: Observations) -> dict[str, Array]:
        """The least of three bandwidths, as Kaplan (2022) has it, since one that is too wide biases the estimate.

        Two are h³ = K f / (√π N f'²), which minimises the moments' mean squared error for K parameters, where f is
        the errors' density at zero. In one f is normal, and in the other it is estimated. The third is Silverman's.
        All are scaled down to suit the rows whose errors have the least spread.
        """
        if self.bandwidth != "auto":
            return {"bandwidth": jnp.asarray(self.bandwidth, float)}

        error, least = _evened_errors(params, data)

        def optimal(density: Array, slope: Array) -> Array:
            return (len(params) * density / (np.sqrt(np.pi) * data.nobs * (slope**2 + 1e-12 * density**4))) ** (1 / 3)

        lower, upper = data.quantile(error, jnp.array([0.25, 0.75]))
        deviation = jnp.sqrt(data.mean(lambda row: error(row) ** 2) - data.mean(error) ** 2)
        spread = jnp.where(upper > lower, jnp.minimum(deviation, (upper - lower) / _QUARTILE_RANGE), deviation)

        point = norm.ppf(self.quantile)
        if_normal = optimal(norm.pdf(point) / spread, point * norm.pdf(point) / spread**2)

        width = spread * data.nobs ** (-1 / 7)
        density = data.mean(lambda row: norm.pdf(error(row), scale=width))
        slope = data.mean(lambda row: norm.pdf(error(row), scale=width) * error(row) / width**2)
        rules = jnp.stack([if_normal, optimal(density, slope), _rule_of_thumb(spread, data)])
        return {"bandwidth": rules.min() * least}


def _evened_errors(params: Array, data: Observations) -> tuple[Callable[[Row], Array], Array]:
    """Each row's error over its relative scale, from a regression of log |error| on z. And the least such scale."""

    def size(row: Row) -> Array:
        return jnp.abs(row.y - row.x @ params)

    floor, mean_z = 1e-4 * data.quantile(size, 1 - _TAIL), data.mean(lambda row: row.z)
    slopes = data.solve(lambda slopes, row: jnp.log(size(row) + floor) - row.z @ slopes, jnp.zeros_like(mean_z))

    def scale(row: Row) -> Array:
        return jnp.exp((row.z - mean_z) @ slopes)

    # Even if all rows have one spread, the fitted logs are up to about two standard errors apart.
    by_chance = jnp.exp(2 * _SD_OF_LOG_SIZE * jnp.sqrt(len(mean_z) / data.nobs))
    return lambda row: (row.y - row.x @ params) / scale(row), jnp.minimum(data.quantile(scale, _TAIL) * by_chance, 1.0)


def _rule_of_thumb(spread: Array, data: Observations) -> Array:
    """Silverman's 1.06 σ N^(−1/5), as a uniform kernel's half-width, which is √3 of its standard deviations."""
    return 1.06 / np.sqrt(3) * spread * data.nobs ** (-1 / 5)
