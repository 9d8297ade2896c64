"""The pre-sample mean estimator of Blundell, Griffith and Windmeijer (2002).

An entity's mean outcome m before the sample stands in for its effect:

    E[z (y_t − Σ_l γ_l y_t−l − exp(β₀ + x_t'β + φ log m + δ 1[m = 0]))] = 0,

where log m is zero if m is, and z is by default the constant and the regressors themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ...extend import (
    INTERCEPT,
    Bounds,
    Cell,
    Column,
    DataError,
    GridLayout,
    Group,
    InstrumentBlocks,
    PanelGrid,
    PanelMoments,
    Sample,
    Terms,
    Values,
    listed_columns,
    listing,
    mask_key,
    namespace,
    ordered_columns,
    require_nonnegative,
    without_rounding,
)

# The regressors that the pre-sample adds, after the formula's.
ADDED = LOG_MEAN, ZERO = "log_presample_mean", "presample_zero"
_HISTORY = "history"


@dataclass(frozen=True)
class PresampleLayout(GridLayout):
    # How many of the first regressors are the outcome's lags, which enter linearly.
    feedback: int
    # Whether it is known only inside the program if any entity's pre-sample mean is zero.
    zeros_are_traced: bool


class PresampleMoments(PanelMoments):
    """θ = (β₀, γ, β, φ, δ). Residuals and y are (period, entity), and x is (regressor, period, entity)."""

    start: Array

    def starts(self) -> Array:
        return self.start[None]

    def _exponential(self, theta: Array, part: Sample) -> Array:
        lags = part.layout.feedback
        return jnp.exp(theta[0] + jnp.tensordot(theta[1 + lags :], part["x"][lags:], 1))

    def residuals(self, theta: Array, part: Sample) -> Array:
        lags = part.layout.feedback
        return part["y"] - jnp.tensordot(theta[1 : 1 + lags], part["x"][:lags], 1) - self._exponential(theta, part)

    def scales(self, theta: Array, part: Sample) -> Array:
        """That entities differ in size is no weakness of the instruments."""
        return (self._exponential(theta, part) * part["rows"]).sum(0) / jnp.maximum(part["rows"].sum(0), 1)

    def between_equations(self) -> np.ndarray:
        return np.eye(self.sample.first_part()["y"].shape[0])


def _means(values: Values, periods: int) -> tuple[Values, Values]:
    """Each entity's mean outcome over its rows among the first `periods`, and whether it has any."""
    counts = values[mask_key(_HISTORY)][:periods].sum(0)
    history = values[_HISTORY][0, :periods]
    xp = namespace(history, counts)
    return xp.where((history < 0).any(0), np.nan, history.sum(0) / xp.maximum(counts, 1)), counts > 0


def _equations(grid: PanelGrid, periods: int) -> Values:
    """The cells after the pre-sample, of the entities that have one."""
    (means, known), present = _means(grid.values, periods), grid.values[mask_key("y")]
    later = present & (np.arange(len(present)) >= periods)[:, None]
    zero = known & (means == 0)
    # If these entities stay at zero, δ is −∞ and they say nothing of the other parameters.
    separated = zero & ~(later & zero[None, :] & (grid.values["y"][0] > 0)).any()
    grid.report_dropped(
        later & ~known[None, :], "have no outcome in the pre-sample. Lengthen presample, or use another transform"
    )
    grid.report_dropped(
        later & separated[None, :],
        "have only zeros, before and in the sample. No other entity has a pre-sample of zeros, so the model fits "
        "these exactly",
    )
    return later & (known & ~separated)[None, :]


def _add_regressors(grid: PanelGrid, equations: Values, periods: int) -> None:
    means, on_host = _means(grid.values, periods)[0], grid.is_known
    xp, has_zeros = namespace(means, equations), not on_host or (equations & (means == 0)[None, :]).any()
    added = xp.stack([xp.log(xp.where(means == 0, 1.0, means)), 1.0 * (means == 0)])[: 1 + int(has_zeros)]
    if on_host and not np.ptp(added[0, equations.any(0)]):
        raise DataError("Every entity has the same pre-sample mean, so it shows no effect. Use a longer presample.")
    cells = xp.broadcast_to(added[:, None, :], (len(added), *equations.shape))
    grid.values["x"] = xp.concatenate([grid.values["x"] * equations[None], cells])
    grid.names["x"] += ADDED[: len(added)]


def _columns(grid: PanelGrid, groups: Sequence[Group], keys: Sequence[str], dated: np.ndarray) -> tuple[Column, ...]:
    """Series 0 is the constant, the regressors come next, and the user's instruments last."""
    own, periods = (INTERCEPT, *grid.names["x"]), np.flatnonzero(dated.any(1)).tolist()
    columns = [
        Column(name, -1, tuple(Cell(period, series, period) for period in periods))
        for series, name in enumerate(own)
        if not groups or name in (INTERCEPT, *ADDED)
    ]
    names, series = [grid.names[key] for key in keys], [grid.sketch[key] for key in keys]
    return ordered_columns(chain(columns, listed_columns(groups, names, series, dated, len(own))))


def read(grid: PanelGrid, outcome: Terms, groups: tuple[Group, ...], periods: int, feedback: int) -> Sample:
    if taken := [name for name in ADDED if name in grid.names["x"]]:
        raise DataError(f"The model makes {listing(taken)} itself. Remove that from the formula, or rename it.")
    grid.add(_HISTORY, outcome)
    periods += grid.first_outcome
    require_nonnegative(grid.names["y"][0], grid.sketch[_HISTORY])
    equations, on_host = _equations(grid, periods), grid.is_known
    dated = equations if on_host else grid.sketch[mask_key("y")] & (np.arange(len(equations)) >= periods)[:, None]
    if not dated.any():
        raise DataError(
            "No rows are left: no entity has both an outcome in the pre-sample and a "
            f"complete row in the rest of the {len(dated)} periods. Use a shorter presample."
        )
    levels = grid.sketch["x"][:, dated]
    variation = without_rounding(levels - levels.mean(1, keepdims=True), levels)
    grid.drop_collinear(variation, "constant after the pre-sample, or collinear with earlier terms")
    _add_regressors(grid, equations, periods)
    keys = grid.add_instruments(groups)
    columns = _columns(grid, groups, keys, dated)
    grid.values[mask_key("y")], grid.rows_without_equation = equations, "Rows of the pre-sample"
    return grid.sample(
        equations, PresampleLayout(grid.names["y"][0], grid.names["x"], keys, columns, feedback, not on_host)
    )


def problem(sample: Sample) -> PresampleMoments:
    layout, names = sample.layout, (INTERCEPT, *sample.layout.regressors)

    def arrange(part: Sample) -> Sample:
        equations, y = jnp.asarray(part[mask_key("y")]), part["y"][0]
        series = jnp.concatenate([jnp.ones((1, *y.shape)), part["x"], *(part[key] for key in layout.sources)])
        blocks = InstrumentBlocks.of(series, equations, layout.columns)
        return part.updated(
            values={"y": jnp.where(y < 0, jnp.nan, y), "x": part["x"], "instruments": blocks, "rows": equations}
        )

    def sums(part: Sample) -> Array:
        """Of y and of m, or of one where m is zero: first for the other entities, and then for those."""
        weights, zero = part["rows"] * part.row_weights[None, :], part["x"][-1] * (ZERO in names)
        terms = (part["y"], jnp.exp(part["x"][names.index(LOG_MEAN) - 1]))
        return jnp.array([[jnp.sum(each * group * weights) for each in terms] for group in (1 - zero, zero)])

    # The search starts where the mean is proportional to m, and is right on average in both groups.
    sample = sample.map(arrange)
    totals = stop_gradient(sample.sum(sums))
    has_zeros, (constant, of_zeros) = totals[1, 1] > 0, jnp.log(totals[:, 0] / totals[:, 1])
    start = jnp.zeros(len(names)).at[0].set(constant).at[names.index(LOG_MEAN)].set(1.0)
    start = start.at[-1].set(jnp.where(has_zeros, of_zeros - constant, 0.0)) if ZERO in names else start
    if not layout.zeros_are_traced:
        return PresampleMoments(sample, start)
    # A simulated sample keeps δ whatever it drew. If no entity needs it, it is held at zero.
    limit = jnp.full(len(names), jnp.inf).at[-1].set(jnp.where(has_zeros, jnp.inf, 0.0))
    return PresampleMoments(sample, start, bounds=Bounds(-limit, limit, 0, True))


def with_more_noise(sample: Sample, periods: int) -> list[Sample]:
    """Two samples whose log m has about twice its noise, one each way. There are none if that cannot be measured.

    With m₁ and m₂ the means of the two halves of the pre-sample, (m₁ − m₂) / (m₁ + m₂) has about the variance of log m,
    even if the outcome is persistent.
    """
    known = sample[mask_key(_HISTORY)]
    dates = np.flatnonzero(known.any(1))[0] + np.arange(periods)
    counts, order = known[dates].sum(0), known[dates].cumsum(0)
    if np.median(counts) < 2:
        return []
    halves = [known[dates] & each for each in (order <= counts // 2, order > counts // 2)]
    first, second = ((sample[_HISTORY][0, dates] * half).sum(0) / half.sum(0).clip(1) for half in halves)
    noise = np.divide(first - second, first + second, out=np.zeros_like(first), where=first + second > 0)
    is_log_mean = np.array(sample.layout.regressors) == LOG_MEAN
    return [sample.replace(x=sample["x"] + sign * is_log_mean[:, None, None] * noise) for sign in (1, -1)]
