"""What must hold for any estimator. A new kind of fault gets a method here."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

# It is used as a user would, and only once the package has loaded.
import jaxgmm as jg

from ..core import Sample
from ..data import padded_or_split
from ..errors import JaxGMMError, JaxGMMWarning, SpecificationError
from ..estimator import Estimate, Model
from ..report import Results
from .variants import Variants

# Estimates may differ by this many standard errors, and other numbers by this share.
_TOLERANCE = 1e-5
# The step of a finite difference, and the share by which it may miss a derivative.
_STEP, _MISS = 1e-4, 1e-3
_AWKWARD = "<b>50%_&"


class BatteryError(JaxGMMError, AssertionError):
    """An estimator failed some of `check_estimator`'s checks."""


class _NotForThisModel(Exception):
    pass


def _given(value: Any, otherwise: str) -> Any:
    if value is None:
        raise _NotForThisModel(otherwise)
    return value


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise BatteryError(fault)


def _require_close(what: str, found: Any, expected: Any, scale: Any, tolerance: float = _TOLERANCE) -> None:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    limit = tolerance * np.nan_to_num(np.abs(scale)) + 1e-12
    same = found.shape == expected.shape and np.isclose(found, expected, 1e-10, limit, equal_nan=True).all()
    _require(same, f"{what} {found}, and not {expected}")


class _Battery:
    """Each public method is a check."""

    def __init__(self, model: Model, data: tuple[Any, ...]) -> None:
        self._model, self._data, self._before = model, data, copy.deepcopy(data)
        self._sample = model.prepare(*data)
        self._results = model.fit(*data)
        _require(self._results.converged, "The fit did not converge. Give data on which it does.")

    @cached_property
    def _variants(self) -> Variants:
        _given(self._model.has_observations or None, "it has no rows")
        return Variants(self._model, self._data)

    @cached_property
    def _estimate(self) -> Estimate:
        return self._model.estimate(self._sample)

    @cached_property
    def _regressor(self) -> str | None:
        return self._variants.plain_regressor(self._results.params.index, self._results.outcome)

    def _same_numbers(self, found: Sequence[Any], expected: Sequence[Any] | None = None) -> None:
        params, errors = expected or (self._results.params, self._results.std_errors)
        _require_close("the estimates are", found[0], params, errors)
        _require_close("the standard errors are", found[1], errors, errors)

    def _same_tests(self, found: Results, expected: Results) -> None:
        statistics = [[test.stat for test in (each.j_stat, *each.tests.values())] for each in (found, expected)]
        _require_close("the tests are", statistics[0], statistics[1], np.abs(statistics[1]) + 1, 10 * _TOLERANCE)

    def _same_fit(self, found: Results, expected: Results | None = None) -> None:
        expected = expected or self._results
        self._same_numbers((found.params, found.std_errors), (expected.params, expected.std_errors))
        self._same_tests(found, expected)

    def _numbers(self, found: Estimate) -> list[np.ndarray]:
        """The estimates and the standard errors, in the order of `fit`'s."""
        names = self._model.bind(self._sample).labels(self._sample, ()).params
        places = [names.index(name) for name in self._results.params.index]
        return [np.asarray(ravel_pytree(vars(found)[each])[0])[places] for each in ("params", "std_errors")]

    def _same_estimate(self, found: Estimate) -> None:
        self._same_numbers(self._numbers(found), self._numbers(self._estimate))

    def row_order(self) -> None:
        self._same_fit(self._model.fit(*_given(self._variants.shuffled(), "the rows' order is their time")))

    def units(self) -> None:
        column = _given(self._regressor, "no column is a plain regressor")
        found = self._model.fit(*_given(self._variants.in_other_units(column), "a value is bound or fixed"))
        expected = self._results.params / self._results.std_errors
        _require_close("the z statistics are", found.params / found.std_errors, expected, np.abs(expected) + 1)
        self._same_tests(found, self._results)

    def labels(self) -> None:
        self._same_fit(self._model.fit(*self._variants.relabelled()))

    def dates(self) -> None:
        self._same_fit(self._model.fit(*_given(self._variants.later(), "no dates, or they are a variable")))

    def empty_period(self) -> None:
        frames = _given(self._variants.with_an_empty_period(), "no entities with numbered periods")
        try:
            names = self._model.labels(self._model.prepare(*frames), ()).moments
        except JaxGMMError as error:
            raise _NotForThisModel("it needs every period") from error
        _given(len(names) == len(self._results.moment_names) or None, "each period has its moments")
        self._same_fit(self._model.fit(*frames))

    def missing_rows(self) -> None:
        blank, without = (self._model.fit(*each) for each in self._variants.with_blanks())
        _require(blank.n_dropped > self._results.n_dropped, "n_dropped does not count rows of missing values")
        if not self._variants.order_is_time:
            self._same_fit(blank, without)

    def estimate(self) -> None:
        self._same_numbers(self._numbers(self._estimate))

    def linearity(self) -> None:
        """The engine takes a problem's word for it, and solves in one step."""

        def gap(sample: Sample) -> Array:
            problem = self._model.bind(sample).problem(sample)
            _given(problem.traits.linear or None, "its moments are not declared linear")
            low, middle, high = (problem.total(problem.starts()[0] + step) for step in (-0.1, 0.0, 0.1))
            return jnp.abs(low - 2 * middle + high).max() / jnp.abs(jnp.stack([low, high])).max()

        with suppress(SpecificationError):  # A model that chooses among others has no problem of its own.
            _require(jax.jit(gap)(self._sample) < 1e-8, "its traits say that the moments are linear, and they are not")

    def study(self) -> None:
        def draw(key: Array) -> Sample:
            """Always the same, though a study insists that the key is used."""
            return self._sample.updated(present=self._sample.present & (jax.random.uniform(key) < 1))

        study = jg.monte_carlo(draw, self._model, 2)
        shown = list(self._results.params.index)
        self._same_numbers((study.params[shown].iloc[0], study.std_errors[shown].iloc[0]))

    def _moved(self, sample: Sample, step: Array, scale: Array) -> Sample:
        """With each weight, and each outcome that is no whole number, changed by a share of its own."""
        random, changed = np.random.default_rng(0), {}
        for key in {"y" if hasattr(self._model, "sides") else "target"} & sample.values.keys():
            shares = random.uniform(-1, 1, sample[key].shape) * (sample[key] % 1 != 0)
            changed[key] = sample[key] * (1 + step * shares)
        weights = scale * (1 + step * random.uniform(-1, 1, sample.present.shape))
        return sample.replace(**changed).updated(weights=weights if self._model.has_observations else None)

    @cached_property
    def _path(self) -> Callable[..., tuple[Array, Array, Array, Estimate]]:
        """A sum of the estimates and standard errors as the padded data move, its two derivatives, and the estimate."""
        errors = ravel_pytree(vars(self._estimate)["std_errors"])[0]
        places = np.flatnonzero(np.isfinite(errors))
        loadings = np.random.default_rng(0).uniform(1, 2, (2, len(places))) / np.asarray(errors)[None, places]
        padded = padded_or_split(self._sample.updated(divisible=False), 1)

        def total(step: Array, scale: Array) -> tuple[Array, Estimate]:
            found = self._model.estimate(self._moved(padded, step, scale))
            values = jnp.stack([ravel_pytree(vars(found)[each])[0][places] for each in ("params", "std_errors")])
            return (values * loadings).sum(), found

        @jax.jit
        def path(step: Array, scale: Array) -> tuple[Array, Array, Array, Estimate]:
            with_slope = jax.value_and_grad(total, has_aux=True)
            ((value, found), slope), (_, curvature) = jax.jvp(lambda step: with_slope(step, scale), (step,), (1.0,))
            return value, slope, curvature, found

        return path

    def padding(self) -> None:
        self._same_estimate(self._path(0.0, 1.0)[3])

    def scale_of_weights(self) -> None:
        self._same_estimate(self._path(0.0, 50.0)[3])

    def _derivative(self, order: int) -> None:
        before, here, after = (self._path(step, 1.0) for step in (-_STEP, 0.0, _STEP))
        _require(np.isfinite(np.asarray(here[order])), "it is not finite")
        _given(self._model.has_exact_derivatives or None, "the derivatives are smoothed")
        difference = (after[order - 1] - before[order - 1]) / (2 * _STEP)  # type: ignore[operator]
        what = "as the weights and the outcome move, autodiff gives"
        _require_close(what, here[order], difference, abs(difference) + 0.1, _MISS)

    def first_derivative(self) -> None:
        self._derivative(1)

    def second_derivative(self) -> None:
        self._derivative(2)

    def pickles(self) -> None:
        reopened = cloudpickle.loads(cloudpickle.dumps(self._results))
        _require(str(reopened.summary()) == str(self._results.summary()), "the summary changes")
        self._same_fit(reopened.model.fit(*self._data))
        self._same_estimate(reopened.model.estimate(cloudpickle.loads(cloudpickle.dumps(self._sample))))

    def awkward_names(self) -> None:
        tables: list[Any] = [jg.compare({_AWKWARD: self._results})]
        if self._model.has_observations and not (self._model.starts or self._model.bounds or self._model.fixed):
            column = self._regressor
            model, frames = self._variants.renamed(column, _AWKWARD) if column else (self._model, self._data)
            self._same_fit(found := model.fit(*frames))
            tables += [jg.compare(found), found.summary()]
        for table in tables:
            _require("<b>50" not in table.to_html(), "a name reaches HTML as markup")
            _require("%_&" not in table.to_latex(), "a name reaches LaTeX as markup")

    def data_untouched(self) -> None:
        same = (pd.DataFrame(now).equals(pd.DataFrame(was)) for now, was in zip(self._data, self._before, strict=True))
        _require(not self._model.has_observations or all(same), "the caller's data were changed")


def check_estimator(model: Model, data: Any) -> pd.Series:
    """Try what must hold for any estimator, and raise an `AssertionError` that lists each failure.

    The order of the rows, a regressor's units, ids, a shift of the dates, an empty period, padding and the scale of the
    weights change nothing. Missing rows are reported. `fit`, `estimate` and a study agree. First and second derivatives
    match finite differences. Pickles reopen, and awkward names reach tables as text. It compiles several programs, so
    use small data.

    model: Any estimator.
    data: A pandas frame on which it converges, or a tuple of `fit`'s arguments.

    It returns, for each check, "passed" or why it does not apply.
    """
    given = data if isinstance(data, tuple) else (data,)
    if not isinstance(model, Model) or (model.has_observations and not all(isinstance(x, pd.DataFrame) for x in given)):
        raise SpecificationError(
            "check_estimator takes a model, as in Logit('y ~ x'), and a pandas frame. Convert other data, as by "
            "panel.frame() or .to_pandas()."
        )
    outcomes, failures = {}, {}
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=JaxGMMWarning):
        battery = _Battery(model, given)
        for name in (each for each in vars(_Battery) if not each.startswith("_")):
            try:
                getattr(battery, name)()
                outcomes[name] = "passed"
            except _NotForThisModel as reason:
                outcomes[name] = f"not tried: {reason}"
            except Exception as error:
                failures[name] = error
    if failures:
        lines = "".join(f"\n- {name}: {error}" for name, error in failures.items())
        raise BatteryError(f"{type(model).__name__} fails these checks:{lines}") from next(iter(failures.values()))
    return pd.Series(outcomes, name=type(model).__name__)
