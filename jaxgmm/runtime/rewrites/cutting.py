"""Cutting a program into stages, which compile side by side and each as well as it deserves."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxprs_in_params

from ..program import equations, shape_of, variables, with_constants

# An axis this long is taken for one of rows, and this many equations for long to compile.
_ROWS, _LONG_ALGEBRA = 48, 200

Shape = tuple[int, ...]


def in_even_parts(body: list[JaxprEqn], size: int) -> list[list[JaxprEqn]]:
    """Consecutive equations, about `size` of them with those in loops."""
    sizes = [1 + sum(1 for inner in jaxprs_in_params(each.params) for _ in equations(inner)) for each in body]
    # Two short stages still compile sooner than one, as they take two cores.
    count = 1 if sum(sizes) < 0.6 * size else max(2, round(sum(sizes) / size))
    middles = np.cumsum(sizes) - np.divide(sizes, 2)
    ends = np.unique(np.searchsorted(middles, np.linspace(0, sum(sizes), count + 1)))
    return [body[start:end] for start, end in zip(ends[:-1], ends[1:], strict=True)]


def heavy_and_light(
    body: list[JaxprEqn], is_heavy: Callable[[list[Shape]], bool]
) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations that are heavy by the shapes that they touch, with all that those wait for. Then the others."""
    awaited, heavy, light = set[Var](), list[JaxprEqn](), list[JaxprEqn]()
    for each in reversed(body):
        if not awaited.isdisjoint(each.outvars) or is_heavy(
            list(map(shape_of, variables([*each.invars, *each.outvars])))
        ):
            heavy.append(each)
            awaited.update(variables(each.invars))
        else:
            light.append(each)
    return heavy[::-1], light[::-1]


def passes_and_algebra(closed: ClosedJaxpr) -> list[ClosedJaxpr]:
    """A program's passes over the rows, and then the algebra on their sums, if that is most of it. Otherwise itself.

    The algebra is the same for samples of any size, so a grid of sizes compiles it once.
    """
    jaxpr = closed.jaxpr
    heavy, light = heavy_and_light(jaxpr.eqns, lambda shapes: any(max(each, default=0) >= _ROWS for each in shapes))
    if closed.effects or not heavy or len(light) < max(len(heavy), _LONG_ALGEBRA):
        return [closed]
    made = {*jaxpr.constvars, *(variable for each in light for variable in each.outvars)}
    read = variables([*(atom for each in light for atom in each.invars), *jaxpr.outvars])
    sums = [each for each in read if each not in made]
    parts = [(sums, heavy, jaxpr.invars), (jaxpr.outvars, light, sums)]
    return [ClosedJaxpr(with_constants(jaxpr, jaxpr.constvars, *part), closed.consts) for part in parts]
