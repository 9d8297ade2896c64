"""The estimator, and its two-bandwidth bias correction."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...core import engine
from ...core.methods import LIKELIHOODS
from ...core.path import Path, Status
from ...core.problem import Problem, value_and_jacobian
from ...core.sample import Sample
from ...data.entries import has_tracers
from ...data.source import Data, FrameData
from ...errors import DataError, EstimationError, SpecificationError, listing
from ...estimator import road
from ...estimator.model import fit_prepared, results_of
from ...inference.fitted import Alter, Fitted, Labels, Prepared
from ...report.results import Common, Results
from . import stages
from .arrange import from_frames, from_panels
from .kernels import KERNELS
from .moments import Differences, Findings, Weighting
from .options import Options
from .results import SelectionResults


class SelectionCorrected(Options[Findings]):
    """Exponential regressions on a sample selected by an annual outcome that is known for everyone.

    formula: That of the selected outcome, or a list of several to fit jointly.
    selection: That of the annual outcome.
    season: A column of seasons. Coefficients are then those of one season, and differences from it.
    lags: Differences over each of these many years are weighted by how alike the two years' annual errors are.
    kernel: "gaussian", "epanechnikov" or "fourth-order". None gives the uncorrected fit.
    bandwidth: "silverman", a number h, or one for each lag.
    bias_correction: Combine with a fit at a second bandwidth H. True takes H = 2h, and a number is H / h.
    instruments: "pooled" over periods, or the paper's "per-period".
    selection_lag: 1 if selection depends on the previous year's outcome.
    reference: The season that the others are differences from. By default it is the last.
    shared: The terms that have one coefficient for all seasons, or True for all.
    """

    results_type = SelectionResults

    def fit(self, selected: Any, annual: Any, weights: str | None = None) -> Results:  # type: ignore[override]
        """Estimate from the `selected` sample and the `annual` population. `weights` is a column of the first."""
        return fit_prepared(self, road.read_frames(self, [selected, annual], weights))

    def prepare(self, selected: Any, annual: Any, weights: str | None = None) -> Sample:  # type: ignore[override]
        """Turn `selected` and `annual`, with `weights` as in `fit`, into the arrays that `estimate` takes."""
        if has_tracers((selected, annual)):
            return road.read_arrays(self, (selected, annual), weights)
        return road.read_frames(self, [selected, annual], weights).sample

    def read(self, data: Data) -> Sample:
        sample = from_frames(self, data) if isinstance(data, FrameData) else from_panels(self, data.parts())
        return sample.updated(divisible=False)

    def bind(self, sample: Sample) -> Self:
        if max(self.lags) >= sample.layout.periods:
            raise SpecificationError(
                f"lags={self.lags} needs more than the data's {sample.layout.periods} periods. Use shorter lags."
            )
        return self.updated(bandwidth=None) if isinstance(self.bandwidth, str) else self

    def problem(self, sample: Sample) -> Problem:
        return stages.build(self, sample)

    def run(self, sample: Sample, alter: Alter | None = None) -> tuple[engine.Fit, Path]:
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
        # Bierens (1987): the two estimates' leading biases are in the ratio rho.
        ratio = 2.0 if self.bias_correction is True else self.bias_correction
        rho = ratio ** -KERNELS[self.kernel].order

        def at(widen: jax.Array) -> tuple[engine.Fit, Path, jax.Array]:
            build = functools.partial(stages.build, self, widen=widen)
            fit, path = engine.run(lambda sample: self.posed(sample, build), sample, self.settings)
            slope = value_and_jacobian(path.problem.report, fit.theta)[1]
            return fit, path, slope @ path.last.bread @ path.spread.scores(fit.theta)

        fits, paths, scores = jax.vmap(at)(jnp.array([1.0, ratio]))
        fit, path = jax.tree.map(lambda leaf: leaf[0], (fits, paths))
        cross = scores[0] @ scores[1].T
        cov = (fits.cov[0] + rho**2 * fits.cov[1] - rho * (cross + cross.T)) / (1 - rho) ** 2
        values = (fits.values[0] - rho * fits.values[1]) / (1 - rho)
        status = jnp.where(jnp.isin(fit.status, np.array([Status.OK, Status.NO_VARIANCE])), fits.status[1], fit.status)
        return engine.with_variances_judged(fit.updated(values=values, cov=cov, status=status)), path

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, coefficients = sample.layout, sample.layout.coefficients
        periods = periods or range(1, layout.periods + 1)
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
        facts = (
            () if self.kernel is None else (("Kernel", self.kernel + ", bias corrected" * bool(self.bias_correction)),)
        )
        return Labels(title, outcomes, coefficients.names, moments, chose_instruments=True, facts=facts)

    def diagnose(self, fit: engine.Fit, path: Path) -> Findings:
        return cast(Differences, path.problem).findings

    def _annual_results(self, fitted: Fitted, weighting: Weighting) -> Results:
        model, sample, record = self.annual_model, stages.annual_sample(fitted.sample), fitted.record.first_stage
        assert record is not None
        results = results_of(
            model, Fitted(sample, record, weighting.annual, model.labels(sample, record.periods), model), None
        )
        if not results.converged:
            raise EstimationError(
                f"The annual model {self.selection!r} did not converge. Fit it with jg.ExponentialPanel to see why."
            )
        return results

    def explain(self, fitted: Fitted, found: Findings) -> None:
        if found.weighting is not None and found.weighting.annual.status != Status.OK:
            self._annual_results(fitted, found.weighting)
        if found.weighting is not None and fitted.fit.status == Status.TOO_FEW_OBSERVATIONS:
            raise DataError(
                f"The bandwidth ({listing(found.weighting.bandwidths.round(12))}) leaves too few pairs: "
                f"{found.weighting.fewest:.1f} effective ones for some lag and season, where "
                f"{stages.MIN_EFFECTIVE_PAIRS} are needed. Use a wider bandwidth or shorter lags."
            )

    def report(self, common: Common, fitted: Fitted, found: Findings) -> SelectionResults:
        outcomes, weighting = [each.outcome for each in fitted.sample.layout.coefficients.equations], found.weighting
        terms = pd.DataFrame(found.variance, outcomes, ["phi", "eta2"])
        if weighting is None:
            return SelectionResults(**vars(common), variance_terms=terms)
        annual, baseline = self._annual_results(fitted, weighting), None
        tau = {lag: tau[used] for lag, tau, used in zip(self.lags, weighting.tau, weighting.used, strict=True)}
        counts = [len(each) for each in tau.values()]
        table = {"bandwidth": weighting.bandwidths, "pairs": counts, "effective_pairs": weighting.effective}
        pairs = pd.DataFrame(table, pd.Index(self.lags, name="lag"))
        uncorrected = self.updated(kernel=None, bandwidth="silverman", bias_correction=False)
        try:
            baseline = fit_prepared(uncorrected, Prepared(fitted.sample, replace(fitted.record, notes=[])))
        except EstimationError as error:
            fitted.record.warn(f"The uncorrected fit failed, so there is no baseline. {error}")
        return SelectionResults(
            **vars(common), variance_terms=terms, first_stage=annual, pairs=pairs, tau=tau, baseline=baseline
        )
