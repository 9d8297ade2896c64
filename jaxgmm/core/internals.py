"""What a fit looked like from inside, in the engine's terms. inference/inside.py puts it in the user's."""

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.node import PyTreeNode
from .methods import Method
from .problem import linearise
from .state import EstimationState, Tilting


class FitInternals(PyTreeNode):
    total: Array
    jacobian: Array
    covariance: Array
    bread: Array
    # The root of the weight, and the factor that makes the weight one for means.
    root: Array
    factor: Array
    total_weight: Array
    to_engine: Array | None
    # The slope of the reported values in `theta`.
    slope: Array
    objective: Array
    # The reported values, the moments and the objective where each search ended, and whether it had converged.
    searches: tuple[Array, ...] | None
    tilting: Tilting | None

    @classmethod
    def of(cls, state: EstimationState, method: Method, slope: Array) -> "FitInternals":
        problem, last, found = state.problem, state.last, state.searches
        total_weight, by_gram = (
            problem.sample.total_weight(),
            problem.initial_weight() is None and problem.gram() is not None,
        )
        factor = (
            total_weight**2 / problem.sample.count() if method.efficient else total_weight if by_gram else jnp.ones(())
        )
        jacobian = last.jacobian if last.free is None else linearise(state.moments, last.theta)[1]
        searches = None
        if found is not None:
            ends = jax.lax.map(lambda theta: (problem.report(theta), state.moments.total(theta)), found.theta)
            searches = (*ends, found.objective, found.done)
        picture = (last.total, jacobian, last.covariance, last.bread, last.weight.root, factor, total_weight)
        return cls(*picture, problem.moment_map(), slope, method.objective(state), searches, state.tilting)
