"""The estimator: its options and its report."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace

import numpy as np
import pandas as pd

from ...extend import (
    MOST_LAGS,
    CommonFields,
    EstimationState,
    FittedModel,
    Identification,
    InstrumentedPanel,
    Labels,
    PanelGrid,
    Problem,
    Robust,
    Sample,
    SpecificationError,
    Statistic,
    Unadjusted,
    coefficient_table,
    engine,
    require_choice,
    require_count,
)
from . import cautions
from .arrange import arrange
from .diagnostics import QuasiDifferenceDiagnostics, diagnostics, least_variation, tests_from, with_false_roots
from .moments import QuasiDifferenced
from .paper import PapersRatios
from .results import QuasiDifferenceResults
from .variance import BoundedVariance


class QuasiDifference(InstrumentedPanel[QuasiDifferenceResults, QuasiDifferenceDiagnostics]):
    """y_it = α y_i,t−1 + β'x + γ'z_i + δ_t + ψ_t f_i + u_it, where z may be correlated with f.

    formula: Such as "y ~ lag(y) + x + z". Time effects are always included.
    instruments: A list of `Lags` and strings. By default, the time-varying variables dated t − `factors` − 1 and
        earlier, and the time-invariant ones, each period by period.
    exogenous: Regressors that are unrelated to the errors u of all periods. Their instruments then reach up to t.
    predetermined: Regressors that may respond to past errors. Their instruments reach up to t − `factors`.
    procedure: "default" is CUE on a normalisation that favours no period, with later residuals as further
        instruments, and robust inference. "paper" is Min's: ratios ψ_t / ψ_t−1, and two homoskedastic steps. It sets
        the defaults of `method`, `covariance` and `se`.
    factors: How many effects f each entity has. A fixed effect and a varying one are two.
    """

    results_type = QuasiDifferenceResults
    shaped_by = ("formula", "instruments", "factors", "exogenous", "predetermined")

    _: KW_ONLY
    method: str = None  # type: ignore[assignment]
    procedure: str = "default"
    factors: int = 1

    def __post_init__(self) -> None:
        require_choice("procedure", self.procedure, ("default", "paper"))
        require_count("factors", self.factors, most=MOST_LAGS)
        if self.procedure == "paper" and self.factors > 1:
            raise SpecificationError("procedure='paper' has one factor. For more, leave procedure out.")
        if self.method is None:
            object.__setattr__(self, "method", "two-step" if self.procedure == "paper" else "cue")
        super().__post_init__()

    @property
    def settings(self) -> engine.Settings:
        settings, paper = super().settings, self.procedure == "paper"
        se = self.se or ("windmeijer" if self.method == "cue" else "sandwich" if paper else settings.se)
        own_weight = self.covariance is None and self.method == "cue"
        # The efficient formula takes the weight for the truth.
        homoskedastic = paper or (own_weight and se == "efficient")
        covariance = self.covariance or (Unadjusted() if homoskedastic else Robust())
        return replace(settings, covariance=covariance, se=se, modelled=own_weight and not homoskedastic)

    @property
    def _has_time_effects(self) -> bool:
        return True

    def read_grid(self, grid: PanelGrid) -> Sample:
        return arrange(
            grid, self.sides, self.instruments, self.declared(grid, others_exogenous=False), self.factors, self.time
        )

    def problem(self, sample: Sample) -> Problem:
        if self.procedure == "paper":
            return PapersRatios.of(sample)
        return (BoundedVariance if sample.layout.bounds_variance else QuasiDifferenced).of(sample)

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, paper = sample.layout, self.procedure == "paper"
        periods = periods or range(1, max([*layout.dates, *(period for _, period in layout.later)]) + 2)
        ratio = "psi[{}] / psi[{}]" if self.factors == 1 else "psi[{}] on psi[{}]"
        ratios = tuple(
            ratio.format(periods[own], periods[each]) for own, *others in layout.windows() for each in others
        )
        later = tuple(f"residual of {periods[period]} in {periods[date]}" for date, period in layout.later)
        variance = ("variance of the effect",) * (layout.bounds_variance and not paper)
        return Labels(
            "Quasi-differenced dynamic panel" + (" (the paper's procedure)" if paper else ""),
            layout.outcome,
            layout.regressors,
            layout.moment_names(periods) + (() if paper else later + variance),
            ratios,
            auxiliary=variance,
            chose_instruments=self.instruments is None,
            facts=(
                ("Factors", str(self.factors) if self.factors > 1 else None),
                ("Weight", "as for normal data, with each period's own variance" if self.settings.modelled else None),
            ),
        )

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> QuasiDifferenceDiagnostics:
        return diagnostics(fit, state, self.settings, super().diagnose(fit, state))

    def identification(
        self, fit: engine.Fit, state: EstimationState, found: QuasiDifferenceDiagnostics, labels: Labels
    ) -> Identification:
        return with_false_roots(super().identification(fit, state, found, labels), found, state.problem.sample.layout)

    def own_tests(
        self, fit: engine.Fit, found: QuasiDifferenceDiagnostics, sample: Sample, labels: Labels
    ) -> dict[str, Statistic]:
        return tests_from(fit, found, sample.layout, self.settings)

    def report(
        self, common: CommonFields, fitted: FittedModel, found: QuasiDifferenceDiagnostics
    ) -> QuasiDifferenceResults:
        record, layout = fitted.record, fitted.sample.layout
        dates = np.concatenate(layout.path_periods())
        periods = pd.Index([record.periods[date] for date in dates], name=self.time)
        by_factor = pd.MultiIndex.from_product([range(1, self.factors + 1), periods], names=["factor", self.time])
        blank = np.nan if common.params.isna().all() else 0.0
        psi = coefficient_table(
            pd.Series(found.psi[0] + blank, by_factor if self.factors > 1 else periods), found.psi[1] + blank
        )
        values, cov = found.time_effects
        time_effects = coefficient_table(pd.Series(values[dates] + blank, periods), cov[np.ix_(dates, dates)] + blank)
        if len(layout.stretches()) > 1:
            record.caution(
                "gaps", "Periods with no data break the path of psi; each stretch is scaled separately.", mild=True
            )
        tests = common.tests
        if common.converged:
            cautions.of_constancy(record, layout, bool(found.variation < least_variation(layout)))
            if not fitted.blame_restrictions(tests["hansen"].pval):
                cautions.of_tests(record, layout, tests)
            cautions.of_estimates(record, layout, common.params, psi["estimate"])
        if self.procedure == "paper":
            record.caution("estimator", cautions.PAPER, mild=True)
        return QuasiDifferenceResults(**vars(common), psi=psi, time_effects=time_effects[~periods.duplicated()])
