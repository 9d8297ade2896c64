"""The estimator's options, and its two-bandwidth bias correction."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...core import engine
from ...core.errors import (
    DataError,
    EstimationError,
    SpecificationError,
    listing,
    require_choice,
    require_count,
)
from ...core.node import traced
from ...core.problem import Problem, value_and_jacobian
from ...core.sample import Sample
from ...core.steps import Path, Status
from ...data.blocks import pad, shared_size
from ...data.formula import Terms, split_formula
from ...data.grid import seen
from ...data.new_data import on_index, regressors_on
from ...data.panel import Panel
from ...data.reader import Record
from ...data.time import Step
from ...inference.fitted import Fitted, Labels
from ..base import Model
from ..exponential_panel import ExponentialPanel
from . import stages
from .arrange import from_frames, from_panels
from .kernels import KERNELS
from .results import SelectionResults


class SelectionCorrected(Model):
    """Exponential regressions on a sample selected by an annual outcome that is known for everyone.

    `formula` is one formula or a list, fitted jointly; `selection` is the annual one. Differences over
    each of `lags` are weighted by how alike the two years' annual errors are. `kernel=None` gives the
    uncorrected fit. `selection_lag=1` means that selection depends on the previous year's outcome.
    With `season`, coefficients are those of the `reference` season (the last) and differences from it,
    except the `shared` ones. `bias_correction` is True, or the ratio of the second bandwidth to the first.
    """

    _is_panel = True
    _results_type = SelectionResults

    formula: str | Sequence[str]
    selection: str
    entity: str
    time: str
    _: KW_ONLY
    season: str | None = None
    lags: tuple[int, ...] = (1, 2)
    kernel: str | None = "gaussian"
    bandwidth: Any = traced(default="silverman")
    bias_correction: bool | float = False
    instruments: str = "pooled"
    selection_lag: int = 0
    reference: Any = None
    shared: Sequence[str] | bool = ()
    time_step: Step = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("formula", "lags", "shared"):
            value = getattr(self, name)
            if not isinstance(value, bool):
                object.__setattr__(
                    self,
                    name,
                    tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,),
                )
        outcomes = [outcome.text for outcome, _ in self._equations]
        if not outcomes or len(set(outcomes)) < len(outcomes):
            raise SpecificationError(
                f"formula has the outcomes {outcomes}. Give one formula for each distinct outcome."
            )
        self._first_stage  # noqa: B018  Building it checks `selection` and `covariance`.
        for lag in self.lags:
            require_count("lags", lag)
        if not self.lags or len(set(self.lags)) < len(self.lags):
            raise SpecificationError(f"lags={self.lags!r} is not allowed. Use distinct lags, such as (1, 2).")
        require_choice("kernel", self.kernel, [*KERNELS, None])
        require_choice("instruments", self.instruments, ("pooled", "per-period"))
        require_count("selection_lag", self.selection_lag, 0)
        if self.season is None and (self.shared or self.reference is not None):
            raise SpecificationError("shared= and reference= are about seasons. Pass season= too, or leave them out.")
        if not isinstance(self.bias_correction, bool) and not self.bias_correction > 1:
            raise SpecificationError(
                f"bias_correction={self.bias_correction!r} is not allowed. Use True, or a ratio above 1."
            )
        if isinstance(self.bandwidth, str):
            require_choice("bandwidth", self.bandwidth, ["silverman"])
        elif not isinstance(self.bandwidth, jax.core.Tracer):
            bandwidth = np.array(self.bandwidth, float)
            if bandwidth.shape not in [(), (len(self.lags),)] or not (bandwidth > 0).all():
                raise SpecificationError(
                    f"bandwidth={self.bandwidth!r} is not allowed. Use 'silverman', a positive number, or one "
                    "for each lag."
                )
            object.__setattr__(self, "bandwidth", bandwidth)

    @property
    def _equations(self) -> list[tuple[Terms, Terms]]:
        return [split_formula(formula) for formula in self.formula]

    @property
    def _first_stage(self) -> ExponentialPanel:
        return ExponentialPanel(
            self.selection, self.entity, self.time, time_step=self.time_step, covariance=self.covariance
        )

    @property
    def _reading(self) -> tuple[Any, ...]:
        return (
            "selection",
            self.formula,
            self.selection,
            self.season,
            self.reference,
            self.shared,
            self._grouping,
        )

    def prepare(self, selected: Any, annual: Any, weights: str | None = None) -> Sample:  # type: ignore[override]
        """Check the two frames and turn them into the arrays that `estimate` takes."""
        return super().prepare((selected, annual), weights)

    def fit(self, selected: Any, annual: Any, weights: str | None = None) -> SelectionResults:  # type: ignore[override]
        """Estimate from the selected sample and the annual population. `weights` is a column of the first."""
        return self._fit(*self._prepare((selected, annual), weights))

    def _prepare(self, data: Any, weights: str | None) -> tuple[Sample, Record]:
        keys = (self.entity, self.time, self.season or "season")
        selected, annual = (each.frame(*keys) if isinstance(each, Panel) else each for each in data)
        return from_frames(self, selected, annual, weights)

    def _from_arrays(self, data: Any) -> Sample:
        return from_panels(self, data)

    def _bound(self, sample: Sample) -> Self:
        if max(self.lags) >= sample.layout.periods:
            raise SpecificationError(
                f"lags={self.lags} needs more than the data's {sample.layout.periods} periods. Use shorter lags."
            )
        return self._replace(bandwidth=None) if isinstance(self.bandwidth, str) else self

    def _arranged(self, sample: Sample, labels: Labels) -> Sample:
        survey = {key: value for key, value in sample.values.items() if key.startswith(("outcome", "regressors"))}
        selected, entities = sample["outcome 0"].shape[-1], len(sample.present)
        size = shared_size(selected)
        padded = pad(
            sample._replace(values={key: sample[key] for key in sample.values.keys() - survey}),
            max(size, shared_size(entities)),
        )
        padded.present[entities:], padded[seen("y")][..., entities:] = False, False
        for key, value in pad(survey, size).items():
            value[..., selected:], padded.values[key] = 0, value
        return padded

    def _problem(self, sample: Sample) -> Problem:
        return stages.build(self, sample)

    def _run(self, sample: Sample, alter: Callable[[Problem], Problem] | None = None) -> tuple[engine.Fit, Path]:
        if not self.bias_correction or self.kernel is None:
            return super()._run(sample, alter)
        if alter is not None:
            raise SpecificationError(
                "The bootstrap cannot recentre two bandwidths at once. Use kernel='fourth-order' instead of "
                "bias_correction."
            )
        # Bierens (1987): the two estimates' leading biases are in the ratio rho.
        ratio = 2.0 if self.bias_correction is True else self.bias_correction
        rho = ratio ** -KERNELS[self.kernel].order

        def at(widen: jax.Array) -> tuple[engine.Fit, Path, jax.Array]:
            fit, path = engine.run(functools.partial(stages.build, self, widen=widen), sample, self._settings)
            slope = value_and_jacobian(path.spread.problem.report, fit.theta)[1]
            return fit, path, slope @ path.last.bread @ path.spread.scores(fit.theta)

        fits, paths, scores = jax.vmap(at)(jnp.array([1.0, ratio]))
        fit, path = jax.tree.map(lambda leaf: leaf[0], (fits, paths))
        cross = scores[0] @ scores[1].T
        cov = (fits.cov[0] + rho**2 * fits.cov[1] - rho * (cross + cross.T)) / (1 - rho) ** 2
        values = (fits.values[0] - rho * fits.values[1]) / (1 - rho)
        status = jnp.where(jnp.isin(fit.status, np.array([Status.OK, Status.NO_VARIANCE])), fits.status[1], fit.status)
        return engine.with_variances_judged(fit._replace(values=values, cov=cov, status=status)), path

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        layout, coefficients = sample.layout, sample.layout.coefficients
        periods = record.periods if record else range(1, layout.periods + 1)
        moments = tuple(
            f"{coefficients.prefix(equation)}{term}, lag {lag}{f', {self.season} {season}' * bool(self.season)}{when}"
            for equation in coefficients.equations
            for lag in self.lags
            for season in coefficients.seasons
            for when in ([""] if self.instruments == "pooled" else [f" in {period}" for period in periods[lag:]])
            for term in equation.terms
        )
        title = "Exponential regression, " + (
            "not corrected for selection" if self.kernel is None else "corrected for selection"
        )
        outcomes = ", ".join(equation.outcome for equation in coefficients.equations)
        return Labels(title, outcomes, coefficients.names, moments, chose_instruments=True)

    def _mean(self, results: SelectionResults, number: int, x: np.ndarray, season: np.ndarray) -> np.ndarray:
        """exp(x'β) for (term, ...) regressors and each one's season number."""
        coefficients = results._fitted.sample.layout.coefficients
        levels = np.moveaxis((coefficients.to_levels()[number] @ results.params.to_numpy())[season], -1, 0)
        constant = int(coefficients.equations[number].intercept)
        return np.exp(constant * levels[0] + (levels[constant:] * x).sum(0))

    def _predict(self, results: SelectionResults, data: Any) -> Any:
        coefficients, columns = results._fitted.sample.layout.coefficients, []
        for number, ((_, terms), equation) in enumerate(zip(self._equations, coefficients.equations, strict=True)):
            recipe, keys = (
                results._fitted.record.recipes[f"x {number}"],
                (self.entity, self.time, results._fitted.record.clock, self.season),
            )
            x, reader = regressors_on(data, terms, recipe, equation.terms[equation.intercept :], keys)
            season = (
                np.zeros(x.shape[1], int)
                if self.season is None
                else pd.Index(coefficients.seasons).get_indexer(reader.table.series(self.season))
            )
            if self.season is not None and (unseen := (season < 0) & ~reader.table.missing(self.season)).any():
                raise DataError(
                    f"{self.season!r} has values that the fit did not see: "
                    f"{listing(reader.table.series(self.season)[unseen].unique())}. Drop those rows."
                )
            columns.append(
                pd.Series(
                    np.where(season < 0, np.nan, self._mean(results, number, x, season)),
                    reader.table.index,
                    name=equation.outcome,
                )
            )
        return columns[0] if len(columns) == 1 else pd.concat(columns, axis=1)

    def _residuals(self, results: SelectionResults) -> Any:
        sample, record, columns = results._fitted.sample, results._fitted.record, []
        for number, equation in enumerate(sample.layout.coefficients.equations):
            key = f"outcome {number}"
            mean = self._mean(
                results,
                number,
                sample[f"regressors {number}"],
                np.arange(sample[key].shape[1])[None, :, None],
            )
            columns.append(
                on_index(
                    sample[key] - mean,
                    np.where(sample[seen(key)], record.rows, -1),
                    record.index,
                    equation.outcome,
                )
            )
        return columns[0].rename("residual") if len(columns) == 1 else pd.concat(columns, axis=1)

    def _diagnostics(self, fit: engine.Fit, path: Path) -> Any:
        return path.spread.problem.findings  # type: ignore[attr-defined]

    def _solve(self, arranged: Sample, sample: Sample, record: Record) -> Any:
        fit, findings = super()._solve(arranged, sample, record)
        if self.kernel is None:
            return fit, findings
        first, annual = self._first_stage, stages.annual_sample(sample)
        assert record.first_stage is not None
        results = first._results(
            Fitted(
                first,
                annual,
                record.first_stage,
                findings["annual"],
                first._labels(annual, record.first_stage),
            )
        )
        if not results.converged:
            raise EstimationError(
                f"The annual model {self.selection!r} did not converge. Fit it with jg.ExponentialPanel to see why."
            )
        if fit.status == Status.TOO_FEW_OBSERVATIONS:
            raise DataError(
                f"The bandwidth ({listing(findings['bandwidths'].round(12))}) leaves too few pairs: "
                f"{findings['fewest']:.1f} effective "
                f"ones for some lag and season, where {stages.MIN_EFFECTIVE_PAIRS} are needed. Use a wider "
                "bandwidth or shorter lags."
            )
        return fit, findings | {"first_stage": results}

    def _report(self, results: SelectionResults, findings: Any) -> None:
        fitted = results._fitted
        outcomes = [equation.outcome for equation in fitted.sample.layout.coefficients.equations]
        results.variance_terms = pd.DataFrame(findings["variance"], outcomes, ["phi", "eta2"])
        if self.kernel is None:
            return
        results.first_stage = findings["first_stage"]
        results.tau = {
            lag: tau[used] for lag, tau, used in zip(self.lags, findings["tau"], findings["used"], strict=True)
        }
        table = {
            "bandwidth": findings["bandwidths"],
            "pairs": [len(tau) for tau in results.tau.values()],
            "effective_pairs": findings["effective"],
        }
        results.pairs = pd.DataFrame(table, pd.Index(self.lags, name="lag"))
        results._facts["Kernel"] = self.kernel + ", bias corrected" * bool(self.bias_correction)
        uncorrected = self._replace(kernel=None, bandwidth="silverman", bias_correction=False)
        try:
            results.baseline = uncorrected._fit(fitted.sample, replace(fitted.record, notes=[]))
        except EstimationError as error:
            fitted.record.warn(f"The uncorrected fit failed, so there is no baseline. {error}")
