"""What every estimator shares: its options, and the roads from data to the engine and back."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..core import engine
from ..core.compile import host_program, pure_program
from ..core.covariance import HAC, Cluster, Covariance, Robust, Unadjusted
from ..core.errors import DataError, SpecificationError, require_choice
from ..core.estimate import Estimate, require_float64
from ..core.implicit import isolate_failures
from ..core.node import Node
from ..core.problem import Problem
from ..core.sample import Sample
from ..core.solver import GaussNewton
from ..core.steps import METHODS, Path, Status
from ..core.tracing import Imprint
from ..data.blocks import arrange
from ..data.entries import has_tracers
from ..data.panel import Panel
from ..data.reader import Reader, Record
from ..data.rows import array_weights
from ..inference import weak
from ..inference.fitted import Fitted, Labels
from ..report.results import Results
from .verdict import check_counts, describe


class Model(Node):
    """An estimator: an immutable description of a model, with no data in it."""

    _traced_by_default = False
    _results_type: ClassVar[type[Results]] = Results
    # Two-step estimates of panel models default to Windmeijer's standard errors.
    _is_panel: ClassVar[bool] = False

    _: KW_ONLY
    method: str = "two-step"
    covariance: Covariance | None = None
    se: str | None = None
    solver: Any = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        if self.se is not None:
            require_choice("se", self.se, engine.STANDARD_ERRORS)
        if self.covariance is not None and not isinstance(self.covariance, Covariance):
            raise SpecificationError(
                f"covariance={self.covariance!r} is not known. Use jg.Robust(), jg.Cluster('column'), jg.HAC() "
                "or jg.Unadjusted()."
            )
        if not (self.solver is None or isinstance(self.solver, GaussNewton) or hasattr(self.solver, "update")):
            raise SpecificationError(
                f"solver={self.solver!r} is not known. Use jg.GaussNewton() or an optimiser such as optax.lbfgs()."
            )
        if self._is_panel and isinstance(self.covariance, HAC):
            raise SpecificationError(
                "HAC is for one time series. Leave covariance out: clustering by entity allows any serial dependence."
            )
        if (
            self.method == "one-step"
            and self.se == "efficient"
            and not isinstance(self._settings.covariance, Unadjusted)
        ):
            raise SpecificationError(
                "se='efficient' assumes an efficient weight, which one-step GMM lacks. Use se='sandwich', or two steps."
            )

    @property
    def _settings(self) -> engine.Settings:
        se = self.se or ("windmeijer" if self._is_panel and self.method == "two-step" else "sandwich")
        return engine.Settings(self.method, self.covariance or Robust(), se, self.solver or GaussNewton())

    @property
    def _grouping(self) -> object:
        """The part of the covariance option that shapes a prepared sample."""
        kind = self.covariance
        return kind.column if isinstance(kind, Cluster) else ("HAC", kind.time) if isinstance(kind, HAC) else None

    # What a model supplies.

    def _read(self, reader: Reader) -> Sample:
        """The sample from a frame."""
        raise NotImplementedError

    def _from_arrays(self, data: Any) -> Sample:
        """The sample from simulated, possibly traced, arrays."""
        raise NotImplementedError

    def _problem(self, sample: Sample) -> Problem:
        raise NotImplementedError

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        raise NotImplementedError

    @property
    def _reading(self) -> tuple[Any, ...]:
        """The options that shape a prepared sample, to catch one that another model prepared."""
        raise NotImplementedError

    def _bound(self, sample: Sample) -> Self:
        """The model as an argument of a compiled program."""
        return self

    def _imprint(self) -> Imprint | None:
        """Of a bound model, the values that it took from outside itself."""
        return None

    def _as_imprinted(self, imprint: Imprint | None) -> Self:
        return self

    def _template(self, sample: Sample) -> Any:
        """A pytree in the structure of the parameters."""
        return np.zeros(len(self._labels(sample).params))

    def _named(self, values: jax.Array, labels: Labels) -> Any:
        """The parameters as a user's function of them expects them."""
        return dict(zip(labels.params, values, strict=True))

    def _predict(self, results: Any, data: Any) -> Any:
        raise SpecificationError(
            f"{type(self).__name__} has no regression function to predict with. Use results.params."
        )

    def _residuals(self, results: Any) -> Any:
        raise SpecificationError("This model has no residuals. A GMM model has them when it is given instruments=.")

    def _small_sample(self, sample: Sample, fit: engine.Fit) -> tuple[Any, Any] | None:
        """A factor on the covariance, and degrees of freedom for t and F statistics."""
        return None

    def _diagnostics(self, fit: engine.Fit, path: Path) -> Any:
        """Arrays for the model's own tests, computed in the program of `fit`."""
        return None

    def _report(self, results: Any, diagnostics: Any) -> None:
        """Add the model's own tests, baseline and notes to new results."""

    @property
    def _divisible(self) -> bool:
        """Whether a large sample can be summed block by block."""
        return not isinstance(self.covariance, HAC)

    def _arranged(self, sample: Sample, labels: Labels) -> Sample:
        width = len(labels.moments) + 3 * (len(labels.params) + len(labels.nuisance))
        return arrange(sample, width, self._divisible)

    # The three ways to use it.

    def prepare(self, data: Any, weights: str | None = None) -> Sample:
        """Check a frame and turn it into the arrays that `estimate` takes."""
        if has_tracers(data):
            return self._sample(data, weights)
        return self._prepare(data, weights)[0]

    def estimate(self, data: Any, weights: Any = None) -> Estimate:
        """Estimate as a pure function, under `jit`, `vmap` and `grad`. Failure is a status.

        `data` is the result of `prepare`, or simulated arrays. `weights` has one sampling weight for
        each observation, or names one of the arrays.
        """
        require_float64()
        sample = self._sample(data, weights)
        check_counts(self._labels(sample))
        return _estimate_program((self._bound(sample), sample))

    def weak_statistics(self, data: Any, values: Mapping[str, Any]) -> weak.WeakStatistics:
        """S and K at these values of some parameters, as a pure function like `estimate`."""
        require_float64()
        sample = self._sample(data, None)
        tested = np.array(weak.positions_of(list(values), self._labels(sample)))
        return _weak_program(
            self._bound(sample),
            sample,
            None,
            tested,
            jnp.array([value for _, value in values.items()], float),
        )

    def fit(self, data: Any, weights: str | None = None) -> Results:
        """Estimate from a frame or a dict of arrays. `weights` names a column of sampling weights."""
        return self._fit(*self._prepare(data, weights))

    def _run(self, sample: Sample, alter: Callable[[Problem], Problem] | None = None) -> tuple[engine.Fit, Path]:
        build = self._problem if alter is None else lambda sample: alter(self._problem(sample))
        fit, path = engine.run(build, sample, self._settings)
        small = self._small_sample(sample, fit)
        return fit if small is None else fit._replace(cov=small[0] * fit.cov, df_resid=small[1]), path

    def _estimate(self, sample: Sample) -> Estimate:
        return Estimate.of(self._run(sample)[0], self._template(sample))

    def _prepare(self, data: Any, weights: str | None) -> tuple[Sample, Record]:
        if isinstance(data, Panel):
            data = data.frame(getattr(self, "entity", "id"), getattr(self, "time", None) or "year")
        with jax.enable_x64(True):
            reader = Reader(data, self._settings.covariance, weights)
            return self._read(reader), reader.record

    def _sample(self, data: Any, weights: Any) -> Sample:
        weights = array_weights(data, weights)
        if isinstance(data, Sample):
            if data.layout.reading != self._reading:
                raise DataError(
                    "These data were prepared by a model with other terms or options. Call this model's prepare()."
                )
            sample = data
        else:
            sample = self._from_arrays(data)
        return sample if weights is None else self._weighted(sample, jnp.asarray(weights, float))

    def _weighted(self, sample: Sample, weights: jax.Array) -> Sample:
        if weights.shape != sample.present.shape or sample.rest is not None:
            raise DataError(
                f"weights has shape {weights.shape}. Pass one for each observation: {sample.present.shape}."
            )
        return sample._replace(weights=jnp.where(weights < 0, jnp.nan, weights))

    def _check(self, sample: Sample, record: Record, labels: Labels) -> None:
        """Refuse, before any compiling, what cannot work."""
        check_counts(labels, record, self._settings)

    def _fit(self, sample: Sample, record: Record) -> Any:
        with jax.enable_x64(True):
            labels = self._labels(sample, record)
            self._check(sample, record, labels)
            bound = self._bound(sample)
            fit, diagnostics = bound._solve(self._arranged(sample, labels), sample, record)
        results = self._results(Fitted(self, sample, record, fit, labels, bound))
        self._report(results, diagnostics)
        return results

    def _solve(self, arranged: Sample, sample: Sample, record: Record) -> Any:
        """Called on the bound model."""
        found = _fit_program(self, arranged._replace(hasty=True))
        return _fit_program(self, arranged) if found[0].status == Status.SINGULAR_WEIGHT else found

    def _results(self, fitted: Fitted) -> Any:
        return self._results_type(**describe(fitted.fit, fitted.labels, fitted.record, self._settings), _fitted=fitted)


@pure_program
@isolate_failures
def _estimate_program(arguments: tuple[Model, Sample]) -> Estimate:
    return arguments[0]._estimate(arguments[1])


_weak_program = pure_program(weak.statistics)


@host_program
def _fit_program(model: Model, sample: Sample) -> tuple[engine.Fit, Any]:
    fit, path = model._run(sample)
    return fit, model._diagnostics(fit, path)
