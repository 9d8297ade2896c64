"""One-step, two-step, iterated and continuously updated estimation, and the verdict on each."""

from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from . import exact, minimise
from .covariance import Covariance, Spread, Unadjusted
from .linalg import Weight, diagonal, independent, unidentified
from .node import Node
from .problem import Moments, Problem, reduced
from .solver import GaussNewton, Solution
from .step import Step

METHODS = ("one-step", "two-step", "iterated", "cue")


class Status(IntEnum):
    """How an estimation ended. Anything but `OK` is a failure."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    UNIDENTIFIED = 3
    SINGULAR_WEIGHT = 4
    RUNAWAY = 5
    TOO_FEW_OBSERVATIONS = 6
    # In these two there are estimates, but some or all have no standard error.
    NO_VARIANCE = 7
    NOT_SMOOTH = 8


class Path(Node):
    """The steps of one estimation."""

    moments: Moments
    spread: Spread
    first: Step
    last: Step
    # The covariance behind the efficient weight, and the moments that this weight can use.
    weighting: Array
    used: Array
    distinct: Array
    # Those among `used` that have no variance.
    held: Array
    too_few_clusters: Array
    unidentified: Array
    iterations: Array
    status: Array


def _unit_free_weight(problem: Problem, kind: Covariance, start: Array) -> Weight:
    variances = stop_gradient(diagonal(Spread.at(problem, kind, start).matrix(start)))
    variances = jnp.where(jnp.isfinite(variances) & (variances > 0), variances, 1.0)
    return Weight.scaling(variances**-0.5)


def _first_step(
    problem: Problem, moments: Moments, kind: Covariance, solver: Any, size: int
) -> tuple[Solution, Weight, Array]:
    """The first-step solution, its weight, and which moments are not redundant."""
    starts, gram, given = problem.starts(), problem.gram(), problem.initial_weight()
    everything = jnp.ones(size, bool)
    distinct = everything if gram is None else independent(gram)
    if gram is not None and given is None:
        weight = Weight.inverting(gram, distinct)
        return minimise.solve(moments, weight, starts, solver), weight, distinct
    if size == starts.shape[1]:
        weight = _unit_free_weight(problem, kind, starts[0])
        return minimise.solve(moments, weight, starts, solver), weight, distinct

    def weight_on(keep: Array) -> Weight:
        return Weight.scaling(1.0 * keep) if given is None else Weight.given(given, keep)

    if gram is not None:
        weight = weight_on(everything)
        return minimise.solve(moments, weight, starts, solver, minimise.LEAPS), weight, distinct

    # Here redundancy shows only in the moments' covariance, so it is judged at a first solution,
    # which is then found again without the redundant moments.
    fixed = stop_gradient(problem)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, keep, count, _ = carry
        solution = minimise.solve(moments, weight_on(keep), starts, solver, minimise.LEAPS)
        covariance = Spread.at(fixed, kind, solution.theta).matrix(solution.theta)
        if problem.sample.hasty:
            found = independent(covariance)
        else:
            found = exact.not_implied(
                Step.at(solution.theta, stop_gradient(moments), stop_gradient(weight_on(keep)), covariance)
            )
        rank = found.sum()
        again = (count == 0) & (rank < size) & (rank >= starts.shape[1]) & (rank < fixed.sample.count_clusters() - 1)
        return solution, jnp.where(again, found, keep), count + 1, again

    parameters = starts.shape[1]
    blank = Solution(jnp.zeros(parameters), jnp.zeros((parameters, parameters)), jnp.zeros(()), jnp.zeros((), int))
    solution, distinct, _, _ = jax.lax.while_loop(lambda carry: carry[3], attempt, (blank, everything, 0, True))
    return solution, weight_on(distinct), distinct


def _evaporated(problem: Problem, step: Step, variances: Array) -> Array:
    """Parameters so far out that they no longer matter, like a dummy's that predicts zeros perfectly."""
    problem, theta, total, jacobian, variances = stop_gradient(
        (problem, step.theta, step.total, step.jacobian, variances)
    )
    flat = (jnp.abs(jacobian * theta[None, :]) < 1e-7 * jnp.sqrt(variances)[:, None]).all(0)
    # A parameter that is merely close to zero looks the same, until it is set to zero.
    return flat & (jnp.abs(problem.total(jnp.where(flat, 0.0, theta)) - total) > 1e-3 * jnp.sqrt(variances)).any()


def _usable_moments(spread: Spread, first: Step, distinct: Array, updated: bool) -> tuple[Spread, Array, Array, Array]:
    """The covariance estimator with any exact moments settled, the moments that an efficient weight can use, those
    that it holds exactly, and whether a hasty sample should be run again."""
    problem, none = spread.problem, jnp.zeros_like(distinct)
    if len(distinct) == len(first.theta) or isinstance(spread.kind, Unadjusted):
        return spread, problem.weightable(first.covariance, distinct), none, none.any()
    varying = distinct & exact.varying(first)
    used = problem.weightable(first.covariance, varying)
    crowd, lone = exact.without_lone_clusters(spread, first, varying) if updated else (first, 0)
    # With no more clusters than moments, each cluster has moments to itself and that means nothing.
    enough = used.sum() < problem.sample.count_clusters() - spread.kind.center
    if problem.sample.hasty:
        dropped = ~used & (distinct | (problem.gram() is None))
        return spread, used, none, enough & (dropped.any() | (lone > 0))
    found = exact.find(first, crowd, distinct & enough, updated)
    used = problem.weightable(first.covariance, varying & ~found.held) | found.held
    return spread._replace(exact=found), used, found.held, none.any()


def follow(problem: Problem, method: str, kind: Covariance, solver: Any) -> Path:
    """Estimate, by one of `METHODS`."""
    starts = problem.starts()
    moments = reduced(problem) if isinstance(solver, GaussNewton) else problem
    size = jax.eval_shape(moments.total, starts[0]).shape[0]
    if size == starts.shape[1]:
        method = "one-step"  # No weight matters, and the covariance may well be singular.
    searches_by_cue = method == "cue" and len(starts) > 1 and (gram := problem.gram()) is not None
    if searches_by_cue:
        # Each start leads the CUE search itself; a first step would only add its own local minima.
        assert gram is not None
        distinct = independent(gram)
        weight, theta, iterations = Weight.inverting(gram, distinct), starts[0], jnp.zeros((), int)
    else:
        solution, weight, distinct = _first_step(problem, moments, kind, solver, size)
        solution = minimise.differentiable(solution, moments, weight)
        theta, iterations = solution.theta, solution.iterations
    spread = Spread.at(problem, kind, theta)
    first = last = Step.at(theta, moments, weight, spread.matrix(theta))._replace(cancelled=spread.cancelled(theta))
    closed_form = not isinstance(moments, Problem)
    settled = jnp.asarray(True) if closed_form or searches_by_cue else first.settled(first.sandwich)
    spread, used, held, in_doubt = _usable_moments(spread, first, distinct, method in ("iterated", "cue"))
    floor = None if spread.exact is None else spread.exact.floor
    weighting = first.covariance if spread.exact is None else spread.exact.applied(first.covariance)
    left_out = used.sum() < distinct.sum()
    too_few_clusters = left_out & ((distinct & ~held).sum() > problem.sample.count_clusters() - kind.center)

    if method != "one-step":
        weight = Weight.inverting(weighting, used)
        if not searches_by_cue:
            solution = minimise.solve(moments, weight, theta[None], solver, minimise.leaps_for(spread))
            starts = solution.theta[None]
        elif not isinstance(kind, Unadjusted):
            # The homoskedastic objective is cheaper, and has fewer false minima, than a robust one.
            simpler = spread._replace(kind=Unadjusted(), exact=None)
            starts = minimise.continuously_update(moments, simpler, used, starts, solver).theta[None]
        if method == "two-step":
            solution = minimise.differentiable(solution, moments, weight)
        elif method == "iterated":
            solution = minimise.iterate(moments, spread, used, solution, solver)
        else:
            solution = minimise.continuously_update(moments, spread, used, starts, solver)
        iterations = iterations + solution.iterations
        covariance = spread.matrix(solution.theta)
        if method != "two-step":
            weighting, weight = covariance, Weight.inverting(covariance, used)
        last = Step.at(solution.theta, moments, weight, covariance)._replace(floor=floor, cancelled=first.cancelled)
        if method == "cue":
            last_settled = last.settled(
                last.efficient, minimise.decorrelated_jacobian(last.theta, moments, spread, weight)
            )
        else:
            last_settled = jnp.asarray(True) if closed_form and method == "two-step" else last.settled(last.efficient)
        # Only the two-step estimate is defined by the first step; for the others it is a start.
        settled = last_settled & (settled | (method != "two-step"))

    variances = diagonal(first.covariance)
    lost = unidentified(last.jacobian, last.theta, variances, last.weight.keep)
    if not closed_form:
        lost |= _evaporated(problem, last, variances)
    singular = (method != "one-step") & (
        (too_few_clusters & (not problem.allows_few_clusters)) | (lost.any() & left_out)
    )
    finite = [jnp.isfinite(array).all() for array in (first.theta, first.jacobian, first.covariance)]
    status = jnp.select(
        [~jnp.stack(finite).all(), singular | in_doubt, problem.runaway(last.theta), lost.any(), ~settled],
        [
            Status.NOT_FINITE,
            Status.SINGULAR_WEIGHT,
            Status.RUNAWAY,
            Status.UNIDENTIFIED,
            Status.NOT_CONVERGED,
        ],
        Status.OK,
    )
    status = jnp.where(problem.earlier_status() != 0, problem.earlier_status(), status)
    return Path(
        moments, spread, first, last, weighting, used, distinct, held, too_few_clusters, lost, iterations, status
    )
