"""The record of one estimation, and its status."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..runtime import PyTreeNode, diagonal, static
from .covariance import Cluster, DriscollKraay, MomentCovariance
from .dependence import Dependence
from .linalg import WeightMatrix, unidentified
from .problem import Moments, Problem, all_starts, linearise
from .solver import Solution, only_if
from .step import Step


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
    EMPTY_HULL = 9
    # The data reject every form among which a model chooses.
    REJECTED = 10


class Tilting(PyTreeNode):
    multiplier: Array
    # Whether any probabilities on the observations make the moments zero.
    feasible: Array
    likelihood_ratio: Array
    lagrange_multiplier: Array

    def divided_by(self, factor: Array | float) -> "Tilting":
        return self.updated(
            likelihood_ratio=self.likelihood_ratio / factor, lagrange_multiplier=self.lagrange_multiplier / factor
        )


class EstimationState(PyTreeNode):
    """The steps of one estimation. A method takes it with `last` at the first step, and moves that on."""

    moments: Moments
    moment_covariance: MomentCovariance
    first: Step
    last: Step
    # The covariance behind the efficient weight.
    weighting: Array
    # Masks of the moments: those that are not redundant, that an efficient weight can use, and that it holds exactly.
    distinct: Array
    used: Array
    held: Array
    # Whether the check for moments with no variance was skipped, and turned out to be needed.
    needs_second_run: Array
    converged: Array
    iterations: Array
    overidentified: bool = static()
    # The solutions of the last step's searches, if there were several.
    searches: Solution | None = None
    # Kleibergen's Jacobian at the estimate, under CUE.
    decorrelated: Array | None = None
    # What an empirical likelihood found.
    tilting: Tilting | None = None
    # That of a k-class estimate.
    kappa: Array | None = None
    # Whether the weight came from the model's own form of the covariance, while `last` and `weighting` have the data's.
    modelled: bool = static(default=False)

    @property
    def problem(self) -> Problem:
        return self.moment_covariance.problem

    @property
    def free_count(self) -> Array | int:
        return len(self.last.theta) if self.last.free is None else self.last.free.sum()

    @property
    def effects_factor(self) -> Array | float:
        """N / (N − A): absorbed effects with A degrees of freedom shrink the residuals' variance by this.

        With clusters A leaves out the effects that they contain, and the constant.
        """
        if (absorbed := self.problem.absorbed()) is None:
            return 1.0
        nobs = self.problem.sample.count()
        return nobs / (nobs - absorbed + isinstance(self.moment_covariance.kind, Cluster | DriscollKraay | Dependence))

    @property
    def too_few_clusters(self) -> Array:
        """Whether the moments outnumber the clusters, in a problem that cannot go on without some."""
        room = self.problem.sample.count_clusters() - self.moment_covariance.kind.center
        return (
            self._left_out
            & ((self.distinct & ~self.held).sum() > room)
            & (not (self.problem.traits.allows_few_clusters or self.problem.traits.known_covariance))
        )

    @property
    def _left_out(self) -> Array:
        return self.used.sum() < self.distinct.sum()

    def ending_at(self, solution: Solution, weight: WeightMatrix | None = None) -> "EstimationState":
        """With a new last step. Its weight is by default the one that the solution itself gives."""
        covariance = self.moment_covariance.matrix(solution.theta)
        step = Step.at(
            solution.theta, self.moments, weight or WeightMatrix.inverting(covariance, self.used), covariance
        )
        return self.updated(
            last=step.updated(floor=self.moment_covariance.floor, cancelled=self.first.cancelled),
            weighting=self.weighting if weight else covariance,
            iterations=self.iterations + solution.iterations,
            searches=solution.searches,
        )

    def final_status(self, efficient: bool) -> tuple[Array, Array]:
        """The status, and the parameters that are not identified. `efficient` says that the weight had to be."""
        first, last, problem = self.first, self.last, self.problem
        lost = unidentified(last.jacobian, last.theta, diagonal(first.covariance), last.weight.keep, last.free)
        if isinstance(self.moments, Problem):
            lost |= _diverged_parameters(problem, last, diagonal(first.covariance)) & (
                True if last.free is None else last.free
            )
        needs_second_run, astray = self.needs_second_run, jnp.asarray(False)
        if isinstance(self.moments, Problem) and problem.traits.users_start:
            if problem.sample.skip_zero_variance_check:
                needs_second_run |= lost.any()
            else:
                astray = lost.any() & _identified_near_the_start(problem, self.distinct)
        finite = jnp.stack([jnp.isfinite(array).all() for array in (first.theta, first.jacobian, first.covariance)])
        causes = {
            Status.NOT_FINITE: ~finite.all(),
            Status.SINGULAR_WEIGHT: needs_second_run
            | efficient & (self.too_few_clusters | lost.any() & ~astray & self._left_out),
            Status.EMPTY_HULL: jnp.asarray(False) if self.tilting is None else ~self.tilting.feasible,
            Status.RUNAWAY: problem.runaway(last.theta),
            Status.UNIDENTIFIED: lost.any() & ~astray,
            Status.NOT_CONVERGED: ~self.converged | astray,
        }
        status = jnp.select(list(causes.values()), list(causes), Status.OK)
        earlier = problem.earlier_status
        return status if earlier is None else jnp.where(earlier == Status.OK, status, earlier), lost


def _diverged_parameters(problem: Problem, step: Step, variances: Array) -> Array:
    """Parameters so far out that they no longer matter, like a dummy's that predicts zeros perfectly."""
    problem, theta, total, jacobian, variances = stop_gradient(
        (problem, step.theta, step.total, step.jacobian, variances)
    )
    flat = (jnp.abs(jacobian * theta[None, :]) < 1e-7 * jnp.sqrt(variances)[:, None]).all(0)
    # A parameter that is merely close to zero looks the same, until it is set to zero.
    zeroed = only_if(flat.any(), lambda: problem.total(jnp.where(flat, 0.0, theta)), total)
    return flat & (jnp.abs(zeroed - total) > 1e-3 * jnp.sqrt(variances)).any()


def _identified_near_the_start(problem: Problem, keep: Array) -> Array:
    """Then a search that ended where it is not has only got lost. A start itself may be special, as zeros are."""
    problem = stop_gradient(problem)
    start = all_starts(problem)[0]
    nudge = np.linspace(1, 2, len(start)) * jnp.where(start == 0, 1e-3, start / 100)
    free = None if problem.bounds is None else problem.bounds.lower < problem.bounds.upper

    def identified(theta: Array) -> Array:
        total, jacobian = linearise(problem, theta)
        return jnp.isfinite(jacobian).all() & ~unidentified(jacobian, theta, jnp.zeros_like(total), keep, free).any()

    return jax.lax.map(identified, jnp.stack([start, start + nudge])).any()
