"""Sargan's test, for models whose own J is robust."""

from typing import Any

from jax import Array

from ..core.engine import linear_j
from ..core.steps import Path
from ..inference.hypothesis import HypothesisTest


def sargan(path: Path) -> Array:
    first = path.first
    covariance = path.spread.problem.unadjusted(first.theta, first.theta, False)
    return linear_j(first.total, first.jacobian, covariance, path.distinct)


def add_sargan(results: Any, stat: Array) -> None:
    df = results.n_moments - len(results.params) - len(results.nuisance)
    results.tests["sargan"] = HypothesisTest.chi2("Sargan (not robust)", "all moments hold", stat, df)
