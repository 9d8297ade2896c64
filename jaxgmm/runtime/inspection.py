"""What can be read off a user's program: which inputs matter, and how its outputs depend on them."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from .program import variables

_KEEPS_DEGREE = frozenset(
    "add add_any sub neg reshape squeeze broadcast_in_dim concatenate stack unstack slice transpose "  # noqa: SIM905
    "reduce_sum cumsum rev pad copy split tile".split()
)
# The arguments in which each of these is linear; the others must be constant.
_LINEAR_IN = {"div": (0,), "gather": (0,), "dynamic_slice": (0,), "scatter-add": (0, 2), "scatter": (0, 2)}
_STEPS = frozenset(
    "lt le gt ge lt_to le_to sign floor ceil round rem argmax argmin sort top_k atan2 "  # noqa: SIM905
    "bitcast_convert_type".split()
)


def inputs_used(jaxpr: Jaxpr) -> list[bool]:
    live = set(variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        # A value written to a mutable array goes on with no output to follow.
        if equation.effects or not live.isdisjoint(equation.outvars):
            live.update(variables(equation.invars))
    return [variable in live for variable in jaxpr.invars]


def is_affine(jaxpr: Jaxpr, leading: int) -> bool:
    """Whether the outputs are provably affine in the leading inputs."""
    degrees = dict.fromkeys(jaxpr.invars[:leading], 1)
    for equation in jaxpr.eqns:
        own = [0 if isinstance(atom, Literal) else degrees.get(atom, 0) for atom in equation.invars]
        if equation.effects and any(own):
            return False
        degrees |= dict.fromkeys(equation.outvars, _degree(equation, own))
    return all(degrees.get(variable, 0) <= 1 for variable in variables(jaxpr.outvars))


def _degree(equation: JaxprEqn, degrees: list[int]) -> int:
    """The outputs' polynomial degree, where 2 stands for anything beyond affine."""
    name, highest = equation.primitive.name, max(degrees, default=0)
    if highest == 0 or name in _KEEPS_DEGREE:
        return highest
    if name in ("mul", "dot_general"):
        return min(sum(degrees), 2)
    if name == "convert_element_type":
        return highest if equation.params["new_dtype"] == np.float64 else 2
    if name == "scatter" and equation.params["update_jaxpr"] is not None:
        return 2
    linear_in = range(1, len(degrees)) if name == "select_n" else _LINEAR_IN.get(name, ())
    return 2 if any(degree for index, degree in enumerate(degrees) if index not in linear_in) else highest


def _downstream(jaxpr: Jaxpr, inputs: Sequence[Var]) -> Iterator[JaxprEqn]:
    reached = set(inputs)
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(variables(equation.invars)):
            reached.update(equation.outvars)
            yield equation


def _is_step(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        kinds = equation.invars[0].aval.dtype, equation.params["new_dtype"]  # type: ignore[attr-defined]
        return jnp.issubdtype(kinds[0], jnp.floating) and jnp.issubdtype(kinds[1], jnp.integer)
    if equation.primitive.name in ("log", "sqrt"):
        return jnp.iscomplexobj(equation.outvars[0].aval)
    if equation.primitive.name == "custom_jvp_call":
        return False  # Its author has said what the derivative is.
    inner = (each for body in jaxprs_in_params(equation.params) for each in body.eqns)
    return equation.primitive.name in _STEPS or any(map(_is_step, inner))


def may_jump(jaxpr: Jaxpr, leading: int) -> bool:
    """Whether a comparison or a rounding depends on the leading inputs. The outputs may still be continuous."""
    reached = list(_downstream(jaxpr, jaxpr.invars[:leading]))
    sizes = [variable for each in reached if each.primitive.name == "abs" for variable in each.outvars]
    return any(map(_is_step, reached)) or any(each.primitive.name == "div" for each in _downstream(jaxpr, sizes))


def reduces_a_number(jaxpr: Jaxpr, leading: int) -> bool:
    """Whether it takes the mean, sum or extreme of a single number that comes from the later inputs alone."""
    of_leading = set(map(id, _downstream(jaxpr, jaxpr.invars[:leading])))
    return any(
        equation.primitive.name in ("reduce_sum", "reduce_max", "reduce_min") and not equation.params["axes"]
        for equation in _downstream(jaxpr, jaxpr.invars[leading:])
        if id(equation) not in of_leading
    )
