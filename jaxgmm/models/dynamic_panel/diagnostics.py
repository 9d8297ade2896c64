"""Diagnostics of dynamic panel GMM: serial correlation and difference-in-Hansen."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...core import EstimationState, Sample, Unadjusted, engine, linear_j
from ...data import Instrument, Lags, mask_key, shift
from ...inference import HypothesisTest, Labels, Statistic, arrays_for, sargan
from .moments import DynamicLayout, DynamicMoments, error_loadings
from .nonlinear import HOMOSKEDASTIC

ORDERS = (1, 2)
_DIFFERENCE = "difference_in_hansen: "


class DynamicDiagnostics(NamedTuple):
    # For each of `ORDERS`, the covariance of differenced residuals and its variance.
    serial: tuple[Array, Array]
    sargan: Array | None
    # J without each set of instruments, or NaN where too few would be left.
    without: Array
    declared: dict[str, Statistic]


def diagnostics(
    fit: engine.Fit, state: EstimationState, settings: engine.Settings, declared: dict[str, Statistic]
) -> DynamicDiagnostics:
    problem, last = cast(DynamicMoments, state.problem), state.last
    subsets = np.array(list(_subsets(problem.sample.layout, problem.periods).values()), bool).reshape(
        -1, len(last.total)
    )
    testable = np.flatnonzero((~subsets).sum(1) >= len(last.theta) - (problem.bounds.fixed if problem.bounds else 0))

    def without(subset: Array) -> Array:
        keep = problem.usable_moments(state.weighting, state.distinct & ~subset)
        return linear_j(last.total, last.jacobian, state.weighting, keep)

    j = jnp.full(len(subsets), jnp.nan)
    j = j.at[testable].set(jax.lax.map(without, subsets[testable])) if len(testable) else j
    serial = serial_correlation(fit, state, settings)
    return DynamicDiagnostics(serial, sargan(state) if problem.traits.linear else None, j, declared)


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
    return {f"ar{order}": _serial_test(order, *each) for order, *each in zip(ORDERS, *serial, strict=True)}


def _serial_test(order: int, covariance: Array, variance: Array) -> Statistic:
    name, null = f"Arellano-Bond AR({order})", f"differenced residuals have no correlation of order {order}"
    stat = covariance / arrays_for(variance).where(variance > 0, variance, np.nan) ** 0.5
    too_short = f"the panel is too short: no entity has differenced residuals {order} period(s) apart"
    test = Statistic(name, null, stat).unless(too_short, covariance == 0)
    return test.unless("its estimated variance is not positive", ~(variance > 0))


def _subsets(layout: DynamicLayout, periods: int) -> dict[str, np.ndarray]:
    """The sets of instruments that get a difference-in-Hansen test, as masks."""
    groups, number = layout.groups, np.array([column.group for column in layout.columns])
    subsets = {str(group): number == position for position, group in enumerate(groups)}
    of_kind = {kind: [i for i, group in enumerate(groups) if isinstance(group, kind)] for kind in (Lags, Instrument)}
    in_levels = np.array([any(cell.equation >= periods for cell in column.cells) for column in layout.columns])
    if (for_levels := np.isin(number, of_kind[Lags]) & in_levels).any():
        subsets["GMM instruments for levels"] = for_levels
    if len(of_kind[Instrument]) > 1:
        subsets["all ordinary instruments"] = np.isin(number, of_kind[Instrument])
    if layout.nonlinear:
        subsets = {name: np.pad(mask, (0, len(layout.nonlinear))) for name, mask in subsets.items()}
        subsets["Ahn-Schmidt moments"] = np.pad(
            number == HOMOSKEDASTIC, (0, len(layout.nonlinear)), constant_values=True
        )
    return subsets


def difference_tests(
    fit: engine.Fit, found: DynamicDiagnostics, sample: Sample, labels: Labels
) -> dict[str, Statistic]:
    """J less the J without each set of instruments, which is χ² with a degree of freedom for each of those."""
    tests, subsets = {}, _subsets(sample.layout, len(sample[mask_key("y")]))
    for (name, subset), without in zip(subsets.items(), found.without, strict=True):
        df, too_few = (subset & fit.distinct).sum(), (~subset).sum() < len(fit.theta) - len(labels.fixed)
        test = Statistic(f"Difference in J, {name}", "these instruments are valid", fit.j - without, df)
        test = test.unless("they are redundant", df == 0)
        tests[_DIFFERENCE + name] = test.unless("the rest do not identify the model", too_few | (df > fit.j_df))
    return tests


def difference_table(tests: dict[str, HypothesisTest], j: HypothesisTest) -> pd.DataFrame:
    rows = {
        key.removeprefix(_DIFFERENCE): (j.stat - test.stat, j.df - test.df, test.stat, test.df, test.pval)
        for key, test in tests.items()
        if key.startswith(_DIFFERENCE) and test.reason is None
    }
    columns = ["excluding", "excluding_df", "difference", "difference_df", "p-value"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)
