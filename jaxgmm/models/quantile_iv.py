"""Quantile regression with instruments."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.stats import norm

from ..extend import DataError, Estimator, Observations, Row, SpecificationError, traced

# The barrier falls to this share of the numbers' size. Four digits are then left for a residual.
_LAST_BARRIER = 1e-12
# A stage lowers its log by a stride between these, and has this many iterations to find the root.
_SHORTEST, _LONGEST, _ITERATIONS, _MOST_STAGES = 1e-3, 3.0, 20, 300
# A row is on the line if its error is within this many barriers. It then has this weight in an estimate of a density.
_ON_THE_LINE, _WEIGHT_ON_THE_LINE = 100, 0.01
# The share of the rows, at either end, whose fitted spreads are too far out to be believed.
_TAIL = 0.02
# A window leaves out the furthest rows of a side, however few that has.
_MOST_OF_A_SIDE = 0.7
_FEW_TIES = 5
# With instruments, the path ends once the step holds under this many rows for each parameter, and the moments that it
# gives are the indicator's to within this χ². If it breaks off, the χ² may be this much above the number of parameters.
_FEWEST_WITHIN, _SAME_MOMENTS, _NEAR_MOMENTS = 20, 0.2, 3
# No row is more than this many of its widths from a step's centre, so that a small group keeps some slope.
_FURTHEST = 4


class _Path(NamedTuple):
    stages: Array
    params: Array
    barrier: Array
    # Of the parameters in the barrier.
    slope: Array
    stride: Array
    # The χ² of the gap between the step's moments and the indicator's.
    gap: Array
    ended: Array


def _step(distance: Array) -> Array:
    """A smooth step whose slope, unlike Φ's, never vanishes. It is the a in (0, 1) with 1/(1 − a) − 1/a = distance."""
    return 0.5 + distance / (4 + 2 * jnp.sqrt(4 + distance**2))


def _within(step: Array) -> Array:
    """One in the middle of a step, and nearly zero far from it."""
    return 4 * step * (1 - step)


def _normal_step(distance: Array) -> Array:
    return 0.5 + jax.lax.erf(distance / 2**0.5) / 2


class QuantileIV(Estimator):
    """P(y ≤ x'β | z) = τ (Chernozhukov and Hansen 2005), from the moments E[z (1[y ≤ x'β] − τ)] = 0.

    An indicator has no slope, so the Jacobian is that of Φ((x'β − y) / h), where Φ is the normal distribution function
    (Powell 1991). `results.tuning` has the "bandwidth" h of a typical row, and the "ties" on the fitted line.

    formula: Such as "y ~ x + [d ~ z]", where d is endogenous. With no bracket it is quantile regression.
    quantile: τ, between 0 and 1.
    bandwidth: With "auto", h is chosen from the data and serves the standard errors alone. A number is h in the units
        of y, and smooths the moments too (Kaplan and Sun 2017).
    """

    tuning_names = ("bandwidth", "ties", "width", "centre", "gap")
    stronger_moments = "To do better, choose a quantile nearer the median, a wider bandwidth, or stronger instruments."

    quantile: float = traced(default=0.5)
    _: KW_ONLY
    bandwidth: float | str = "auto"

    @property
    def has_exact_derivatives(self) -> bool:  # type: ignore[override]
        return self.bandwidth != "auto"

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
        return None

    def check_tuning(self, tuning: Mapping[str, float], nobs: int) -> str | None:
        """Ties matter once they are as many as the standard deviation of the count of rows below the line."""
        if np.isnan(tuning["ties"]):
            raise DataError(
                f"No line was found that has a share {self.quantile:g} of the rows below it at each value of the "
                "instruments. So far in a tail, or with weak instruments, there may be none. Choose a quantile nearer "
                "the median, or stronger instruments."
            )
        if tuning["ties"] <= max(_FEW_TIES, np.sqrt(nobs * self.quantile * (1 - self.quantile))):
            return None
        return (
            f"The fitted quantile passes exactly through {tuning['ties']:,.0f} tied rows. The outcome is not "
            "continuous there, so the standard errors and tests do not hold. Choose a quantile away from the ties."
        )

    def residuals(self, params: Array, row: Row) -> Array:
        """Φ((x'β − y − centre) / h) + gap − τ. At the starting values, the gap turns the step into the indicator.

        Those values already solve the unsmoothed equations, if there are as many as parameters. Otherwise the engine's
        step from them is an efficient one.
        """
        distance = row.x @ params - row.y - row.tuning["centre"]
        return _normal_step(distance / row.tuning["width"]) + row.tuning["gap"] - self.quantile

    def mean(self, index: Array) -> Array:
        return index

    def starting_values(self, data: Observations) -> Array:
        """From 2SLS, the roots of Σ z (step((x'β − y) / μ) − τ) = 0 as the barrier μ falls to nearly nothing.

        With exogenous regressors this is the central path of the linear programme (Portnoy and Koenker 1997). With
        instruments there may be no root once few rows are within the step, so the path ends there. They are NaN if it
        breaks off far from any root.
        """
        zeros = jnp.zeros(len(data.parameter_names))
        linear = data.solve(lambda params, row: row.y - row.x @ params, zeros)
        first = data.mean(lambda row: jnp.abs(row.y - row.x @ linear)) + _least_barrier(linear, data)
        # The solver judges a step beside the point that it is at, so that must not be zero.
        origin = 1e3 / data.mean(lambda row: jnp.abs(row.x))
        instrumented = data.count(lambda row: row.x.shape != row.z.shape or (row.x != row.z).any()) > 0

        def narrower(path: _Path) -> _Path:
            least = _least_barrier(path.params, data)
            barrier = jnp.where(path.stages, jnp.maximum(path.barrier * jnp.exp(-path.stride), least), path.barrier)
            # Near its end the path is a straight line in μ. The search is in units of μ, so that it loses no digits.
            guess = path.params + path.slope * (barrier - path.barrier)

            def step(point: Array, row: Row) -> Array:
                return _step((row.x @ guess - row.y) / barrier + row.x @ (point - origin))

            point = data.solve(lambda point, row: step(point, row) - self.quantile, origin, _ITERATIONS)
            found, within = guess + barrier * (point - origin), data.count(lambda row: _within(step(point, row)))
            slope = jnp.where(barrier < path.barrier, (found - path.params) / (barrier - path.barrier), 0.0)
            gap = self._chi_squared(lambda row: (step(point, row) > 0.5) - step(point, row), data)
            ended = (barrier <= least) | instrumented & (within < _FEWEST_WITHIN * len(zeros)) & (gap < _SAME_MOMENTS)
            # A search from too far may be lost, and then the stride is tried again at a third of its length.
            stride = jnp.minimum(1.5 * path.stride, _LONGEST)
            onward = _Path(path.stages + 1, found, barrier, slope, stride, jnp.where(barrier <= least, 0.0, gap), ended)
            again = _Path(path.stages + 1, *path[1:4], path.stride / 3, path.gap, path.stride < _SHORTEST)
            return jax.tree.map(lambda *either: jnp.where(jnp.isfinite(found).all(), *either), onward, again)

        start = _Path(jnp.asarray(0), linear, first, zeros, jnp.ones(()), jnp.asarray(jnp.inf), jnp.asarray(False))
        # Derivatives come from the moments, so the loop is cut off from those of all that it reads.
        stage, read = jax.closure_convert(narrower, start)
        start, read = stop_gradient((start, read))
        path = jax.lax.while_loop(
            lambda path: ~path.ended & (path.stages < _MOST_STAGES), lambda path: stage(path, *read), start
        )
        return jnp.where(path.gap < len(zeros) + _NEAR_MOMENTS, path.params, jnp.nan)

    def _chi_squared(self, residual: Callable[[Row], Array], data: Observations) -> Array:
        """g'(τ(1 − τ)Z'Z)⁻¹g for g = Σ z × `residual`, from its regression on z."""
        slopes = data.solve(lambda slopes, row: residual(row) - row.z @ slopes, 0 * data.mean(lambda row: row.z))
        return data.nobs * data.mean(lambda row: (row.z @ slopes) ** 2) / (self.quantile * (1 - self.quantile))

    def tune(self, params: Array, data: Observations) -> dict[str, Any]:
        """The step has the mean and variance of a window that holds a share b of the rows on each side of the line.

        b = N^(−1/3) z^(2/3) (1.5 φ(q)² / (2q² + 1))^(1/3) is Hall and Sheather's (1988), for z = 1.96 and q = Φ⁻¹(τ).
        In a tail the window reaches further out than in. One that is centred on the line would find too many rows.
        Each row's window is in proportion to its errors' spread.
        """
        barrier = _least_barrier(params, data)

        def distance(row: Row) -> Array:
            return row.x @ params - row.y

        def on_the_line(row: Row) -> Array:
            return jnp.abs(distance(row)) < _ON_THE_LINE * barrier

        # The fit puts a row on the line for each parameter, and those say nothing of the density there.
        ties = jnp.where(jnp.isnan(barrier), jnp.nan, jnp.maximum(data.count(on_the_line) - len(params), 0))
        if self.bandwidth != "auto":
            of_rows = {"width": lambda _: self.bandwidth, "centre": lambda _: 0.0, "gap": lambda _: 0.0}
            return {"bandwidth": self.bandwidth, "ties": ties} | of_rows
        point, spread = norm.ppf(self.quantile), _relative_spread(distance, on_the_line, data)
        reach = (1.96**2 * 1.5 * norm.pdf(point) ** 2 / (2 * point**2 + 1) / data.nobs) ** (1 / 3)
        sides = data.mean(lambda row: ~on_the_line(row) * jnp.stack([distance(row) < 0, distance(row) > 0]))
        left_out = sides - jnp.minimum(jnp.maximum(reach, 3 * len(params) / data.nobs), _MOST_OF_A_SIDE * sides)
        shares = jnp.array([left_out[0] + 1e-12, 1 - left_out[1] - 1e-12])
        lower, upper = stop_gradient(data.quantile(lambda row: distance(row) / spread(row), shares))
        bandwidth = jnp.maximum((upper - lower) / 12**0.5, stop_gradient(_ON_THE_LINE * barrier))

        def width(row: Row) -> Array:
            own = bandwidth * spread(row) / jnp.where(on_the_line(row), _WEIGHT_ON_THE_LINE, 1.0)
            return stop_gradient(jnp.maximum(own, jnp.abs(distance(row) - centre(row)) / _FURTHEST))

        def centre(row: Row) -> Array:
            return stop_gradient((lower + upper) / 2 * spread(row))

        def gap(row: Row) -> Array:
            """Held fixed, it leaves gradients the smooth step's. The indicator's rest on the rows on the line alone."""
            smooth = _normal_step((distance(row) - centre(row)) / width(row))
            return stop_gradient(_step(distance(row) / barrier) - smooth)

        return {"bandwidth": bandwidth, "ties": ties, "width": width, "centre": centre, "gap": gap}


def _least_barrier(params: Array, data: Observations) -> Array:
    """From the size of the terms of x'β, and from the geometric mean of |y|, which no outlier moves far."""
    logs = data.mean(lambda row: jnp.log(jnp.where(row.y == 0, 1.0, jnp.abs(row.y))))
    typical_y = jnp.exp(logs / data.mean(lambda row: row.y != 0))
    return _LAST_BARRIER * (data.mean(lambda row: jnp.abs(row.x)) @ jnp.abs(params) + typical_y)


def _relative_spread(
    distance: Callable[[Row], Array], on_the_line: Callable[[Row], Array], data: Observations
) -> Callable[[Row], Array]:
    """Of a row's errors, from a regression of log |error| on z among the rows that are off the line."""

    def log_size(row: Row) -> Array:
        return jnp.log(jnp.where(on_the_line(row), 1.0, jnp.abs(distance(row))))

    typical = data.mean(log_size) / jnp.maximum(1 - data.mean(on_the_line), 1 / data.nobs)

    def residual(slopes: Array, row: Row) -> Array:
        fitted = row.z @ slopes
        return jnp.where(on_the_line(row), -_WEIGHT_ON_THE_LINE * fitted, log_size(row) - typical - fitted)

    slopes = data.solve(residual, jnp.zeros_like(data.mean(lambda row: row.z)))
    lower, upper = data.quantile(lambda row: row.z @ slopes, jnp.array([_TAIL, 1 - _TAIL]))
    return lambda row: jnp.exp(jnp.clip(row.z @ slopes, lower, upper))
