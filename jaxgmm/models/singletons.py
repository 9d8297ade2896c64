"""Fixed effects that use singletons (Bruno, Magazzini and Stampini 2019)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import block_diag

from ..core import engine
from ..core.centring import centring_map, uncentred, with_constant
from ..core.path import Path
from ..core.problem import Problem
from ..core.products import Equation
from ..core.sample import Sample
from ..data.reader import Record
from ..errors import DataError
from ..estimator.model import results_of
from ..estimator.regression import RegressionResults
from ..inference.fitted import Fitted, Labels
from ..inference.hypothesis import HypothesisTest
from ..report.results import Common
from ..report.tables import Block
from .fixed_effects import FixedEffects, Within, is_cross_section


def _is_singleton(part: Sample) -> Array:
    units = part["units"]
    return 1.0 * (units.spread(units.sum(1.0 * (part.sampling > 0))) == 1)


class _Singletons(Within):
    """Equations (2), (3) and (4). `theta` holds β and then β + b, the limit of OLS."""

    def equations(self, part: Sample) -> list[Equation]:
        (within,) = super().equations(part)
        y, x, alone = within.y, within.x, None if is_cross_section(part) else _is_singleton(part)
        return [within, Equation(y, x, x, len(x) + 1), Equation(y, x, x, len(x) + 1, alone)]

    def report(self, theta: Array) -> Array:
        fixed, pooled = (uncentred(half, self.x_centre, self.y_centre) for half in jnp.split(theta, 2))
        return jnp.concatenate([fixed, pooled - fixed])

    def moment_map(self) -> Array:
        levels = centring_map(self.x_centre, len(self.x_centre))
        return block_diag(jnp.eye(len(levels)), levels, levels)


class _Interacted(Within):
    """OLS on x, and on x again among singletons. A term that singletons lack is pinned at zero."""

    estimable: Array

    def equations(self, part: Sample) -> list[Equation]:
        (within,) = super().equations(part)
        own = with_constant(part["x"], self.x_centre) * _is_singleton(part)[None, :] * self.estimable[:, None]
        regressors = jnp.concatenate([within.x, own])
        return [Equation(within.y, regressors, regressors)]

    def sample_sizes(self, clustered: bool, homoskedastic: bool) -> tuple[Array, Array, Array]:
        """Those of Stata's regress with vce(cluster)."""
        return self.sample.count(), len(self.estimable) + self.estimable.sum(), self.sample.count_clusters()

    def _pinned(self) -> Array:
        return jnp.concatenate([jnp.zeros(len(self.estimable)), 1.0 * ~self.estimable])

    def total(self, theta: Array) -> Array:
        return super().total(theta) + self._pinned() * theta

    def gram(self) -> Array:
        return super().gram() + jnp.diag(self._pinned())

    def report(self, theta: Array) -> Array:
        return jnp.split(theta, 2)[1]


class _Found(NamedTuple):
    within: engine.Fit
    interacted: engine.Fit


class SingletonResults(RegressionResults):
    @property
    def efficiency_gain(self) -> pd.Series:
        """1 − var(GMM) / var(FE) for each coefficient."""
        assert self.baseline is not None
        return (1 - (self.std_errors / self.baseline.std_errors) ** 2).rename("efficiency_gain")

    def _extra_blocks(self) -> list[Block]:
        assert self.baseline is not None
        columns = {
            "GMM": self.params,
            "GMM s.e.": self.std_errors,
            "FE": self.baseline.params,
            "FE s.e.": self.baseline.std_errors,
            "variance gain": self.efficiency_gain,
        }
        return [Block.of(pd.DataFrame(columns), "Beside fixed effects")]


class SingletonFE(FixedEffects[_Found]):
    """Fixed effects made more precise by the entities that are seen only once.

    It assumes that the bias of OLS is the same among singletons as in the whole sample.

    formula: Such as "y ~ x1 + x2". The constant is the mean of the entity effects.
    """

    results_type = SingletonResults

    def _check_sizes(self, sizes: np.ndarray, record: Record) -> None:
        super()._check_sizes(sizes, record)
        if sizes.min() > 1:
            raise DataError(
                f"There are no singletons: every {self.entity!r} has at least two complete rows. Use jg.FixedEffects."
            )
        record.facts["Singletons"] = f"{(sizes == 1).sum():,}"

    def check(self, sample: Sample, record: Record, labels: Labels) -> None:
        super().check(sample, record, labels)
        singletons = int((np.bincount(sample["units"].codes) == 1).sum())
        if singletons <= 2 * len(labels.params):
            record.warn(
                f"Only {singletons} singletons inform {len(labels.params)} moments, too few to trust the weight or the "
                "standard errors. Use jg.FixedEffects."
            )

    def problem(self, sample: Sample) -> Problem:
        return _Singletons.of(sample)

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        within = super().labels(sample, periods)
        moments = within.moments + tuple(
            f"{block}: {name}" for block in ("pooled", "singletons") for name in within.params
        )
        bias = tuple(f"bias: {name}" for name in within.params)
        return replace(within, title="Fixed effects with singletons", moments=moments, nuisance=bias)

    @property
    def _baseline(self) -> FixedEffects:
        covariance = self.covariance and replace(self.covariance, center=False)
        return FixedEffects(
            self.formula,
            self.entity,
            time=self.time,
            time_step=self.time_step,
            method="one-step",
            covariance=covariance,
            bounds=self.bounds,
            fixed=self.fixed,
        )

    def diagnose(self, fit: engine.Fit, path: Path) -> _Found:
        within, settings = Within.of(path.problem.sample), self._baseline.settings
        interacted = _Interacted(within.sample, within.x_centre, within.y_centre, jnp.split(fit.distinct, 3)[2])
        return _Found(
            self._baseline.run(within.sample)[0],
            engine.run(lambda _: interacted, within.sample, replace(settings, small=True))[0],
        )

    def report(self, common: Common, fitted: Fitted, found: _Found) -> SingletonResults:
        baseline, sample, interacted = self._baseline, fitted.sample, found.interacted
        within = Fitted(sample, replace(fitted.record, notes=[]), found.within, baseline.named(sample), baseline)
        tested = np.split(fitted.fit.distinct, 3)[2]
        gap, cov = interacted.values[tested], interacted.cov[np.ix_(tested, tested)]
        test = HypothesisTest.wald("Homogeneity F", "OLS is the same among singletons", gap, cov, interacted.df_resid)
        if rejecting := [name for name, each in (("J", common.j_stat), ("F", test)) if each.pval < 0.05]:
            common.notes.append(
                f"Homogeneity is rejected at 5% (by {' and '.join(rejecting)}): the singletons differ from the other "
                "entities, so these estimates may be biased. Prefer the fixed-effects fit, results.baseline."
            )
        return SingletonResults(
            **vars(common), tests={"homogeneity": test}, baseline=results_of(baseline, within, None)
        )
