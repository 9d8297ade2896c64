"""A user's moment function: traced, checked, and with its failures explained."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import JaxGMMError, SpecificationError
from ..core.inspection import inputs_used
from ..core.tracing import Traced, trace

Row = dict[str, jax.ShapeDtypeStruct]


def _named_vector(returned: Any) -> dict[tuple[str, ...], list[jax.Array]]:
    """The moments as a list of vectors, under their names."""
    if isinstance(returned, Mapping):
        parts = {str(name): part for name, part in returned.items()}
    else:
        parts = dict(enumerate(returned if isinstance(returned, list | tuple) else [returned]))  # type: ignore[arg-type]
    try:
        arrays = {name: jnp.asarray(part, float) for name, part in parts.items()}
    except (TypeError, ValueError):
        arrays = {}
    if returned is None or not arrays or any(array.ndim > 1 or not array.size for array in arrays.values()):
        shapes = jax.tree.map(np.shape, returned)
        raise SpecificationError(
            f"moments(params, row) returned the wrong shape: {shapes}. It sees one row, and must return that row's "
            "moments as a number, a vector, or a list or dict of those."
        )
    names: list[str] = []
    for name, array in arrays.items():
        for position in range(array.size):
            names.append(f"moment {len(names)}" if isinstance(name, int) else name + f"[{position}]" * array.ndim)
    return {tuple(names): [array.ravel() for array in arrays.values()]}


def _explain(error: Exception, absent: Callable[[str], Exception]) -> Exception:
    if isinstance(error, KeyError) and error.args:
        return absent(error.args[0])
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return SpecificationError(
            "moments(params, row) calls NumPy on a traced value. Use jax.numpy instead: jnp.exp, not np.exp."
        )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return SpecificationError(
            "moments(params, row) branches in Python on a traced value (if, and, or, max). Use jnp.where or "
            "jnp.maximum."
        )
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerIntegerConversionError) or isinstance(
        error.__cause__, jax.errors.JAXTypeError
    ):
        return SpecificationError(
            "moments(params, row) turns a traced value into a Python number, as float(), math and NumPy do. "
            "Use jax.numpy."
        )
    return SpecificationError(
        f"moments(params, row) raised {type(error).__name__}: {error}. `params` has the structure of `start`, and "
        "`row` maps each column name to one row's value."
    )


def trace_moments(moments: Callable[..., Any], start: Any, row: Row, absent: Callable[[str], Exception]) -> Traced:
    """`absent` gives the error for a name that the function looked up and did not find."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.float64), start)
    try:
        return trace(lambda params, row: _named_vector(moments(params, row)), shapes, row)
    except JaxGMMError:
        raise
    except Exception as error:
        raise _explain(error, absent) from error


def signature_of(traced: Traced, start: Any, row: Row) -> tuple[Row, tuple[str, ...]]:
    """The columns that the moments depend on, and the moments' names."""
    used = inputs_used(traced.program.jaxpr)[len(jax.tree.leaves(start)) :]
    (names,) = traced.program.structure.node_data()[1]
    return {name: row[name] for name, needed in zip(sorted(row), used, strict=True) if needed}, names


def inspect_moments(
    moments: Callable[..., Any], start: Any, columns: Row, absent: Callable[[str], Exception]
) -> tuple[Row, Row, tuple[str, ...]]:
    """All columns at the types that the function needs, then its `signature_of`."""
    row = {name: jax.ShapeDtypeStruct(column.shape, np.float64) for name, column in columns.items()}
    try:
        traced = trace_moments(moments, start, row, absent)
    except SpecificationError:
        # Floats cannot overflow silently, so whole numbers stay whole only where an index needs it.
        if row == columns:
            raise
        row, traced = columns, trace_moments(moments, start, columns, absent)
    return row, *signature_of(traced, start, row)
