"""The first step, from which every method goes on."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime import diagonal
from . import minimise, zero_variance
from .covariance import Covariance, MomentCovariance, Unadjusted
from .linalg import WeightMatrix, independent
from .problem import Moments, Problem, affine_if_linear, all_starts, has_closed_form, is_overidentified
from .solver import GaussNewton, Solution, Solver
from .state import EstimationState
from .step import Step

# A solution, the moments kept, the attempts made, and whether to make another.
_Attempt = tuple[Solution, Array, Array, Array]


def _unit_free_weight(problem: Problem, kind: Covariance, start: Array) -> WeightMatrix:
    """W = diag(S)⁻¹ at the start. With M = K any weight has the same solution, and this one suits the search."""
    variances = stop_gradient(diagonal(MomentCovariance.at(problem, kind, start).matrix(start)))
    variances = jnp.where(jnp.isfinite(variances) & (variances > 0), variances, 1.0)
    return WeightMatrix.scaling(variances**-0.5)


def _may_be_exact(problem: Problem, kind: Covariance) -> bool:
    """Whether the covariance comes from the observations' own moments, some of which may then have no variance."""
    return not (isinstance(kind, Unadjusted) or problem.traits.known_covariance)


def _solve(
    problem: Problem, moments: Moments, kind: Covariance, solver: Solver
) -> tuple[Solution, WeightMatrix, Array]:
    """The first-step solution, its weight, and which moments are not redundant."""
    size, cautious = jax.eval_shape(problem.total, problem.starts()[0]).shape[0], problem.traits.users_start
    starts, gram, given = all_starts(problem), problem.gram(), problem.initial_weight()
    everything = jnp.ones(size, bool)
    distinct = everything if gram is None else independent(gram)
    if gram is not None and given is None:
        weight = WeightMatrix.inverting(gram, distinct)
        return minimise.solve(moments, weight, starts, solver, cautious, mirrors=True), weight, distinct
    if not is_overidentified(problem):
        weight = _unit_free_weight(problem, kind, starts[0])
        return minimise.solve(moments, weight, starts, solver, cautious), weight, distinct

    # A weight that ignores the moments' units makes narrow valleys, so these searches are always cautious.
    def weight_on(keep: Array, given: Array | None = given) -> WeightMatrix:
        return WeightMatrix.scaling(1.0 * keep) if given is None else WeightMatrix.given(given, keep)

    # With the check skipped, the fit is run again if some moment proves redundant. See `initial_state`.
    if gram is not None or (problem.sample.skip_zero_variance_check and _may_be_exact(problem, kind)):
        weight = weight_on(everything)
        return minimise.solve(moments, weight, starts, solver, True), weight, distinct

    # Here redundancy shows only in the moments' covariance, so it is judged at a first solution,
    # which is then found again without the redundant moments.
    # JAX 0.10.1 cannot differentiate twice a loop that reads anything with a derivative.
    fixed, fixed_moments, fixed_given, starts = stop_gradient((problem, moments, given, starts))

    def attempt(carry: _Attempt) -> _Attempt:
        _, keep, count, _ = carry
        weight = weight_on(keep, fixed_given)
        solution = minimise.solve(fixed_moments, weight, starts, solver, True)
        covariance = MomentCovariance.at(fixed, kind, solution.theta).matrix(solution.theta)
        if problem.sample.skip_zero_variance_check:
            found = independent(covariance)
        else:
            found = zero_variance.not_implied(Step.at(solution.theta, fixed_moments, weight, covariance))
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


def first_step(problem: Problem, kind: Covariance, solver: Solver, updating: bool) -> EstimationState:
    """θ̂₁ = argmin g'W₁g, where W₁ is the user's weight, or else the inverse of `gram`, or else the identity.

    `updating` says that the weight will go on to be updated.
    """
    moments = affine_if_linear(problem) if isinstance(solver, GaussNewton) else problem
    solution, weight, distinct = _solve(problem, moments, kind, solver)
    theta = minimise.differentiable(solution, moments, weight).theta
    state = initial_state(theta, weight, distinct, moments, MomentCovariance.at(problem, kind, theta), updating)
    converged = state.first.converged(state.first.sandwich) if not has_closed_form(moments) else state.converged
    return state.updated(converged=converged, iterations=solution.iterations, searches=solution.searches)


def initial_state(
    theta: Array,
    weight: WeightMatrix,
    distinct: Array,
    moments: Moments,
    moment_covariance: MomentCovariance,
    updating: bool,
) -> EstimationState:
    """The state with θ as its first step. Here it is decided which moments an efficient weight can use."""
    problem = moment_covariance.problem
    first = Step.at(theta, moments, weight, moment_covariance.matrix(theta)).updated(
        cancelled=moment_covariance.cancelled(theta)
    )

    state = EstimationState(
        moments,
        moment_covariance,
        first=first,
        last=first,
        weighting=first.covariance,
        distinct=distinct,
        used=distinct,
        held=jnp.zeros_like(distinct),
        needs_second_run=jnp.asarray(False),
        converged=jnp.asarray(True),
        iterations=jnp.zeros((), int),
        overidentified=is_overidentified(problem),
    )
    if not (state.overidentified and _may_be_exact(problem, moment_covariance.kind)):
        return state.updated(used=problem.usable_moments(first.covariance, distinct))
    noise = zero_variance.noise(first)
    used = problem.usable_moments(first.covariance, distinct, noise)
    crowd, lone = zero_variance.without_singleton_clusters(moment_covariance, first, used) if updating else (first, 0)
    # With no more clusters than moments, each cluster has moments to itself and that means nothing.
    enough = used.sum() < problem.sample.count_clusters() - moment_covariance.kind.center
    if problem.sample.skip_zero_variance_check:
        dropped = ~used & (distinct | (problem.gram() is None))
        return state.updated(used=used, needs_second_run=enough & (dropped.any() | (lone > 0)))
    found = zero_variance.find(first, crowd, distinct & enough, updating)
    used = problem.usable_moments(first.covariance, distinct & ~found.held, noise) | found.held
    return state.updated(
        moment_covariance=moment_covariance.updated(exact=found),
        weighting=found.applied(first.covariance),
        used=used,
        held=found.held,
    )
