"""GMM on the user's own moment function."""

import functools
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from ..core.compile import host_program
from ..core.covariance import Unadjusted
from ..core.errors import DataError, EstimationError, SpecificationError, listing, warn
from ..core.inspection import is_affine, may_jump, reduces_a_number
from ..core.node import traced
from ..core.problem import Instrumented, Problem
from ..core.sample import Sample
from ..core.tracing import Imprint, Traced, outside_randomness
from ..data.entries import Arrays
from ..data.formula import INTERCEPT, Terms
from ..data.instruments import MAX_MOMENTS
from ..data.new_data import on_index
from ..data.reader import Reader, Record
from ..data.rows import array_sample, array_source, row_sample
from ..data.table import no_such_column, number_type, require_finite
from ..inference.fitted import Labels
from .base import Model
from .centring import centring_map, with_constant
from .classical_tests import add_sargan, sargan
from .moment_function import IMAGINARY, REAL, Row, inspect_moments, signature_of, trace_moments
from .parameters import as_floats, parameter_names
from .verdict import SMOOTH_IT


@dataclass(frozen=True)
class _Layout:
    reading: tuple[Any, ...]
    # Every column that the function may look up, whether or not its result depends on it.
    row: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
    used: tuple[str, ...]
    returned: tuple[str, ...]
    instruments: tuple[tuple[str, ...], ...]
    may_jump: bool = False

    @property
    def sets(self) -> list[int]:
        """Each residual's set of instruments. The two parts of a complex one share theirs."""
        return [self.returned.index(name.replace(IMAGINARY, REAL)) for name in self.returned]


class _UserMoments(Problem):
    function: Traced
    start: Any
    weight: Array | None

    @property
    def linear(self) -> bool:
        return is_affine(self.function.program.jaxpr, len(jax.tree.leaves(self.start)))

    @property
    def may_jump(self) -> bool:
        return may_jump(self.function.program.jaxpr, len(jax.tree.leaves(self.start)))

    def starts(self) -> Array:
        return ravel_pytree(self.start)[0][None]

    def initial_weight(self) -> Array | None:
        return self.weight

    def returned(self, theta: Array, part: Sample) -> Array:
        params, layout = ravel_pytree(self.start)[1](theta), part.layout
        unused = {name: np.zeros(column.shape, column.dtype) for name, column in layout.row}

        def of_row(row: dict[str, Array]) -> Array:
            return jnp.concatenate(jax.tree.leaves(self.function(params, unused | row)))

        rows = {name: part[name] for name in layout.used}
        return jax.vmap(of_row, -1, -1, axis_size=len(part.present))(rows)

    def contributions(self, theta: Array, part: Sample) -> Array:
        return self.returned(theta, part)


class _UserResiduals(Instrumented, _UserMoments):
    centres: list[Array | None]

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return list(self.returned(theta, part))

    def instruments(self, part: Sample) -> list[Array]:
        return [with_constant(part[f"instruments {e}"], self.centres[e]) for e in part.layout.sets]

    def moment_map(self) -> Array:
        layout = self.sample.layout
        return block_diag(*(centring_map(self.centres[e], len(layout.instruments[e])) for e in layout.sets))


class GMM(Model):
    """GMM on `moments(params, row)`, which returns one row's moments.

    `params` has the structure of `start`. With `instruments="z1 + z2"` (a constant is implied) the
    function returns the residual instead, and a list of such strings goes with a vector of residuals.
    The first-step weight is `initial_weight`, else (Z'Z)⁻¹, else the identity.
    """

    moments: Callable[..., Any] = traced()
    start: Any = traced()
    instruments: str | Sequence[str] | None = None
    initial_weight: Any = traced(default=None)
    # Set once `moments` is traced, after which the function can no longer be inspected.
    _traced_for: _Layout | None = field(default=None, init=False, repr=False)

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

    def __reduce__(self) -> tuple[Any, ...]:
        # Moment functions are often lambdas, which plain pickle refuses.
        return _restore, (type(self), cloudpickle.dumps(vars(self)))

    def __copy__(self) -> Self:
        return _restore(type(self), vars(self))

    @property
    def _sides(self) -> list[Terms]:
        texts: Any = self.instruments if isinstance(self.instruments, tuple) else [self.instruments]
        return [] if self.instruments is None else [Terms(text) for text in texts]

    @property
    def _reading(self) -> tuple[Any, ...]:
        return ("GMM", self.instruments, self._grouping)

    def _absent(self, names: Sequence[Any], numbers: Callable[[str], Any] | None = None) -> Callable[[str], Exception]:
        def error(name: str) -> Exception:
            if numbers is not None and name in names:
                numbers(name)
            keys = list(self.start) if isinstance(self.start, Mapping) else []
            hint = f" If it is a parameter, add it to start, which has {listing(keys)}." * bool(keys)
            return DataError(f"moments(params, row) looks up {name!r}. {no_such_column(name, names)}{hint}")

        return error

    def _layout(self, row: Row, function: Traced, instruments: list[Any]) -> _Layout:
        used, returned = signature_of(function, self.start, row)
        count = sum(not name.endswith(IMAGINARY) for name in returned)
        if instruments and len(instruments) != count:
            raise SpecificationError(
                f"moments(params, row) returned the wrong shape: {count} values for "
                f"{len(instruments)} set(s) of "
                "instruments. With instruments=, return one residual for each set, and do not multiply by instruments."
            )
        names = tuple(columns.names for columns in instruments)
        stepped = may_jump(function.program.jaxpr, len(jax.tree.leaves(self.start)))
        return _Layout(self._reading, tuple(sorted(row.items())), tuple(used), returned, names, stepped)

    def _warn_of_traps(self, function: Traced, row: Row, say: Callable[[str], None]) -> None:
        if reduces_a_number(function.program.jaxpr, len(jax.tree.leaves(self.start))):
            say(
                "moments(params, row) takes the mean, sum or extreme of a single number. It sees one row, not a "
                "column: compute a column's mean beforehand, or make it a parameter with a moment of its own."
            )
        again = functools.partial(trace_moments, self.moments, self.start, row, self._absent(list(row)))
        if outside_randomness(function, again) == "fresh":
            say(
                "moments(params, row) uses NumPy's or Python's random numbers. It runs once, so every row gets the "
                "same ones, and each fit others. Draw them beforehand, as a column of the data."
            )

    def _read(self, reader: Reader) -> Sample:
        table, sides = reader.table, self._sides
        columns = {
            name: jax.ShapeDtypeStruct(table.trailing_shape(name), kind) for name, kind in table.number_types().items()
        }
        row, function = inspect_moments(self.moments, self.start, columns, self._absent(table.names, table.numbers))
        used, _ = signature_of(function, self.start, row)
        self._warn_of_traps(function, row, reader.record.warn)
        complete = reader.source.available(*sides)
        for name in used:
            complete &= ~table.missing(name)
        rows = reader.usable(complete, [*used, *(v.name for terms in sides for v in terms.variables(table.names))])
        values = {}
        for name, column in used.items():
            values[name] = np.moveaxis(table.numbers(name)[rows], 0, -1).astype(column.dtype, copy=False)
            require_finite(name, values[name], lambda: table.index[rows])
        instruments = [reader.source.columns(terms, rows) for terms in sides]
        values |= {f"instruments {e}": columns.values for e, columns in enumerate(instruments)}
        return row_sample(reader, rows, values, self._layout(row, function, instruments))

    def _from_arrays(self, data: Any) -> Sample:
        source, data = array_source(data), Arrays(data)
        instruments = [source.columns(terms, True) for terms in self._sides]
        layout = self._traced_for
        if layout is None:
            columns = {
                name: jax.ShapeDtypeStruct(np.shape(x)[1:], number_type(jnp.result_type(x)))
                for name, x in data.readable().items()
            }
            absent = self._absent(list(data), data.__getitem__)
            row, function = inspect_moments(self.moments, self.start, columns, absent)
            self._warn_of_traps(function, row, warn)
            layout = self._layout(row, function, instruments)
        if imaginary := [name for name in layout.used if jnp.iscomplexobj(data[name])]:
            raise DataError(f"{listing(imaginary)} holds complex numbers. Pass its two parts as two arrays.")
        values = {
            name: jnp.moveaxis(jnp.asarray(data[name], dict(layout.row)[name].dtype), 0, -1) for name in layout.used
        }
        values |= {f"instruments {e}": columns.values for e, columns in enumerate(instruments)}
        return array_sample(source, self._settings.covariance, values, layout)

    def _bound(self, sample: Sample) -> Self:
        layout = sample.layout
        function = trace_moments(self.moments, self.start, dict(layout.row), self._absent(list(dict(layout.row))))
        used, returned = signature_of(function, self.start, dict(layout.row))
        if not set(used) <= set(layout.used) or returned != layout.returned:
            raise DataError("These data were prepared for another moment function. Call this model's prepare().")
        count = len(self._labels(sample).moments)
        if self.initial_weight is not None and np.shape(self.initial_weight) != (count, count):
            raise SpecificationError(
                f"initial_weight has shape {np.shape(self.initial_weight)}. With {count} moments it must be "
                f"{(count, count)}."
            )
        return self._replace(moments=function, _traced_for=layout)

    def _imprint(self) -> Imprint:
        assert isinstance(self.moments, Traced)
        return self.moments.imprint()

    def _as_imprinted(self, imprint: Imprint | None) -> Self:
        assert isinstance(self.moments, Traced)
        function = self.moments if imprint is None else self.moments.as_imprinted(imprint)
        if function is None and imprint is not None and imprint.jax_version == jax.__version__:
            raise EstimationError(
                "The moment function, or a value that it reads, has changed since these results were made. Restore "
                "it, or fit again."
            )
        if function is None:
            warn("These results were made under another JAX, so check that the moment function's values are unchanged.")
        return self._replace(moments=function or self.moments)

    def _template(self, sample: Sample) -> Any:
        return self.start

    def _named(self, values: Array, labels: Labels) -> Any:
        return ravel_pytree(self.start)[1](values)

    def _problem(self, sample: Sample) -> Problem:
        assert isinstance(self.moments, Traced)
        if self.instruments is None:
            return _UserMoments(sample, self.moments, self.start, self.initial_weight)
        centres = [
            sample.centre(f"instruments {e}") if terms.intercept else None for e, terms in enumerate(self._sides)
        ]
        if self.initial_weight is not None:
            # The user's weight is for the instruments as they are.
            centres = [None if centre is None else 0 * centre for centre in centres]
        return _UserResiduals(sample, self.moments, self.start, self.initial_weight, centres)

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        layout = sample.layout
        moments = layout.returned
        if self.instruments is not None:
            prefixes = [f"{name.replace('moment', 'residual')}: " if len(moments) > 1 else "" for name in moments]
            sets = [(INTERCEPT,) * z.intercept + own for z, own in zip(self._sides, layout.instruments, strict=True)]
            moments = tuple(prefix + name for prefix, e in zip(prefixes, layout.sets, strict=True) for name in sets[e])
        names, order = parameter_names(self.start)
        return Labels("GMM", None, names, moments, order=order, advice=f" {SMOOTH_IT}" * layout.may_jump)

    def _require_finite_start(self, arranged: Sample, sample: Sample, record: Record) -> None:
        if _count_broken(self, arranged):
            broken = _broken_rows(self, sample)
            raise EstimationError(
                f"moments(params, row) or its derivative is not finite at the start, in {broken.sum():,} rows "
                f"({listing(record.index[record.rows[broken]], 3)}) of columns {listing(sample.layout.used)}. Look for "
                "a log of zero, a division by zero or an overflow, and choose another start."
            )

    def _solve(self, arranged: Sample, sample: Sample, record: Record) -> Any:
        self._require_finite_start(arranged, sample, record)
        return super()._solve(arranged, sample, record)

    def _residuals(self, results: Any) -> Any:
        if self.instruments is None:
            return super()._residuals(results)
        fitted = results._fitted
        rows, names = (
            _returned(fitted.estimator, fitted.sample, fitted.fit.theta),
            fitted.sample.layout.returned,
        )
        columns = [
            on_index(row, fitted.record.rows, fitted.record.index, name.replace("moment", "residual"))
            for row, name in zip(rows, names, strict=True)
        ]
        return columns[0].rename("residual") if len(columns) == 1 else pd.concat(columns, axis=1)

    def _diagnostics(self, fit: Any, path: Any) -> Any:
        return sargan(path) if self.instruments is not None and self.method == "one-step" else None

    def _report(self, results: Any, diagnostics: Any) -> None:
        if diagnostics is not None:
            add_sargan(results, diagnostics)


@host_program
def _returned(model: GMM, sample: Sample, theta: Array) -> Array:
    return _UserMoments(sample, model.moments, model.start, None).returned(theta, sample)  # type: ignore[arg-type]


def _is_broken(model: GMM, part: Sample) -> Array:
    problem = _UserMoments(part, model.moments, model.start, None)  # type: ignore[arg-type]
    start = problem.starts()[0] * (not problem.linear)
    value, slope = jax.jvp(lambda theta: problem.returned(theta, part), (start,), (jnp.ones_like(start),))
    return part.present & ~(jnp.isfinite(value) & jnp.isfinite(slope)).all(0)


_broken_rows = host_program(_is_broken)


@host_program
def _count_broken(model: GMM, sample: Sample) -> Array:
    return sample.sum(lambda part: _is_broken(model, part).sum())


def _restore(kind: type[Any], state: bytes | dict[str, Any]) -> Any:
    model = object.__new__(kind)
    vars(model).update(pickle.loads(state) if isinstance(state, bytes) else state)
    return model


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
