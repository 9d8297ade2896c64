"""Linear and exponential regressions with instruments."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from operator import itemgetter
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import engine
from ..core.centring import centring_map, linear_index, uncentred, with_constant
from ..core.linalg import Weight, independent
from ..core.path import Path
from ..core.problem import Instrumented
from ..core.sample import Sample
from ..data.evaluate import Columns
from ..data.formula import INTERCEPT, Terms, split_iv_formula
from ..data.lag_terms import reads_any, term_texts
from ..data.reader import Record
from ..data.source import Data
from ..errors import require_choice
from ..estimator import regression
from ..estimator.regression import Regression, RegressionResults, require_nonnegative
from ..inference.classical import sargan, sargan_test, slopes_test, wald_test
from ..inference.fitted import Fitted, Labels
from ..inference.hypothesis import Statistic, wald_statistic
from ..report.results import Common
from ..runtime.fusion import inner
from ..runtime.node import static


@dataclass(frozen=True)
class Layout(regression.Layout):
    instruments: tuple[str, ...]


class _Regression(Instrumented):
    """The centres are None in a model with no constant."""

    x_centre: Array | None
    z_centre: Array | None
    level: Array
    error: str = static()

    @property
    def linear(self) -> bool:
        return self.error == "linear"

    def starts(self) -> Array:
        if self.linear or self.x_centre is not None:
            zeros = jnp.zeros((1, len(self.sample.first_part()["x"]) + (self.x_centre is not None)))
            return zeros if self.linear or self.sample.centred else zeros.at[0, 0].set(jnp.log(self.sample.mean("y")))
        # As near to a constant mean as the regressors can come, which is where a model with a constant starts.
        gram, sums = self.sample.sum(
            lambda part: (inner(part["x"] * part.mass[None], part["x"]), part["x"] @ part.mass)
        )
        return jax.lax.stop_gradient(
            Weight.inverting(gram, independent(gram)).times(sums) * jnp.log(self.sample.mean("y"))
        )[None]

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        y, index = part["y"], self.level + linear_index(theta, part["x"], self.x_centre)
        if self.error == "linear":
            return [y - index]
        return [y - jnp.exp(index) if self.error == "additive" else y * jnp.exp(-index) - 1]

    def instruments(self, part: Sample) -> list[Array]:
        return [with_constant(part["z"], self.z_centre)]

    def report(self, theta: Array) -> Array:
        return uncentred(theta, self.x_centre, self.level)

    def moment_map(self) -> Array:
        return centring_map(self.z_centre, len(self.sample.layout.instruments))


def _regression(sample: Sample, constant: bool, error: str) -> _Regression:
    if not constant:
        return _Regression(sample, None, None, jnp.zeros(()), error)
    level = sample.centre("y") if error == "linear" else jnp.log(sample.mean("y")) * sample.centred
    return _Regression(sample, sample.centre("x"), sample.centre("z"), level, error)


class _FirstStage(NamedTuple):
    fit: engine.Fit
    inverse_gram: Array
    squares: Array


class _Found(NamedTuple):
    # With a leading axis over the endogenous regressors.
    first_stages: _FirstStage | None
    sargan: Array | None


@dataclass(repr=False, eq=False, kw_only=True)
class IVResults(RegressionResults):
    """`first_stage` has, for each endogenous regressor, the F test of the excluded instruments and their partial R²."""

    first_stage: pd.DataFrame


class ExponentialIVResults(IVResults):
    def _mean(self, index: np.ndarray) -> np.ndarray:
        return np.exp(index)

    def _error(self, y: np.ndarray, index: np.ndarray) -> np.ndarray:
        return y - np.exp(index) if self.model.error == "additive" else y * np.exp(-index) - 1


class _InstrumentedRegression(Regression[_Found]):
    results_type: ClassVar[type[IVResults]] = IVResults
    shaped_by = ("formula",)

    @property
    def sides(self) -> tuple[Terms, Terms, Terms]:
        return split_iv_formula(self.formula)

    @property
    def _constant(self) -> bool:
        return self.sides[1].intercept

    def read(self, data: Data) -> Sample:
        (outcome, regressors, instruments), rows = self.sides, data.rows(self.sides)
        y, every = rows.outcome(outcome), rows.columns(regressors)
        x = z = rows.regressors(every, self._constant)
        if instruments != regressors:
            if data.record is not None:
                self._warn_of_endogenous_parts(data.record)
            # Exogenous regressors go first, so that an instrument is dropped before they are.
            z = rows.columns(instruments)
            order = [z.names.index(name) for name in x.names if name in z.names]
            order += [position for position, name in enumerate(z.names) if name not in every.names]
            if order != list(range(len(z.names))):
                z = Columns(z.values[np.array(order, int)], tuple(z.names[position] for position in order))
            z = rows.independent(z, self._constant, "redundant as instruments")
        return rows.sample({"y": y.values[0], "x": x.values, "z": z.values}, Layout(y.names[0], x.names, z.names))

    def _warn_of_endogenous_parts(self, record: Record) -> None:
        columns = record.columns
        regressors, instruments = (term_texts(terms, columns) for terms in self.sides[1:])
        endogenous = [Terms(text) for text in regressors if text not in instruments]
        suspects = [terms for terms in endogenous if len(terms.variables(columns)) == 1]
        for text in instruments:
            if text in regressors and any(reads_any(Terms(text), terms, columns) for terms in suspects):
                record.warn(
                    f"{text!r} is made from an endogenous variable, yet counts as exogenous. Move it into the bracket."
                )

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, constant = sample.layout, (INTERCEPT,) * self._constant
        return Labels(self._title(layout), layout.outcome, constant + layout.regressors, constant + layout.instruments)

    def _title(self, layout: Layout) -> str:
        raise NotImplementedError

    def diagnose(self, fit: engine.Fit, path: Path) -> _Found:
        sample, layout = path.problem.sample, path.problem.sample.layout
        endogenous = [position for position, name in enumerate(layout.regressors) if name not in layout.instruments]
        settings = engine.Settings("one-step", replace(self.settings.covariance, center=False), small=True)

        def first_stage(position: Array) -> _FirstStage:
            stage = sample.map(lambda part: part.replace(y=part["x"][position], x=part["z"]))
            problem = _regression(stage, self._constant, "linear")
            found, own = engine.run(lambda _: problem, stage, settings)
            squares = stage.sum(lambda part: inner(problem.residuals(found.theta, part)[0] ** 2, part.mass))
            return _FirstStage(found.updated(inside=None), own.last.efficient, squares)

        stages = jax.lax.map(first_stage, jnp.array(endogenous)) if endogenous else None
        return _Found(stages, sargan(path) if self.method == "one-step" else None)

    def _first_stages(self, found: _Found, layout: Layout) -> dict[str, _FirstStage]:
        endogenous = (name for name in layout.regressors if name not in layout.instruments)
        return {name: jax.tree.map(itemgetter(number), found.first_stages) for number, name in enumerate(endogenous)}

    def _excluded(self, layout: Layout) -> np.ndarray:
        return self._constant + np.flatnonzero([name not in layout.regressors for name in layout.instruments])

    def own_tests(self, fit: engine.Fit, found: _Found, sample: Sample, labels: Labels) -> dict[str, Statistic]:
        null, excluded = "the excluded instruments have no effect", self._excluded(sample.layout)
        tests = {
            f"first_stage: {name}": wald_test(f"First stage of {name}", null, stage.fit, excluded)
            for name, stage in self._first_stages(found, sample.layout).items()
        }
        if found.sargan is not None:
            tests["sargan"] = sargan_test(fit, found.sargan).updated(applies=fit.j_df > 0)
        return tests | slopes_test(fit, labels)

    def report(self, common: Common, fitted: Fitted, found: _Found) -> IVResults:
        excluded, rows = self._excluded(fitted.sample.layout), {}
        for name, (fit, inverse_gram, squares) in self._first_stages(found, fitted.sample.layout).items():
            test = common.tests[f"first_stage: {name}"]
            explained = wald_statistic(fit.values[excluded], inverse_gram[np.ix_(excluded, excluded)])
            rows[name] = (
                test.stat,
                test.df,
                int(cast(Array, fit.df_resid)),
                test.pval,
                explained / (explained + squares),
            )
            if test.stat < 10:
                common.notes.append(
                    f"The instruments for {name!r} are weak (F = {test.stat:.1f}). Use "
                    f"results.confidence_set({name!r})."
                )
        table = pd.DataFrame.from_dict(rows, "index", columns=["F", "df", "df_denom", "p-value", "partial_r2"])
        return self.results_type(**vars(common), first_stage=table)


class IV(_InstrumentedRegression):
    """Linear regression with instruments. `method="one-step"` is 2SLS.

    formula: Such as "y ~ x + [w ~ z1 + z2]", where w is endogenous. With no bracket it is OLS.
    """

    _: KW_ONLY
    small: bool = False

    def _title(self, layout: Layout) -> str:
        return "Linear regression" + " with instruments" * (layout.regressors != layout.instruments)

    def problem(self, sample: Sample) -> _Regression:
        return _regression(sample, self._constant, "linear")


class ExponentialIV(_InstrumentedRegression):
    """Exponential regression with instruments z.

    formula: Such as "y ~ x + [w ~ z1 + z2]". With no bracket it is Poisson or gamma pseudo-likelihood.
    error: "additive" for E[z (y − exp(x'β))] = 0, or "multiplicative" for E[z (y / exp(x'β) − 1)] = 0.
    """

    results_type = ExponentialIVResults

    error: str = "additive"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("error", self.error, ("additive", "multiplicative"))

    def _title(self, layout: Layout) -> str:
        return f"Exponential regression, {self.error} error"

    def read(self, data: Data) -> Sample:
        sample = super().read(data)
        if data.record is not None:
            require_nonnegative(sample.layout.outcome, sample["y"])
        return sample

    def problem(self, sample: Sample) -> _Regression:
        return _regression(sample, self._constant, self.error)
