"""Forward-mode derivatives of functions that JAX can differentiate only in reverse."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.interpreters.ad import Zero

from .program import equations, walk


def perturbed_only(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any, Any]:
    """`function` of just the leaves that have a tangent, with those leaves and their tangents."""

    leaves, structure = jax.tree.flatten(primals)
    directions = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = [index for index, tangent in enumerate(directions) if not isinstance(tangent, SymbolicZero | Zero)]

    def of_moving(values: list[Array]) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return of_moving, [leaves[index] for index in moving], [directions[index] for index in moving]


def is_reverse_only(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name.startswith("custom_vjp") for equation in equations(jaxpr))


def evaluate_in_forward_mode(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Array]:
    """Evaluate a jaxpr so that forward mode passes through any `custom_vjp` in it, as often as it is asked to."""
    if not is_reverse_only(jaxpr):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    return walk(
        jaxpr, constants, arguments, lambda single, call: _by_reverse(call) if is_reverse_only(single) else call
    )


def _by_reverse(call: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    function = jax.custom_jvp(call)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Array]]:
        outputs = function(*primals)
        real = [number for number, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.floating)]

        def jacobians(*values: Array) -> Any:
            of_moving, moving, _ = perturbed_only(lambda inputs: [call(*inputs)[i] for i in real], values, tangents)
            return jax.jacrev(of_moving)(moving)

        closed, directions = jax.make_jaxpr(jacobians)(*primals), perturbed_only(tuple, primals, tangents)[2]
        slopes = iter(evaluate_in_forward_mode(closed.jaxpr, closed.consts, primals))
        pushed: list[Any] = [np.zeros(output.shape, jax.dtypes.float0) for output in outputs]
        for number in real:
            pushed[number] = sum(jnp.tensordot(next(slopes), each, jnp.ndim(each)) for each in directions)
        return outputs, pushed

    function.defjvp(rule, symbolic_zeros=True)
    return function
