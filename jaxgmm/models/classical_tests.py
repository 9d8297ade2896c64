"""Tests and corrections that several of the familiar models share."""

from dataclasses import replace
from typing import Any

from jax import Array

from ..core.engine import linear_j
from ..core.steps import Path
from ..data.formula import INTERCEPT
from ..inference.hypothesis import HypothesisTest
from ..report.results import Results


def sargan(path: Path) -> Array:
    first = path.first
    covariance = path.spread.problem.unadjusted(first.theta, first.theta, False)
    return linear_j(first.total, first.jacobian, covariance, path.distinct)


def add_sargan(results: Results, stat: Array) -> None:
    df = results.n_moments - len(results.params) - len(results.nuisance)
    results.tests["sargan"] = HypothesisTest.chi2("Sargan (not robust)", "all moments hold", stat, df)


def add_model_test(results: Results) -> None:
    slopes = results.params.index.drop(INTERCEPT, errors="ignore")
    if len(slopes):
        cov = results.cov.loc[slopes, slopes].to_numpy()
        test = results._wald("all slopes are zero", results.params[slopes].to_numpy(), cov)
        results.tests["model"] = replace(test, name="All slopes zero")


def small_sample_factor(nobs: Any, parameters: int, clusters: Any = None) -> tuple[Any, Any]:
    """Stata's factor on a variance, and the degrees of freedom that go with it."""
    spare = nobs - parameters + (nobs == parameters)
    if clusters is None:
        return nobs / spare, nobs - parameters
    return (nobs - 1) / spare * clusters / (clusters - 1), clusters - 1
