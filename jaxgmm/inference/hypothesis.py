"""Tests: as arrays, which a compiled program can make, and as the results that users see."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from ..core import Values, WeightMatrix, correlation_eigenvalues, independent
from ..data import has_tracers
from ..runtime import PyTreeNode, static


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
    def chi2(cls, name: str, null: str, stat: Values, df: Values) -> "HypothesisTest":
        if int(df) <= 0:
            return cls(name, null, reason="there are no overidentifying restrictions")
        if not np.isfinite(stat):
            return cls(name, null, df=int(df), reason="the covariance of what it tests is singular")
        return cls(name, null, float(stat), int(df), float(special.chdtrc(int(df), max(stat, 0))), f"chi2({df})")

    @classmethod
    def f(cls, name: str, null: str, stat: Values, df: Values, df_denom: int) -> "HypothesisTest":
        if int(df) <= 0 or df_denom <= 0 or not np.isfinite(stat):
            return cls(name, null, df=int(df), reason="the covariance of what it tests is singular")
        pval = float(special.fdtrc(int(df), df_denom, stat))
        return cls(name, null, float(stat), int(df), pval, f"F({df}, {df_denom})", df_denom)

    def outcome(self) -> str:
        if self.reason is not None:
            return f"not available: {self.reason}"
        return f"{self.distribution} = {self.stat:.4f}, p = {self.pval:.4f}"

    def __repr__(self) -> str:
        return f"{self.name} (H0: {self.null}): {self.outcome()}"


def arrays_for(*trees: object) -> Any:
    """NumPy outside a program, where each JAX operation would compile."""
    return jnp if has_tracers(trees) else np


class Statistic(PyTreeNode):
    """A test, as arrays that a compiled program can make. `results.tests` shows it with its p-value.

    name, null: What the summary calls the test and its null hypothesis.
    stat: The statistic. If it is NaN, the test is reported as not available.
    df: Its degrees of freedom, if it is chi-squared. None means that it is standard normal, and the test two-sided.
    df_denom: With these too, it is F.

    The other fields and the methods are the package's own.
    """

    name: str = static()
    null: str = static()
    stat: Values
    df: Values = None
    df_denom: Values = None
    # Why it may not be available, and whether that is so.
    obstacles: dict[str, Values] = field(default_factory=dict)
    # Whether it means anything for this fit. If not, `fit` leaves it out.
    applies: Values = True
    # Where convention shows another number than the one with that distribution: it is `stat` times this.
    scale: Values = None
    noncentrality: Values = None

    @classmethod
    def wald(
        cls, name: str, null: str, gap: Values, cov: Values, df_resid: Values = None, among: Values = None
    ) -> "Statistic":
        """That `gap`, or the part of it `among` a mask, is zero. With `df_resid` it is an F test."""
        xp = arrays_for(gap, cov, among)
        among = np.ones(len(gap), bool) if among is None else among
        df, stat = among.sum(), wald_statistic(gap, cov, among)
        obstacles = {"what it tests is not finite at the estimate": (among & ~xp.isfinite(gap)).any()}
        return cls(name, null, stat if df_resid is None else stat / xp.maximum(df, 1), df, df_resid, obstacles)

    def unless(self, reason: str, holds: Values) -> "Statistic":
        return self.updated(obstacles=self.obstacles | {reason: holds})

    @property
    def value(self) -> Values:
        """`stat`, or NaN where there is no test."""
        xp, sound = arrays_for(self), self.applies
        for holds in (*self.obstacles.values(), *(df <= 0 for df in (self.df, self.df_denom) if df is not None)):
            sound = sound & xp.logical_not(holds)
        return xp.where(sound, self.stat, np.nan)

    @property
    def pvalue(self) -> Values:
        xp, stat = arrays_for(self), self.value
        tails: Any = jax.scipy.special if xp is jnp else special
        if self.df is None:
            return 2 * tails.ndtr(-abs(stat))
        stat, constant = xp.maximum(stat, 0.0), jax.lax.stop_gradient if xp is jnp else np.asarray
        stat, df = stat if self.scale is None else stat * self.scale, xp.maximum(1.0 * self.df, 1.0)
        if self.noncentrality is not None:
            return _noncentral_tail(stat, df, self.noncentrality)
        chi2 = tails.gammaincc(df / 2, stat / 2)
        if self.df_denom is None:
            return chi2
        is_f = xp.isfinite(self.df_denom)
        denom = constant(xp.where(is_f, xp.maximum(1.0 * self.df_denom, 1.0), 1.0))
        return xp.where(is_f, tails.betainc(denom / 2, constant(df) / 2, denom / (denom + df * stat)), chi2)

    def result(self) -> HypothesisTest:
        for reason in (reason for reason, holds in self.obstacles.items() if holds):
            return HypothesisTest(self.name, self.null, df=0 if self.df is None else int(self.df), reason=reason)
        if self.df is None:
            return HypothesisTest(
                self.name, self.null, float(self.stat), 1, float(2 * special.ndtr(-abs(self.stat))), "z"
            )
        if self.scale is not None and np.isfinite(self.value):
            denom = None if self.df_denom is None else int(self.df_denom)
            return HypothesisTest(
                self.name, self.null, float(self.stat), round(float(self.df)), float(self.pvalue), "F", denom
            )
        if self.df_denom is None:
            return HypothesisTest.chi2(self.name, self.null, self.stat, self.df)
        return HypothesisTest.f(self.name, self.null, self.stat, self.df, int(self.df_denom))


def _noncentral_tail(stat: Values, df: Values, noncentrality: Values) -> Values:
    """P(χ²_df(λ) > x) = Σ_j Poisson(j; λ / 2) P(χ²_(df + 2j) > x)."""
    if not has_tracers((stat, df, noncentrality)):
        return np.maximum(1 - special.chndtr(stat, df, noncentrality), 0.0)
    # A Poisson mixture of central tails, over the terms that have any weight.
    terms = jnp.maximum(jnp.floor(noncentrality / 2) - 200, 0) + jnp.arange(400)
    return jax.scipy.stats.poisson.pmf(terms, noncentrality / 2) @ jax.scipy.special.gammaincc(df / 2 + terms, stat / 2)


def wald_statistic(gap: Values, cov: Values, among: Values = None) -> Values:
    """d'V⁻¹d, for the `gap` d or the part of it `among` a mask. NaN if some combination of it has no variance."""
    among = np.ones(len(gap), bool) if among is None else among
    if has_tracers((gap, cov, among)):
        cov, among = jnp.asarray(cov), jnp.asarray(among)
        whitened = WeightMatrix.inverting(cov, among).whiten(jnp.where(among, gap, 0.0))
        return jnp.where((independent(cov, among) == among).all(), whitened @ whitened, jnp.nan)
    gap, cov = np.asarray(gap)[among], np.asarray(cov)[np.ix_(among, among)]
    if not (len(gap) and np.isfinite(gap).all() and least_eigenvalue(cov) > 0 and independent(cov).all()):
        return np.nan
    scale = np.sqrt(np.diag(cov))
    return float(gap / scale @ np.linalg.solve(cov / np.outer(scale, scale), gap / scale))


def least_eigenvalue(cov: np.ndarray) -> float:
    """That of the correlations, which have no units. NaN unless `cov` is finite."""
    return correlation_eigenvalues(cov)[0] if np.isfinite(cov).all() else np.nan
