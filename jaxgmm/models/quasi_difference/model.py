"""The estimator: its options, its instruments, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, replace

import numpy as np
import pandas as pd

from ...core import engine
from ...core.covariance import Robust, Unadjusted
from ...core.path import Path
from ...core.problem import Problem
from ...core.sample import Sample
from ...data.formula import Terms
from ...data.grid import Grid, seen
from ...data.instruments import Column, Group, Lags, as_lags, lag_columns, plan, require_moment_count
from ...data.lag_terms import term_texts, unlagged
from ...data.panel import shift
from ...data.reader import without_rounding
from ...data.transforms import consecutive
from ...errors import SpecificationError, listing, require_choice
from ...estimator.panel import PanelModel, add_sources
from ...estimator.panel_instruments import numbered_series
from ...inference.fitted import Fitted, Labels
from ...inference.hypothesis import HypothesisTest, wald_statistic
from ...report.results import Common, coefficient_table
from .diagnostics import Diagnostics, diagnostics
from .moments import Layout, QuasiDifferenced
from .results import QuasiDifferenceResults

_LONGEST_PANEL_TRIED = 30


class QuasiDifference(PanelModel[Diagnostics]):
    """y_it = α y_i,t−1 + β'x + γ'z_i + δ_t + ψ_t f_i + u_it, where z may be correlated with f.

    formula: Such as "y ~ lag(y) + x + z". Time effects are always included.
    instruments: A list of `Lags` and strings. By default, the time-varying variables dated t − 2 and earlier, and
        the time-invariant ones, each period by period.
    procedure: "default" is homoskedastic CUE, with Newey and Windmeijer's standard errors, on a normalisation that
        favours no period. "paper" is Min's: ratios ψ_t / ψ_t−1 and two steps. It sets the defaults of what follows.
    """

    results_type = QuasiDifferenceResults
    shaped_by = ("formula", "instruments")

    _: KW_ONLY
    method: str = None  # type: ignore[assignment]
    procedure: str = "default"

    def __post_init__(self) -> None:
        require_choice("procedure", self.procedure, ("default", "paper"))
        if self.method is None:
            object.__setattr__(self, "method", "two-step" if self.procedure == "paper" else "cue")
        super().__post_init__()

    @property
    def settings(self) -> engine.Settings:
        settings, paper = super().settings, self.procedure == "paper"
        covariance = self.covariance or (Unadjusted() if paper or self.method == "cue" else Robust())
        se = self.se or ("windmeijer" if self.method == "cue" else "sandwich" if paper else settings.se)
        return replace(settings, covariance=covariance, se=se)

    def _papers_instruments(self, grid: Grid) -> tuple[Group, ...]:
        """Every time-varying variable dated t − 2 and earlier, and the time-invariant ones, period by period."""
        groups = []
        for side in self.sides:
            for product, text in zip(side.products(grid.columns), term_texts(side, grid.columns), strict=True):
                limits = (0, 0) if grid.is_time_invariant(Terms(text)) else (2, None)
                groups.append(Lags(unlagged(product), *limits))
        return tuple(dict.fromkeys(groups))

    def read_grid(self, grid: Grid) -> Sample:
        present = grid.sketch[seen("y")]
        x, counts = grid.sketch["x"], np.maximum(present.sum(1), 1)
        variation = without_rounding(x - x.sum(2, keepdims=True) / counts[:, None], x)[:, present]
        grid.drop_collinear(variation, "absorbed by the time effects, or collinear with earlier terms")
        groups = tuple(map(as_lags, self._papers_instruments(grid) if self.instruments is None else self.instruments))
        keys = add_sources(grid, groups)
        grid.report_gaps()
        shared = grid.shared_periods(consecutive(present))
        equations = consecutive(present) & shared
        columns = plan(_columns(groups, keys, grid.names, grid.sketch, equations))
        require_moment_count(sum(len(column.cells) for column in columns))
        dates = tuple(np.flatnonzero(equations.any(1)).tolist())
        self._require_periods(grid, groups, keys, len(columns), dates)
        names, invariant = grid.names["x"], grid.time_invariant_regressors()
        layout = Layout(grid.names["y"][0], names, tuple(keys), columns, dates, invariant)
        return grid.sample(consecutive(grid.values[seen("y")]) & shared, layout).updated(divisible=False)

    def _require_periods(
        self, grid: Grid, groups: tuple[Lags, ...], keys: list[str], moments: int, dates: tuple[int, ...]
    ) -> None:
        names = grid.names["x"]
        if dates and moments >= len(names) + len(dates):
            return

        def complete(terms: list[Terms], periods: int) -> np.ndarray:
            lags = [variable.lag for side in terms for variable in side.variables(grid.columns)]
            return np.logical_and.reduce([shift(np.ones((periods, 1), bool), lag) for lag in [0, *lags]])

        def is_enough(periods: int) -> bool:
            equations = consecutive(complete(list(self.sides), periods))
            sketch = {
                key: np.array([complete([Terms(group.variable)], periods)] * len(grid.names[key]))
                for key, group in zip(keys, groups, strict=True)
            }
            return (
                sum(1 for _ in _columns(groups, keys, grid.names, sketch, equations))
                >= len(names) + equations.sum()
                > len(names)
            )

        needed = next(filter(is_enough, range(2, _LONGEST_PANEL_TRIED)), None)
        remedy = "No number of periods would do with these instruments: add some, or do not collapse them."
        if needed is not None:
            remedy = (
                f"It needs entities observed in at least {needed} consecutive periods; add periods, or use fewer lags."
            )
        raise SpecificationError(
            f"The model is not identified: {len(grid.sketch[seen('y')])} periods of {self.time!r} give {len(dates)} "
            f"equation(s) and {moments} moments, for {listing(names)} and one ratio for each equation. {remedy}"
        )

    def problem(self, sample: Sample) -> Problem:
        return QuasiDifferenced.of(sample, self.procedure == "paper")

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout = sample.layout
        periods = periods or range(1, layout.dates[-1] + 2)
        ratios = tuple(f"psi[{periods[date]}] / psi[{periods[date - 1]}]" for date in layout.dates)
        title = "Quasi-differenced dynamic panel" + " (the paper's procedure)" * (self.procedure == "paper")
        return Labels(
            title,
            layout.outcome,
            layout.regressors,
            layout.moment_names(periods),
            ratios,
            chose_instruments=self.instruments is None,
        )

    def diagnose(self, fit: engine.Fit, path: Path) -> Diagnostics:
        return diagnostics(fit, path, self.settings)

    def report(self, common: Common, fitted: Fitted, found: Diagnostics) -> QuasiDifferenceResults:
        record, layout = fitted.record, fitted.sample.layout
        dates = np.unique([date - back for date in layout.dates for back in (0, 1)])
        index = pd.Index([record.periods[date] for date in dates], name=self.time)
        blank = np.nan if common.params.isna().all() else 0.0
        psi, time_effects = (
            coefficient_table(pd.Series(values[dates] + blank, index), cov[np.ix_(dates, dates)] + blank)
            for values, cov in (found.psi, found.time_effects)
        )
        if len(dates) > len(layout.dates) + 1:
            record.notes.append("Periods with no data break the path of psi; each stretch is scaled separately.")
        stat = wald_statistic(*found.constant_psi)
        tests = {"constant_psi": HypothesisTest.chi2("Constant psi", "psi does not vary", stat, len(layout.dates))}
        if found.hansen is not None:
            robust = found.hansen + blank if (record.entities or 0) > common.n_moments else np.nan
            tests["hansen"] = HypothesisTest.chi2("Hansen J (robust)", "all moments hold", robust, common.j_stat.df)
        invariant = [name for name, fixed in zip(layout.regressors, layout.invariant, strict=True) if fixed]
        if invariant and not tests["constant_psi"].pval < 0.05:
            record.warn(
                f"A constant psi is not rejected at 5%. If psi is constant, the effect of {listing(invariant)} is not "
                "identified, so do not report it; jg.DynamicPanel estimates the other coefficients."
            )
        return QuasiDifferenceResults(**vars(common), tests=tests, psi=psi, time_effects=time_effects)


def _columns(
    groups: tuple[Lags, ...],
    keys: list[str],
    names: Mapping[str, tuple[str, ...]],
    sketch: Mapping[str, np.ndarray],
    equations: np.ndarray,
) -> Iterator[Column]:
    for position, number, name, values in numbered_series([names[key] for key in keys], [sketch[key] for key in keys]):
        yield from lag_columns(groups[number], name, number, position, values, equations)
