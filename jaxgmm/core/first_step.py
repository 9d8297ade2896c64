"""The first step, from which every method goes on."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime.fusion import diagonal
from . import exact, minimise
from .covariance import Covariance, Spread, Unadjusted
from .linalg import Weight, independent
from .path import Path
from .problem import Moments, Problem, all_starts, has_closed_form, reduced, weight_matters
from .solver import GaussNewton, Solution, Solver
from .step import Step

# A solution, the moments kept, the attempts made, and whether to make another.
_Attempt = tuple[Solution, Array, Array, Array]


def _unit_free_weight(problem: Problem, kind: Covariance, start: Array) -> Weight:
    variances = stop_gradient(diagonal(Spread.at(problem, kind, start).matrix(start)))
    variances = jnp.where(jnp.isfinite(variances) & (variances > 0), variances, 1.0)
    return Weight.scaling(variances**-0.5)


def _may_be_exact(problem: Problem, kind: Covariance) -> bool:
    """Whether the covariance comes from the observations' own moments, some of which may then have no variance."""
    return not (isinstance(kind, Unadjusted) or problem.known_covariance)


def _solve(problem: Problem, moments: Moments, kind: Covariance, solver: Solver) -> tuple[Solution, Weight, Array]:
    """The first-step solution, its weight, and which moments are not redundant."""
    size, cautious = jax.eval_shape(problem.total, problem.starts()[0]).shape[0], problem.users_start
    starts, gram, given = all_starts(problem), problem.gram(), problem.initial_weight()
    everything = jnp.ones(size, bool)
    distinct = everything if gram is None else independent(gram)
    if gram is not None and given is None:
        weight = Weight.inverting(gram, distinct)
        return minimise.solve(moments, weight, starts, solver, cautious, mirrors=True), weight, distinct
    if not weight_matters(problem):
        weight = _unit_free_weight(problem, kind, starts[0])
        return minimise.solve(moments, weight, starts, solver, cautious), weight, distinct

    # A weight that ignores the moments' units makes narrow valleys, so these searches are always cautious.
    def weight_on(keep: Array) -> Weight:
        return Weight.scaling(1.0 * keep) if given is None else Weight.given(given, keep)

    # A hasty sample is run again if some moment proves redundant. See `opened_at`.
    if gram is not None or (problem.sample.hasty and _may_be_exact(problem, kind)):
        weight = weight_on(everything)
        return minimise.solve(moments, weight, starts, solver, True), weight, distinct

    # Here redundancy shows only in the moments' covariance, so it is judged at a first solution,
    # which is then found again without the redundant moments.
    fixed = stop_gradient(problem)

    def attempt(carry: _Attempt) -> _Attempt:
        _, keep, count, _ = carry
        solution = minimise.solve(moments, weight_on(keep), starts, solver, True)
        covariance = Spread.at(fixed, kind, solution.theta).matrix(solution.theta)
        if problem.sample.hasty:
            found = independent(covariance)
        else:
            found = exact.not_implied(Step.at(solution.theta, *stop_gradient((moments, weight_on(keep))), covariance))
        rank = found.sum()
        again = (count == 0) & (rank < size) & (rank >= starts.shape[1]) & (rank < fixed.sample.count_clusters() - 1)
        return solution, jnp.where(again, found, keep), count + 1, again

    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: minimise.solve(moments, weight_on(everything), starts, solver))
    )
    solution, distinct, _, _ = jax.lax.while_loop(
        lambda carry: carry[3], attempt, (blank, everything, jnp.zeros((), int), jnp.asarray(True))
    )
    return solution, weight_on(distinct), distinct


def first_step(problem: Problem, kind: Covariance, solver: Solver, updating: bool) -> Path:
    """`updating` says that the weight will go on to be updated."""
    moments = reduced(problem) if isinstance(solver, GaussNewton) else problem
    solution, weight, distinct = _solve(problem, moments, kind, solver)
    theta = minimise.differentiable(solution, moments, weight).theta
    path = opened_at(theta, weight, distinct, moments, Spread.at(problem, kind, theta), updating)
    settled = path.first.settled(path.first.sandwich) if not has_closed_form(moments) else path.settled
    return path.updated(settled=settled, iterations=solution.iterations, searches=solution.searches)


def opened_at(theta: Array, weight: Weight, distinct: Array, moments: Moments, spread: Spread, updating: bool) -> Path:
    """A path that begins at `theta`, where it is settled which moments an efficient weight can use."""
    problem, none, no = spread.problem, jnp.zeros_like(distinct), jnp.asarray(False)
    first = Step.at(theta, moments, weight, spread.matrix(theta)).updated(cancelled=spread.cancelled(theta))
    count, overidentified = jnp.zeros((), int), weight_matters(problem)
    path = Path(moments, spread, first, first, first.covariance, distinct, none, none, no, ~no, count, overidentified)
    if not (path.overidentified and _may_be_exact(problem, spread.kind)):
        return path.updated(used=problem.weightable(first.covariance, distinct))
    noise = exact.noise(first)
    used = problem.weightable(first.covariance, distinct, noise)
    crowd, lone = exact.without_lone_clusters(spread, first, used) if updating else (first, 0)
    # With no more clusters than moments, each cluster has moments to itself and that means nothing.
    enough = used.sum() < problem.sample.count_clusters() - spread.kind.center
    if problem.sample.hasty:
        dropped = ~used & (distinct | (problem.gram() is None))
        return path.updated(used=used, in_doubt=enough & (dropped.any() | (lone > 0)))
    found = exact.find(first, crowd, distinct & enough, updating)
    used = problem.weightable(first.covariance, distinct & ~found.held, noise) | found.held
    return path.updated(
        spread=spread.updated(exact=found), weighting=found.applied(first.covariance), used=used, held=found.held
    )
