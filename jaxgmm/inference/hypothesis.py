"""Test results, and Wald tests of restrictions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from ..core.errors import SpecificationError, listing
from ..core.linalg import independent


@dataclass(frozen=True)
class HypothesisTest:
    """A test of `null`. If it cannot be computed, `stat` and `pval` are NaN and `reason` says why."""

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

    def outcome(self) -> str:
        if self.reason is not None:
            return f"not available: {self.reason}"
        return f"{self.distribution} = {self.stat:.4f}, p = {self.pval:.4f}"

    def __repr__(self) -> str:
        return f"{self.name} (H0: {self.null}): {self.outcome()}"


def wald_statistic(gap: np.ndarray, cov: np.ndarray) -> float:
    """NaN if some combination of the gaps has no variance."""
    gap, cov = np.asarray(gap), np.asarray(cov)
    if not (np.isfinite(cov).all() and _is_positive(cov) and independent(cov).all()):
        return np.nan
    scale = np.sqrt(np.diag(cov))
    return float(gap / scale @ np.linalg.solve(cov / np.outer(scale, scale), gap / scale))


def _is_positive(cov: np.ndarray) -> bool:
    scale = np.sqrt(np.abs(np.diag(cov)))
    return bool((scale > 0).all() and np.linalg.eigvalsh(cov / np.outer(scale, scale)).min() > 0)


def linear_restrictions(restrictions: str | Sequence[str], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of R @ params = q, from text such as "a + b = 1, c = 0"."""
    text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
    # Names such as C(g)[T.b] or lag(n, 2) are not tokens, so each is swapped for one.
    aliases = {name: f"_p{position}" for position, name in enumerate(names)}
    pattern = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(rf"(?<![\w.])`?({pattern})`?(?![\w.(\[])", lambda match: aliases[match[1]], text)
    plain = re.sub(r"(?<![\w.])\d+\.?\d*[eE][-+]?\d+", lambda match: np.format_float_positional(float(match[0])), plain)
    try:
        constraints = LinearConstraints.from_spec(plain, variable_names=list(aliases.values()))
    except (FormulaicError, KeyError, RuntimeError, ValueError, TypeError, AttributeError) as error:
        raise SpecificationError(
            f"Cannot read the restriction {text!r}. Write linear equations in {listing(names, 8)}, separated by "
            "commas, or pass a function of the parameters for a nonlinear one."
        ) from error
    matrix = np.asarray(constraints.constraint_matrix, float)
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise SpecificationError(f"The restrictions {text!r} repeat or contradict each other. Remove one.")
    return matrix, np.asarray(constraints.constraint_values, float)
