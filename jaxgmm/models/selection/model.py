"""The estimator, and its two-bandwidth bias correction."""

import functools
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...extend import (
    LIKELIHOODS,
    Alter,
    CommonFields,
    Data,
    DataError,
    DataRecord,
    EstimationError,
    EstimationState,
    FittedModel,
    Identification,
    JaxGMMError,
    JaxGMMWarning,
    Labels,
    PreparedData,
    Problem,
    Results,
    Sample,
    SpecificationError,
    Statistic,
    Status,
    engine,
    fit_data,
    has_tracers,
    j_test,
    listing,
    prepared_sample,
    programs,
    read_arrays,
    results_of,
    value_and_jacobian,
)
from . import cautions, forms, stages
from .annual import annual_sample
from .arrange import arrange
from .bandwidth import MIN_EFFECTIVE_PAIRS, AutomaticBandwidth
from .diagnostics import CORRECTION, NO_CORRECTION, SelectionDiagnostics, selection_diagnostics
from .kernels import KERNELS
from .options import AUTO, Options
from .results import SelectionResults


class SelectionCorrected(Options[SelectionResults, SelectionDiagnostics]):
    """Exponential regressions on a sample selected by an annual outcome that is known for everyone.

    formula: That of the selected outcome, or a list of several to fit jointly.
    selection: That of the annual outcome.
    season: A column of seasons. Coefficients are then those of one season, and differences from it.
    lags: Differences over each of these many years are weighted by how alike the two years' annual errors are.
    kernel: "gaussian", "epanechnikov" or "fourth-order". None gives the uncorrected fit.
    bandwidth: "silverman", "auto" (chosen by its estimated bias and variance), a number h, or one for each lag.
    bias_correction: Combine with a fit at a second bandwidth H. True takes H = 2h, and a number is H / h.
    instruments: The regressors' own, "pooled" over periods or the paper's "per-period". Or a list of all the
        exogenous terms, which take the regressors' place and are pooled.
    selection_lag: 1 if it is the previous year's annual error that moves the outcome. When firms are selected does
        not matter.
    reference: The season that the others are differences from. By default it is the last.
    shared: The terms that have one coefficient for all seasons, or True for all.
    error: "additive", the paper's, needs a firm effect that is unrelated to selection. "multiplicative" allows any, and
        identifies no constant. "auto" takes the one that the data support, and `results.error` says which.
    correction: "kernel" weights the pairs of periods. "control" uses all, with the log annual error as a regressor.
    selection_instruments: Those of the annual model, as `ExponentialPanel` takes them.
    """

    results_type = SelectionResults

    def fit(self, selected: object, annual: object, weights: str | None = None) -> SelectionResults:  # type: ignore[override]
        """Estimate from the `selected` sample and the `annual` population. `weights` is a column of the first."""
        return forms.fit(self, [selected, annual], weights)

    def prepare(self, selected: Any, annual: Any, weights: str | None = None) -> Sample:  # type: ignore[override]
        """Turn `selected` and `annual`, with `weights` as in `fit`, into the arrays that `estimate` takes."""
        if has_tracers((selected, annual)):
            return read_arrays(self, (selected, annual), weights)
        return prepared_sample(self, [selected, annual], weights)

    def read(self, data: Data) -> Sample:
        return arrange(self, data)

    def bind(self, sample: Sample) -> Self:
        if max(self.lags) >= sample.layout.periods:
            raise SpecificationError(
                f"lags={self.lags} needs more than the data's {sample.layout.periods} periods. Use shorter lags."
            )
        if sample.layout.has_everyone and self.corrected:
            return self.uncorrected.bind(sample)
        if isinstance(self.bandwidth, str):
            return self.updated(bandwidth=AutomaticBandwidth() if self.bandwidth == "auto" else None)
        return self

    def check(self, sample: Sample, record: DataRecord, labels: Labels) -> None:
        super().check(sample, record, labels)
        if self.corrected:
            # The baseline compiles while this model is traced. What is amiss with it shows when it is fitted.
            with suppress(JaxGMMError):
                programs.precompile(self.uncorrected.bind(sample), sample)

    def problem(self, sample: Sample) -> Problem:
        if self.error == AUTO:
            raise SpecificationError("This needs one form of the error. Give error='additive' or 'multiplicative'.")
        return stages.build(self, sample)

    def estimate_by_choice(self, sample: Sample, tests: Sequence[str]) -> Any:
        return forms.estimate_and_test(self, sample, tests) if self.error == AUTO else None

    def run(self, sample: Sample, alter: Alter | None = None) -> tuple[engine.Fit, EstimationState]:
        """With a bias correction, θ̂ = (θ̂_h − ρθ̂_H) / (1 − ρ), where ρ = (h / H)^κ for a kernel of order κ (Bierens
        1987).
        """
        if not self.bias_correction or self.kernel is None:
            return super().run(sample, alter)
        if alter is not None:
            raise SpecificationError(
                "The bootstrap cannot recentre two bandwidths at once. Use kernel='fourth-order' instead of "
                "bias_correction."
            )
        if self.bounds or self.method in LIKELIHOODS:
            raise SpecificationError(
                "bias_correction combines two fits, so it takes no bounds and no empirical likelihood. Use "
                "kernel='fourth-order' instead."
            )

        ratio = 2.0 if self.bias_correction is True else self.bias_correction
        rho = ratio ** -KERNELS[self.kernel].order

        def at(widen: jax.Array) -> tuple[engine.Fit, EstimationState, jax.Array]:
            build = functools.partial(stages.build, self, widen=widen)
            fit, state = engine.run(lambda sample: self.constrained_problem(sample, build), sample, self.settings)
            slope = value_and_jacobian(state.problem.report, fit.theta)[1]
            return fit, state, slope @ state.last.bread @ state.moment_covariance.scores(fit.theta)

        fits, paths, scores = jax.vmap(at)(jnp.array([1.0, ratio]))
        fit, state = jax.tree.map(lambda leaf: leaf[0], (fits, paths))
        cross = sample.clusters.linked(scores[0]) @ scores[1].T
        cov = (fits.cov[0] + rho**2 * fits.cov[1] - rho * (cross + cross.T)) / (1 - rho) ** 2
        values = (fits.values[0] - rho * fits.values[1]) / (1 - rho)
        status = jnp.where(jnp.isin(fit.status, np.array([Status.OK, Status.NO_VARIANCE])), fits.status[1], fit.status)
        return engine.with_variances_judged(fit.updated(values=values, cov=cov, status=status)), state

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, coefficients = sample.layout, stages.coefficients_of(self, sample)
        periods = periods or range(1, layout.periods + 1)
        seasons = [f", {self.season} {season}" if self.season else "" for season in coefficients.seasons]
        moments = tuple(
            f"{coefficients.prefix(equation)}{term}, lag {lag}{of_season}{when}"
            for equation in coefficients.equations
            for lag in self.lags
            for of_season in seasons
            for when in ([f" in {period}" for period in periods[lag:]] if self.instruments == "per-period" else [""])
            for term in equation.outside or equation.terms
        )
        names = (coefficients if self.correction == "control" else layout.coefficients).names
        title = f"Exponential regression, {'corrected' if self.corrected else 'not corrected'} for selection"
        outcomes = ", ".join(equation.outcome for equation in coefficients.equations)
        traits = {self.kernel: True, "locally linear": self.has_control, "bias corrected": self.bias_correction}
        kernel = ", ".join(str(name) for name, holds in traits.items() if holds) if self.corrected else None
        facts = (
            ("Error", self.error),
            ("Kernel", kernel) if self.correction == "kernel" else ("Correction", "control function"),
        )
        return Labels(
            title,
            outcomes,
            names,
            moments,
            auxiliary=coefficients.names[len(names) :],
            chose_instruments=not self.outside_terms,
            facts=facts,
        )

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> SelectionDiagnostics:
        return selection_diagnostics(fit, state)

    def identification(
        self, fit: engine.Fit, state: EstimationState, found: SelectionDiagnostics, labels: Labels
    ) -> Identification:
        """Without outside instruments, the instruments are the moments' own slopes."""
        if self.outside_terms:
            return super().identification(fit, state, found, labels)
        return Identification.certain(len(labels.params))

    def own_tests(
        self, fit: engine.Fit, found: SelectionDiagnostics, sample: Sample, labels: Labels
    ) -> dict[str, Statistic]:
        if found.annual is None or found.form is None or found.correction is None:
            return {}
        return {
            self.error: Statistic.wald(cautions.form_name(self), f"the error is {self.error}", *found.form),
            "correction": Statistic.wald(CORRECTION, NO_CORRECTION, *found.correction),
            "first_stage": j_test(found.annual, self.annual_model.settings).updated(
                name="Hansen J of the annual model"
            ),
        }

    def _annual_results(self, fitted: FittedModel, fit: engine.Fit) -> Results:
        model, sample, record = self.annual_model, annual_sample(fitted.sample), fitted.record.first_stage
        assert record is not None
        results = results_of(model, FittedModel(sample, record, fit, model.labels(sample, record.periods), model), None)
        if not results.converged:
            raise EstimationError(
                f"The annual model {self.selection!r} did not converge. Fit it with jg.ExponentialPanel to see why."
            )
        return results

    def explain(self, fitted: FittedModel, found: SelectionDiagnostics) -> None:
        if found.annual is not None and found.annual.status != Status.OK:
            self._annual_results(fitted, found.annual)
        if found.weighting is not None and fitted.fit.status == Status.TOO_FEW_OBSERVATIONS:
            raise DataError(
                f"The bandwidth ({listing(found.weighting.bandwidths.round(12))}) leaves too few pairs: "
                f"{found.weighting.fewest:.1f} effective ones for some lag and season, where "
                f"{MIN_EFFECTIVE_PAIRS} are needed. Use a wider bandwidth or shorter lags."
            )

    def _baseline(self, fitted: FittedModel) -> Results | None:
        try:
            # What is amiss with it stays in its own notes.
            with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):
                return fit_data(self.uncorrected, PreparedData(fitted.sample, replace(fitted.record, cautions=[])))
        except EstimationError as error:
            fitted.record.caution("failed-fits", f"The uncorrected fit failed, so there is no baseline. {error}")
            return None

    def report(self, common: CommonFields, fitted: FittedModel, found: SelectionDiagnostics) -> SelectionResults:
        outcomes = [each.outcome for each in fitted.sample.layout.coefficients.equations]
        fields = vars(common) | {"variance_terms": pd.DataFrame(found.variance, outcomes, ["phi", "eta2"])}
        if found.annual is not None:
            annual, form = self._annual_results(fitted, found.annual), common.tests[self.error]
            fields |= {"first_stage": annual, "baseline": self._baseline(fitted)}
            cautions.of_first_stage(fitted.record, self, annual.j_stat)
            if common.converged and not fitted.blame_restrictions(common.j_stat.pval):
                cautions.of_second_stage(fitted.record, self, common.j_stat, form)
        if (weighting := found.weighting) is not None:
            tau = {lag: tau[used] for lag, tau, used in zip(self.lags, weighting.tau, weighting.used, strict=True)}
            counts = [len(each) for each in tau.values()]
            table = {"bandwidth": weighting.bandwidths, "pairs": counts, "effective_pairs": weighting.effective}
            fields |= {"pairs": pd.DataFrame(table, pd.Index(self.lags, name="lag")), "tau": tau}
        results = SelectionResults(**fields)
        if common.converged:
            cautions.of_level(fitted.record, self, results.means)
        return results
