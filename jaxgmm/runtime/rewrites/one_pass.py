"""Sums over observations, each in one pass that stores nothing.

A Jacobian or a covariance is a few sums whose terms share factors. Given one array of all the terms, XLA writes those
factors to a GPU's memory and reads them back. Given each sum's terms as a vector made of other vectors, and all the
sums at once, it keeps them in registers. The solver's loop then reads the sample once an iteration.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..program import equations, scan_sizes, scanned, shape_of, single_equation, variables, with_constants
from .simplify import BARRIER, BODIES, simplified
from .strands import Strand, Strands, has_rule, only_moves, terms_in_each, with_axes

# XLA gives a kernel at most 96 arrays to read and write, and each running sum takes two of a thread's 255 registers.
_SUMS_A_PASS, _MOST_INPUTS = 32, 24
# More sums than this are a matrix product's work, and fewer terms than this do not matter.
_MOST_SUMS, _FEWEST_TERMS = 256, 64

Read = Callable[[Any], Any]


def _is_long_sum(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "reduce_sum":
        return False
    result: Any = equation.outvars[0].aval
    return terms_in_each(equation) >= _FEWEST_TERMS and result.dtype == np.float64 and 0 < result.size <= _MOST_SUMS


def _is_for_a_loop(equation: JaxprEqn) -> bool:
    """The program came with no barriers, so each is that of a strand which was moved out of a loop."""
    return equation.primitive.name == BARRIER


def _strands(jaxpr: Jaxpr, read: Read, fixed: int) -> Strands:
    """An array that is needed whole anyway is not computed a second time. One that a loop reads is stored in parts."""
    whole, stored, makers = set(variables(jaxpr.outvars)), set(jaxpr.invars[:fixed]), {}
    for equation in reversed(jaxpr.eqns):
        in_parts = has_rule(equation) and whole.isdisjoint(equation.outvars)
        if in_parts or only_moves(equation):
            makers[equation.outvars[0]] = equation
        if not (in_parts or _is_long_sum(equation) or _is_for_a_loop(equation)):
            whole.update(variables(equation.invars))
        if _is_for_a_loop(equation) or (only_moves(equation) and not stored.isdisjoint(equation.outvars)):
            stored.update(variables(equation.invars))
    return Strands(makers, read, stored)


def _added(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return list(map(jax.lax.add, left, right))


def _summed(equation: JaxprEqn, strands: Strands) -> list[Array] | None:
    """None if one kernel could not read all that the terms are made of."""
    terms, axes, result = equation.invars[0], equation.params["axes"], shape_of(equation.outvars[0])
    sizes = with_axes([1] * len(result), axes, [shape_of(terms)[axis] for axis in axes])
    parts: list[Array] = []
    for index in np.ndindex(result):
        parts.append(strands.of(terms, Strand(with_axes(index, axes, [0] * len(axes)), sizes)))
        if len(strands.inputs(parts)) > _MOST_INPUTS:
            return None
    distinct = {id(part): jnp.broadcast_to(part, (math.prod(sizes),)) for part in parts}
    vectors, sums = list(distinct.values()), []
    for numbers in np.array_split(range(len(vectors)), math.ceil(len(vectors) / _SUMS_A_PASS)):
        sums += jax.lax.reduce([vectors[number] for number in numbers], [np.float64(0)] * len(numbers), _added, (0,))
    places = np.array([list(distinct).index(id(part)) for part in parts])
    return [(jnp.stack(sums) if len(sums) == len(parts) else jnp.stack(sums)[places]).reshape(result)]


def _sums_by_strands(jaxpr: Jaxpr, read: Read, fixed: int) -> Callable[[JaxprEqn], list[Array] | None]:
    strands = _strands(jaxpr, read, fixed)

    def instead(equation: JaxprEqn) -> list[Array] | None:
        if _is_for_a_loop(equation):
            shape = shape_of(equation.invars[0])
            return [jnp.broadcast_to(strands.of(equation.invars[0], Strand((0,), shape)), shape)]
        return _summed(equation, strands) if _is_long_sum(equation) else None

    return instead


def _without_cuts(body: Jaxpr, fixed: int) -> tuple[Jaxpr, Jaxpr, int]:
    """What cuts strands from a loop's first `fixed` inputs, the rest of its body, and how many arrays pass between."""
    known, before, inside = set[Var](body.invars[:fixed]), [], []
    for equation in body.eqns:
        if equation.primitive.name in ("slice", "reshape", BARRIER) and known.issuperset(variables(equation.invars)):
            known.update(equation.outvars)
            before.append(equation)
        else:
            inside.append(equation)
    read = variables([*(atom for each in inside for atom in each.invars), *body.outvars])
    passed = [variable for variable in read if variable in known]
    rest = with_constants(body, body.constvars, body.outvars, inside, [*passed, *body.invars[fixed:]])
    return with_constants(body, [], passed, before, body.invars[:fixed]), rest, len(passed)


def _loop(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Its body takes the strands of what it never changes, cut once beforehand."""
    params, is_scan = equation.params, equation.primitive.name == "scan"
    first, count = (0, scan_sizes(equation)[0]) if is_scan else (params["cond_nconsts"], params["body_nconsts"])
    closed = with_sums_in_one_pass(params["jaxpr" if is_scan else "body_jaxpr"], count)
    cutting, rest, passed = _without_cuts(closed.jaxpr, count)
    cut, changing = jax.core.eval_jaxpr(cutting, [], *inputs[first : first + count]), inputs[first + count :]
    if is_scan:
        return scanned(equation, functools.partial(jax.core.eval_jaxpr, rest, closed.consts, *cut), changing)
    params = params | {"body_jaxpr": ClosedJaxpr(rest, closed.consts), "body_nconsts": passed}
    return equation.primitive.bind(*inputs[:first], *cut, *changing, **params)


def _bodies_first(jaxpr: Jaxpr, read: Read) -> Callable[[JaxprEqn], list[Array] | None]:
    def instead(equation: JaxprEqn) -> list[Array] | None:
        if equation.primitive.name not in BODIES:
            return None
        inputs = list(map(read, equation.invars))
        if equation.primitive.name != "cond":
            return _loop(equation, inputs)
        branches = tuple(map(with_sums_in_one_pass, equation.params["branches"]))
        return equation.primitive.bind(*inputs, **(equation.params | {"branches": branches}))

    return instead


def _rewritten(closed: ClosedJaxpr, rewrite: Callable[[Jaxpr, Read], Callable[[JaxprEqn], Any]]) -> ClosedJaxpr:
    """`rewrite` gives a function that computes an equation's results another way, or returns None."""
    jaxpr = closed.jaxpr

    def run(*arguments: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

        def read(atom: Var | Literal) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        instead = rewrite(jaxpr, read)
        for equation in jaxpr.eqns:
            if (found := instead(equation)) is None:
                single = single_equation(jaxpr, equation)
                found = jax.core.eval_jaxpr(single, [], *map(read, single.invars))
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(read, jaxpr.outvars))

    return simplified(jax.make_jaxpr(run)(*closed.in_avals), {})


def with_sums_in_one_pass(closed: ClosedJaxpr, fixed: int = 0) -> ClosedJaxpr:
    """The same function, of a simplified program with no barriers. In a loop, the first `fixed` inputs never change."""
    if not any(map(_is_long_sum, equations(closed.jaxpr))):
        return closed
    return _rewritten(_rewritten(closed, _bodies_first), functools.partial(_sums_by_strands, fixed=fixed))
