"""A user's moment function: traced, checked, and with its failures explained."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data.instruments import MAX_MOMENTS
from ...errors import JaxGMMError, SpecificationError
from ...runtime.inspection import inputs_used
from ...runtime.program import Program, equations
from ...runtime.tracing import Traced, trace

Row = dict[str, jax.ShapeDtypeStruct]
REAL, IMAGINARY = " (real)", " (imaginary)"


def _named_vector(returned: Any) -> dict[tuple[str, ...], list[jax.Array]]:
    """The moments as a list of vectors, under their names. Imaginary parts follow all the real ones."""
    if isinstance(returned, Mapping):
        parts = {str(name): part for name, part in returned.items()}
    else:
        parts = dict(enumerate(returned if isinstance(returned, list | tuple) else [returned]))  # type: ignore[arg-type]
    try:
        arrays = {name: jnp.asarray(part) for name, part in parts.items()}
    except (TypeError, ValueError):
        arrays = {}
    if returned is None or not arrays or any(array.ndim > 1 or not array.size for array in arrays.values()):
        shapes = jax.tree.map(np.shape, returned)
        raise SpecificationError(
            f"moments(params, row) returned the wrong shape: {shapes}. It sees one row, and must return that row's "
            "moments as a number, a vector, or a list or dict of those."
        )
    if (count := sum(array.size for array in arrays.values())) > MAX_MOMENTS:
        raise SpecificationError(
            f"moments(params, row) returned {count:,} moments, over the limit of {MAX_MOMENTS:,}. Return one row's "
            "moments alone, and fewer of them."
        )
    names: list[str] = []
    for name, array in arrays.items():
        for position in range(array.size):
            stem = f"moment {len(names)}" if isinstance(name, int) else name + f"[{position}]" * array.ndim
            names.append(stem + REAL * jnp.iscomplexobj(array))
    names += [name.removesuffix(REAL) + IMAGINARY for name in names if name.endswith(REAL)]
    vectors = [array.ravel() for array in arrays.values()]
    halves = [vector.real for vector in vectors] + [vector.imag for vector in vectors if jnp.iscomplexobj(vector)]
    return {tuple(names): [vector.astype(float) for vector in halves]}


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
        traced = trace(lambda params, row: _named_vector(moments(params, row)), shapes, row)
    except JaxGMMError:
        raise
    except Exception as error:
        raise _explain(error, absent) from error
    _require_differentiable(traced.program, len(jax.tree.leaves(start)))
    return traced


@functools.lru_cache(maxsize=64)
def _require_differentiable(program: Program, parameters: int) -> None:
    jaxpr = program.jaxpr

    def pushed(constants: list[Any], params: list[Any], row: list[Any]) -> Any:
        return jax.jvp(lambda params: jax.core.eval_jaxpr(jaxpr, constants, *params, *row), (params,), (params,))

    constants = [variable.aval for variable in jaxpr.constvars]
    inputs: list[Any] = [variable.aval for variable in jaxpr.invars]
    rows = [jax.ShapeDtypeStruct((2, *aval.shape), aval.dtype) for aval in inputs[parameters:]]
    try:
        found = jax.make_jaxpr(jax.vmap(pushed, (None, None, 0), axis_size=2))(constants, inputs[:parameters], rows)
        names = {equation.primitive.name for equation in equations(found.jaxpr)}
        reason = "a custom_vjp" if "custom_lin" in names else "a mutable array" if "new_ref" in names else None
    except (NotImplementedError, TypeError, ValueError) as error:
        reason = str(error).splitlines()[0]
    if reason is not None:
        raise SpecificationError(
            f"JAX cannot batch moments(params, row) over rows and differentiate it forwards ({reason}). Write that "
            "part in plain jax.numpy, with no jax.new_ref, .at[].apply or callback, or give it a jax.custom_jvp."
        )


def signature_of(traced: Traced, start: Any, row: Row) -> tuple[Row, tuple[str, ...]]:
    """The columns that the moments depend on, and the moments' names."""
    used = inputs_used(traced.program.jaxpr)[len(jax.tree.leaves(start)) :]
    (names,) = traced.program.structure.node_data()[1]
    return {name: row[name] for name, needed in zip(sorted(row), used, strict=True) if needed}, names


def inspect_moments(
    moments: Callable[..., Any], start: Any, columns: Row, absent: Callable[[str], Exception]
) -> tuple[Row, Traced]:
    """All columns at the types that the function needs, and the function traced on those."""
    row = {name: jax.ShapeDtypeStruct(column.shape, np.float64) for name, column in columns.items()}
    try:
        traced = trace_moments(moments, start, row, absent)
    except SpecificationError:
        # Floats cannot overflow silently, so whole numbers stay whole only where an index needs it.
        if row == columns:
            raise
        row, traced = columns, trace_moments(moments, start, columns, absent)
    return row, traced
