"""Fixed effects that use singletons (Bruno, Magazzini and Stampini 2019)."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import block_diag

from ..core import engine
from ..core.errors import DataError
from ..core.problem import Problem
from ..core.sample import Cells, Sample
from ..core.steps import Path
from ..data.reader import Record
from ..inference.fitted import Fitted, Labels
from ..inference.hypothesis import HypothesisTest, wald_statistic
from ..report.results import Results
from ..report.tables import Block
from .centring import centring_map, uncentred, with_constant
from .classical_tests import small_sample_factor
from .within import FixedEffects, Within, deviations
from .within_products import sums_and_squares


def _is_singleton(part: Sample) -> Array:
    units = part["units"]
    return 1.0 * (units.spread(units.sum(1.0 * (part.sampling > 0))) == 1)


class _Singletons(Within):
    """Equations (2), (3) and (4). `theta` holds β and then β + b, the limit of OLS."""

    def starts(self) -> Array:
        return jnp.tile(super().starts(), 2)

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        fixed, pooled = (self.residual(half, part) for half in jnp.split(theta, 2))
        return [fixed, pooled, pooled]

    def instruments(self, part: Sample) -> list[Array]:
        levels = with_constant(part["x"], self.x_centre)
        return [*super().instruments(part), levels, levels * _is_singleton(part)[None, :]]

    def report(self, theta: Array) -> Array:
        fixed, pooled = (uncentred(half, self.x_centre, self.y_centre) for half in jnp.split(theta, 2))
        return jnp.concatenate([fixed, pooled - fixed])

    def moment_map(self) -> Array:
        levels = centring_map(self.x_centre, len(self.x_centre))
        return block_diag(jnp.eye(len(levels)), levels, levels)


class _FromProducts(_Singletons):
    """The same moments for simulations with few regressors, where passes over the rows are the whole cost.

    `sums` is (block, instrument, variable), the variables being (y, 1, x).
    """

    sums: Array
    squares: Array

    @classmethod
    def of(cls, sample: Sample) -> "_FromProducts":
        rows, count = _Singletons.of(sample), len(sample.layout.regressors)
        levels = [(), *((f"x{j}",) for j in range(count))]
        instruments = [
            (),
            *((f"within{j}",) for j in range(count)),
            *levels,
            *(("single", *z) for z in levels),
        ]
        monomials = [z + variable for z in instruments for variable in [("y",), *levels]]

        def of_part(part: Sample) -> tuple[Array, Array]:
            alone = part["units"].periods == 1
            factors = {"y": part["y"] - rows.y_centre, "single": 1 if alone else _is_singleton(part)}
            for j in range(count):
                factors |= {
                    f"x{j}": part["x"][j] - rows.x_centre[j],
                    f"within{j}": 0 if alone else deviations(part)[j],
                }
            return sums_and_squares(part, factors, monomials)

        sums, squares = sample.sum(of_part)
        return cls(sample, rows.x_centre, rows.y_centre, sums.reshape(3, count + 1, -1), squares)

    def _residual_coefficients(self, theta: Array) -> Array:
        """(moment, variable)."""
        fixed, pooled = (jnp.append(1.0, -half) for half in jnp.split(theta, 2))
        return jnp.repeat(jnp.stack([fixed, pooled, pooled]), self.sums.shape[1], axis=0)

    def total(self, theta: Array) -> Array:
        coefficients = self._residual_coefficients(theta)
        return (self.sums.reshape(coefficients.shape) * coefficients).sum(1)

    def score_products(self, left: Array, right: Array) -> Array:
        first, second = self._residual_coefficients(left), self._residual_coefficients(right)
        squares = self.squares.reshape(first.shape + second.shape)
        return ((squares * second[None, None]).sum(3) * first[:, :, None]).sum(1)

    def gram(self) -> Array:
        # Deviations are orthogonal to the constant, and their products with x equal their own squares.
        within = self.sums[0, :, 1:]
        return block_diag(within[:1, :1], within[1:, 1:], *self.sums[1:, :, 1:])


class _Interacted(Within):
    """OLS on x, and on x again among singletons. A term that singletons lack is pinned at zero."""

    estimable: Array

    def starts(self) -> Array:
        return jnp.tile(super().starts(), 2)

    def _regressors(self, part: Sample) -> Array:
        levels = with_constant(part["x"], self.x_centre)
        return jnp.concatenate([levels, levels * _is_singleton(part)[None, :] * self.estimable[:, None]])

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return [part["y"] - self.y_centre - theta @ self._regressors(part)]

    def instruments(self, part: Sample) -> list[Array]:
        return [self._regressors(part)]

    def _pinned(self) -> Array:
        return jnp.concatenate([jnp.zeros(len(self.estimable)), 1.0 * ~self.estimable])

    def total(self, theta: Array) -> Array:
        return super().total(theta) + self._pinned() * theta

    def gram(self) -> Array:
        return super().gram() + jnp.diag(self._pinned())

    def report(self, theta: Array) -> Array:
        return jnp.split(theta, 2)[1]


class SingletonResults(Results):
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


class SingletonFE(FixedEffects):
    """Fixed effects made more precise by the entities that are seen only once.

    It assumes that the bias of OLS is the same among singletons as in the whole sample.
    """

    _results_type = SingletonResults

    def _check_sizes(self, sizes: np.ndarray, record: Record) -> None:
        super()._check_sizes(sizes, record)
        if sizes.min() > 1:
            raise DataError(
                f"There are no singletons: every {self.entity!r} has at least two complete rows. Use jg.FixedEffects."
            )
        record.facts["Singletons"] = f"{(sizes == 1).sum():,}"

    def _check(self, sample: Sample, record: Record, labels: Labels) -> None:
        super()._check(sample, record, labels)
        singletons = int((np.bincount(sample["units"].codes) == 1).sum())
        if singletons <= 2 * len(labels.params):
            record.warn(
                f"Only {singletons} singletons inform {len(labels.params)} moments, too few to trust the weight or the "
                "standard errors. Use jg.FixedEffects."
            )

    def _problem(self, sample: Sample) -> Problem:
        simulated = isinstance(sample["units"], Cells) and len(sample.layout.regressors) <= 2
        return (_FromProducts if simulated else _Singletons).of(sample)

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        within = super()._labels(sample)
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
        )

    def _diagnostics(self, fit: engine.Fit, path: Path) -> Any:
        problem, settings = path.spread.problem, self._baseline._settings
        assert isinstance(problem, _Singletons)
        estimable = jnp.split(fit.distinct, 3)[2]
        interacted = _Interacted(problem.sample, problem.x_centre, problem.y_centre, estimable)
        return tuple(engine.run(build, problem.sample, settings)[0] for build in (Within.of, lambda _: interacted))

    def _report(self, results: SingletonResults, diagnostics: Any) -> None:
        fitted: Any
        fitted, (within, interacted) = results._fitted, diagnostics
        record, baseline = fitted.record, self._baseline
        labels = baseline._labels(fitted.sample)
        results.baseline = baseline._results(Fitted(baseline, fitted.sample, replace(record, notes=[]), within, labels))

        # The small-sample factors are those of Stata's regress with vce(cluster).
        tested = np.split(fitted.fit.distinct, 3)[2]
        count, clusters = int(tested.sum()), len(record.clusters)
        factor, df_resid = small_sample_factor(record.nobs, len(tested) + count, clusters)
        stat = wald_statistic(interacted.values[tested], factor * interacted.cov[np.ix_(tested, tested)]) / count
        test = HypothesisTest.f("Homogeneity F", "OLS is the same among singletons", stat, count, df_resid)
        results.tests["homogeneity"] = test
        rejecting = [name for name, each in (("J", results.j_stat), ("F", test)) if each.pval < 0.05]
        if rejecting:
            results.notes.append(
                f"Homogeneity is rejected at 5% (by {' and '.join(rejecting)}): the singletons differ from the other "
                "entities, so these estimates may be biased. Prefer the fixed-effects fit, results.baseline."
            )
