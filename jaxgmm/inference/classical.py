"""Tests that every model has, and those that several of the familiar ones share."""

import numpy as np
import pandas as pd
from jax import Array

from ..cautions import caution
from ..core import LIKELIHOODS, TOO_FEW_CLUSTERS, EstimationState, Fit, Settings, Status, Unadjusted, Values, linear_j
from ..data import INTERCEPT
from ..errors import listing
from .fitted import Labels
from .hypothesis import Statistic, arrays_for

ALL_HOLD = "all moments hold"


def unless_runaway(fit: Fit) -> Values:
    """Zero, or NaN to blank out a fit that ran away."""
    return arrays_for(fit.status).where(fit.status == Status.RUNAWAY, np.nan, 0.0)


def j_test(fit: Fit, settings: Settings) -> Statistic:
    """The test of the overidentifying restrictions."""
    name = "Sargan J" if isinstance(settings.covariance, Unadjusted) else "Hansen J"
    return Statistic(name, ALL_HOLD, fit.j + unless_runaway(fit), fit.j_df)


def likelihood_tests(fit: Fit, settings: Settings) -> dict[str, Statistic]:
    """The likelihood ratio, and the Lagrange multiplier statistic λ'Sλ (Newey and Smith 2004)."""
    if settings.method not in LIKELIHOODS:
        return {}
    tilting = fit.internals.tilting
    lr, lm = (0.0, 0.0) if tilting is None else (tilting.likelihood_ratio, tilting.lagrange_multiplier)
    failed = (fit.status == Status.EMPTY_HULL) | (fit.status == Status.RUNAWAY)
    return {
        key: Statistic(name, ALL_HOLD, stat, fit.j_df).unless("the fit failed", failed)
        for key, name, stat in (("lr", "Likelihood ratio", lr), ("lm", "Lagrange multiplier", lm))
    }


def sargan(state: EstimationState) -> Array:
    """Sargan's (1958) e'Z(Z'Z)⁻¹Z'e / σ², at the first step: J under homoskedasticity."""
    first = state.first
    return linear_j(
        first.total, first.jacobian, state.problem.unadjusted(first.theta, first.theta, False), state.distinct
    )


def sargan_test(fit: Fit, stat: Values) -> Statistic:
    """Sargan's statistic as a test."""
    return Statistic("Sargan (not robust)", ALL_HOLD, stat, fit.distinct.sum() - fit.free_count)


def wald_test(name: str, null: str, fit: Fit, places: np.ndarray, values: Values = 0.0) -> Statistic:
    """That the parameters in these places have these values. It does not apply if one is fixed or on a bound."""
    test = Statistic.wald(name, null, fit.values[places] - values, fit.cov[np.ix_(places, places)], fit.df_resid)
    return test if fit.free is None else test.updated(applies=fit.free[places].all())


def slopes_test(fit: Fit, labels: Labels) -> dict[str, Statistic]:
    """The test that all coefficients but the constant are zero."""
    slopes = np.flatnonzero([name != INTERCEPT for name in labels.params])
    return {"model": wald_test("All slopes zero", "all slopes are zero", fit, slopes)} if len(slopes) else {}


def warn_of_few_clusters_in_test(effective: pd.Series, restrictions: int) -> None:
    """A joint test needs a whole covariance matrix from the clusters, and so more of them than one term does."""
    if restrictions > 1 and effective.max() < 2 * restrictions:
        caution(
            "few-clusters",
            f"This test of {restrictions} restrictions rests on about {effective.max():.0f} effective clusters, so "
            "it rejects too often. Test fewer at once, or cluster more finely.",
        )
    elif len(few := effective[effective < TOO_FEW_CLUSTERS]):
        caution("few-clusters", f"Too few clusters stand behind {listing(few.index)}, so this test rejects too often.")
