"""The reasons not to trust a quasi-differenced fit, in words."""

import numpy as np
import pandas as pd

from ...extend import DataRecord, HypothesisTest, listing
from .layout import QuasiDifferenceLayout

_NEAR_ONE = 0.9
# Of the sum of squares of ψ: the share in the last half of the periods below which it has died away, and the share
# in one period above which it is a spike.
_DIED_AWAY, _SPIKE = 0.1, 0.95

PAPER = (
    "The paper's procedure cannot tell the lag's coefficient from the ratio of a smooth psi. Its intervals are too "
    "narrow, and its J rejects too often, when some psi is small. Report the default procedure instead."
)


def of_constancy(record: DataRecord, layout: QuasiDifferenceLayout, constant: bool) -> None:
    invariant = [name for name, fixed in zip(layout.regressors, layout.invariant, strict=True) if fixed]
    what = "psi" if layout.factors == 1 else "factor"
    instead = "; jg.DynamicPanel estimates the other coefficients" if layout.factors == 1 else ""
    if constant and invariant:
        record.caution(
            "psi",
            f"A constant {what} is not rejected at 5%. If it is constant, the effect of {listing(invariant)} is not "
            f"identified, so do not report it{instead}.",
            invariant,
        )
    elif constant and layout.factors == 1:
        record.caution(
            "psi",
            "A constant psi is not rejected at 5%. If it is constant, estimating its path only adds noise and a false "
            "root near one. Use jg.DynamicPanel.",
        )


def of_tests(record: DataRecord, layout: QuasiDifferenceLayout, tests: dict[str, HypothesisTest]) -> None:
    """Serial correlation does no harm unless the outcome is an instrument, and then there are later residuals too."""
    deeper = f"start the outcome's jg.Lags at {layout.distance + 1}"
    record.note_rejection(
        "serial-correlation",
        tests["serial_correlation"].pval if layout.later else 1.0,
        "The errors are serially correlated, so the lagged instruments are invalid and the estimates biased. Add a lag "
        f"of the outcome or a factor, or {deeper}.",
    )
    record.note_rejection(
        "overidentification",
        tests["hansen"].pval,
        "Hansen's J rejects the model, so do not rely on these estimates. Try another factor "
        f"(results.factor_selection()) or another lag of the outcome, or {deeper}. Exit that depends on the outcome "
        "does this too.",
    )


def of_estimates(record: DataRecord, layout: QuasiDifferenceLayout, params: pd.Series, psi: pd.Series) -> None:
    persistence = params[np.array(layout.own_lags) > 0].sum()
    shares = (psi**2).groupby(level=-1, sort=False).sum() / len(psi)
    if layout.factors == 1 and persistence > _NEAR_ONE and shares.iloc[len(shares) // 2 :].sum() < _DIED_AWAY:
        record.caution(
            "other-minimum",
            f"The outcome's lags sum to {persistence:.2f} and psi dies away. A lasting entity effect looks just like "
            "this in the mirror root, so it is no evidence of a unit root. See results.minima, and jg.DynamicPanel.",
        )
    elif persistence >= 1:
        record.caution(
            "unstable",
            f"The outcome's lags sum to {persistence:.2f}, so the fitted process is not stable and has no long run. "
            "An entity effect or trend that the factors miss does this. See results.minima, or add a factor.",
        )
    if layout.factors == 1 and shares.max() > _SPIKE:
        record.caution(
            "psi",
            f"{shares.max():.0%} of the squared psi is in {shares.idxmax()}, so the factor mostly absorbs that one "
            "period, and the others have hardly any entity effect. Check that period's data, or add a factor.",
        )
