"""The base of every estimator: the ways to use a model, on top of its contract."""

import inspect
from collections.abc import Sequence
from typing import Any, Generic, TypeVar, cast

import jax.numpy as jnp
import numpy as np

from ..core import Sample
from ..data import has_tracers
from ..errors import SpecificationError, listing
from ..inference import weak
from ..report import Results
from ..runtime import PyTreeNode, pure_program, require_float64, static
from . import programs, storage
from .build_results import check_counts
from .contract import Contract, Diagnostics
from .estimate import Estimate, isolate_failures
from .inputs import read_arrays, read_frames
from .parameters import named_values
from .pipeline import fit_data
from .testing import checked_names, require_known_tests

OwnResults = TypeVar("OwnResults", bound=Results, covariant=True)

_OPTIONS = """
    method: "one-step", "two-step", "iterated", "cue" (continuously updated), or empirical likelihood: "el", "et"
        (exponential tilting) or "etel" (exponentially tilted).
    covariance: That of the moments: `Robust()`, `Cluster(column)`, `Cluster([several])`, `HAC(lags)`,
        `DriscollKraay(lags)` or `Unadjusted()`. None is the model's default. In a panel model, robust means clustered
        by entity.
    se: "sandwich", "efficient", "windmeijer" (allows for the estimated weight) or "misspecification". None is
        Windmeijer's for two-step panel models, and otherwise the sandwich.
    solver: `GaussNewton(...)`, which None means, or an optax optimiser to run before it.
    starts: Further searches, such as [{"rho": 0.9}]. A parameter that is not named keeps the model's own start.
    bounds: Such as {"rho": (0, 1), "variance": (0, None)}. A parameter on its bound has no standard error.
    fixed: Such as {"beta": 0.99}. These stay in `params`, with no standard error.
"""
_KEYS = {
    "entity": "The column that names each row's firm, person or other unit.",
    "time": "The column of numbers, dates or periods that dates each row, and gives `lag()` its meaning.",
    "time_step": 'One period: a number, a unit such as "month", or "observed". None infers it from the times.',
    "small": "Stata's `small`: a degrees-of-freedom factor on the variance, and t and F statistics.",
}


class Model(Contract[Diagnostics], Generic[OwnResults, Diagnostics]):
    """An estimator: an immutable description of a model, with no data in it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        keys = "".join(
            f"\n    {name}: {text}" for name, text in _KEYS.items() if name in inspect.signature(cls).parameters
        )
        cls.__doc__ = (cls.__doc__ or "").rstrip() + keys + _OPTIONS

    def __reduce__(self) -> tuple[object, ...]:
        return storage.pickled(self)

    def fit(self, data: Any, weights: str | None = None) -> OwnResults:
        """Estimate, with checks, tests and labels.

        data: A pandas, polars or Arrow frame, a dict of arrays, or a `Panel`. It is never changed.
        weights: The name of a column of sampling weights.
        """
        return cast(OwnResults, fit_data(self, [data], weights))

    def prepare(self, data: Any, weights: str | None = None) -> Sample:
        """Check `data` and turn it into the arrays that `estimate` takes. It and `weights` are as in `fit`."""
        return read_arrays(self, data, weights) if has_tracers(data) else read_frames(self, [data], weights).sample

    def estimate(self, data: Any, weights: Any = None, *, tests: Sequence[str] | None = None) -> Estimate:
        """Estimate as a pure function, under `jit`, `vmap` and `grad`. Failure is a status.

        data: The result of `prepare`, or simulated arrays.
        weights: One sampling weight for each observation, or the name of one of the arrays.
        tests: Names of `results.tests`, "j" or "identification". Their p-values are returned in `tests`.
        """
        require_float64()
        sample = read_arrays(self, data, weights)
        check_counts(self.labels_with_fixed(sample))
        return _estimate_program(_Call(self.bind(sample), sample, checked_names(tests)))

    def weak_statistics(self, data: Any, values: Any) -> weak.WeakStatistics:
        """S and K at `values`, as a pure function of the same `data` as `estimate`.

        `values` is a dict of some parameters by name, or all of them in the structure of `estimate().params`.
        """
        require_float64()
        sample = read_arrays(self, data)
        labels, named = self.labels(sample, ()), named_values(values)
        if self.parameter_tree() is None and not hasattr(values, "items"):
            if len(named) != len(labels.params):
                raise SpecificationError(
                    f"values has {len(named)} numbers. Give one for each of {listing(labels.params)}."
                )
            named = dict(zip(labels.params, named.values(), strict=True))
        tested = np.array(weak.positions_of(list(named), labels))
        return _weak_program(self.bind(sample), sample, None, tested, jnp.array(list(named.values()), float))


class _Call(PyTreeNode):
    bound: Contract
    sample: Sample
    tests: tuple[str, ...] = static()

    def estimate(self) -> Estimate:
        found, chosen, _ = programs.estimate_and_test(self.bound, self.sample, self.tests)
        require_known_tests(self.tests, chosen.offered)
        return found


_estimate_program = pure_program(isolate_failures(_Call.estimate))
_weak_program = pure_program(weak.statistics)
