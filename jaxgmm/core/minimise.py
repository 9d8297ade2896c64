"""The three minimisations of GMM: a fixed weight, an iterated one and a continuously updated one."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier, stop_gradient

from ..runtime import traced_once
from .bounds import Bounds
from .covariance import MomentCovariance
from .implicit import Condition, implicit_root
from .linalg import WeightMatrix, orthogonalise
from .problem import Moments, MultimodalProblem, Problem, free_at, has_closed_form, linearise, value_and_jacobian
from .solver import GaussNewton, KnownMinima, QuadraticModel, Solution, Solver, descend, gauss_newton

_MAX_WEIGHT_UPDATES = 1_000


def search(
    local: Callable[[Array], QuadraticModel],
    objective: Callable[[Array], Array],
    starts: Array,
    solver: Solver,
    moments: Moments,
    cautious: bool = False,
    mirrors: bool = False,
) -> Solution:
    """The lowest minimum found from the starts and any `mirrors`, preferring those that stay finite."""
    runaway = moments.runaway if isinstance(moments, Problem) else lambda _: jnp.asarray(False)

    def near(theta: Array) -> QuadraticModel:
        return local(theta if moments.bounds is None else moments.bounds.just_inside(theta))

    def from_start(start: Array, known: KnownMinima | None = None) -> Solution:
        if isinstance(solver, GaussNewton):
            return gauss_newton(near, start, solver, moments.bounds, runaway, cautious, known)
        # Implicit derivatives need the first-order condition to hold more tightly than optax leaves it.
        start = descend(solver, objective, start, moments.bounds)
        return gauss_newton(near, start, GaussNewton(), moments.bounds, runaway, cautious)

    if mirrors and isinstance(moments, MultimodalProblem) and moments.traits.mirrors:
        found = _with_mirrors(from_start, starts, moments)
    elif len(starts) == 1:
        return from_start(starts[0])
    else:
        # One after another, so that a slow search does not hold the others in its loop.
        found = jax.lax.map(from_start, starts)
    rank = jnp.where(jnp.isfinite(found.objective), found.objective, jnp.inf)
    lost = jax.vmap(runaway)(found.theta)
    rank = jnp.where(lost & ~lost.all(), jnp.inf, rank)
    # Of equal minima, one that was reached beats one that was only approached, and then the first is taken.
    tied = rank <= rank.min() * (1 + 1e-9) + 1e-18 * jnp.where(jnp.isfinite(rank), rank, 0.0).max()
    best = jax.tree.map(lambda field: field[jnp.argmax(tied * (1 + found.done))], found)
    return best.updated(iterations=found.iterations.sum(), searches=found)


def _with_mirrors(
    from_start: Callable[[Array, KnownMinima], Solution], starts: Array, problem: MultimodalProblem
) -> Solution:
    """The solution from each start, and after it those from its mirrors. One loop, so the solver compiles once."""
    turns = 1 + problem.traits.mirrors
    count = turns * len(starts)
    # Where each search has ended, its objective, and whether it converged to a finite minimum.
    Ends = tuple[Array, Array, Array]

    def step(ends: Ends, number: Array) -> tuple[Ends, Solution]:
        (thetas, objectives, done), turn = ends, number % turns
        solution = thetas[number - turn]
        image = problem.mirror(solution, turn - 1)
        image = image if problem.bounds is None else problem.bounds.clip(image)
        # A solution that an earlier start gave has had its turn, and a search from itself ends at once.
        repeated = (jnp.abs(objectives[::turns] / objectives[number - turn] - 1) < 1e-9).sum() > 1
        image = jnp.where(repeated | ~jnp.isfinite(image).all(), solution, image)
        known = KnownMinima(thetas, jnp.where(done, objectives, jnp.inf))
        found = from_start(jnp.where(turn > 0, image, starts[number // turns]), known)
        end = (found.theta, found.objective, found.done & ~problem.runaway(found.theta))
        return jax.tree.map(lambda each, own: each.at[number].set(own), ends, end), found

    nowhere = (jnp.repeat(starts, turns, 0), jnp.full(count, jnp.inf), jnp.zeros(count, bool))
    return jax.lax.scan(step, nowhere, jnp.arange(count))[1]


def solve(
    moments: Moments, weight: WeightMatrix, starts: Array, solver: Solver, cautious: bool = False, mirrors: bool = False
) -> Solution:
    """argmin g'Wg under a fixed weight. The result carries no derivative.

    Linear moments g(0) + Gθ have the closed form θ = −(G'WG)⁻¹G'Wg(0) = −BQ'Rg(0).
    """
    moments, weight, starts = stop_gradient((moments, weight, starts))

    def whitened(theta: Array) -> QuadraticModel:
        return QuadraticModel.of_squares(*map(weight.whiten, linearise(moments, theta)))

    if has_closed_form(moments):
        # Fixed parameters stay at their values.
        origin = jnp.zeros_like(starts[0]) if moments.bounds is None else moments.bounds.clip(jnp.zeros_like(starts[0]))
        _, residual, jacobian = whitened(origin)
        orthonormal, basis = orthogonalise(jacobian, free=free_at(moments, origin))
        movable = orthonormal.T @ residual
        least = jnp.sum((residual - orthonormal @ movable) ** 2)
        return Solution(origin - basis @ movable, basis, least, jnp.zeros((), int), jnp.asarray(True))
    cautious = cautious and isinstance(moments, Problem)
    objective = partial(_objective, moments=moments, weight=weight)
    return search(whitened, objective, starts, solver, moments, cautious, mirrors)


def with_implicit_derivatives(
    condition: Condition, solution: Solution, arguments: object, bounds: Bounds | None
) -> Solution:
    """Attach to a solution the derivatives of its first-order condition, and of any bound that it lies on."""
    if bounds is None:
        return solution.updated(theta=implicit_root(condition, solution.theta, solution.basis, arguments))
    shift, basis = bounds.shift(solution.theta), solution.basis
    theta = implicit_root(
        lambda theta, both: condition(theta + both[0], both[1]), solution.theta, basis, (shift, arguments)
    )
    return solution.updated(theta=theta + shift)


def _objective(theta: Array, moments: Moments, weight: WeightMatrix) -> Array:
    """g'Wg."""
    return jnp.sum(weight.whiten(moments.total(theta)) ** 2)


def _fixed_weight_condition(theta: Array, arguments: tuple[Moments, WeightMatrix]) -> Array:
    """G'Wg, as (K,), which is zero at the estimate."""
    return jax.grad(_objective)(theta, *arguments) / 2


def differentiable(solution: Solution, moments: Moments, weight: WeightMatrix) -> Solution:
    """Attach to the result of `solve` its dependence on the moments and the weight."""
    return with_implicit_derivatives(_fixed_weight_condition, solution, (moments, weight), moments.bounds)


def _multiplier(theta: Array, moments: Moments, moment_covariance: MomentCovariance, weight: WeightMatrix) -> Array:
    """λ = S(θ)⁻¹g(θ), as (M,), where `weight` holds the factor of S at this very point."""
    return jax.lax.custom_linear_solve(
        lambda vector: weight.keep * moment_covariance.times(theta, theta, weight.keep * vector),
        weight.keep * moments.total(theta),
        lambda _, vector: weight.times(vector),
        symmetric=True,
    )


def _iterated_condition(theta: Array, arguments: tuple[Moments, MomentCovariance, WeightMatrix]) -> Array:
    """G'S(θ)⁻¹g, which is zero at the iterated estimate."""
    multiplier = _multiplier(theta, *arguments)
    return jax.grad(lambda point: multiplier @ arguments[0].total(point))(theta)


def _cue_condition(theta: Array, arguments: tuple[Moments, MomentCovariance, WeightMatrix]) -> Array:
    """D'S(θ)⁻¹g, half the gradient of the continuously updated objective."""
    moments, moment_covariance, _ = arguments
    multiplier = _multiplier(theta, *arguments)
    return jax.grad(lambda left: multiplier @ (moments.total(left) - moment_covariance.times(left, theta, multiplier)))(
        theta
    )


@traced_once
def decorrelated_jacobian(
    theta: Array, moments: Moments, moment_covariance: MomentCovariance, weight: WeightMatrix
) -> Array:
    """Kleibergen's (2005) D, as (M, K): the Jacobian less its projection on the moments.

    Its column j is G_j − Cov(G_j, g)S⁻¹g.
    """
    multiplier = weight.times(moments.total(theta))
    return value_and_jacobian(
        lambda left: moments.total(left) - moment_covariance.times(left, theta, multiplier), theta
    )[1]


def cue_curvature(
    theta: Array, basis: Array, moments: Moments, moment_covariance: MomentCovariance, weight: WeightMatrix
) -> Array:
    """Half the Hessian of the continuously updated objective, in the coordinates of `basis`.

    With λ = S⁻¹g held fixed it is the slope of the gradient, plus M'S⁻¹M, where M is the slope of g − Sλ.
    """
    multiplier = weight.times(moments.total(theta))

    def gradient_and_gap(step: Array) -> Array:
        point = theta + basis @ step
        gap, pull = jax.vjp(lambda left: moments.total(left) - moment_covariance.times(left, point, multiplier), point)
        return jnp.concatenate([basis.T @ pull(multiplier)[0], weight.whiten(gap)])

    direct, moved = jnp.split(value_and_jacobian(gradient_and_gap, jnp.zeros_like(theta))[1], [len(theta)])
    return direct + moved.T @ moved + jnp.diag(~basis.any(0))


def _at_own_weight(
    condition: Condition, solution: Solution, moments: Moments, moment_covariance: MomentCovariance, keep: Array
) -> Solution:
    weight = stop_gradient(WeightMatrix.inverting(moment_covariance.matrix(solution.theta), keep))
    return with_implicit_derivatives(condition, solution, (moments, moment_covariance, weight), moments.bounds)


def iterate(
    moments: Moments, moment_covariance: MomentCovariance, keep: Array, start: Solution, solver: Solver
) -> Solution:
    """Update the weight until the estimate that it gives is the one that it was made from."""
    fixed_moments, fixed_covariance, start = stop_gradient((moments, moment_covariance, start.updated(searches=None)))

    def update(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        old, count, _ = carry
        weight = WeightMatrix.inverting(fixed_covariance.matrix(old.theta), keep)
        new = solve(fixed_moments, weight, old.theta[None], solver)
        limit = 1e-10 * jnp.linalg.norm(new.basis, axis=1) + 1e-13 * jnp.abs(new.theta)
        moving = (jnp.abs(new.theta - old.theta) > limit).any()
        return new.updated(iterations=old.iterations + new.iterations), count + 1, moving

    carry = (start, jnp.zeros((), int), jnp.asarray(True))
    solution, _, _ = jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < _MAX_WEIGHT_UPDATES), update, carry)
    return _at_own_weight(_iterated_condition, solution, moments, moment_covariance, keep)


def continuously_update(
    moments: Moments, moment_covariance: MomentCovariance, keep: Array, starts: Array, solver: Solver
) -> Solution:
    """argmin g(θ)'S(θ)⁻¹g(θ), the lowest that the starts lead to."""
    fixed_moments, fixed_covariance, starts = stop_gradient((moments, moment_covariance, starts))

    def weight_at(theta: Array) -> WeightMatrix:
        return WeightMatrix.inverting(fixed_covariance.matrix(theta), keep)

    def whitened(theta: Array) -> QuadraticModel:
        # Stored, or XLA would make the weight again inside each product with it.
        weight = optimization_barrier(weight_at(theta))
        # D in place of the Jacobian gives the exact gradient with no derivative of a factorisation.
        jacobian = decorrelated_jacobian(theta, fixed_moments, fixed_covariance, weight)
        return QuadraticModel.of_squares(weight.whiten(fixed_moments.total(theta)), weight.whiten(jacobian))

    def objective(theta: Array) -> Array:
        return _objective(theta, fixed_moments, weight_at(theta))

    solution = search(whitened, objective, starts, solver, fixed_covariance.problem, mirrors=True)
    return _at_own_weight(_cue_condition, solution, moments, moment_covariance, keep)
