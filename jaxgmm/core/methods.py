"""The methods of estimation. To add one, subclass `Method` and list it."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..runtime import inverse
from . import minimise
from .covariance import Covariance, MomentCovariance, Robust, Unadjusted
from .first_step import first_step, initial_state
from .implicit import least_direction
from .likelihood import TiltedLikelihood, profile
from .linalg import WeightMatrix, independent, linear_j
from .minimise import cue_curvature, decorrelated_jacobian
from .problem import (
    AffineMoments,
    Instrumented,
    Moments,
    Problem,
    affine_if_linear,
    all_starts,
    free_at,
    has_closed_form,
    is_overidentified,
    value_and_jacobian,
)
from .solver import Solution, Solver
from .state import EstimationState, Tilting
from .step import Step


class Method:
    # Whether the estimate rests on the efficient weight, and whether that weight follows the estimate.
    efficient = True
    updating = False

    def begin(self, problem: Problem, kind: Covariance, solver: Solver) -> EstimationState:
        return first_step(problem, kind, solver, self.updating)

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        """From the first step to the estimate, which must carry its derivatives and say if it has `converged`."""
        raise NotImplementedError

    def objective(self, state: EstimationState) -> Array:
        """g'Wg at the estimate."""
        return jnp.sum(state.last.weight.whiten(state.last.total) ** 2)

    def j(self, state: EstimationState) -> Array:
        """Hansen's (1982, Lemma 4.2) J = g'S⁻¹g, which is χ² with M − K degrees of freedom."""
        return self.objective(state)

    def sandwich(self, state: EstimationState) -> Array:
        """(G'WG)⁻¹G'WSWG(G'WG)⁻¹, as (K, K) (Hansen 1982, Theorem 3.1).

        A problem may ask for half the objective's own Hessian in place of G'WG.
        """
        if not state.problem.traits.full_hessian or self.updating:
            return state.last.sandwich
        bread = _hessian_bread(state.last, state.moments)
        return state.last.without_floor(bread @ state.last.covariance @ bread.T, bread)

    def efficient_variance(self, state: EstimationState) -> Array:
        """(G'S⁻¹G)⁻¹, as (K, K) (Hansen 1982, Theorem 3.2)."""
        last = state.last
        if not state.problem.traits.full_hessian or self.updating:
            return last.efficient
        return last.without_floor(last.basis @ _inverse_hessian(last, state.moments) @ last.basis.T, last.bread)

    def corrected_variance(self, state: EstimationState) -> Array:
        """The variance of the estimate that allows for the estimated weight."""
        raise NotImplementedError


class OneStep(Method):
    """Minimise under the model's own weight."""

    efficient = False

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        return state

    def j(self, state: EstimationState) -> Array:
        """The J that a second step would reach, since g'Wg is χ² only under the efficient weight."""
        j = linear_j(state.last.total, state.last.jacobian, state.weighting, state.used)
        return jnp.where(state.too_few_clusters, jnp.nan, j)


class KClass(OneStep):
    """LIML for one linear equation, with Fuller's (1977) change to its κ:

        θ̂ = (X'(I − κM_Z)X)⁻¹ X'(I − κM_Z)y,    κ = 1 / (1 − ℓ) − fuller / (N − M).

    ℓ is the least share e'P_Z e / e'e of a residual that the instruments fit. It is worked out about the 2SLS estimate.
    """

    def __init__(self, fuller: float = 0.0) -> None:
        self.fuller = fuller

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        first, problem, count = state.first, cast(Instrumented, state.problem), len(state.first.theta)
        # Sums of squares and products of the residual and of its slopes, and those of their fitted values.
        fitted = first.weight.whiten(jnp.column_stack([first.total, first.jacobian @ first.basis]))

        def squares(step: Array) -> Array:
            return problem.sum_of_squares(first.theta + first.basis @ step) / 2

        slope, curvature = value_and_jacobian(jax.grad(squares), jnp.zeros(count))
        whole = jnp.block([[2 * squares(jnp.zeros(count)), slope[None, :]], [slope[:, None], curvature]])
        whitened = fitted @ WeightMatrix.inverting(whole, jnp.ones(count + 1, bool)).root.T
        least = jnp.sum((whitened @ least_direction(whitened.T @ whitened)[0]) ** 2)
        nobs, parameters, _ = problem.sample_sizes(False, True)
        spare = nobs - parameters - state.distinct.sum() + count
        kappa = 1 / (1 - least) - self.fuller / spare
        mixed = (1 - kappa) * whole + kappa * fitted.T @ fitted
        root = WeightMatrix.inverting(mixed[1:, 1:], jnp.ones(count, bool)).root
        theta = first.theta - first.basis @ root.T @ (root @ mixed[1:, 0])
        last = Step.at(theta, state.moments, first.weight, state.moment_covariance.matrix(theta))
        last = last.updated(basis=last.basis @ root.T @ root, cancelled=first.cancelled)
        return state.updated(last=last, weighting=last.covariance, kappa=kappa)

    def j(self, state: EstimationState) -> Array:
        if not isinstance(state.moment_covariance.kind, Unadjusted):
            return super().j(state)
        return jnp.sum(WeightMatrix.inverting(state.weighting, state.used).whiten(state.last.total) ** 2)

    def sandwich(self, state: EstimationState) -> Array:
        """With homoskedastic errors, σ²(X'(I − κM_Z)X)⁻¹."""
        if not isinstance(state.moment_covariance.kind, Unadjusted):
            return state.last.sandwich
        variance = cast(Instrumented, state.problem).sum_of_squares(state.last.theta) / state.problem.sample.count()
        return variance * state.last.basis @ state.first.basis.T


class TwoStep(Method):
    """θ̂₂ = argmin g(θ)'S(θ̂₁)⁻¹g(θ), with S at the first step's estimate."""

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        weight, solution = _second_step(state, solver)
        state = state.ending_at(minimise.differentiable(solution, state.moments, weight), weight)
        if has_closed_form(state.moments):
            return state
        return state.updated(converged=state.converged & state.last.converged(state.last.efficient))

    def corrected_variance(self, state: EstimationState) -> Array:
        """V₂ + DV₂ + V₂D' + DV₁D' (Windmeijer 2005), for the two steps' usual variances and D = ∂θ̂₂/∂θ̂₁'."""
        derivative = _weight_derivative(state, state.first.theta)
        if state.problem.traits.full_hessian:
            direct = _hessian_bread(state.last, state.moments)
            through_weight = derivative @ _hessian_bread(state.first, state.moments)
            bread = direct + through_weight
            return bread @ state.first.covariance @ bread.T
        first_variance = state.first.sandwich
        second_variance = state.last.efficient
        cross = derivative @ second_variance
        return second_variance + cross + cross.T + derivative @ first_variance @ derivative.T


class Iterated(Method):
    """Repeat the second step until θ̂ = argmin g(θ)'S(θ̂)⁻¹g(θ) (Hansen, Heaton and Yaron 1996)."""

    updating = True

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        _, start = _second_step(state, solver)
        state = state.ending_at(minimise.iterate(state.moments, state.moment_covariance, state.used, start, solver))
        if state.problem.further_starts is not None or state.problem.traits.mirrors:
            starts = _starts(state, state.last.theta)
            rivals = minimise.solve(state.moments, state.last.weight, starts, solver, cautious=True, mirrors=True)
            state = state.updated(searches=rivals.searches)
        return state.updated(converged=state.last.converged(state.last.efficient))

    def corrected_variance(self, state: EstimationState) -> Array:
        """(I − D)⁻¹V(I − D)⁻¹', the limit of Windmeijer's correction as the steps go on."""
        last = state.last
        # In the coordinates of the basis, the derivative is free of the parameters' units.
        to_basis = last.orthonormal.T @ last.weight.whiten(last.jacobian)
        local = to_basis @ _weight_derivative(state, last.theta) @ last.basis
        return last.squared(last.basis @ inverse(jnp.eye(len(local)) - local), last.orthonormal)


class ContinuouslyUpdated(Method):
    """θ̂ = argmin g(θ)'S(θ)⁻¹g(θ), searched from the two-step estimate (Hansen, Heaton and Yaron 1996)."""

    updating = True

    def starts(self, state: EstimationState, solver: Solver) -> Array:
        return _starts(state, _second_step(state, solver)[1].theta)

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        moments, moment_covariance = state.moments, state.moment_covariance
        state = state.ending_at(
            minimise.continuously_update(moments, moment_covariance, state.used, self.starts(state, solver), solver)
        )
        jacobian = decorrelated_jacobian(state.last.theta, moments, moment_covariance, state.last.weight)
        return state.updated(converged=state.last.converged(state.last.efficient, jacobian), decorrelated=jacobian)

    def j(self, state: EstimationState) -> Array:
        return robust_j(state, state.last.covariance) if state.modelled else self.objective(state)

    def corrected_variance(self, state: EstimationState) -> Array:
        """H⁻¹D'S⁻¹DH⁻¹ (Newey and Windmeijer 2009), for half the objective's Hessian H and Kleibergen's Jacobian D.

        Under a homoskedastic weight the middle stays robust.
        """
        theta, weight, moment_covariance = state.last.theta, state.last.weight, state.moment_covariance
        orthonormal, basis = state.last.orthogonalised(_decorrelated(state))
        root = basis @ inverse(cue_curvature(theta, basis, state.moments, moment_covariance, weight))
        if not isinstance(moment_covariance.kind, Unadjusted):
            return state.last.squared(root, orthonormal)
        bread = root @ orthonormal.T @ weight.root
        robust = moment_covariance.updated(kind=Robust(center=moment_covariance.kind.center))
        return bread @ (state.last.covariance if state.modelled else robust.matrix(theta)) @ bread.T


class _FromEachStart(ContinuouslyUpdated):
    """Each of a model's starts leads the search itself. A first step would only add its own local minima."""

    def begin(self, problem: Problem, kind: Covariance, solver: Solver) -> EstimationState:
        gram, theta = problem.gram(), all_starts(problem)[0]
        assert gram is not None
        distinct, moment_covariance = independent(gram), MomentCovariance.at(problem, kind, theta)
        return initial_state(
            theta,
            WeightMatrix.inverting(gram, distinct),
            distinct,
            affine_if_linear(problem),
            moment_covariance,
            self.updating,
        )

    def starts(self, state: EstimationState, solver: Solver) -> Array:
        if isinstance(state.moment_covariance.kind, Unadjusted):
            return all_starts(state.problem)
        # The homoskedastic objective is cheaper, and has fewer false minima, than a robust one.
        simpler = state.moment_covariance.updated(kind=Unadjusted(), exact=None)
        found = minimise.continuously_update(state.moments, simpler, state.used, all_starts(state.problem), solver)
        return found.theta[None]


class EmpiricalLikelihood(Method):
    """Find the parameters whose moments hold under the least tilting of the observations' probabilities."""

    updating = True

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def finish(self, state: EstimationState, solver: Solver) -> EstimationState:
        likelihood, bounds = TiltedLikelihood(state.moment_covariance, state.used, self.kind), state.problem.bounds
        fixed, starts = stop_gradient((likelihood, _starts(state, _second_step(state, solver)[1].theta)))
        found = minimise.search(
            fixed.local,
            lambda theta: fixed.local(theta).value,
            starts,
            solver,
            fixed.moment_covariance.problem,
            mirrors=True,
        )
        multiplier, curvature, feasible = fixed.solve(found.theta)
        theta = minimise.with_implicit_derivatives(
            jax.grad(profile), found, (likelihood, multiplier, curvature), bounds
        ).theta
        multiplier = likelihood.attached(theta, multiplier, curvature)
        jacobian, covariance = likelihood.reweighted(theta, multiplier)
        weight, total = WeightMatrix.inverting(covariance, state.used), state.moments.total(theta)
        last = Step.of(theta, total, jacobian, free_at(state.moments, theta), weight, covariance)
        tilting = Tilting(
            multiplier, feasible, likelihood.ratio(theta, multiplier), multiplier @ covariance @ multiplier
        )
        return state.updated(
            last=last.updated(floor=state.moment_covariance.floor, cancelled=state.first.cancelled),
            weighting=covariance,
            converged=found.done,
            iterations=state.iterations + found.iterations,
            searches=found.searches,
            tilting=tilting,
        )

    def objective(self, state: EstimationState) -> Array:
        assert state.tilting is not None
        return state.tilting.likelihood_ratio

    def j(self, state: EstimationState) -> Array:
        return super().objective(state)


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
    if not is_overidentified(problem):
        return OneStep()  # The covariance may well be singular.
    return _FromEachStart() if name == "cue" and (modelled or len(problem.starts()) > 1) else METHODS[name]


def _decorrelated(state: EstimationState) -> Array:
    if state.decorrelated is not None:
        return state.decorrelated
    return decorrelated_jacobian(state.last.theta, state.moments, state.moment_covariance, state.last.weight)


def robust_j(state: EstimationState, covariance: Array) -> Array:
    """min_d (g + Dd)'S⁻¹(g + Dd): Hansen's J for an estimate whose weight was not the inverse of S.

    NaN with too few clusters.
    """
    last, jacobian = state.last, _decorrelated(state)
    jacobian = jacobian if last.free is None else jacobian * last.free[None, :]
    j = linear_j(last.total, jacobian, covariance, independent(covariance, state.distinct))
    return jnp.where(state.problem.sample.count_clusters() > state.distinct.sum(), j, jnp.nan)


def _starts(state: EstimationState, best: Array) -> Array:
    """The best point so far, and all the starts again if the user gave several: a new weight may favour another."""
    return (
        best[None] if state.problem.further_starts is None else jnp.concatenate([best[None], all_starts(state.problem)])
    )


def _second_step(state: EstimationState, solver: Solver) -> tuple[WeightMatrix, Solution]:
    weight, starts = WeightMatrix.inverting(state.weighting, state.used), _starts(state, state.first.theta)
    # A moment that is held exactly makes a narrow valley.
    cautious = state.moment_covariance.exact is not None or (len(starts) > 1 and state.problem.traits.users_start)
    return weight, minimise.solve(state.moments, weight, starts, solver, cautious, mirrors=True)


def _weight_derivative(state: EstimationState, weighted_at: Array) -> Array:
    """D = ∂θ̂₂/∂θ̂₁', as (K, K): how an estimate moves with the one that its weight was made from.

    Its column j is (G'WG)⁻¹G'W (∂S/∂θ_j) Wg (Windmeijer 2005).
    """
    last = state.last
    multiplier = last.weight.times(last.total)
    _, change = value_and_jacobian(lambda theta: state.moment_covariance.times(theta, theta, multiplier), weighted_at)
    push = last.orthonormal.T @ last.weight.whiten(change)
    return last.basis @ (
        push if isinstance(state.moments, AffineMoments) else _inverse_hessian(last, state.moments) @ push
    )


def _inverse_hessian(step: Step, moments: Moments) -> Array:
    """(I + B'[Σ_m (Wg)_m ∂²g_m/∂θ∂θ']B)⁻¹: the inverse of half the objective's Hessian, in the basis B."""
    zeros, multiplier = jnp.zeros_like(step.theta), step.weight.times(step.total)
    gradient = jax.grad(lambda move: multiplier @ moments.total(step.theta + step.basis @ move))
    _, curvature = value_and_jacobian(gradient, zeros)
    return inverse(jnp.eye(len(zeros)) + curvature)


def _hessian_bread(step: Step, moments: Moments) -> Array:
    """H⁻¹G'W, as (K, M), for half the objective's Hessian H."""
    return step.basis @ _inverse_hessian(step, moments) @ step.orthonormal.T @ step.weight.root
