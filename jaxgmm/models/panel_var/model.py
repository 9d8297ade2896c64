"""The estimator. It reads its data, and makes its instruments, as one `DynamicPanel`."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...core import EstimationState, Identification, Sample, Status, Unadjusted, engine, parameter_strengths
from ...data import Data, DataRecord, Lags, Terms, TimeStep, as_groups, as_sum, lag_term
from ...errors import JaxGMMWarning, SpecificationError, require_count
from ...estimator import Model, exogeneity_test, read_arrays
from ...inference import FittedModel, Labels, Statistic, j_test, wald_test
from ...report import CommonFields
from ...runtime import require_float64
from ..dynamic_panel.diagnostics import serial_correlation, serial_correlation_tests
from .dynamics import Dynamics, VARShape
from .equation import VAREquation
from .moments import VARMoments, with_error_covariance
from .results import PanelVARResults


class VARDiagnostics(NamedTuple):
    joint: tuple[Array, Array]
    # For each outcome.
    serial: list[tuple[Array, Array]]
    declared: dict[str, Statistic]


class PanelVAR(Model[PanelVARResults, VARDiagnostics]):
    """y_it = A_1 y_i,t−1 + ... + A_p y_i,t−p + B x_it + f_i + u_it for a vector y, by difference GMM.

    The first step fits each equation by itself, and the second weights them jointly. Parameters are named as in
    "y1: lag(y2)", equation by equation.

    variables: A list of columns, or of terms such as "log(y)". Their order is that of the orthogonal shocks.
    lags: p.
    transform: How f is removed: "difference", or "orthogonal" for forward orthogonal deviations.
    instruments: As in `DynamicPanel`, and the same in every equation. By default `Lags(v, 2)` of each variable.
    exogenous: Strictly exogenous regressors x, such as "x + lag(x)". They are their own instruments.
    time_effects: Add a dummy for each period to each equation. They are reported in `nuisance`.
    """

    results_type = PanelVARResults
    panel = True
    allows_driscoll_kraay = False
    shaped_by = ("variables", "lags", "transform", "instruments", "exogenous", "time_effects")
    stronger_moments = "To do better, give jg.Lags fewer lags or collapse=True, or try transform='orthogonal'."

    variables: Sequence[str]
    entity: str
    time: str
    lags: int = 1
    _: KW_ONLY
    transform: str = "difference"
    instruments: Any = None
    exogenous: str | None = None
    time_effects: bool = False
    time_step: TimeStep = None

    def __post_init__(self) -> None:
        super().__post_init__()
        names = list(self.variables) if isinstance(self.variables, list | tuple | pd.Index) else []
        if not (names and all(isinstance(name, str) for name in names)):
            raise SpecificationError(f"variables={self.variables!r} is not allowed. Use a list such as ['y1', 'y2'].")
        if twice := [name for name in names if names.count(name) > 1]:
            raise SpecificationError(f"variables lists {twice[0]!r} twice. List each once.")
        require_count("lags", self.lags)
        if isinstance(self.covariance, Unadjusted):
            raise SpecificationError("PanelVAR takes no jg.Unadjusted(). Leave covariance out, to cluster by entity.")
        object.__setattr__(self, "variables", tuple(names))
        object.__setattr__(self, "exogenous", as_sum(self.exogenous))
        object.__setattr__(self, "instruments", None if self.instruments is None else as_groups(self.instruments))
        self._equation  # noqa: B018  Bad terms and options are refused at once.

    @property
    def regressors(self) -> Terms:
        """The terms on the right of each equation."""
        lags = [lag_term(name, lag) for lag in range(1, self.lags + 1) for name in self.variables]
        return Terms(" + ".join([*lags, str(self.exogenous or 1)]))

    @property
    def _equation(self) -> VAREquation:
        first, *others = self.variables
        return VAREquation(
            f"{first} ~ {' + '.join([*others, self.regressors.text])}",
            self.entity,
            self.time,
            variables=tuple(self.variables),
            lags=self.lags,
            instruments=[Lags(name, 2) for name in self.variables] if self.instruments is None else self.instruments,
            **{name: getattr(self, name) for name in ("transform", "exogenous", "time_effects", "time_step")},
            method=self.method,
            covariance=self.covariance,
        )

    def _outcomes(self, sample: Sample) -> tuple[str, ...]:
        return (sample.layout.outcome, *sample.layout.regressors[: len(self.variables) - 1])

    def _shape(self, sample: Sample) -> VARShape:
        return VARShape(len(self.variables), self.lags, len(sample.layout.regressors) - len(self.variables) + 1)

    def read(self, data: Data) -> Sample:
        return self._equation.read(data)

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        single, outcomes = self._equation.labels(sample, periods), self._outcomes(sample)
        params, moments, nuisance = (
            tuple(f"{outcome}: {name}" for outcome in outcomes for name in names)
            for names in (single.params[len(outcomes) - 1 :], single.moments, single.nuisance)
        )
        how = "forward orthogonal deviations" if self.transform == "orthogonal" else "first differences"
        return Labels(f"Panel VAR({self.lags}), {how}", ", ".join(outcomes), params, moments, nuisance)

    def check(self, sample: Sample, record: DataRecord, labels: Labels) -> None:
        self._equation.check(sample, record, labels)

    def problem(self, sample: Sample) -> VARMoments:
        return VARMoments.of(self._equation.problem(sample), len(self.variables))

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> VARDiagnostics:
        count, tested = len(self.variables), state.problem.sample.layout.tested
        serial = [serial_correlation(fit, state, self.settings, outcome) for outcome in range(count)]
        declared = {"exogeneity": exogeneity_test(state, tested * count)} if tested else {}
        return VARDiagnostics(with_error_covariance(fit, state), serial, declared)

    def identification(
        self, fit: engine.Fit, state: EstimationState, found: VARDiagnostics, labels: Labels
    ) -> Identification:
        """All equations have the same first stage, so one of them tells."""
        first = engine.point_estimate(
            cast(VARMoments, state.problem).first_equation(), engine.Settings("one-step", self.settings.covariance)
        )
        of_one = parameter_strengths(first, len(labels.params) // len(self.variables), False)
        return jax.tree.map(lambda each: jnp.tile(each, len(self.variables)), of_one)

    def _granger_tests(self, fit: engine.Fit, sample: Sample) -> dict[str, Statistic]:
        """That the lags of one variable, or of all the others, have no part in an equation (Granger 1969)."""
        names, shape, tests = self._outcomes(sample), self._shape(sample), {}
        places = shape.lag_matrices(np.arange(len(fit.values))).reshape(len(names), self.lags, len(names))
        for equation, effect in enumerate(names):
            causes = {name: [place] for place, name in enumerate(names) if place != equation}
            causes |= {"all others": sum(causes.values(), [])} if len(causes) > 1 else {}
            for cause, own in causes.items():
                words = (f"Granger, {cause} -> {effect}", f"{effect} does not depend on the lags of {cause}")
                tests[f"granger: {cause} -> {effect}"] = wald_test(*words, fit, places[equation][:, own].ravel())
        return tests

    def own_tests(self, fit: engine.Fit, found: VARDiagnostics, sample: Sample, labels: Labels) -> dict[str, Statistic]:
        tests = self._granger_tests(fit, sample)
        for outcome, serial in zip(self._outcomes(sample), found.serial, strict=True):
            for key, test in serial_correlation_tests(serial).items():
                tests[f"{key}: {outcome}"] = test.updated(name=f"{test.name}, {outcome}")
        return tests | {"hansen": j_test(fit, self.settings)} | found.declared

    def report(self, common: CommonFields, fitted: FittedModel, found: VARDiagnostics) -> PanelVARResults:
        names = list(self._outcomes(fitted.sample))
        sigma = pd.DataFrame(found.joint[0][-(len(names) ** 2) :].reshape(len(names), -1), names, names)
        results = PanelVARResults(**vars(common), error_cov=sigma, _joint=cast(Any, found.joint))
        self._equation.note_time_effects(common, fitted)
        if results.moduli.max() >= 1:
            fitted.record.warn(
                f"The VAR is not stable: its largest modulus is {results.moduli.max():.3f}, so shocks do not die out, "
                "and the bands of impulse responses are unreliable. Difference the variables that trend, or add time "
                "effects."
            )
        return results

    def select_lags(self, data: Any, most: int = 3, weights: str | None = None) -> pd.DataFrame:
        """J and the criteria of Andrews and Lu (2001) for 1 to `most` lags. Prefer the lowest.

        All have the rows and instruments of the longest, with the further lags fixed at zero. `data` and `weights` are
        as in `fit`.
        """
        require_count("most", most)
        longest = replace(self, lags=most)
        fits = {most: longest.fit(data, weights)}
        names = fits[most].params.index.to_numpy().reshape(len(self.variables), -1)
        for lags in range(1, most):
            further = names[:, lags * len(self.variables) : most * len(self.variables)].ravel()
            # The longest has already warned of the rows and instruments.
            with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):
                fits[lags] = replace(longest, fixed=(self.fixed or {}) | dict.fromkeys(further, 0.0)).fit(data, weights)
        rows = {
            lags: {"J": fit.j_stat.stat, "df": fit.j_stat.df, "p-value": fit.j_stat.pval, **fit.selection_criteria}
            for lags, fit in sorted(fits.items())
        }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("lags")

    def impulse_responses(
        self, data: Any, horizon: int = 10, orthogonal: bool = True
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Fit `data`, as `estimate` does, and return the responses and their standard errors, or NaN on failure.

        Both are dicts with a vector for each "impulse -> response", so a study takes this as a rival. `horizon` and
        `orthogonal` are as in the results' `impulse_responses`.
        """
        require_float64()
        require_count("horizon", horizon, 0)
        sample = read_arrays(self, data)
        fit, state = self.run(sample)
        values, cov = with_error_covariance(fit, state)
        found = Dynamics(values, cov, self._shape(sample), horizon, "responses", bool(orthogonal)).with_errors()
        names = [
            f"{impulse} -> {response}" for impulse in self._outcomes(sample) for response in self._outcomes(sample)
        ]
        responses, errors = (
            jnp.where(fit.status == Status.OK, each, jnp.nan).reshape(len(names), -1) for each in found
        )
        errors = jnp.where(errors > 0, errors, jnp.nan)
        return dict(zip(names, responses, strict=True)), dict(zip(names, errors, strict=True))
