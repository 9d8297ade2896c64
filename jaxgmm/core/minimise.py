"""The three minimisations of GMM: a fixed weight, an iterated one and a continuously updated one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .covariance import Spread
from .implicit import Condition, implicit_root
from .linalg import Weight, orthogonalise
from .problem import Affine, Moments, linearise, value_and_jacobian
from .solver import GaussNewton, Solution, Solver, descend, gauss_newton

_MAX_WEIGHT_UPDATES = 1_000
LEAPS = 25


def leaps_for(spread: Spread) -> Array | int:
    """A moment that is held exactly makes a narrow valley."""
    return 0 if spread.exact is None else LEAPS * spread.exact.held.any()


def _search(
    whitened: Callable[[Array], tuple[Array, Array]],
    objective: Callable[[Array], Array],
    starts: Array,
    solver: Solver,
    runaway: Callable[[Array], Array],
    leaps: Array | int = 0,
) -> Solution:
    """The lowest minimum found from the starts, preferring those that stay finite."""

    def from_start(start: Array) -> Solution:
        if isinstance(solver, GaussNewton):
            return gauss_newton(whitened, start, solver, runaway, leaps)
        # Implicit derivatives need the first-order condition to hold more tightly than optax leaves it.
        return gauss_newton(whitened, descend(solver, objective, start), GaussNewton(), runaway, leaps)

    if len(starts) == 1:
        return from_start(starts[0])
    # One after another, so that a slow search does not hold the others in its loop.
    found = jax.lax.map(from_start, starts)
    rank = jnp.where(jnp.isfinite(found.objective), found.objective, jnp.inf)
    lost = jax.vmap(runaway)(found.theta)
    rank = jnp.where(lost & ~lost.all(), jnp.inf, rank)
    best = jax.tree.map(lambda field: field[jnp.argmin(rank)], found)
    return best.updated(iterations=found.iterations.sum())


def solve(moments: Moments, weight: Weight, starts: Array, solver: Solver, leaps: Array | int = 0) -> Solution:
    """Minimise under a fixed weight. The result carries no derivative."""
    moments, weight, starts = stop_gradient((moments, weight, starts))

    def whitened(theta: Array) -> tuple[Array, Array]:
        total, jacobian = linearise(moments, theta)
        return weight.whiten(total), weight.whiten(jacobian)

    if isinstance(moments, Affine):
        residual = weight.whiten(moments.intercept)
        orthonormal, basis = orthogonalise(weight.whiten(moments.slope))
        movable = orthonormal.T @ residual
        objective = jnp.sum((residual - orthonormal @ movable) ** 2)
        return Solution(-basis @ movable, basis, objective, jnp.zeros((), int))
    return _search(whitened, lambda theta: _objective(theta, moments, weight), starts, solver, moments.runaway, leaps)


def _objective(theta: Array, moments: Moments, weight: Weight) -> Array:
    return jnp.sum(weight.whiten(moments.total(theta)) ** 2)


def _fixed_weight_condition(theta: Array, arguments: tuple[Moments, Weight]) -> Array:
    return jax.grad(_objective)(theta, *arguments) / 2


def differentiable(solution: Solution, moments: Moments, weight: Weight) -> Solution:
    """Attach to the result of `solve` its dependence on the moments and the weight."""
    theta = implicit_root(_fixed_weight_condition, solution.theta, solution.basis, (moments, weight))
    return solution.updated(theta=theta)


def _multiplier(theta: Array, moments: Moments, spread: Spread, weight: Weight) -> Array:
    """S(theta)⁻¹ g(theta), where `weight` holds the factor of S at this very point."""
    return jax.lax.custom_linear_solve(
        lambda vector: weight.keep * spread.times(theta, theta, weight.keep * vector),
        weight.keep * moments.total(theta),
        lambda _, vector: weight.times(vector),
        symmetric=True,
    )


def _iterated_condition(theta: Array, arguments: tuple[Moments, Spread, Weight]) -> Array:
    multiplier = _multiplier(theta, *arguments)
    return jax.grad(lambda point: multiplier @ arguments[0].total(point))(theta)


def cue_condition(theta: Array, arguments: tuple[Moments, Spread, Weight]) -> Array:
    """Half the gradient of the continuously updated objective."""
    moments, spread, _ = arguments
    multiplier = _multiplier(theta, *arguments)
    return jax.grad(lambda left: multiplier @ (moments.total(left) - spread.times(left, theta, multiplier)))(theta)


def decorrelated_jacobian(theta: Array, moments: Moments, spread: Spread, weight: Weight) -> Array:
    """Kleibergen's D: the Jacobian less its projection on the moments."""
    multiplier = weight.times(moments.total(theta))
    return value_and_jacobian(lambda left: moments.total(left) - spread.times(left, theta, multiplier), theta)[1]


def _at_own_weight(condition: Condition, solution: Solution, moments: Moments, spread: Spread, keep: Array) -> Solution:
    weight = stop_gradient(Weight.inverting(spread.matrix(solution.theta), keep))
    theta = implicit_root(condition, solution.theta, solution.basis, (moments, spread, weight))
    return solution.updated(theta=theta)


def iterate(moments: Moments, spread: Spread, keep: Array, start: Solution, solver: Solver) -> Solution:
    """Update the weight until the estimate that it gives is the one that it was made from."""
    fixed_moments, fixed_spread, start = stop_gradient((moments, spread, start))

    def update(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        old, count, _ = carry
        weight = Weight.inverting(fixed_spread.matrix(old.theta), keep)
        new = solve(fixed_moments, weight, old.theta[None], solver, leaps_for(spread))
        limit = 1e-10 * jnp.linalg.norm(new.basis, axis=1) + 1e-13 * jnp.abs(new.theta)
        moving = (jnp.abs(new.theta - old.theta) > limit).any()
        return new.updated(iterations=old.iterations + new.iterations), count + 1, moving

    carry = (start, jnp.zeros((), int), jnp.asarray(True))
    solution, _, _ = jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < _MAX_WEIGHT_UPDATES), update, carry)
    return _at_own_weight(_iterated_condition, solution, moments, spread, keep)


def continuously_update(moments: Moments, spread: Spread, keep: Array, starts: Array, solver: Solver) -> Solution:
    fixed_moments, fixed_spread, starts = stop_gradient((moments, spread, starts))

    def weight_at(theta: Array) -> Weight:
        return Weight.inverting(fixed_spread.matrix(theta), keep)

    def whitened(theta: Array) -> tuple[Array, Array]:
        # D in place of the Jacobian gives the exact gradient with no derivative of a factorisation.
        weight = weight_at(theta)
        jacobian = decorrelated_jacobian(theta, fixed_moments, fixed_spread, weight)
        return weight.whiten(fixed_moments.total(theta)), weight.whiten(jacobian)

    def objective(theta: Array) -> Array:
        return _objective(theta, fixed_moments, weight_at(theta))

    solution = _search(whitened, objective, starts, solver, fixed_spread.problem.runaway, leaps_for(spread))
    return _at_own_weight(cue_condition, solution, moments, spread, keep)
