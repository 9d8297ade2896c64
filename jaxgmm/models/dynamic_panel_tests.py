"""Diagnostics of dynamic panel GMM: serial correlation and difference-in-Hansen."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import engine
from ..core.covariance import Unadjusted
from ..core.linalg import inner, mix
from ..core.sample import Sample
from ..core.steps import Path
from ..data.instruments import Group, Instrument, Lags
from ..data.panel import shift
from ..inference.hypothesis import HypothesisTest
from .dynamic_panel_moments import DynamicMoments, Layout, error_loadings

ORDERS = (1, 2)


def serial_correlation(path: Path, settings: engine.Settings) -> tuple[Array, Array]:
    """Arellano and Bond's (1991) covariance of differenced residuals at each order, and its variance."""
    problem, theta = path.spread.problem, path.last.theta
    assert isinstance(problem, DynamicMoments)
    homoskedastic = isinstance(settings.covariance, Unadjusted)
    differences = error_loadings(problem.periods, problem.periods, orthogonal=False)

    def sums(part: Sample) -> tuple[Array, ...]:
        y, x, mass = part["differences"][0], part["differences"][1:], part.mass
        residuals = y - mix(theta, x.reshape(len(x), -1)).reshape(y.shape)
        lagged = jnp.stack([shift(residuals, order) for order in ORDERS])
        products = (residuals[None] * lagged).sum(1) * mass[None, :]
        slope = inner((lagged * mass[None, None, :]).reshape(len(ORDERS), -1), x.reshape(len(x), -1))
        if not homoskedastic:
            scores = problem.contributions(theta, part)
            return products.sum(1), (products**2).sum(1), inner(products * mass[None, :], scores), slope
        in_levels = jnp.einsum("ts,otn->osn", differences, lagged * part["equations"][None, : problem.periods])
        transformed = np.pad(problem.loadings()[: problem.periods], ((0, len(part["y"]) - problem.periods), (0, 0)))
        with_moments = jax.vmap(part["instruments"].summed)(
            jnp.einsum("rs,osn->orn", transformed, in_levels) * mass[None, None, :]
        )
        return products.sum(1), (in_levels**2).sum(1) @ mass, with_moments, slope

    covariances, own, with_moments, slope = problem.sample.sum(sums)
    scale = problem.error_variance(theta, theta) if homoskedastic else 1.0
    through_estimate = slope @ engine.theta_variance(path, settings) + 2 * scale * with_moments @ path.last.bread.T
    return covariances, scale * own + (through_estimate * slope).sum(1)


def serial_correlation_test(order: int, covariance: float, variance: float) -> HypothesisTest:
    name, null = f"Arellano-Bond AR({order})", f"differenced residuals have no correlation of order {order}"
    if covariance == 0:
        return HypothesisTest(
            name,
            null,
            reason=f"the panel is too short: no entity has differenced residuals {order} period(s) apart",
        )
    if not variance > 0:
        return HypothesisTest(name, null, reason="its estimated variance is not positive")
    return HypothesisTest.normal(name, null, covariance / np.sqrt(variance))


def instrument_subsets(layout: Layout, groups: tuple[Group, ...], periods: int) -> dict[str, np.ndarray]:
    """The sets of instruments that get a difference-in-Hansen test, as masks."""
    number = np.array([column.group for column in layout.columns])
    subsets = {str(group): number == position for position, group in enumerate(groups)}
    of_kind = {kind: [i for i, group in enumerate(groups) if isinstance(group, kind)] for kind in (Lags, Instrument)}
    in_levels = np.array([any(cell.equation >= periods for cell in column.cells) for column in layout.columns])
    if (for_levels := np.isin(number, of_kind[Lags]) & in_levels).any():
        subsets["GMM instruments for levels"] = for_levels
    if len(of_kind[Instrument]) > 1:
        subsets["all ordinary instruments"] = np.isin(number, of_kind[Instrument])
    return subsets


def j_without(path: Path, subsets: np.ndarray) -> Any:
    """J with each subset left out, under the full model's covariance."""
    last, problem = path.last, path.spread.problem

    def without(subset: Array) -> Array:
        return engine.linear_j(
            last.total,
            last.jacobian,
            path.weighting,
            problem.weightable(path.weighting, path.distinct & ~subset),
        )

    return jax.lax.map(without, subsets)
