"""The estimator: its options, its instruments, and the arrays of its equations."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from itertools import chain
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ...core import EstimationState, Sample, Unadjusted, engine, independent
from ...data import (
    INTERCEPT,
    Group,
    Instrument,
    Lags,
    PanelGrid,
    Terms,
    dates_of,
    difference,
    mask_key,
    ordered_columns,
    periods_held,
    split_formula,
    term_texts,
    without_rounding,
)
from ...errors import DataError, SpecificationError, listing, require_choice
from ...estimator import (
    EXOGENOUS,
    PREDETERMINED,
    InstrumentBlocks,
    Instruments,
    PanelModel,
    grid_mean,
    one_series_each,
    series_in,
)
from ...inference import FittedModel, Labels, Statistic, j_test, sargan_test, slopes_test
from ...report import CommonFields
from . import nonlinear as ahn_schmidt
from .diagnostics import DynamicDiagnostics, diagnostics, difference_table, difference_tests, serial_correlation_tests
from .moments import DynamicLayout, DynamicMoments, EquationSystem, dummy_array
from .nonlinear import NonlinearMoments
from .results import DynamicPanelResults


class DynamicPanel(PanelModel[DynamicPanelResults, DynamicDiagnostics]):
    """y_it = α y_i,t−1 + x_it'β + f_i + u_it by difference or system GMM, following xtabond2.

    formula: Such as "y ~ lag(y) + x".
    instruments: A list: `Lags(v, 2)` for the outcome and endogenous regressors, `Lags(v, 1)` for predetermined ones,
        and a plain string for strictly exogenous ones. By default only the outcome's lags are endogenous.
    exogenous: Regressors that are unrelated to the errors of all periods, as the default assumes. Naming one tests it.
    predetermined: Regressors that may respond to past errors. Their instruments are `Lags(v, 1)`.
    system: Add the equation in levels (Blundell and Bond).
    transform: How f is removed: "difference", or "orthogonal" for forward orthogonal deviations.
    time_effects: Add a dummy for each period. They are reported in `nuisance`.
    nonlinear: Add Ahn and Schmidt's moments: "noserial" for errors with no serial correlation, or "iid" if their
        variance is also the same in every period.
    nonlinear_weight: That of those moments in the first step, as xtdpdgmm's weight(). Any but 0 depends on y's units.
    """

    results_type = DynamicPanelResults
    shaped_by = (
        "formula",
        "instruments",
        "system",
        "transform",
        "time_effects",
        "nonlinear",
        "exogenous",
        "predetermined",
    )
    allows_few_clusters = True

    _: KW_ONLY
    system: bool = False
    transform: str = "difference"
    time_effects: bool = False
    nonlinear: str | None = None
    nonlinear_weight: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("transform", self.transform, ("difference", "orthogonal"))
        for group in self.instruments or ():
            if group.equation == "levels" and not self.system:
                raise SpecificationError(f"{group} is for the levels equation. Pass system=True, or remove it.")
        self._check_nonlinear()

    def _check_nonlinear(self) -> None:
        require_choice("nonlinear", self.nonlinear, ahn_schmidt.KINDS)
        kind, weight = self.nonlinear, self.nonlinear_weight
        if not (isinstance(weight, Real) and 0 <= float(weight) < np.inf) or (weight and kind is None):
            raise SpecificationError(f"nonlinear_weight={weight!r} is not allowed. Use 0 or more, with nonlinear=.")
        conflicts = {
            "system=True, whose moments imply them. Choose one": self.system,
            "jg.Unadjusted(): their variance has no such form. Leave covariance out": isinstance(
                self.covariance, Unadjusted
            ),
            "transform='orthogonal'. Use differences, or 'noserial'": kind == "iid" and self.transform == "orthogonal",
            "one step in which they have no weight. Use two, or nonlinear_weight=1": self.method == "one-step"
            and not weight,
        }
        for conflict in (text for text, holds in conflicts.items() if holds and kind):
            raise SpecificationError(f"The moments of nonlinear={kind!r} do not go with {conflict}.")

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
        return not (self.nonlinear or (self.transform == "orthogonal" and uses_loadings))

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

    def read_grid(self, grid: PanelGrid) -> Sample:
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
        further = (
            ahn_schmidt.homoskedastic_columns(equations, 2 * sum(map(len, names))) if self.nonlinear == "iid" else ()
        )
        columns = ordered_columns(chain(system.columns(sketch, dummy_array(dummies, sketch), names), further))
        layout = DynamicLayout(grid.names["y"][0], grid.names["x"], system.keys, columns, groups, dummies, grid.span)
        layout = replace(layout, tested=instruments.tested(columns, periods))
        if self.nonlinear:
            layout = replace(layout, nonlinear=self._nonlinear_periods(present, layout))
        exists = system.equations(grid.values)
        if self.nonlinear:
            grid.values[ahn_schmidt.SHARE] = ahn_schmidt.share_with_equations(exists, grid.values[mask_key("y")])
        sample = grid.sample(exists[-periods:], layout, exists.any(0))
        return sample.updated(
            layout=replace(layout, few_clusters=grid.cluster_count(sample) < len(columns + layout.nonlinear))
        )

    def _nonlinear_periods(self, present: np.ndarray, layout: DynamicLayout) -> tuple[int, ...]:
        periods = np.flatnonzero(ahn_schmidt.cells_of(str(self.nonlinear), present).any(1))
        if not len(periods):
            raise DataError(
                f"nonlinear={self.nonlinear!r} needs an entity with 3 complete periods in a row. Leave it out."
            )
        if len(layout.columns) < len(layout.regressors + layout.dummies) and not self.nonlinear_weight:
            raise SpecificationError(
                "The linear moments are too few for a first step. Add some, or nonlinear_weight=1."
            )
        return tuple(periods.tolist())

    def problem(self, sample: Sample) -> DynamicMoments:
        layout = sample.layout
        system = self._system(layout.groups, layout.sources)
        ordinary = [key for group, key in zip(system.groups, system.keys, strict=True) if isinstance(group, Instrument)]
        shifted = ("y", "x", *ordinary) * system.constant
        centres = {key: stop_gradient(grid_mean(sample, key)) * sample.centred for key in shifted} or None

        origin = self._origin_of_levels(sample) if self.nonlinear else jnp.zeros(0)

        def arrange(part: Sample) -> Sample:
            present = part[mask_key("y")]
            dummies = dummy_array(layout.dummies, part.values, jnp)
            y, x = (part[key] if centres is None else part[key] - centres[key][:, None, None] for key in ("y", "x"))
            variables = jnp.concatenate([y, jnp.ones((int(system.constant), *present.shape)), x, dummies])
            stacked, equations = system.stacked(part, variables)
            series = jnp.concatenate([array for pair in system.series(part, dummies, centres) for array in pair])
            differences = difference(variables, present)[0] if system.orthogonal else stacked[:, : len(present)]
            values = {"y": stacked[0], "x": stacked[1:], "equations": equations, "differences": differences}
            if self.nonlinear:
                values |= {"levels": variables - origin[:, None, None], "present": present}
            if self.nonlinear == "iid":
                series = jnp.concatenate([series, ahn_schmidt.homoskedastic_series(y[0], equations)])
            return part.updated(values=values | {"instruments": InstrumentBlocks.of(series, equations, layout.columns)})

        if centres is None:
            linear = DynamicMoments(sample.map(arrange), None, jnp.zeros(()), None, system)
            if not self.nonlinear:
                return linear
            # A sample that an earlier release prepared has no share.
            share = sample.mean(ahn_schmidt.SHARE) if ahn_schmidt.SHARE in sample.values else jnp.ones(())
            return NonlinearMoments.of(linear, self.nonlinear, self.nonlinear_weight, share)
        shifts = jnp.zeros(len(layout.columns))
        for number, (group, key) in enumerate(zip(system.groups, system.keys, strict=True)):
            if isinstance(group, Instrument) and group.equation != "difference":
                shifts = shifts.at[np.flatnonzero([column.group == number for column in layout.columns])].set(
                    centres[key]
                )
        x_centre = jnp.concatenate([centres["x"], jnp.zeros(len(layout.dummies))])
        return DynamicMoments(sample.map(arrange), x_centre, centres["y"][0], shifts, system)

    def _origin_of_levels(self, sample: Sample) -> Array:
        """Time effects stand in for a constant, so with them the level of y or x must not matter."""
        means = jnp.concatenate([grid_mean(sample, "y"), grid_mean(sample, "x"), jnp.zeros(len(sample.layout.dummies))])
        return means * self.time_effects

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, system = sample.layout, self._system((), ())
        dummies = tuple(f"{self.time}[T.{periods[t] if periods else t + 1}]" for t in layout.dummies)
        title = (
            f"{'System' if self.system else 'Difference'} GMM" + ", forward orthogonal deviations" * system.orthogonal
        )
        title += f", with Ahn and Schmidt's moments ({self.nonlinear})" * bool(self.nonlinear)
        nonlinear = tuple(f"nonlinear in {periods[t] if periods else t + 1}" for t in layout.nonlinear)
        return Labels(
            title,
            layout.outcome,
            (INTERCEPT,) * system.constant + layout.regressors,
            layout.moment_names(periods) + nonlinear,
            dummies,
        )

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> DynamicDiagnostics:
        return diagnostics(fit, state, self.settings, super().diagnose(fit, state))

    def own_tests(
        self, fit: engine.Fit, found: DynamicDiagnostics, sample: Sample, labels: Labels
    ) -> dict[str, Statistic]:
        tests = serial_correlation_tests(found.serial)
        tests |= {} if found.sargan is None else {"sargan": sargan_test(fit, found.sargan)}
        tests |= {} if isinstance(self.covariance, Unadjusted) else {"hansen": j_test(fit, self.settings)}
        return tests | found.declared | difference_tests(fit, found, sample, labels) | slopes_test(fit, labels)

    def note_time_effects(self, common: CommonFields, fitted: FittedModel) -> None:
        sample = fitted.sample
        if self.time_effects:
            held = np.flatnonzero(periods_held(sample.values, len(fitted.record.periods)))
            bases = [fitted.record.periods[t] for t in held if t not in sample.layout.dummies]
            gaps = " They cannot be compared across a gap in the data, nor can predictions." * (len(bases) > 1)
            fitted.record.caution("convention", f"Time effects are zero in {listing(bases) or 'no period'}.{gaps}")

    def report(self, common: CommonFields, fitted: FittedModel, found: DynamicDiagnostics) -> DynamicPanelResults:
        self.note_time_effects(common, fitted)
        return DynamicPanelResults(**vars(common), difference_in_hansen=difference_table(common.tests, common.j_stat))
