"""The methods of estimation. To add one, subclass `Method` and list it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime.lapack import inverse
from . import minimise
from .covariance import Covariance, Robust, Spread, Unadjusted
from .first_step import first_step, opened_at
from .implicit import least_direction
from .likelihood import Likelihood, profile
from .linalg import Weight, independent, linear_j
from .minimise import cue_curvature, decorrelated_jacobian
from .path import Path, Tilting
from .problem import (
    Affine,
    Moments,
    Problem,
    all_starts,
    free_at,
    has_closed_form,
    reduced,
    value_and_jacobian,
    weight_matters,
)
from .solver import Solution, Solver
from .step import Step


class Method:
    # Whether the estimate rests on the efficient weight, and whether that weight follows the estimate.
    efficient = True
    updating = False

    def begin(self, problem: Problem, kind: Covariance, solver: Solver) -> Path:
        return first_step(problem, kind, solver, self.updating)

    def finish(self, path: Path, solver: Solver) -> Path:
        """From the first step to the estimate, which must carry its derivatives and say if it has `settled`."""
        raise NotImplementedError

    def objective(self, path: Path) -> Array:
        return jnp.sum(path.last.weight.whiten(path.last.total) ** 2)

    def j(self, path: Path) -> Array:
        return self.objective(path)

    def sandwich(self, path: Path) -> Array:
        if not path.problem.full_hessian or self.updating:
            return path.last.sandwich
        bread = _curved_bread(path.last, path.moments)
        return path.last.without_floor(bread @ path.last.covariance @ bread.T, bread)

    def efficient_variance(self, path: Path) -> Array:
        last = path.last
        if not path.problem.full_hessian or self.updating:
            return last.efficient
        return last.without_floor(last.basis @ _uncurved(last, path.moments) @ last.basis.T, last.bread)

    def corrected_variance(self, path: Path) -> Array:
        """The variance of the estimate that allows for the estimated weight."""
        raise NotImplementedError


class OneStep(Method):
    """Minimise under the model's own weight."""

    efficient = False

    def finish(self, path: Path, solver: Solver) -> Path:
        return path

    def j(self, path: Path) -> Array:
        j = linear_j(path.last.total, path.last.jacobian, path.weighting, path.used)
        return jnp.where(path.too_few_clusters, jnp.nan, j)


class KClass(OneStep):
    """LIML, with Fuller's change to its κ, for one linear equation. It is worked out about the 2SLS estimate."""

    def __init__(self, fuller: float = 0.0) -> None:
        self.fuller = fuller

    def finish(self, path: Path, solver: Solver) -> Path:
        first, problem, count = path.first, path.problem, len(path.first.theta)
        # Sums of squares and products of the residual and of its slopes, and those of their fitted values.
        fitted = first.weight.whiten(jnp.column_stack([first.total, first.jacobian @ first.basis]))

        def squares(step: Array) -> Array:
            return problem.sum_of_squares(first.theta + first.basis @ step) / 2

        slope, curvature = value_and_jacobian(jax.grad(squares), jnp.zeros(count))
        whole = jnp.block([[2 * squares(jnp.zeros(count)), slope[None, :]], [slope[:, None], curvature]])
        whitened = fitted @ Weight.inverting(whole, jnp.ones(count + 1, bool)).root.T
        least = jnp.sum((whitened @ least_direction(whitened.T @ whitened)[0]) ** 2)
        nobs, parameters, _ = problem.sample_sizes(False, True)
        kappa = 1 / (1 - least) - self.fuller / (nobs - parameters - path.distinct.sum() + count)
        mixed = (1 - kappa) * whole + kappa * fitted.T @ fitted
        root = Weight.inverting(mixed[1:, 1:], jnp.ones(count, bool)).root
        theta = first.theta - first.basis @ root.T @ (root @ mixed[1:, 0])
        last = Step.at(theta, path.moments, first.weight, path.spread.matrix(theta))
        last = last.updated(basis=last.basis @ root.T @ root, cancelled=first.cancelled)
        return path.updated(last=last, weighting=last.covariance, kappa=kappa)

    def j(self, path: Path) -> Array:
        if not isinstance(path.spread.kind, Unadjusted):
            return super().j(path)
        return jnp.sum(Weight.inverting(path.weighting, path.used).whiten(path.last.total) ** 2)

    def sandwich(self, path: Path) -> Array:
        if not isinstance(path.spread.kind, Unadjusted):
            return path.last.sandwich
        variance = path.problem.sum_of_squares(path.last.theta) / path.problem.sample.count()
        return variance * path.last.basis @ path.first.basis.T


class TwoStep(Method):
    """Minimise again, under the inverse of the moments' covariance at the first step."""

    def finish(self, path: Path, solver: Solver) -> Path:
        weight, solution = _second_step(path, solver)
        path = path.ending_at(minimise.differentiable(solution, path.moments, weight), weight)
        if has_closed_form(path.moments):
            return path
        return path.updated(settled=path.settled & path.last.settled(path.last.efficient))

    def corrected_variance(self, path: Path) -> Array:
        """Windmeijer (2005)."""
        derivative, plain = _weight_derivative(path, path.first.theta), path.last.efficient
        if path.problem.full_hessian:
            bread = _curved_bread(path.last, path.moments) + derivative @ _curved_bread(path.first, path.moments)
            return bread @ path.first.covariance @ bread.T
        return plain + derivative @ plain + plain @ derivative.T + derivative @ path.first.sandwich @ derivative.T


class Iterated(Method):
    """Repeat the second step until the estimate is the one that its weight was made from."""

    updating = True

    def finish(self, path: Path, solver: Solver) -> Path:
        _, start = _second_step(path, solver)
        path = path.ending_at(minimise.iterate(path.moments, path.spread, path.used, start, solver))
        if path.problem.further_starts is not None or path.problem.mirrors:
            starts = _starts(path, path.last.theta)
            rivals = minimise.solve(path.moments, path.last.weight, starts, solver, cautious=True, mirrors=True)
            path = path.updated(searches=rivals.searches)
        return path.updated(settled=path.last.settled(path.last.efficient))

    def corrected_variance(self, path: Path) -> Array:
        """The limit of Windmeijer's correction as the steps go on."""
        last = path.last
        # In the coordinates of the basis, the derivative is free of the parameters' units.
        to_basis = last.orthonormal.T @ last.weight.whiten(last.jacobian)
        local = to_basis @ _weight_derivative(path, last.theta) @ last.basis
        return last.squared(last.basis @ inverse(jnp.eye(len(local)) - local), last.orthonormal)


class ContinuouslyUpdated(Method):
    """Minimise g(θ)'S(θ)⁻¹g(θ), from the two-step estimate."""

    updating = True

    def starts(self, path: Path, solver: Solver) -> Array:
        return _starts(path, _second_step(path, solver)[1].theta)

    def finish(self, path: Path, solver: Solver) -> Path:
        moments, spread = path.moments, path.spread
        path = path.ending_at(
            minimise.continuously_update(moments, spread, path.used, self.starts(path, solver), solver)
        )
        jacobian = decorrelated_jacobian(path.last.theta, moments, spread, path.last.weight)
        return path.updated(settled=path.last.settled(path.last.efficient, jacobian), decorrelated=jacobian)

    def j(self, path: Path) -> Array:
        return robust_j(path, path.last.covariance) if path.modelled else self.objective(path)

    def corrected_variance(self, path: Path) -> Array:
        """Newey and Windmeijer (2009). Under a homoskedastic weight the middle stays robust."""
        theta, weight, spread = path.last.theta, path.last.weight, path.spread
        orthonormal, basis = path.last.orthogonalised(_decorrelated(path))
        root = basis @ inverse(cue_curvature(theta, basis, path.moments, spread, weight))
        if not isinstance(spread.kind, Unadjusted):
            return path.last.squared(root, orthonormal)
        bread = root @ orthonormal.T @ weight.root
        robust = spread.updated(kind=Robust(center=spread.kind.center))
        return bread @ (path.last.covariance if path.modelled else robust.matrix(theta)) @ bread.T


class _FromEachStart(ContinuouslyUpdated):
    """Each of a model's starts leads the search itself. A first step would only add its own local minima."""

    def begin(self, problem: Problem, kind: Covariance, solver: Solver) -> Path:
        gram, theta = problem.gram(), all_starts(problem)[0]
        assert gram is not None
        distinct, spread = independent(gram), Spread.at(problem, kind, theta)
        return opened_at(theta, Weight.inverting(gram, distinct), distinct, reduced(problem), spread, self.updating)

    def starts(self, path: Path, solver: Solver) -> Array:
        if isinstance(path.spread.kind, Unadjusted):
            return all_starts(path.problem)
        # The homoskedastic objective is cheaper, and has fewer false minima, than a robust one.
        simpler = path.spread.updated(kind=Unadjusted(), exact=None)
        found = minimise.continuously_update(path.moments, simpler, path.used, all_starts(path.problem), solver)
        return found.theta[None]


class EmpiricalLikelihood(Method):
    """Find the parameters whose moments hold under the least tilting of the observations' probabilities."""

    updating = True

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def finish(self, path: Path, solver: Solver) -> Path:
        likelihood, region = Likelihood(path.spread, path.used, self.kind), path.problem.region
        fixed, starts = stop_gradient((likelihood, _starts(path, _second_step(path, solver)[1].theta)))
        found = minimise.search(
            fixed.local, lambda theta: fixed.local(theta).value, starts, solver, fixed.spread.problem, mirrors=True
        )
        multiplier, curvature, feasible = fixed.solve(found.theta)
        theta = minimise.rooted(jax.grad(profile), found, (likelihood, multiplier, curvature), region).theta
        multiplier = likelihood.attached(theta, multiplier, curvature)
        jacobian, covariance = likelihood.reweighted(theta, multiplier)
        weight, total = Weight.inverting(covariance, path.used), path.moments.total(theta)
        last = Step.of(theta, total, jacobian, free_at(path.moments, theta), weight, covariance)
        tilting = Tilting(
            multiplier, feasible, likelihood.ratio(theta, multiplier), multiplier @ covariance @ multiplier
        )
        return path.updated(
            last=last.updated(floor=path.spread.exact and path.spread.exact.floor, cancelled=path.first.cancelled),
            weighting=covariance,
            settled=found.done,
            iterations=path.iterations + found.iterations,
            searches=found.searches,
            tilting=tilting,
        )

    def objective(self, path: Path) -> Array:
        assert path.tilting is not None
        return path.tilting.likelihood_ratio

    def j(self, path: Path) -> Array:
        return super().objective(path)


LIKELIHOODS = {kind: EmpiricalLikelihood(kind) for kind in ("el", "et", "etel")}
METHODS = {
    "one-step": OneStep(),
    "two-step": TwoStep(),
    "iterated": Iterated(),
    "cue": ContinuouslyUpdated(),
    **LIKELIHOODS,
}
# Only for problems that have a `sum_of_squares`.
LIML = "liml"


def method_for(problem: Problem, name: str, modelled: bool, fuller: float) -> Method:
    if name == LIML:
        return KClass(fuller)
    if not weight_matters(problem):
        return OneStep()  # The covariance may well be singular.
    return _FromEachStart() if name == "cue" and (modelled or len(problem.starts()) > 1) else METHODS[name]


def _decorrelated(path: Path) -> Array:
    if path.decorrelated is not None:
        return path.decorrelated
    return decorrelated_jacobian(path.last.theta, path.moments, path.spread, path.last.weight)


def robust_j(path: Path, covariance: Array) -> Array:
    """Hansen's J for an estimate whose weight was not the inverse of `covariance`. NaN with too few clusters."""
    last, jacobian = path.last, _decorrelated(path)
    jacobian = jacobian if last.free is None else jacobian * last.free[None, :]
    j = linear_j(last.total, jacobian, covariance, independent(covariance, path.distinct))
    return jnp.where(path.problem.sample.count_clusters() > path.distinct.sum(), j, jnp.nan)


def _starts(path: Path, best: Array) -> Array:
    """The best point so far, and all the starts again if the user gave several: a new weight may favour another."""
    return (
        best[None] if path.problem.further_starts is None else jnp.concatenate([best[None], all_starts(path.problem)])
    )


def _second_step(path: Path, solver: Solver) -> tuple[Weight, Solution]:
    weight, starts = Weight.inverting(path.weighting, path.used), _starts(path, path.first.theta)
    # A moment that is held exactly makes a narrow valley.
    cautious = path.spread.exact is not None or (len(starts) > 1 and path.problem.users_start)
    return weight, minimise.solve(path.moments, weight, starts, solver, cautious, mirrors=True)


def _weight_derivative(path: Path, weighted_at: Array) -> Array:
    """How the last step's estimate moves with the estimate that its weight was made from."""
    last = path.last
    multiplier = last.weight.times(last.total)
    _, change = value_and_jacobian(lambda theta: path.spread.times(theta, theta, multiplier), weighted_at)
    push = last.orthonormal.T @ last.weight.whiten(change)
    return last.basis @ (push if isinstance(path.moments, Affine) else _uncurved(last, path.moments) @ push)


def _uncurved(step: Step, moments: Moments) -> Array:
    """The inverse of half the objective's Hessian, in the coordinates of the basis, where G'WG is the identity."""
    zeros, multiplier = jnp.zeros_like(step.theta), step.weight.times(step.total)
    gradient = jax.grad(lambda move: multiplier @ moments.total(step.theta + step.basis @ move))
    return inverse(jnp.eye(len(zeros)) + value_and_jacobian(gradient, zeros)[1])


def _curved_bread(step: Step, moments: Moments) -> Array:
    return step.basis @ _uncurved(step, moments) @ step.orthonormal.T @ step.weight.root
