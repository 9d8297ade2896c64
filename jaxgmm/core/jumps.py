"""Finding moments that jump as the parameters move. Autodiff sees no jump, so the Jacobian would be wrong."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .problem import Problem

_HALVINGS = 14
_GOLDEN = (5**0.5 - 1) / 2

# The observations' moments at a point of the line, and their slopes along it.
Point = tuple[Array, Array]


def jumps(problem: Problem, theta: Array, errors: Array) -> Array:
    """Whether some observation's moments jump on a line through `theta`, a few standard errors long.

    Bisection follows the change that the slopes fail to explain. At a kink it halves with the interval.

    Between points a and b, that change is g_i(b) − g_i(a) − (b − a)(g_i'(a) + g_i'(b)) / 2.
    """
    problem, theta, errors = jax.lax.stop_gradient((problem, theta, errors))
    part = problem.sample.first_part()
    # Uneven multiples keep the line from lying along a threshold such as a = b.
    uneven = (1 + np.arange(len(theta)) * _GOLDEN % 1) * (-1) ** np.arange(len(theta))
    line = 4 * uneven * errors * jnp.sqrt(problem.sample.count() / part.copies.sum())

    def at(position: Array) -> Point:
        return jax.jvp(lambda point: problem.contributions(point, part), (theta + (position - 0.5) * line,), (line,))

    ends = jax.vmap(at)(jnp.arange(2.0))
    size = jnp.sqrt(jnp.nanmean(jnp.where(part.present[None, None], ends[0], jnp.nan) ** 2, (0, 2)))

    def unexplained(left: Point, right: Point, width: Array) -> Array:
        gaps = jnp.abs(right[0] - left[0] - width * (left[1] + right[1]) / 2) / size[:, None]
        return jnp.where(part.present[None] & jnp.isfinite(gaps), gaps, 0.0).max()

    def halve(carry: tuple[Array, Point, Point], width: Array) -> tuple[tuple[Array, Point, Point], Array]:
        start, left, right = carry
        middle = at(start + width)
        lower, upper = unexplained(left, middle, width), unexplained(middle, right, width)
        halves = (start, left, middle), (start + width, middle, right)
        return jax.tree.map(lambda low, high: jnp.where(lower > upper, low, high), *halves), jnp.maximum(lower, upper)

    left, right = ((ends[0][end], ends[1][end]) for end in (0, 1))
    _, gaps = jax.lax.scan(halve, (jnp.zeros(()), left, right), 0.5 ** jnp.arange(1, _HALVINGS + 1))
    return (gaps[-1] > 1e-2) & (gaps[-1] > gaps[-5] / 2)
