"""The estimator. Its data, instruments, moments and serial-correlation tests are those of any `DynamicEstimator`."""

import ast
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...extend import (
    MOST_HORIZON,
    MOST_LAGS,
    CommonFields,
    DatedDiagnostics,
    DatedLayout,
    DatedMoments,
    DynamicEstimator,
    DynamicMoments,
    EstimationState,
    FittedModel,
    Identification,
    JaxGMMWarning,
    Labels,
    Row,
    Sample,
    SpecificationError,
    Statistic,
    Status,
    are_common,
    as_sum,
    engine,
    independent,
    lag_term,
    listing,
    parameter_strengths,
    read_arrays,
    require_count,
    require_float64,
    wald_test,
)
from .dynamics import Dynamics, VARShape
from .errors import with_error_covariance
from .results import PanelVARResults


def _quoted(variable: str) -> str:
    """Each of the variables is one term, so one that cannot be read as a term is a column's name."""
    try:
        ast.parse(variable.strip(), mode="eval")
    except SyntaxError:
        return variable if "`" in variable or not variable.strip() else f"`{variable}`"
    return variable


@dataclass(frozen=True, eq=False)
class _Variables:
    """As the last base, it makes this the first argument."""

    variables: Sequence[str]


class PanelVAR(DynamicEstimator[PanelVARResults], _Variables):
    """y_it = A_1 y_i,t−1 + ... + A_p y_i,t−p + B x_it + f_i + u_it for a vector y, by difference GMM.

    The first step fits each equation by itself, and the second weights them jointly. Parameters are named as in
    "y1: lag(y2)", equation by equation.

    variables: A list of columns, or of terms such as "log(y)". Their order is that of the orthogonal shocks.
    lags: p.
    transform: How f is removed: "difference", or "orthogonal" for forward orthogonal deviations.
    instruments: As in `DynamicPanel`, and the same in every equation. By default `Lags(v, 2)` of each variable.
    exogenous: Strictly exogenous regressors x, such as "x + lag(x)". They are their own instruments.
    predetermined: Regressors that may respond to past errors. Their instruments are `Lags(v, 1)`.
    time_effects: Add a dummy for each period to each equation. They are reported in `nuisance`.
    """

    results_type = PanelVARResults
    shaped_by = ("formula", "instruments", "exogenous", "predetermined", "transform", "time_effects")

    formula: str = field(init=False, repr=False)
    lags: int = 1

    def residuals(self, params: Array, row: Row) -> Array:
        """f_i + u_it, where `params` has the rows of (A_1, ..., A_p, B), and `row` the lags and then x."""
        return row.y - params.reshape(-1, len(row.x)) @ row.x

    def __post_init__(self) -> None:
        names = list(self.variables) if isinstance(self.variables, list | tuple | pd.Index) else []
        if not (names and all(isinstance(name, str) for name in names)):
            raise SpecificationError(f"variables={self.variables!r} is not allowed. Use a list such as ['y1', 'y2'].")
        names = list(map(_quoted, names))
        if twice := [name for name in names if names.count(name) > 1]:
            raise SpecificationError(f"variables lists {twice[0]!r} twice. List each once.")
        require_count("lags", self.lags, most=MOST_LAGS)
        lags = [lag_term(name, lag) for lag in range(1, self.lags + 1) for name in names]
        others = [str(terms) for terms in map(as_sum, (self.exogenous, self.predetermined)) if terms]
        object.__setattr__(self, "variables", tuple(names))
        object.__setattr__(self, "formula", f"{', '.join(names)} ~ {' + '.join(lags + others)}")
        super().__post_init__()

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(self.variables)

    @property
    def _essential_regressors(self) -> int:
        return len(self.variables) * self.lags

    @property
    def _title(self) -> str:
        how = "forward orthogonal deviations" if self.transform == "orthogonal" else "first differences"
        return f"Panel VAR({self.lags}), {how}"

    def _by_outcome(self, layout: DatedLayout, names: Sequence[str]) -> tuple[str, ...]:
        """Even if there is only one."""
        return tuple(f"{outcome}: {name}" for outcome in layout.outcomes for name in names)

    def _shape(self, sample: Sample) -> VARShape:
        return VARShape(len(self.variables), self.lags, len(sample.layout.regressors))

    def problem(self, sample: Sample) -> DatedMoments:
        """`fit` refuses a variable that all entities share. Arrays can only fail, and a block is too few to tell."""
        if sample.blocked:
            return super().problem(sample)
        status = jnp.where(are_common(sample).any(), Status.UNIDENTIFIED, Status.OK)
        return super().problem(sample).updated(earlier_status=status)

    def diagnose(self, fit: engine.Fit, state: EstimationState) -> DatedDiagnostics:
        found = super().diagnose(fit, state)
        return DatedDiagnostics(found.serial, found.tests, with_error_covariance(fit, state))

    def identification(
        self, fit: engine.Fit, state: EstimationState, found: DatedDiagnostics, labels: Labels
    ) -> Identification:
        """All equations have the same first stage, so one of them tells."""
        problem = cast(DatedMoments, state.problem)

        def first_equation(part: Sample) -> Sample:
            levels = jnp.concatenate([part["y"][:1], part["x"], part["dummies"]])
            transformed = problem.system.transformed(part, levels)[0]
            return part.updated(values=part.values | {"y": transformed[0], "x": transformed[1:]})

        single = DynamicMoments(problem.sample.map(first_equation), None, problem.y_centre, None, problem.system)
        first = engine.point_estimate(single, engine.Settings("one-step", self.settings.covariance))
        of_one = parameter_strengths(first, len(labels.params) // len(self.variables), False)
        return jax.tree.map(lambda each: jnp.tile(each, len(self.variables)), of_one)

    def _granger_tests(self, fit: engine.Fit, sample: Sample) -> dict[str, Statistic]:
        """That the lags of one variable, or of all the others, have no part in an equation (Granger 1969)."""
        names, shape, tests = sample.layout.outcomes, self._shape(sample), {}
        places = shape.lag_matrices(np.arange(len(fit.values))).reshape(len(names), self.lags, len(names))
        for equation, effect in enumerate(names):
            causes = {name: [place] for place, name in enumerate(names) if place != equation}
            causes |= {"all others": sum(causes.values(), [])} if len(causes) > 1 else {}
            for cause, own in causes.items():
                words = (f"Granger, {cause} -> {effect}", f"{effect} does not depend on the lags of {cause}")
                tests[f"granger: {cause} -> {effect}"] = wald_test(*words, fit, places[equation][:, own].ravel())
        return tests

    def own_tests(
        self, fit: engine.Fit, found: DatedDiagnostics, sample: Sample, labels: Labels
    ) -> dict[str, Statistic]:
        return self._granger_tests(fit, sample) | super().own_tests(fit, found, sample, labels)

    def report(self, common: CommonFields, fitted: FittedModel, found: DatedDiagnostics) -> PanelVARResults:
        names = list(fitted.sample.layout.outcomes)
        sigma = pd.DataFrame(found.more[0][-(len(names) ** 2) :].reshape(len(names), -1), names, names)
        self._reader.note_time_effects(fitted)
        results = PanelVARResults(**vars(common), error_cov=sigma, _joint=found.more)
        if common.converged and (shared := list(np.compress(~independent(sigma.to_numpy()), names))):
            fitted.record.caution(
                "doubtful-values",
                f"The errors of {listing(map(str, shared))} are an exact combination of those before them, as a "
                "stock's are its flow's. So there is no orthogonal shock to them, and the responses to one are zero. "
                "Leave such a variable out.",
            )
        if results.moduli.max() >= 1:
            fitted.record.caution(
                "unstable",
                f"The VAR is not stable: its largest modulus is {results.moduli.max():.3f}, so shocks do not die out, "
                "and the bands of impulse responses are unreliable. Difference the variables that trend, or add time "
                "effects.",
            )
        return results

    @property
    def stronger_moments(self) -> str:  # type: ignore[override]
        return f"{self.fewer_instruments}, or use fewer variables."

    def select_lags(self, data: Any, most: int = 3, weights: str | None = None) -> pd.DataFrame:
        """J and the criteria of Andrews and Lu (2001) for 1 to `most` lags. Prefer the lowest.

        All have the rows and instruments of the longest, with the further lags fixed at zero. `data` and `weights` are
        as in `fit`.
        """
        require_count("most", most, most=MOST_LAGS)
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
        require_count("horizon", horizon, 0, most=MOST_HORIZON)
        sample = read_arrays(self, data)
        fit, state = self.bind(sample).run(sample)
        values, cov = with_error_covariance(fit, state)
        found = Dynamics(values, cov, self._shape(sample), horizon, "responses", bool(orthogonal)).with_errors()
        names = [
            f"{impulse} -> {response}" for impulse in sample.layout.outcomes for response in sample.layout.outcomes
        ]
        responses, errors = (
            jnp.where(fit.status == Status.OK, each, jnp.nan).reshape(len(names), -1) for each in found
        )
        errors = jnp.where(errors > 0, errors, jnp.nan)
        return dict(zip(names, responses, strict=True)), dict(zip(names, errors, strict=True))
