"""The options, instruments and equations of a dynamic panel."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, replace
from itertools import chain

import numpy as np

from ...core import Sample, Unadjusted, independent
from ...data import (
    INTERCEPT,
    Column,
    Group,
    Instrument,
    Lags,
    PanelGrid,
    Terms,
    dates_of,
    mask_key,
    ordered_columns,
    periods_held,
    split_formula,
    term_texts,
    without_rounding,
)
from ...errors import SpecificationError, listing, require_choice
from ...inference import FittedModel, Labels
from ..contract import Diagnostics
from ..exogeneity import EXOGENOUS, PREDETERMINED, Instruments, one_series_each, series_in
from ..instrumented_panel import InstrumentedPanel
from ..model import OwnResults
from .equations import DynamicLayout, EquationSystem, dummy_array


class DifferenceGMM(InstrumentedPanel[OwnResults, Diagnostics]):
    """It reads and names the sample of difference or system GMM. A subclass writes its `problem`."""

    allows_few_clusters = True

    _: KW_ONLY
    system: bool = False
    transform: str = "difference"
    time_effects: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("transform", self.transform, ("difference", "orthogonal"))
        for group in self.instruments or ():
            if group.equation == "levels" and not self.system:
                raise SpecificationError(f"{group} is for the levels equation. Pass system=True, or remove it.")

    @property
    def stronger_moments(self) -> str:  # type: ignore[override]
        lagged = [each.variable for each in self.instruments or () if isinstance(each, Lags) and each.first > 1]
        advice = [f"{self.fewer_instruments}."]
        if not self.system:
            advice.append("Try system=True.")
        if any(variable != self.sides[0].text for variable in lagged):
            advice.append("Name in exogenous= or predetermined= any regressor that need not be endogenous.")
        return " ".join(advice)

    @property
    def sides(self) -> tuple[Terms, ...]:
        return split_formula(self.formula) if self.system else super().sides

    @property
    def _has_time_effects(self) -> bool:
        return self.time_effects

    @property
    def _allows_own_time(self) -> bool:
        """As in xtabond2, the `loadings` of orthogonal deviations are those of an entity that stays to the end."""
        uses_loadings = self.system or isinstance(self.covariance, Unadjusted)
        return not (self.transform == "orthogonal" and uses_loadings)

    def _default_instruments(self, grid: PanelGrid) -> tuple[Group, ...]:
        outcome, regressors = self.sides
        terms = dict(zip(term_texts(regressors, grid.columns), regressors.products(grid.columns), strict=True))
        exogenous = [text for text, product in terms.items() if not grid.depends_on(outcome, product)]
        own = set(outcome.variables(grid.columns))
        if parts := [text for text in terms if set(Terms(text).variables(grid.columns)) < own]:
            grid.caution(
                "feedback",
                f"The outcome is computed from {listing(parts)}, so the default instruments do not take that as "
                "exogenous. List instruments= to say what is, and to silence this.",
            )
        return (
            Lags(term_texts(outcome, grid.columns)[0], 2),
            *([Instrument(" + ".join(exogenous))] if exogenous else []),
        )

    def _instruments(self, grid: PanelGrid) -> Instruments:
        kinds, by_default = self.declared(grid, others_exogenous=True), self.instruments is None
        found = one_series_each(self._default_instruments(grid) if by_default else self.instruments, kinds, grid)
        if not kinds:
            return found
        # A declaration replaces the ordinary instruments that are made from its series.
        others = [
            each for each in found.groups if isinstance(each, Lags) or series_in(each.variable, grid)[0] not in kinds
        ]
        found, regressors = Instruments(tuple(others), {}), self.sides[1]
        # In levels it would also have to be unrelated to the entity's effect.
        equation = "difference" if self.system else "both"
        for text, series in zip(term_texts(regressors, grid.columns), series_in(regressors.text, grid), strict=True):
            if series in kinds and kinds[series].kind == EXOGENOUS:
                found = found.adding(Instrument(text, equation))
        for series, (kind, lag) in kinds.items():
            if kind == PREDETERMINED:
                found = found.starting_at(1 + lag, series, grid, Lags(series, 1 + lag), 2 + lag)
        return found

    def _system(self, groups: tuple[Group, ...], keys: tuple[str, ...]) -> EquationSystem:
        return EquationSystem(
            groups, keys, self.system, self.system and self.sides[1].intercept, self.transform == "orthogonal"
        )

    def _further_columns(self, equations: np.ndarray, series: int) -> Iterable[Column]:
        """A subclass's own instruments, whose series are numbered from `series`."""
        return ()

    def _layout(self, grid: PanelGrid) -> DynamicLayout:
        instruments = self._instruments(grid)
        groups = instruments.groups
        system, sketch = self._system(groups, grid.add_instruments(groups)), grid.sketch
        equations, present = system.equations(sketch), sketch[mask_key("y")]
        periods = len(present)
        grid.report_gaps(system.equations_by_kind)
        self._require_equations(equations[:periods])

        def variation(array: np.ndarray) -> np.ndarray:
            stacked = system.stacked(sketch, array)[0]
            if system.constant:
                levels, exists = stacked[:, periods:], equations[periods:]
                levels[:] = without_rounding(levels - levels.sum((1, 2), keepdims=True) / exists.sum(), levels) * exists
            return stacked[:, equations]

        dummies: tuple[int, ...] = ()
        effects = np.empty((0, int(equations.sum())))
        if self.time_effects:
            # Last period first, so that the earliest is the one left out.
            effects = variation(dummy_array(range(dates_of(sketch).max() + 1), sketch))[::-1]
            distinct = independent(effects @ effects.T)
            dummies, effects = tuple(np.flatnonzero(distinct[::-1]).tolist()), effects[distinct]
        reason = f"constant within every {self.entity!r}, or collinear with the time effects or earlier terms"
        grid.drop_collinear(np.concatenate([effects, variation(sketch["x"])]), reason)
        names = [*(grid.names[key] for key in system.keys), tuple(f"period {period + 1}" for period in dummies)]
        further = self._further_columns(equations, 2 * sum(map(len, names)))
        columns = ordered_columns(chain(system.columns(sketch, dummy_array(dummies, sketch), names), further))
        layout = DynamicLayout(grid.names["y"][0], grid.names["x"], system.keys, columns, groups, dummies, grid.span)
        return replace(layout, tested=instruments.tested(columns, periods))

    def read_grid(self, grid: PanelGrid) -> Sample:
        layout = self._layout(grid)
        exists = self._system(layout.groups, layout.sources).equations(grid.values)
        sample = grid.sample(exists[-len(grid.values[mask_key("y")]) :], layout, exists.any(0))
        few_clusters = grid.cluster_count(sample) < len(layout.columns + layout.nonlinear)
        return sample.updated(layout=replace(layout, few_clusters=few_clusters))

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, system = sample.layout, self._system((), ())
        dummies = tuple(f"{self.time}[T.{periods[t] if periods else t + 1}]" for t in layout.dummies)
        nonlinear = tuple(f"nonlinear in {periods[t] if periods else t + 1}" for t in layout.nonlinear)
        title = "System GMM" if self.system else "Difference GMM"
        title += ", forward orthogonal deviations" if system.orthogonal else ""
        params = (INTERCEPT, *layout.regressors) if system.constant else layout.regressors
        return Labels(title, layout.outcome, params, layout.moment_names(periods) + nonlinear, dummies)

    def note_time_effects(self, fitted: FittedModel) -> None:
        sample = fitted.sample
        if self.time_effects:
            held = np.flatnonzero(periods_held(sample.values, len(fitted.record.periods)))
            bases = [fitted.record.periods[t] for t in held if t not in sample.layout.dummies]
            gaps = " They cannot be compared across a gap in the data, nor can predictions." if len(bases) > 1 else ""
            fitted.record.caution("convention", f"Time effects are zero in {listing(bases) or 'no period'}.{gaps}")
