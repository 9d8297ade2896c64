"""One row's function that solves something inside, made fit for `vmap` and for derivatives of any order and mode.

JAX cannot go backwards through a `while_loop`, nor forwards through diffrax's loops. But a row has few inputs. So its
whole Jacobian is taken in forward mode, and a derivative in either mode is a product with that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.extend.core.primitives import closed_call_p
from jax.interpreters import ad

from ..errors import SpecificationError
from .derivatives import evaluate_in_forward_mode, perturbed_only
from .guards import has_guards, with_failures_as_nan
from .platform import new_primitive
from .program import Program, replacing

# A Jacobian in more inputs than this, for every row, would take too much memory.
_MOST_INPUTS = 512


def _has_bare_loop(jaxpr: Jaxpr) -> bool:
    """A `while_loop` that no derivative rule stands in for."""
    plain = (each for each in jaxpr.eqns if not each.primitive.name.startswith("custom_"))
    return any(
        each.primitive.name == "while" or any(map(_has_bare_loop, jaxprs_in_params(each.params))) for each in plain
    )


def _is_checkpointed_loop(equation: JaxprEqn) -> bool:
    """Equinox's, whose rule for reverse mode only saves memory."""
    body = equation.params["call_jaxpr"].eqns if equation.primitive.name == "custom_vjp_call" else []
    return len(body) == 1 and "checkpointed-no-vjp" in str(body[0].source_info.name_stack)


def _loop_alone(checkpointed: JaxprEqn) -> JaxprEqn:
    return checkpointed.replace(primitive=closed_call_p, params={"call_jaxpr": checkpointed.params["call_jaxpr"]})


def _refuse_reverse_mode(*_: object) -> None:
    raise SpecificationError(
        f"This gradient is in more than {_MOST_INPUTS} numbers that a row's function reads, so it needs reverse mode, "
        "which cannot pass through the loop in that function. Solve with optimistix or jax.lax.custom_root, or loop a "
        "fixed number of times with jax.lax.scan."
    )


def _unchanged(*values: Any) -> list[Any]:
    return list(values)


_forward_only: Primitive = new_primitive(
    "forward_only", _unchanged, lambda values, axes: (_forward_only.bind(*values), axes), _unchanged, _unchanged
)
_forward_only.def_impl(_unchanged)
ad.deflinear2(_forward_only, _refuse_reverse_mode)


class _ByJacobian:
    """A function of arrays with float outputs. Its derivative is a product with its Jacobian, which is another such."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self._closed = replacing(closed, _is_checkpointed_loop, _loop_alone)
        self._jacobians: dict[tuple[int, ...], _ByJacobian] = {}
        self.function = jax.custom_jvp(lambda *inputs: jaxpr_as_fun(self._plain)(*inputs))
        self.function.defjvp(self._pushed, symbolic_zeros=True)

    @functools.cached_property
    def _plain(self) -> ClosedJaxpr:
        return with_failures_as_nan(self._closed)

    def _with_rules(self, inputs: Sequence[Array]) -> list[Array]:
        return evaluate_in_forward_mode(self._closed.jaxpr, self._closed.consts, inputs)

    def _jacobian(self, moving: tuple[int, ...]) -> "_ByJacobian":
        """It returns the outputs, and then each one's Jacobian in each of the inputs numbered `moving`."""

        def both(*inputs: Array) -> tuple[list[Array], Any]:
            def of_moving(values: list[Array]) -> tuple[list[Array], list[Array]]:
                changed = dict(zip(moving, values, strict=True))
                outputs = self._with_rules([changed.get(place, each) for place, each in enumerate(inputs)])
                return outputs, outputs

            slopes, outputs = jax.jacfwd(of_moving, has_aux=True)([inputs[place] for place in moving])
            return outputs, slopes

        if moving not in self._jacobians:
            self._jacobians[moving] = _ByJacobian(jax.make_jaxpr(both)(*self._closed.in_avals))
        return self._jacobians[moving]

    def _pushed(self, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
        moving = tuple(place for place, each in enumerate(tangents) if not isinstance(each, SymbolicZero))
        of_moving, values, directions = perturbed_only(self._with_rules, primals, tangents)
        if sum(map(jnp.size, values)) > _MOST_INPUTS or any(map(jnp.iscomplexobj, values)):
            outputs, pushed = jax.jvp(of_moving, [values], [directions])
            return outputs, _forward_only.bind(*pushed) if _has_bare_loop(self._closed.jaxpr) else pushed
        found, count = self._jacobian(moving).function(*primals), len(self._closed.out_avals)
        slopes = iter(found[count:])
        pushed = [sum(jnp.tensordot(next(slopes), each, jnp.ndim(each)) for each in directions) for _ in range(count)]
        return found[:count], pushed


@functools.lru_cache(maxsize=16)
def with_inner_solver(program: Program) -> Callable[..., list[Array]] | None:
    """The program as a function of its constants and inputs. None if it has no loop or guard that needs this."""
    jaxpr = program.jaxpr
    if not (has_guards(jaxpr) or _has_bare_loop(jaxpr)):
        return None

    def function(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, values[: len(jaxpr.constvars)], *values[len(jaxpr.constvars) :])

    types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
    return _ByJacobian(jax.make_jaxpr(function)(*types)).function
