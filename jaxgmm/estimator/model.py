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
from .help import shared_options
from .inputs import prepared_sample, read_arrays, with_frequencies
from .parameters import named_values
from .pipeline import fit_data
from .testing import checked_names, require_known_tests

OwnResults = TypeVar("OwnResults", bound=Results, covariant=True)


class Model(Contract[Diagnostics], Generic[OwnResults, Diagnostics]):
    """An estimator: an immutable description of a model, with no data in it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Python 3.13 takes a docstring's indent off, and earlier releases do not.
        cls.__doc__ = f"{inspect.cleandoc(cls.__doc__ or '')}\n{shared_options(cls)}"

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
        return read_arrays(self, data, weights) if has_tracers(data) else prepared_sample(self, [data], weights)

    def estimate(
        self, data: Any, weights: Any = None, *, frequencies: Any = None, tests: Sequence[str] | None = None
    ) -> Estimate:
        """Estimate as a pure function, under `jit`, `vmap` and `grad`. Failure is a status.

        data: The result of `prepare`, or simulated arrays.
        weights: One sampling weight for each observation, or the name of one of the arrays.
        frequencies: How many copies of each observation there are, given as `weights` are. Zero drops it. The gradient
            in them is what dropping or repeating observations does, to the standard errors too.
        tests: Names of `results.tests`, "j" or "identification". Their p-values are returned in `tests`.
        """
        require_float64()
        sample = read_arrays(self, data, weights)
        if frequencies is not None:
            sample = with_frequencies(self, data, sample, frequencies)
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
