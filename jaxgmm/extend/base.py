"""What every class that authors derive from shares."""

import difflib
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..cautions import caution
from ..errors import SpecificationError, listing
from ..estimator import Diagnostics, ErrorWording, OwnResults, Regression, trace_moments
from ..inference import Statistic
from ..runtime import TracedFunction, with_flags
from .estimation import Estimation, Observations
from .row import Row, RowShape

_ROW = (
    "`row` has y and x, and also z except in a DynamicEstimator. `params` is a vector that has the coefficients of "
    "row.x and then any extra_parameters."
)
# Only some of the bases read these.
_OF_SOME = ("tune", "check_tuning", "tuning_names", "lags_needed", "lags_used", "differenced")
_NAME_LISTS = ("extra_parameters", "tuning_names")


def _check_names(own: type, base: Any) -> None:
    """Python would let a subclass break the package's own methods, or misspell one of its hooks, in silence."""
    options = {name for name, kind in vars(own).get("__annotations__", {}).items() if "ClassVar" not in str(kind)}
    for name in sorted(options | {name for name in vars(own) if name[:2] != "__" or name == "__init__"}):
        if name in _NAME_LISTS and isinstance(given := vars(own).get(name), str):
            raise SpecificationError(f"{name} must be a tuple of names. Write {name} = ({given!r},).")
        if name in _OF_SOME and name not in (*base.hooks, *options):
            caution(
                "unused",
                f"{own.__name__} has {name!r}, which does nothing in a subclass of {base.__name__}. Remove it.",
            )
        if name in options and name in (*base.hooks, *_OF_SOME):
            raise SpecificationError(
                f"Set {name} with no annotation, as in lags_used = 2 or extra_parameters = ('a',)."
            )
        if name not in base.hooks and name in (*dir(base), "formula", "entity", "time"):
            raise SpecificationError(f"{name!r} belongs to jaxgmm. Use another name, and annotate each option.")
        if (meant := difflib.get_close_matches(name, base.hooks, 1, 0.9)) and meant[0] not in vars(own):
            caution(
                "unused", f"{own.__name__} has {name!r}, which jaxgmm does not call or read. Did you mean {meant[0]!r}?"
            )


def trace_rows(
    function: Callable[[Array, Row], object], call: str, parameters: int, types: dict[str, Any], shape: RowShape
) -> TracedFunction:
    """An author's method, as a function of the parameters and of one row's values, which have these `types`."""
    must = f"It sees one row, and must return that row's {call.partition('(')[0]}"
    words = ErrorWording(call, must, "Return fewer.", _ROW)
    # By default JAX reads an index that is too large as the last one.
    with with_flags(check_static_indices=True):
        return trace_moments(lambda p, r: function(p, Row(r, shape)), np.zeros(parameters), types, KeyError, words)


class Extension(Regression[OwnResults, Diagnostics]):
    """The hooks that suit any kind of rows."""

    # What an author's class may replace.
    hooks: ClassVar[tuple[str, ...]] = (
        *("residuals", "starting_values", "tests", "check_options", "check_outcome"),
        *("extra_parameters", "stronger_moments", "has_exact_derivatives"),
    )
    extra_parameters: ClassVar[tuple[str, ...]] = ()

    def residuals(self, params: Array, row: Row) -> ArrayLike | Mapping[str, ArrayLike]:
        """One `row`'s residual at the vector `params`. Several go in a vector, or in a dict by name."""
        raise SpecificationError(f"{type(self).__name__} has no residuals(self, params, row). Write that method.")

    def starting_values(self, data: Observations) -> ArrayLike:
        """Where the search begins, by default at zeros. `data.mean` gives averages to work it out from."""
        return jnp.zeros(len(data.parameter_names))

    def tests(self, fit: Estimation) -> dict[str, Statistic]:
        """The estimator's own tests of a `fit`, under the names that `results.tests` and a study's `tests` take."""
        return {}

    def check_options(self) -> None:
        """Raise a `SpecificationError` if an option is not allowed. It runs when the estimator is made."""

    def check_outcome(self, name: str, y: np.ndarray) -> str | None:
        """In `fit`, refuse the values `y` of the outcome called `name` by a `DataError`, or return a warning's text."""
        return None

    # The rest is the package's own.

    def __init_subclass__(cls) -> None:
        own, *bases = (each for each in cls.__mro__ if each is cls or each.__module__.startswith("jaxgmm."))
        if not own.__module__.startswith("jaxgmm."):
            _check_names(own, bases[0])
        super().__init_subclass__()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_options()

    def _start(self, data: Observations) -> Array:
        given, names = self.starting_values(data), data.parameter_names
        if isinstance(given, Mapping) or (start := jnp.asarray(given, float)).shape != (len(names),):
            raise SpecificationError(f"starting_values must return a vector, with one for each of {listing(names)}.")
        return start

    def _checked_tests(self, fit: Estimation) -> dict[str, Statistic]:
        tests = self.tests(fit)
        if not (
            isinstance(tests, dict)
            and all(isinstance(test, Statistic) and not jnp.ndim(test.stat) for test in tests.values())
        ):
            raise SpecificationError("tests(fit) must return a dict of tests, each of one number. Use fit.moment_test.")
        return tests
