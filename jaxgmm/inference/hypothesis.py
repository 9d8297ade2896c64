"""Test results, and the Wald statistic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..core.linalg import independent
from ..core.sample import Values


@dataclass(frozen=True)
class HypothesisTest:
    """The test called `name` of `null`. If it cannot be computed, `stat` and `pval` are NaN and `reason` says why.

    `distribution` is that of `stat` under the null, with `df` degrees of freedom, and for F also `df_denom`.
    """

    name: str
    null: str
    stat: float = np.nan
    df: int = 0
    pval: float = np.nan
    distribution: str = ""
    df_denom: int | None = None
    reason: str | None = None

    @classmethod
    def chi2(cls, name: str, null: str, stat: Any, df: Any) -> "HypothesisTest":
        if int(df) <= 0:
            return cls(name, null, reason="there are no overidentifying restrictions")
        if not np.isfinite(stat):
            return cls(name, null, df=int(df), reason="the covariance of what it tests is singular")
        return cls(name, null, float(stat), int(df), float(special.chdtrc(int(df), max(stat, 0))), f"chi2({df})")

    @classmethod
    def f(cls, name: str, null: str, stat: Any, df: Any, df_denom: int) -> "HypothesisTest":
        if int(df) <= 0 or df_denom <= 0 or not np.isfinite(stat):
            return cls(name, null, df=int(df), reason="the covariance of what it tests is singular")
        pval = float(special.fdtrc(int(df), df_denom, stat))
        return cls(name, null, float(stat), int(df), pval, f"F({df}, {df_denom})", df_denom)

    @classmethod
    def normal(cls, name: str, null: str, stat: Any) -> "HypothesisTest":
        return cls(name, null, float(stat), 1, float(2 * special.ndtr(-abs(stat))), "z")

    @classmethod
    def wald(cls, name: str, null: str, gap: Values, cov: Values, df_resid: Values = None) -> "HypothesisTest":
        """That `gap` is zero. With `df_resid` it is an F test."""
        if not np.isfinite(gap).all():
            return cls(name, null, df=len(gap), reason="what it tests is not finite at the estimate")
        stat = wald_statistic(gap, cov)
        if df_resid is None:
            return cls.chi2(name, null, stat, len(gap))
        return cls.f(name, null, stat / len(gap), len(gap), int(df_resid))

    def outcome(self) -> str:
        if self.reason is not None:
            return f"not available: {self.reason}"
        return f"{self.distribution} = {self.stat:.4f}, p = {self.pval:.4f}"

    def __repr__(self) -> str:
        return f"{self.name} (H0: {self.null}): {self.outcome()}"


def wald_statistic(gap: Values, cov: Values) -> float:
    """NaN if some combination of the gaps has no variance."""
    gap, cov = np.asarray(gap), np.asarray(cov)
    if not (np.isfinite(cov).all() and _is_positive(cov) and independent(cov).all()):
        return np.nan
    scale = np.sqrt(np.diag(cov))
    return float(gap / scale @ np.linalg.solve(cov / np.outer(scale, scale), gap / scale))


def _is_positive(cov: np.ndarray) -> bool:
    scale = np.sqrt(np.abs(np.diag(cov)))
    return bool((scale > 0).all() and np.linalg.eigvalsh(cov / np.outer(scale, scale)).min() > 0)
