"""Labelled results of one fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.errors import require_level
from ..inference.delta import linearised
from ..inference.hypothesis import HypothesisTest, linear_restrictions, wald_statistic
from .tables import Block, Report


def critical_value(level: float, df_resid: int | None = None) -> float:
    require_level(level)
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if df_resid is None else special.stdtrit(df_resid, tail))


def coefficient_table(
    values: pd.Series, cov: Any, df_resid: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.sqrt(np.diag(cov))
        ratio = values / errors
    tail = special.ndtr(-abs(ratio)) if df_resid is None else special.stdtr(df_resid, -abs(ratio))
    margin = critical_value(level, df_resid) * errors
    return pd.DataFrame(
        {
            "estimate": values,
            "std_error": errors,
            "z" if df_resid is None else "t": ratio,
            "p-value": 2 * tail,
            "lower": values - margin,
            "upper": values + margin,
        }
    )


@dataclass(repr=False, eq=False)
class Results:
    """Estimates and inference, labelled by the model's terms."""

    params: pd.Series
    cov: pd.DataFrame
    nobs: int
    # Rows of the frame that were left out for missing values or a weight of zero.
    n_dropped: int
    n_moments: int
    converged: bool
    iterations: int
    j_stat: HypothesisTest
    nuisance: pd.DataFrame
    redundant_moments: list[str]
    notes: list[str]
    _title: str
    _facts: dict[str, object]
    _fitted: Any
    n_entities: int | None = None
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    baseline: "Results | None" = None
    # Degrees of freedom for t and F statistics; None means normal and chi-squared.
    df_resid: int | None = None

    @property
    def model(self) -> Any:
        return self._fitted.model

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        return coefficient_table(self.params, self.cov, self.df_resid, level)

    @property
    def std_errors(self) -> pd.Series:
        return self._table()["std_error"]

    @property
    def tstats(self) -> pd.Series:
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        return self._table()["p-value"].rename("pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return self._table(level)[["lower", "upper"]]

    def _linearised(self, function: Callable[[Any], Any]) -> tuple[list[str], np.ndarray, np.ndarray]:
        labels = self._fitted.labels
        unshown = np.argsort(labels.shown)
        return linearised(
            lambda values: function(self.model._named(values[unshown], labels)), self.params.to_numpy()
        )

    def delta_method(self, function: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimates and standard errors for a JAX function of the parameters.

        The function takes a dict of them by name (for `GMM`, the structure of `start`), and returns a
        number, a vector or a dict.
        """
        names, values, slope = self._linearised(function)
        return coefficient_table(
            pd.Series(values, names), slope @ self.cov.to_numpy() @ slope.T, self.df_resid, level
        )

    def wald_test(self, restrictions: str | Sequence[str] | Callable[[Any], Any]) -> HypothesisTest:
        """Test linear restrictions such as "a + b = 1, c = 0", or that a function of the parameters is zero."""
        if callable(restrictions):
            _, gap, slope = self._linearised(restrictions)
            null = "the function is zero"
        else:
            slope, target = linear_restrictions(restrictions, list(self.params.index))
            gap = slope @ self.params.to_numpy() - target
            null = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        stat = wald_statistic(gap, slope @ self.cov.to_numpy() @ slope.T)
        if self.df_resid is None:
            return HypothesisTest.chi2("Wald test", null, stat, len(gap))
        return HypothesisTest.f("Wald test", null, stat / len(gap), len(gap), self.df_resid)

    def _extra_blocks(self) -> list[Block]:
        """Tables that a model adds to the summary."""
        return []

    def summary(self) -> Report:
        """The fit as text, which a notebook shows as HTML."""
        facts = Block([[name, str(value)] for name, value in self._facts.items()], title=self._title)
        tests = Block(
            [
                [test.name, test.outcome()]
                for test in {id(test): test for test in (self.j_stat, *self.tests.values())}.values()
            ]
        )
        coefficients = Block.of(self._table().rename(columns={"lower": "lower 95%", "upper": "upper 95%"}))
        return Report([facts, coefficients, *self._extra_blocks(), tests], self.notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
