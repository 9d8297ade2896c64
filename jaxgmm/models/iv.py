"""Linear and exponential regressions with instruments."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import engine
from ..core.covariance import Cluster
from ..core.errors import require_choice
from ..core.linalg import Weight, independent, inner
from ..core.node import static
from ..core.problem import Instrumented
from ..core.sample import Sample
from ..core.steps import Path
from ..data.evaluate import Columns
from ..data.formula import INTERCEPT, Terms, split_iv_formula
from ..data.lag_terms import reads_any, term_texts
from ..data.reader import Reader, Record, without_rounding
from ..data.rows import array_sample, array_source, row_sample
from ..inference.fitted import Labels
from ..inference.hypothesis import HypothesisTest, wald_statistic
from ..report.results import Results
from .centring import centring_map, linear_index, uncentred, with_constant
from .classical_tests import add_model_test, add_sargan, sargan, small_sample_factor
from .exponential_panel import require_nonnegative
from .regression import Regression


@dataclass(frozen=True)
class Layout:
    reading: tuple[Any, ...]
    outcome: str
    regressors: tuple[str, ...]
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
            return jnp.zeros((1, len(self.sample.first_part()["x"]) + (self.x_centre is not None)))
        # As near to a constant mean as the regressors can come, which is where a model with a constant starts.
        gram, sums = self.sample.sum(
            lambda part: (inner(part["x"] * part.mass[None], part["x"]), part["x"] @ part.mass)
        )
        return jax.lax.stop_gradient(
            Weight.inverting(gram, independent(gram)).times(sums) * jnp.log(self.sample.centre("y"))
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
    level = sample.centre("y") if error == "linear" else jnp.log(sample.centre("y"))
    return _Regression(sample, sample.centre("x"), sample.centre("z"), level, error)


class IVResults(Results):
    # For each endogenous regressor, the F test of the excluded instruments and their partial R².
    first_stage: pd.DataFrame


class _InstrumentedRegression(Regression):
    _results_type = IVResults

    formula: str

    def __post_init__(self) -> None:
        super().__post_init__()
        split_iv_formula(self.formula)

    @property
    def _sides(self) -> tuple[Terms, Terms, Terms]:
        return split_iv_formula(self.formula)

    @property
    def _constant(self) -> bool:
        return self._sides[1].intercept

    @property
    def _reading(self) -> tuple[Any, ...]:
        return ("regression", self.formula, self._grouping)

    def _arrays(self, y: Columns, x: Columns, z: Columns) -> tuple[dict[str, Any], Layout]:
        return {"y": y.values[0], "x": x.values, "z": z.values}, Layout(self._reading, y.names[0], x.names, z.names)

    def _read(self, reader: Reader) -> Sample:
        def independent(columns: Columns, reason: str) -> Columns:
            centre = self._constant * columns.values.mean(1, keepdims=True)
            return reader.drop_collinear(columns, without_rounding(columns.values - centre, columns.values), reason)

        outcome, regressors, instruments = self._sides
        rows = reader.usable_for(self._sides)
        y, every = reader.source.outcome(outcome, rows), reader.source.columns(regressors, rows)
        x = z = independent(every, "constant, or collinear with earlier terms")
        if instruments != regressors:
            self._warn_of_endogenous_parts(reader)
            # Exogenous regressors go first, so that an instrument is dropped before they are.
            z = reader.source.columns(instruments, rows)
            order = [z.names.index(name) for name in x.names if name in z.names]
            order += [position for position, name in enumerate(z.names) if name not in every.names]
            z = independent(Columns(z.values[order], tuple(z.names[i] for i in order)), "redundant as instruments")
        reader.record.recipes["x"] = x.recipe
        return row_sample(reader, rows, *self._arrays(y, x, z))

    def _warn_of_endogenous_parts(self, reader: Reader) -> None:
        columns = reader.table.names
        regressors, instruments = (term_texts(terms, columns) for terms in self._sides[1:])
        endogenous = [Terms(text) for text in regressors if text not in instruments]
        suspects = [terms for terms in endogenous if len(terms.variables(columns)) == 1]
        for text in instruments:
            if text in regressors and any(reads_any(Terms(text), terms, columns) for terms in suspects):
                reader.record.warn(
                    f"{text!r} is made from an endogenous variable, yet counts as exogenous. Move it into the bracket."
                )

    def _from_arrays(self, data: Any) -> Sample:
        source = array_source(data)
        arrays = self._arrays(*(source.columns(terms, True) for terms in self._sides))
        return array_sample(source, self._settings.covariance, *arrays)

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        layout, constant = sample.layout, (INTERCEPT,) * self._constant
        return Labels(self._title(layout), layout.outcome, constant + layout.regressors, constant + layout.instruments)

    def _title(self, layout: Layout) -> str:
        raise NotImplementedError

    def _diagnostics(self, fit: engine.Fit, path: Path) -> Any:
        sample, layout = path.spread.problem.sample, path.spread.problem.sample.layout
        endogenous = [position for position, name in enumerate(layout.regressors) if name not in layout.instruments]
        settings = engine.Settings("one-step", replace(self._settings.covariance, center=False))

        def first_stage(position: Array) -> tuple[Array, ...]:
            stage = sample.map(lambda part: part.replace(y=part["x"][position], x=part["z"]))
            problem = _regression(stage, self._constant, "linear")
            found, own = engine.run(lambda _: problem, stage, settings)
            squares = stage.sum(lambda part: inner(problem.residuals(found.theta, part)[0] ** 2, part.mass))
            return found.values, found.cov, own.last.efficient, squares

        stages = jax.lax.map(first_stage, np.array(endogenous)) if endogenous else None
        return stages, sargan(path) if self.method == "one-step" else None

    def _report(self, results: IVResults, diagnostics: Any) -> None:
        (stages, sargan_stat), layout, record = (
            diagnostics,
            results._fitted.sample.layout,
            results._fitted.record,
        )
        endogenous = [name for name in layout.regressors if name not in layout.instruments]
        excluded = np.array([False] * self._constant + [name not in layout.regressors for name in layout.instruments])
        block, count, rows = np.ix_(excluded, excluded), int(excluded.sum()), {}
        clusters = None if record.clusters is None else len(record.clusters)
        factor, df_resid = small_sample_factor(record.nobs, len(excluded), clusters)
        for name, values, cov, inverse_gram, squares in zip(endogenous, *(stages or ()), strict=True):
            stat = wald_statistic(values[excluded], factor * cov[block]) / count
            test = HypothesisTest.f(
                f"First stage of {name}", "the excluded instruments have no effect", stat, count, df_resid
            )
            explained = wald_statistic(values[excluded], inverse_gram[block])
            results.tests[f"first_stage: {name}"] = test
            rows[name] = (test.stat, count, df_resid, test.pval, explained / (explained + squares))
            if test.stat < 10:
                results.notes.append(
                    f"The instruments for {name!r} are weak (F = {test.stat:.1f}). Use "
                    f"results.confidence_set({name!r})."
                )
        results.first_stage = pd.DataFrame.from_dict(
            rows, "index", columns=["F", "df", "df_denom", "p-value", "partial_r2"]
        )
        if sargan_stat is not None and results.j_stat.df > 0:
            add_sargan(results, sargan_stat)
        add_model_test(results)


class IV(_InstrumentedRegression):
    """Linear regression with instruments: "y ~ x + [w ~ z1 + z2]". `method="one-step"` is 2SLS.

    `small=True` is Stata's `small`: a degrees-of-freedom factor, and t and F statistics.
    """

    _: KW_ONLY
    small: bool = False

    def _title(self, layout: Layout) -> str:
        return "Linear regression" + " with instruments" * (layout.regressors != layout.instruments)

    def _problem(self, sample: Sample) -> _Regression:
        return _regression(sample, self._constant, "linear")

    def _small_sample(self, sample: Sample, fit: engine.Fit) -> tuple[Any, Any] | None:
        clusters = sample.count_clusters() if isinstance(self.covariance, Cluster) else None
        return small_sample_factor(sample.count(), len(fit.theta), clusters) if self.small else None


class ExponentialIV(_InstrumentedRegression):
    """E[z (y − exp(x'β))] = 0, or with `error="multiplicative"`, E[z (y / exp(x'β) − 1)] = 0.

    With no bracket in the formula, the first is Poisson pseudo-likelihood.
    """

    error: str = "additive"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("error", self.error, ("additive", "multiplicative"))

    def _title(self, layout: Layout) -> str:
        return f"Exponential regression, {self.error} error"

    def _read(self, reader: Reader) -> Sample:
        sample = super()._read(reader)
        require_nonnegative(sample.layout.outcome, sample["y"])
        return sample

    def _mean(self, index: np.ndarray) -> np.ndarray:
        return np.exp(index)

    def _error(self, y: np.ndarray, index: np.ndarray) -> np.ndarray:
        return y - np.exp(index) if self.error == "additive" else y * np.exp(-index) - 1

    def _problem(self, sample: Sample) -> _Regression:
        return _regression(sample, self._constant, self.error)
