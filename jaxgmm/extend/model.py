"""The bases of estimators whose instruments are a row's own. They meet the package's contract for the author."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core import EstimationState, Instrumented, Problem, Sample, Traits, Values, engine, namespace
from ..data import (
    INTERCEPT,
    Columns,
    Data,
    DataRecord,
    History,
    Keys,
    Terms,
    TimeStep,
    shift,
    split_iv_formula,
    with_intercept,
    without_rounding,
)
from ..errors import MOST_LAGS, SpecificationError, require_count
from ..estimator import (
    RegressionResults,
    bracket_columns,
    explain_inner_failure,
    explain_jumps,
    signature_of,
    traits_of,
    warn_of_endogenous_instruments,
    warn_of_few_rows,
    without_collinear,
)
from ..inference import FittedModel, Labels, Statistic
from ..report import Block, CommonFields, number
from ..runtime import TracedFunction, traced
from .base import Extension, trace_rows
from .estimation import Estimation, Observations
from .row import TUNING, ExtensionLayout, Row, key_of, over_rows, row_values, with_tuning


class _Moments(Instrumented):
    """g_i(θ) = e_i(θ) ⊗ z_i, for the author's residuals e and instruments z."""

    functions: tuple[TracedFunction, TracedFunction]
    start: Array
    tuning: dict[str, Array]

    @property
    def traits(self) -> Traits:
        return traits_of(self.functions[0].program, 1)

    def starts(self) -> Array:
        return self.start[None]

    def _evaluated(self, number: int, theta: Array, part: Sample) -> Array:
        values = with_tuning(row_values(part), self.tuning)
        return jnp.concatenate(self.functions[number].over_rows(len(part.present), theta, values))

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return list(self._evaluated(0, theta, part))

    def instruments(self, part: Sample) -> list[Array]:
        return [self._evaluated(1, self.start, part)] * len(self.functions[0].names)


def _with_rows_tuning(part: Sample, functions: Mapping[str, Callable[[Row], ArrayLike]]) -> Sample:
    own = {name: over_rows(function, part, {}) for name, function in functions.items()}
    if wide := [name for name, values in own.items() if values.ndim > 1]:
        raise SpecificationError(f"tune's function for {wide[0]!r} returns an array. Return one number for each row.")
    return part.updated(values=part.values | {TUNING: own})


class ExtensionDiagnostics(NamedTuple):
    tests: dict[str, Statistic]
    tuning: dict[str, Array]


@dataclass(repr=False, eq=False, kw_only=True)
class ExtensionResults(RegressionResults):
    """`tuning` has the values that the estimator chose from the data, such as a bandwidth, by name."""

    tuning: dict[str, float]

    def _extra_blocks(self) -> list[Block]:
        rows = [[name.capitalize(), number(value)] for name, value in self.tuning.items()]
        return [Block(rows)] if rows else []

    def _mean(self, index: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return namespace(index).asarray(self.model.mean(index))


class Estimator(Extension[ExtensionResults, ExtensionDiagnostics]):
    """The base of a new estimator with a formula, for rows that need no lags.

    Its moments are each residual times each instrument. A subclass must write `residuals`. It may write
    `instruments`, `starting_values`, `tune`, `mean`, `tests`, `check_options`, `check_outcome` and `check_tuning`. All
    but the checks are pure JAX, and read nothing but `self` and their arguments. An annotated attribute, such as
    `link: str = "logit"`, becomes an argument. `extra_parameters` names any parameters that follow the regressors'
    coefficients, and `tuning_names` the numbers that `tune` returns.

    formula: Such as "y ~ x + [w ~ z1 + z2]", where w is endogenous. The bracket may be left out.
    """

    results_type = ExtensionResults
    centres_regressors = False
    hooks = (*Extension.hooks, "instruments", "tune", "check_tuning", "mean", "tuning_names")
    tuning_names: ClassVar[tuple[str, ...]] = ()

    # The residuals and the instruments, once `bind` has traced them.
    traced_methods: tuple[TracedFunction, TracedFunction] | None = traced(default=None, init=False, repr=False)

    def instruments(self, row: Row) -> ArrayLike | Mapping[str, ArrayLike]:
        """One `row`'s instruments, as a vector or a dict by name. By default they are the formula's, `row.z`."""
        return row.z

    def tune(self, params: Array, data: Observations) -> Mapping[str, ArrayLike | Callable[[Row], ArrayLike]]:
        """Numbers to choose from the `data`, such as a bandwidth, given the starting values `params`.

        There is one for each of `tuning_names`, and rows have them in `row.tuning`. A function of a row gives each row
        a number of its own. They are not estimated with the parameters, and the usual standard errors take them as
        given.
        """
        return {}

    def check_tuning(self, tuning: Mapping[str, float], nobs: int) -> str | None:
        """In `fit`, refuse by a `DataError` the `tuning` that was chosen on `nobs` rows, or return a warning's text."""
        return None

    def mean(self, index: Array) -> ArrayLike:
        """The regression function at each `index` x'β. With it, the results have `predict` and `resids`."""
        raise SpecificationError(f"{type(self).__name__} has no mean(self, index) to predict with. Use results.params.")

    # The rest is the package's own contract.

    @property
    def sides(self) -> tuple[Terms, ...]:
        return split_iv_formula(self.formula)

    def read(self, data: Data) -> Sample:
        rows, constant = data.rows(self.sides), self.sides[1].intercept
        y, x, z = bracket_columns(data, rows, self.sides)
        x, z = without_collinear(rows, x, z, constant, "constant")
        values = {"y": y.values[0], "x": x.values, "z": z.values}
        return rows.sample(values, self._layout(values, (y, x, z), constant, 0))

    def _layout(
        self, values: dict[str, Values], columns: Sequence[Columns], constant: bool, lags: int
    ) -> ExtensionLayout:
        row = tuple((key, jax.ShapeDtypeStruct(each.shape[:-1], np.float64)) for key, each in values.items())
        layout = ExtensionLayout(columns[0].names[0], columns[1].names, columns[2].names, constant, lags, row)
        residuals, instruments = (function.names for function in self._traced(layout))
        if type(self).instruments is Estimator.instruments:
            instruments = (INTERCEPT,) * constant + layout.instruments
        else:
            instruments = tuple(name.replace("moment ", "instrument ") for name in instruments)
        prefixes = [(f"{name.replace('moment ', 'residual ')}: " if len(residuals) > 1 else "") for name in residuals]
        return replace(layout, moments=tuple(prefix + name for prefix in prefixes for name in instruments))

    def _names(self, layout: ExtensionLayout) -> tuple[str, ...]:
        return (INTERCEPT,) * layout.constant + layout.regressors + tuple(self.extra_parameters)

    def _row_types(self, layout: ExtensionLayout) -> dict[str, Any]:
        return dict(layout.row) | {TUNING: dict.fromkeys(self.tuning_names, jax.ShapeDtypeStruct((), np.float64))}

    def _traced(self, layout: ExtensionLayout) -> tuple[TracedFunction, TracedFunction]:
        shapes = (len(self._names(layout)), self._row_types(layout), layout)
        return self.traced_methods or (
            trace_rows(self.residuals, "residuals(params, row)", *shapes),
            trace_rows(lambda _, row: self.instruments(row), "instruments(row)", *shapes),
        )

    def bind(self, sample: Sample) -> Self:
        return self.updated(traced_methods=self._traced(sample.layout))

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        return Labels(type(self).__name__, sample.layout.outcome, self._names(sample.layout), sample.layout.moments)

    def check(self, sample: Sample, record: DataRecord, labels: Labels) -> None:
        if text := self.check_outcome(sample.layout.outcome, sample["y"][sample.present]):
            record.caution("estimator", text)
        row: dict[str, Any] = dict(sample.layout.row) | {f"{TUNING} {name}": None for name in self.tuning_names}
        read = [key for each in self._traced(sample.layout) for key in signature_of(each, 0.0, row)[0]]
        if sample.layout.instruments != sample.layout.regressors and not any(key[0] == "z" for key in read):
            record.caution(
                "unused", f"{type(self).__name__} never reads row.z, so the formula's bracket does nothing. Remove it."
            )
        super().check(sample, record, labels)

    def problem(self, sample: Sample) -> Problem:
        data = Observations(sample, self._names(sample.layout), {})
        start = self._start(data)
        tuning = self.tune(start, data)
        if (
            not isinstance(tuning, Mapping)
            or set(tuning) != set(self.tuning_names)
            or any(jnp.ndim(value) for value in tuning.values() if not callable(value))
        ):
            raise SpecificationError(
                f"tune must return a dict with a number for each of tuning_names, {self.tuning_names}."
            )
        shared = {name: jnp.asarray(value, float) for name, value in tuning.items() if not callable(value)}
        if functions := {name: value for name, value in tuning.items() if callable(value)}:
            sample = sample.map(lambda part: _with_rows_tuning(part, functions))
        return _Moments(sample, self._traced(sample.layout), jax.lax.stop_gradient(start), shared)

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> ExtensionDiagnostics:
        tuning = cast(_Moments, state.problem).tuning
        tests = self._checked_tests(Estimation(fit, state, self._names(state.problem.sample.layout), tuning))
        return ExtensionDiagnostics(tests, tuning)

    def own_tests(
        self, fit: engine.Fit, found: ExtensionDiagnostics, sample: Sample, labels: Labels
    ) -> dict[str, Statistic]:
        return found.tests

    def _numbers(self, found: ExtensionDiagnostics) -> dict[str, float]:
        return {name: float(found.tuning[name]) for name in self.tuning_names if name in found.tuning}

    def report(self, common: CommonFields, fitted: FittedModel, found: ExtensionDiagnostics) -> ExtensionResults:
        warn_of_few_rows(fitted)
        tuning = self._numbers(found)
        if text := self.check_tuning(tuning, common.nobs):
            fitted.record.caution("estimator", text)
        return ExtensionResults(**vars(common), tuning=tuning)

    def explain(self, fitted: FittedModel, found: ExtensionDiagnostics) -> None:
        explain_inner_failure(self._traced(fitted.sample.layout)[0], fitted)
        explain_jumps(self._traced(fitted.sample.layout)[0], 0.0, fitted)
        super().explain(fitted, found)
        self.check_tuning(self._numbers(found), fitted.record.nobs)


class PanelEstimator(Estimator):
    """The base of a new panel estimator with a formula. It is an `Estimator` whose rows have `lag()`.

    The formula may have lags too. The covariance is by default clustered by entity, and cannot be `HAC`.

    A subclass may set three attributes. A row is used only if the `lags_needed` periods before it are complete.
    `row.lag()` reaches back `lags_used` periods, if that is more, to rows that may not be `present`. With `differenced
    = True` there is no constant, the period before is needed, and a variable whose change since then adds nothing is
    dropped with a warning. `differenced = 3` does the same for the change over three periods, and needs all three.

    formula: Such as "y ~ x + [lag(y) ~ lag(y, 2)]".
    """

    panel = True
    hooks = (*Estimator.hooks, "lags_needed", "lags_used", "differenced")
    lags_needed: ClassVar[int] = 0
    lags_used: ClassVar[int] = 0
    differenced: ClassVar[int] = False

    entity: str
    time: str
    time_step: TimeStep = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_count("lags_needed", self.lags_needed, 0, most=MOST_LAGS)
        require_count("lags_used", self.lags_used, 0, most=MOST_LAGS)
        if not isinstance(self.differenced, bool):
            require_count("differenced", self.differenced, 0, most=MOST_LAGS)
        super().__post_init__()

    @property
    def sides(self) -> tuple[Terms, ...]:
        """Differencing removes a constant, so categories lose a level whatever the formula says."""
        outcome, *others = super().sides
        return (outcome, *map(with_intercept, others)) if self.differenced else (outcome, *others)

    def read(self, data: Data) -> Sample:
        span = int(self.differenced)
        needed, constant = max(self.lags_needed, span), self.sides[1].intercept and not span
        rows = data.rows(self.sides, keys=Keys(self.entity, self.time, self.time_step, earlier=needed))
        rows.outcome(self.sides[0])  # It refuses one that is not a column of numbers.
        warn_of_endogenous_instruments(data, rows, self.sides)
        histories = [rows.history(side) for side in self.sides]
        to_rows, known = histories[0].to_rows, histories[0].known & histories[1].known & histories[2].known

        def earlier(history: History, lag: int) -> Columns:
            return replace(history.columns, values=to_rows(shift(history.columns.values * known[None], lag, 1)))

        def informative(history: History) -> Columns:
            now, before = (earlier(history, lag) for lag in (0, span))
            changes = without_rounding(now.values - before.values, now.values)
            return replace(now, values=changes, stored=now.values) if self.differenced else now

        y, x, z = map(informative, histories)
        fixed = "constant over time" if span else "constant"
        if 0 < span < needed:
            fixed += f" by its change over {span} period(s), which `differenced` sets"
        x, z = without_collinear(rows, x, z, constant, fixed)
        values, lags = {}, max(needed, self.lags_used)
        for lag in range(lags + 1):
            for name, history, kept in zip("yxz", histories, (y, x, z), strict=True):
                own = earlier(history, lag).take(list(map(history.columns.names.index, kept.names))).values
                values[key_of(name, lag)] = rows.filled(own[0] if name == "y" else own)
            if lag > needed:
                values[key_of("present", lag)] = rows.filled(1.0 * to_rows(shift(known, lag)))
        # Weights for a Panel come by unit and period.
        units = {"units": rows.units} if data.is_panel else {}
        return rows.sample(values | units, self._layout(values, (y, x, z), constant, lags))
