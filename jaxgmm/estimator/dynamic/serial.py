"""Arellano and Bond's tests of serial correlation."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import EstimationState, Sample, Unadjusted, engine
from ...data import shift
from ...inference import Statistic, arrays_for
from .equations import DynamicMoments, error_loadings

ORDERS = (1, 2)


def serial_correlation(
    fit: engine.Fit, state: EstimationState, settings: engine.Settings, outcome: int = 0
) -> tuple[Array, Array]:
    """Arellano and Bond's (1991, eqs. 8 and 9) covariance of differenced residuals at each order, and its variance.

    With e the differenced residuals, ℓ their lag and X the differenced regressors, these are Σ_i ℓ_i'e_i and

        Σ_i (ℓ_i'e_i)² − 2 ℓ'X (G'WG)⁻¹X'ZW Σ_i Z_i'e_i e_i'ℓ_i + ℓ'X Var(θ̂) X'ℓ.
    """
    problem, theta = cast(DynamicMoments, state.problem), state.last.theta
    homoskedastic = isinstance(settings.covariance, Unadjusted)
    differences = error_loadings(problem.periods, problem.periods, orthogonal=False)

    def sums(part: Sample) -> tuple[Array, ...]:
        (residuals, x), row_weights = problem.differenced(theta, part, outcome), part.row_weights
        lagged = jnp.stack([shift(residuals, order) for order in ORDERS])
        products = (residuals[None] * lagged).sum(1) * row_weights[None, :]
        slope = jnp.inner((lagged * row_weights[None, None, :]).reshape(len(ORDERS), -1), x.reshape(len(x), -1))
        if not homoskedastic:
            scores = problem.contributions(theta, part)
            return products.sum(1), (products**2).sum(1), jnp.inner(products * row_weights[None, :], scores), slope
        in_levels = jnp.einsum("ts,otn->osn", differences, lagged * part["equations"][None, : problem.periods])
        transformed = np.pad(problem.loadings()[: problem.periods], ((0, len(part["y"]) - problem.periods), (0, 0)))
        with_moments = jax.vmap(part["instruments"].summed)(
            jnp.einsum("rs,osn->orn", transformed, in_levels) * row_weights[None, None, :]
        )
        return products.sum(1), (in_levels**2).sum(1) @ row_weights, with_moments, slope

    covariances, own, with_moments, slope = problem.sample.sum(sums)
    scale = problem.error_variance(theta, theta) if homoskedastic else 1.0
    of_estimate = slope @ cast(Array, fit.theta_cov)
    with_estimate = 2 * scale * with_moments @ state.last.bread.T
    return covariances, scale * own + ((of_estimate + with_estimate) * slope).sum(1)


def serial_correlation_tests(serial: tuple[Array, Array]) -> dict[str, Statistic]:
    """The tests of each order, by name."""
    return {f"ar{order}": _serial_test(order, *each) for order, *each in zip(ORDERS, *serial, strict=True)}


def _serial_test(order: int, covariance: Array, variance: Array) -> Statistic:
    name, null = f"Arellano-Bond AR({order})", f"differenced residuals have no correlation of order {order}"
    stat = covariance / arrays_for(variance).where(variance > 0, variance, np.nan) ** 0.5
    too_short = f"the panel is too short: no entity has differenced residuals {order} period(s) apart"
    test = Statistic(name, null, stat).unless(too_short, covariance == 0)
    return test.unless("its estimated variance is not positive", ~(variance > 0))
