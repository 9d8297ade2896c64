"""Tests that several of the familiar models share."""

import numpy as np
from jax import Array

from ..core.engine import Fit
from ..core.linalg import linear_j
from ..core.path import Path
from ..core.sample import Values
from ..data.formula import INTERCEPT
from .fitted import Labels
from .hypothesis import HypothesisTest


def sargan(path: Path) -> Array:
    first = path.first
    return linear_j(
        first.total, first.jacobian, path.problem.unadjusted(first.theta, first.theta, False), path.distinct
    )


def sargan_test(fit: Fit, stat: Values) -> dict[str, HypothesisTest]:
    df = fit.distinct.sum() - fit.free_count
    return {"sargan": HypothesisTest.chi2("Sargan (not robust)", "all moments hold", stat, df)}


def slopes_test(fit: Fit, labels: Labels) -> dict[str, HypothesisTest]:
    slopes = [position for position, name in enumerate(labels.params) if name != INTERCEPT]
    if not slopes or (fit.free is not None and not fit.free[np.array(slopes)].all()):
        return {}
    gap, cov = fit.values[np.array(slopes)], fit.cov[np.ix_(slopes, slopes)]
    return {"model": HypothesisTest.wald("All slopes zero", "all slopes are zero", gap, cov, fit.df_resid)}
