"""The strength of identification as users see it: a table, and a test for studies."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from ..core import Identification, Status, Values
from .fitted import FittedModel, Labels
from .hypothesis import Statistic, arrays_for

IDENTIFICATION, EACH_PARAMETER = "identification", "identification: "
# The p-value that stands for a strength just at its threshold.
WEAK_BELOW = 0.05


class _StrengthTest(Statistic):
    """`stat` is a strength and `scale` its threshold. The p-value is below 0.05 just when the first is the smaller."""

    @property
    def pvalue(self) -> Values:
        tails: Any = special if arrays_for(self) is np else jax.scipy.special
        # The root of an F with one degree of freedom is about normal, with a variance of one.
        return tails.ndtr(self.value**0.5 - self.scale**0.5 + special.ndtri(WEAK_BELOW))


def identification_tests(found: Identification, labels: Labels) -> dict[str, Statistic]:
    """One for the weakest parameter, and one for each. They reject where identification is weak."""
    xp = arrays_for(found)

    def test(place: object) -> Statistic:
        strength, threshold = found.strength[place], found.threshold[place]
        return _StrengthTest("Identification", "it is strong", strength, scale=threshold)

    weakest = xp.argmin(xp.nan_to_num(found.strength / found.threshold, nan=np.inf))
    return {IDENTIFICATION: test(weakest)} | {
        EACH_PARAMETER + labels.params[place]: test(place) for place in labels.shown
    }


def strengths_and_thresholds(fitted: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """Of the parameters as they are shown. One that is pinned has no strength."""
    fit, labels = fitted.fit, fitted.labels
    assert fit.identification is not None
    strength, threshold = np.array([fit.identification.strength, fit.identification.threshold])[:, labels.shown]
    free = True if fit.free is None else fit.free[labels.shown]
    judged = free & (fit.status in (Status.OK, Status.NO_VARIANCE, Status.NOT_CONVERGED))
    return np.where(judged, strength, np.nan), threshold


def identification_table(fitted: FittedModel) -> pd.DataFrame | None:
    if fitted.fit.identification is None:
        return None
    strength, threshold = strengths_and_thresholds(fitted)
    columns = {"strength": strength, "threshold": threshold, "weak": strength < threshold}
    return pd.DataFrame(columns, fitted.labels.shown_params)
