"""A function of one row, evaluated for all rows with the rows on every array's last axis.

`vmap` would move them to the front, and XLA vectorises along the last axis alone.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Literal

from ..derivatives import evaluate_in_forward_mode
from ..program import walk

# These work unchanged on a further last axis, if all their operands have it.
_ELEMENTWISE = frozenset("add add_any sub mul div rem pow max min atan2 eq ne lt le gt ge and or xor select_n".split())  # noqa: SIM905
_JOINS = frozenset(("concatenate", "stack"))


def _spread(value: Any, own: tuple[int, ...], shape: tuple[int, ...], count: int) -> Any:
    """From one row's shape `own`, with or without the rows, to `shape` with them."""
    rows = (len(shape),) if jnp.ndim(value) > len(own) else ()
    return jax.lax.broadcast_in_dim(value, (*shape, count), (*range(len(own)), *rows))


def _for_all_rows(single: Jaxpr, inputs: Sequence[Any], count: int) -> list[Array]:
    (equation,), shapes = single.eqns, [variable.aval.shape for variable in single.invars]  # type: ignore[attr-defined]
    axes = [-1 if jnp.ndim(value) > len(shape) else None for value, shape in zip(inputs, shapes, strict=True)]
    if not any(axes):
        return evaluate_in_forward_mode(single, [], inputs)
    name, params, given = equation.primitive.name, equation.params, dict(zip(single.invars, inputs, strict=True))
    if name in _ELEMENTWISE or name in _JOINS:
        operands = []
        for atom in equation.invars:
            value, own = atom.val if isinstance(atom, Literal) else given[atom], atom.aval.shape  # type: ignore[attr-defined]
            shape = own if name in _JOINS else equation.outvars[0].aval.shape  # type: ignore[attr-defined]
            # A power's derivative rule looks for a constant exponent.
            stays = name == "pow" and not jnp.ndim(value)
            operands.append(value if stays else _spread(value, own, shape, count))
        return [equation.primitive.bind(*operands, **params)]
    if name == "broadcast_in_dim":
        shape = params["shape"]
        return [jax.lax.broadcast_in_dim(inputs[0], (*shape, count), (*params["broadcast_dimensions"], len(shape)))]
    if name == "reshape" and params["dimensions"] is None:
        return [inputs[0].reshape(*params["new_sizes"], count)]
    return jax.vmap(lambda *values: evaluate_in_forward_mode(single, [], values), tuple(axes), -1)(*inputs)


def _pieces(jaxpr: Jaxpr) -> list[Any]:
    """The outputs as they were before being joined end to end, since a sum over each needs no copy of them all."""
    makers = {equation.outvars[0]: equation for equation in jaxpr.eqns if equation.outvars}

    def parts(atom: Any) -> list[Any]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        if maker is None:
            return [atom]
        joined = maker.primitive.name in _JOINS and maker.params.get("dimension", maker.params.get("axis")) == 0
        flattened = maker.primitive.name == "reshape" and maker.params["dimensions"] is None
        return [part for each in maker.invars for part in parts(each)] if joined or flattened else [atom]

    return [part for atom in jaxpr.outvars for part in parts(atom)]


def over_rows(jaxpr: Jaxpr, constants: Sequence[object], arguments: Sequence[object], count: int) -> list[Array]:
    """The outputs end to end, in pieces of shape (values, rows).

    An argument with one more axis than the function takes has `count` rows on the last.
    """
    pieces = _pieces(jaxpr)
    in_pieces = jaxpr.replace(outvars=pieces, debug_info=jaxpr.debug_info.with_unknown_names())
    outputs = walk(in_pieces, constants, arguments, lambda single, _: lambda *each: _for_all_rows(single, each, count))
    return [
        _spread(output, piece.aval.shape, piece.aval.shape, count).reshape(piece.aval.size, count)
        for output, piece in zip(outputs, pieces, strict=True)
    ]
