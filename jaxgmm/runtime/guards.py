"""Programs that use equinox, as optimistix, lineax and diffrax do, in plain JAX.

Their errors are raised from the device, and their loops and checks look across a whole `vmap`. So one failure would end
a whole study, or spoil its neighbours. Here a failure makes the outputs of that one call NaN.
"""

import functools
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p

from .program import equations, is_foreign, scan_sizes, solver_of, walk
from .switch import simplified

_CALLS = ("jit", closed_call_p.name, "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")

# A function's outputs, and whether a guard in it has failed.
Checked = tuple[list[Any], Any]


def _raises(equation: JaxprEqn) -> bool:
    """Whether it is the callback by which `equinox.error_if` raises."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def has_guards(jaxpr: Jaxpr) -> bool:
    """Or another library's own operations, which may have guards inside."""
    return any(is_foreign(equation) or _raises(equation) for equation in equations(jaxpr))


def _checked(closed: ClosedJaxpr, *inputs: Any) -> Checked:
    failures: list[Any] = [jnp.asarray(False)]

    def noting(single: Jaxpr, call: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        def noted(*values: Any) -> list[Any]:
            given, (equation,) = dict(zip(single.invars, values, strict=True)), single.eqns
            operands = [atom.val if hasattr(atom, "val") else given[atom] for atom in equation.invars]
            outputs, failed = _checked_equation(equation, operands) or (call(*values), False)
            failures.append(failed)
            return outputs

        return noted if has_guards(single) else call

    outputs = walk(closed.jaxpr, closed.consts, inputs, noting)
    return outputs, functools.reduce(jnp.logical_or, failures)


def _checked_loop(params: dict[str, Any], inputs: list[Any]) -> Checked:
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: Checked) -> Array:
        return _checked(params["cond_jaxpr"], *inputs[:tested], *carry[0])[0][0] & ~carry[1]

    def step(carry: Checked) -> Checked:
        return _checked(params["body_jaxpr"], *inputs[tested:fixed], *carry[0])

    return jax.lax.while_loop(goes_on, step, (inputs[fixed:], jnp.asarray(False)))


def _checked_scan(scan: JaxprEqn, inputs: list[Any]) -> Checked:
    (fixed, carried), options = scan_sizes(scan), {name: scan.params[name] for name in ("length", "reverse", "unroll")}

    def step(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], Any]:
        outputs, failed = _checked(scan.params["jaxpr"], *inputs[:fixed], *carry, *sliced)
        return outputs[:carried], (outputs[carried:], failed)

    carry, found = jax.lax.scan(step, inputs[fixed : fixed + carried], inputs[fixed + carried :], **options)
    return [*carry, *found[0]], found[1].any()


def _checked_equation(equation: JaxprEqn, inputs: list[Any]) -> Checked | None:
    """None if it must stay as it is."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        passes, *_, fails = params["branches"]
        if any(map(_raises, fails.jaxpr.eqns)):
            return jaxpr_as_fun(passes)(*inputs[1:]), inputs[0] != 0
        return jax.lax.switch(
            inputs[0], [functools.partial(_checked, each) for each in params["branches"]], *inputs[1:]
        )
    if name == "while":
        return _checked_loop(params, inputs)
    if name == "scan":
        return _checked_scan(equation, inputs)
    if name in _CALLS:
        body = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
        return _checked(body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, []), *inputs)
    if name == "custom_linear_solve":
        solver, own = solver_of(equation, inputs)
        return _checked(solver, *own)
    return _written_out(equation, inputs) if is_foreign(equation) else None


def _written_out(equation: JaxprEqn, inputs: list[Any]) -> Checked | None:
    """Another library's operation, as the JAX function that it runs when it is called by itself."""
    try:
        closed = jax.make_jaxpr(lambda *values: equation.primitive.impl(*values, **equation.params))(*inputs)
    except (NotImplementedError, jax.errors.JAXTypeError):
        return None
    is_itself = any(each.primitive is equation.primitive and each.params == equation.params for each in closed.eqns)
    return None if is_itself else _checked(closed, *inputs)


def with_failures_as_nan(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, of float outputs. It may be batched and compiled, but has lost its derivative rules."""

    def function(*inputs: Array) -> list[Array]:
        outputs, failed = _checked(simplified(closed, {}), *inputs)
        return [jnp.where(failed, jnp.nan, output) for output in outputs]

    return simplified(jax.make_jaxpr(function)(*closed.in_avals) if has_guards(closed.jaxpr) else closed, {})


def guard_message(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> str | None:
    """What a guard says when the function is called on these values, if one fails."""
    if "equinox" not in sys.modules or not has_guards(jaxpr):
        return None
    equinox = sys.modules["equinox"]
    try:
        call = equinox.filter_jit(lambda *values: jax.core.eval_jaxpr(jaxpr, *values))
        jax.block_until_ready(call(list(map(jnp.asarray, constants)), *map(jnp.asarray, arguments)))
    except equinox.EquinoxRuntimeError as error:
        said = re.search(r"EquinoxRuntimeError: ((.+\n?)+)", str(error))
        return " ".join(said[1].split()) if said else None
    return None
