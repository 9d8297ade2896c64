"""GMM on the user's own moment function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import engine
from ...core.covariance import Unadjusted
from ...core.path import Path, Status
from ...core.sample import Sample
from ...data.blocks import arrange
from ...data.formula import INTERCEPT, Terms
from ...data.instruments import MAX_MOMENTS
from ...data.new_data import residuals_on
from ...data.reader import Record
from ...data.source import Data
from ...data.table import no_such_column
from ...errors import DataError, EstimationError, SpecificationError, listing
from ...estimator.model import Model
from ...estimator.parameters import as_floats, parameter_names
from ...estimator.verdict import SMOOTH_IT, unidentified_error
from ...inference.classical import sargan, sargan_test
from ...inference.fitted import Fitted, Labels
from ...report.results import Common, Results
from ...runtime.compile import host_program
from ...runtime.inspection import may_jump, reduces_a_number
from ...runtime.node import traced
from ...runtime.tracing import Traced, outside_randomness
from .function import IMAGINARY, Row, inspect_moments, signature_of, trace_moments
from .moments import Layout, UserMoments, UserResiduals


class GMMResults(Results):
    @property
    def resids(self) -> Any:
        if self.model.instruments is None:
            return super().resids
        fitted = self._origin.fitted
        names = [name.replace("moment", "residual") for name in fitted.sample.layout.returned]
        rows = _returned(fitted.estimator, fitted.sample, fitted.fit.theta)
        return residuals_on(
            fitted.record.index, {name: (row, fitted.record.rows) for name, row in zip(names, rows, strict=True)}
        )


class GMM(Model[Array | None]):
    """GMM on your own moments.

    moments: A pure JAX function `moments(params, row)` that returns one row's moments as a vector, list or dict.
        `row` maps column names to values.
    start: Starting values, as a dict, an array or any pytree. `params` has its structure.
    instruments: Terms such as "z1 + z2", with a constant implied. The function then returns the residual instead,
        and a list of such strings goes with a vector of residuals.
    initial_weight: The first step's weight matrix. By default it is (Z'Z)⁻¹ with instruments, else the identity.
    """

    results_type = GMMResults
    shaped_by = ("instruments",)

    moments: Callable[..., Any] = traced()
    start: Any = traced()
    instruments: str | Sequence[str] | None = None
    initial_weight: Any = traced(default=None)
    # Set once `moments` is traced, after which the function can no longer be inspected.
    _traced_for: Layout | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.moments):
            raise SpecificationError(f"moments={self.moments!r} is not a function. Pass moments(params, row).")
        object.__setattr__(self, "start", as_floats(self.start))
        if (count := sum(np.size(leaf) for leaf in jax.tree.leaves(self.start))) > MAX_MOMENTS:
            raise SpecificationError(
                f"start has {count:,} parameters, and a model has at most {MAX_MOMENTS:,} moments. Use fewer."
            )
        if isinstance(self.instruments, list):
            object.__setattr__(self, "instruments", tuple(self.instruments))
        if self.initial_weight is not None and not isinstance(self.initial_weight, jax.core.Tracer):
            object.__setattr__(self, "initial_weight", _checked_weight(self.initial_weight))
        if not self._sides and isinstance(self.covariance, Unadjusted):
            raise SpecificationError(
                "jg.Unadjusted() must tell residuals from instruments. Return the residual and pass instruments=."
            )

    @property
    def _sides(self) -> list[Terms]:
        texts = self.instruments if isinstance(self.instruments, tuple) else [self.instruments]
        return [] if self.instruments is None else [Terms(cast(str, text)) for text in texts]

    def _absent(self, why: Callable[[str], DataError]) -> Callable[[str], Exception]:
        keys = list(self.start) if isinstance(self.start, Mapping) else []
        hint = f" If it is a parameter, add it to start, which has {listing(keys)}." * bool(keys)
        return lambda name: DataError(f"moments(params, row) looks up {name!r}. {why(name)}{hint}")

    def _warn_of_traps(self, function: Traced, row: Row, say: Callable[[str], None]) -> None:
        if reduces_a_number(function.program.jaxpr, len(jax.tree.leaves(self.start))):
            say(
                "moments(params, row) takes the mean, sum or extreme of a single number. It sees one row, not a "
                "column: compute a column's mean beforehand, or make it a parameter with a moment of its own."
            )
        if outside_randomness(function, partial(self._trace, row)) == "fresh":
            say(
                "moments(params, row) uses NumPy's or Python's random numbers. It runs once, so every row gets the "
                "same ones, and each fit others. Draw them beforehand, as a column of the data."
            )

    def read(self, data: Data) -> Sample:
        if self._traced_for is None:
            row, function = inspect_moments(self.moments, self.start, data.shapes(), self._absent(data.absent))
            self._warn_of_traps(function, row, data.warn)
        else:
            row, function = dict(self._traced_for.row), self._function
        used, returned = signature_of(function, self.start, row)
        rows, count = data.rows(self._sides, used), sum(not name.endswith(IMAGINARY) for name in returned)
        values = {name: rows.numbers(name, column.dtype) for name, column in used.items()}
        sets = [rows.columns(terms) for terms in self._sides]
        if sets and len(sets) != count:
            raise SpecificationError(
                f"moments(params, row) returned the wrong shape: {count} values for {len(sets)} set(s) of "
                "instruments. With instruments=, return one residual for each set, and do not multiply by instruments."
            )
        values |= {f"instruments {e}": columns.values for e, columns in enumerate(sets)}
        return rows.sample(
            values, Layout(tuple(sorted(row.items())), tuple(used), returned, tuple(z.names for z in sets))
        )

    def bind(self, sample: Sample) -> Self:
        layout, row = sample.layout, dict(sample.layout.row)
        function = self._trace(row)
        used, returned = signature_of(function, self.start, row)
        if not set(used) <= set(layout.used) or returned != layout.returned:
            raise DataError("These data were prepared for another moment function. Call this model's prepare().")
        count, shape = len(self.labels(sample, ()).moments), np.shape(self.initial_weight)
        if self.initial_weight is not None and shape != (count, count):
            raise SpecificationError(
                f"initial_weight has shape {shape}. With {count} moments it must be {(count, count)}."
            )
        return self.updated(moments=function, _traced_for=layout)

    def _trace(self, row: Row) -> Traced:
        return trace_moments(self.moments, self.start, row, self._absent(partial(no_such_column, names=row)))

    @property
    def _function(self) -> Traced:
        """Of a bound model."""
        return cast(Traced, self.moments)

    def template(self) -> object:
        return self.start

    def problem(self, sample: Sample) -> UserMoments:
        if self.instruments is None:
            return UserMoments(sample, self._function, self.start, self.initial_weight)
        centres = [sample.centre(f"instruments {e}") if z.intercept else None for e, z in enumerate(self._sides)]
        if self.initial_weight is not None:
            # The user's weight is for the instruments as they are.
            centres = [None if centre is None else 0 * centre for centre in centres]
        return UserResiduals(sample, self._function, self.start, self.initial_weight, centres)

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout = sample.layout
        moments = layout.returned
        if self.instruments is not None:
            prefixes = [f"{name.replace('moment', 'residual')}: " if len(moments) > 1 else "" for name in moments]
            sets = [(INTERCEPT,) * z.intercept + own for z, own in zip(self._sides, layout.instruments, strict=True)]
            moments = tuple(prefix + name for prefix, e in zip(prefixes, layout.sets, strict=True) for name in sets[e])
        names, order = parameter_names(self.start)
        return Labels("GMM", None, names, moments, order=order)

    def check(self, sample: Sample, record: Record, labels: Labels) -> None:
        super().check(sample, record, labels)
        if _count_broken(self, arrange(sample, len(labels.moments) + 3 * len(labels.theta))):
            broken = _broken_rows(self, sample)
            raise EstimationError(
                f"moments(params, row) or its derivative is not finite at the start, in {broken.sum():,} rows "
                f"({listing(record.index[record.rows[broken]], 3)}) of columns {listing(sample.layout.used)}. Look for "
                "a log of zero, a division by zero or an overflow, and choose another start."
            )

    def diagnose(self, fit: engine.Fit, path: Path) -> Array | None:
        return sargan(path) if self.instruments is not None and self.method == "one-step" else None

    def explain(self, fitted: Fitted, found: Array | None) -> None:
        function, status = cast(GMM, fitted.bound).moments, fitted.fit.status
        if may_jump(cast(Traced, function).program.jaxpr, len(jax.tree.leaves(self.start))):
            if status == Status.UNIDENTIFIED:
                raise unidentified_error(fitted.fit, fitted.labels, f" {SMOOTH_IT}")
            if status == Status.NOT_CONVERGED:
                fitted.record.notes.append(SMOOTH_IT)

    def report(self, common: Common, fitted: Fitted, found: Array | None) -> Results:
        return GMMResults(**vars(common), tests={} if found is None else sargan_test(fitted.fit, found))


@host_program
def _returned(model: GMM, sample: Sample, theta: Array) -> Array:
    return model.problem(sample).returned(theta, sample)


def _is_broken(model: GMM, part: Sample) -> Array:
    problem = model.problem(part)
    start = problem.starts()[0] * (not problem.linear)
    value, slope = jax.jvp(lambda theta: problem.returned(theta, part), (start,), (jnp.ones_like(start),))
    return part.present & ~(jnp.isfinite(value) & jnp.isfinite(slope)).all(0)


_broken_rows = host_program(_is_broken)
_count_broken = host_program(lambda model, sample: sample.sum(lambda part: _is_broken(model, part).sum()))


def _checked_weight(weight: Any) -> np.ndarray:
    matrix = np.array(weight, float)
    if (
        matrix.ndim == 2
        and len(matrix) == matrix.shape[1]
        and np.isfinite(matrix).all()
        and (np.diag(matrix) >= 0).all()
    ):
        used = np.diag(matrix) > 0
        scale = np.sqrt(np.diag(matrix)[used])
        unit = matrix[np.ix_(used, used)] / np.outer(scale, scale)
        symmetric = np.allclose(unit, unit.T, atol=1e-6) and not matrix[~used].any()
        if used.any() and symmetric and np.linalg.eigvalsh(unit).min() > 0:
            return (matrix + matrix.T) / 2
    raise SpecificationError("initial_weight must be a symmetric, positive definite matrix with a row for each moment.")
