"""The base of estimators with dated instruments. It meets the package's contract for the author."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..core import EstimationState, Sample, Status, engine
from ..data import Data, DataRecord, Terms, TimeStep, mask_key, split_outside_brackets, split_panel_formula
from ..errors import SpecificationError, listing
from ..estimator import (
    DifferenceGMMResults,
    EquationSystem,
    LinearIndex,
    OwnResults,
    exogeneity_test,
    explain_inner_failure,
    explain_jumps,
    serial_correlation,
    serial_correlation_tests,
)
from ..inference import FittedModel, Labels, Statistic, j_test
from ..report import CommonFields, Results
from ..runtime import TracedFunction, traced
from .base import Extension, trace_rows
from .dated import DatedLayout, DatedMoments, arranged
from .estimation import Estimation, Observations
from .outcomes import SeveralOutcomes
from .row import Row


class DatedDiagnostics(NamedTuple):
    """What a `DynamicEstimator` works out beside its estimate."""

    # For each outcome.
    serial: list[tuple[Array, Array]]
    tests: dict[str, Statistic]
    # Whatever else one of the package's own models needs for its results.
    more: Any = None


class DatedResults(DifferenceGMMResults):
    """The results of a `DynamicEstimator`."""

    @property
    def n_instruments(self) -> int:
        """Of each outcome's equation."""
        return self.n_moments // len(self.model.outcomes)

    def _own_rows(self) -> dict[str, str]:
        return {"Instruments": f"{self.n_instruments:,}"}

    def _lines(self) -> list[LinearIndex]:
        raise SpecificationError(
            f"{type(self.model).__name__} takes the entities' effects out, and has no mean to predict with. Use "
            "results.params."
        )


class DynamicEstimator(Extension[OwnResults, DatedDiagnostics]):
    """The base of a new dynamic panel estimator, with the instruments and transformations of `DynamicPanel`.

    A subclass must write `residuals`, one for each outcome. It is in levels, and holds the entity's effect as an added
    term, which jaxgmm takes out. With the attribute `differenced = True`, the residual takes the effect out itself,
    from `row` and `row.lag()`. The subclass may also have `starting_values`, `tests`, `check_options`, `check_outcome`,
    `extra_parameters` and options, as an `Estimator` may. The results have Arellano and Bond's tests, and Hansen's.

    formula: Such as "y ~ lag(y) + x". With several outcomes, as in "y1, y2 ~ lag(y1) + lag(y2)", `row.y` is a vector,
        and the parameters are the first outcome's coefficients, then the second's, and so on.
    instruments: As in `DynamicPanel`, and the same for every outcome. By default they are `Lags(y, 2)` of each
        outcome, and the changes in the regressors that are made from none of them.
    exogenous, predetermined: As in `DynamicPanel`.
    transform: "difference", or "orthogonal" for forward orthogonal deviations.
    time_effects: Take a dummy for each period off each residual. They are reported in `nuisance`.
    """

    results_type: ClassVar[type[Results]] = DatedResults
    panel = True
    allows_driscoll_kraay = False
    unadjusted_fails_because = "it assumes nothing about its errors' variance"
    stronger_moments = "To do better, list in instruments= some that predict how the residual moves with them."
    hooks = (*Extension.hooks, "differenced")
    differenced: ClassVar[bool] = False

    entity: str
    time: str
    _: KW_ONLY
    instruments: Any = None
    exogenous: str | None = None
    predetermined: str | None = None
    transform: str = "difference"
    time_effects: bool = False
    time_step: TimeStep = None
    # The residuals, once `bind` has traced them.
    traced_residuals: TracedFunction | None = traced(default=None, init=False, repr=False)

    # The rest is the package's own contract.

    def __post_init__(self) -> None:
        super().__post_init__()
        name, reader = type(self).__name__, self._reader
        if self.differenced and (self.time_effects or self.transform != "difference"):
            raise SpecificationError(
                f"{name} takes its own difference, so it has no transform= and no time_effects=. For time effects, add "
                f"C({self.time}) to the formula."
            )
        for option in ("instruments", "exogenous", "predetermined"):
            object.__setattr__(self, option, getattr(reader, option))

    @property
    def outcomes(self) -> tuple[str, ...]:
        left = split_outside_brackets(self.formula, "~")[0]
        names = tuple(name.strip() for name in split_outside_brackets(left, ","))
        return names if len(names) > 1 else (self.sides[0].text,)

    @property
    def sides(self) -> tuple[Terms, ...]:
        """The first outcome, and the regressors."""
        if not isinstance(self.formula, str):
            return split_panel_formula(self.formula)
        left, *right = split_outside_brackets(self.formula, "~")
        return split_panel_formula("~".join([split_outside_brackets(left, ",")[0], *right]))

    @property
    def fewer_instruments(self) -> str:
        return self._reader.fewer_instruments

    @property
    def _essential_regressors(self) -> int:
        return 0

    @property
    def _reader(self) -> SeveralOutcomes:
        first, *others = self.outcomes
        shared = ("instruments", "exogenous", "predetermined", "transform", "time_effects", "time_step")
        return SeveralOutcomes(
            f"{first} ~ {' + '.join([*others, self.sides[1].text])}",
            self.entity,
            self.time,
            outcomes=self.outcomes,
            essential=self._essential_regressors,
            **{name: getattr(self, name) for name in (*shared, "method", "covariance")},
        )

    def read(self, data: Data) -> Sample:
        sample = self._reader.read(data)
        return sample.updated(layout=DatedLayout(**vars(sample.layout), lags=int(self.differenced)))

    def _by_outcome(self, layout: DatedLayout, names: Sequence[str]) -> tuple[str, ...]:
        """The names for each outcome in turn."""
        if len(layout.outcomes) == 1:
            return tuple(names)
        return tuple(f"{outcome}: {name}" for outcome in layout.outcomes for name in names)

    def _names(self, layout: DatedLayout) -> tuple[str, ...]:
        return self._by_outcome(layout, layout.regressors) + tuple(self.extra_parameters)

    def _traced(self, layout: DatedLayout) -> TracedFunction:
        def in_order(params: Array, row: Row) -> object:
            found = self.residuals(params, row)
            if not isinstance(found, Mapping) or len(layout.outcomes) == 1:
                return found
            if set(found) != set(layout.outcomes):
                raise SpecificationError(
                    f"residuals(params, row) returns a dict of {listing(found)}. Name them after the outcomes, "
                    f"{listing(layout.outcomes)}, or return a vector in that order."
                )
            return {name: found[name] for name in layout.outcomes}

        shapes = (len(self._names(layout)), dict(layout.row), layout)
        return self.traced_residuals or trace_rows(in_order, "residuals(params, row)", *shapes)

    def bind(self, sample: Sample) -> Self:
        residuals, outcomes = self._traced(sample.layout), sample.layout.outcomes
        if (count := len(residuals.names)) != len(outcomes):
            raise SpecificationError(
                f"residuals(params, row) must return one value for each of {listing(outcomes)}, and not {count}."
            )
        return self.updated(traced_residuals=residuals)

    @property
    def _title(self) -> str:
        return type(self).__name__ + (", forward orthogonal deviations" if self.transform == "orthogonal" else "")

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, single = sample.layout, self._reader.labels(sample, periods)
        moments, nuisance = (self._by_outcome(layout, names) for names in (single.moments, single.nuisance))
        return Labels(self._title, ", ".join(layout.outcomes), self._names(layout), moments, nuisance)

    def check(self, sample: Sample, record: DataRecord, labels: Labels) -> None:
        for name, y in zip(sample.layout.outcomes, sample["y"], strict=True):
            if text := self.check_outcome(name, y[sample[mask_key("y")]]):
                record.caution("estimator", text)
        self._reader.check(sample, record, labels)

    def problem(self, sample: Sample) -> DatedMoments:
        layout = sample.layout
        system = EquationSystem(layout.groups, layout.sources, False, False, self.transform == "orthogonal")
        sample = arranged(sample, system)
        start = jax.lax.stop_gradient(self._start(Observations(sample, self._names(layout), {})))
        return DatedMoments(
            sample, None, jnp.zeros(()), None, system, self._traced(layout), start, len(layout.outcomes)
        )

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> DatedDiagnostics:
        layout = state.problem.sample.layout
        count = len(layout.outcomes)
        serial = [serial_correlation(fit, state, self.settings, outcome) for outcome in range(count)]
        tests = self._checked_tests(Estimation(fit, state, self._names(layout), {}))
        declared = {"exogeneity": exogeneity_test(state, layout.tested * count)} if layout.tested else {}
        return DatedDiagnostics(serial, declared | tests)

    def own_tests(
        self, fit: engine.Fit, found: DatedDiagnostics, sample: Sample, labels: Labels
    ) -> dict[str, Statistic]:
        tests, is_named = dict[str, Statistic](), self._by_outcome(sample.layout, [""]) != ("",)
        for outcome, serial in zip(sample.layout.outcomes, found.serial, strict=True):
            for key, test in serial_correlation_tests(serial).items():
                named = test.updated(name=f"{test.name}, {outcome}")
                tests |= {f"{key}: {outcome}": named} if is_named else {key: test}
        return tests | {"hansen": j_test(fit, self.settings)} | found.tests

    def explain(self, fitted: FittedModel, found: DatedDiagnostics) -> None:
        if fitted.fit.status in (Status.RUNAWAY, Status.NOT_CONVERGED):
            fitted.record.caution(
                "not-converged",
                "If the residual has a factor such as exp(−x'β), it vanishes at an infinite β unless x takes both "
                "signs. Write center(x) in the formula.",
            )
        explain_inner_failure(self._traced(fitted.sample.layout), fitted)
        explain_jumps(self._traced(fitted.sample.layout), 0.0, fitted)
        super().explain(fitted, found)

    def report(self, common: CommonFields, fitted: FittedModel, found: DatedDiagnostics) -> Results:
        self._reader.note_time_effects(fitted)
        return DatedResults(**vars(common))
