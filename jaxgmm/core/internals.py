"""The objective, Jacobian and weight of a fit, in the engine's terms. inference/fit_tables.py labels them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import PyTreeNode, static
from .bounds import Bounds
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
    bounds: Bounds | None
    linear: bool = static()

    @classmethod
    def of(cls, state: EstimationState, method: Method, slope: Array) -> "FitInternals":
        problem, last, found = state.problem, state.last, state.searches
        total_weight = problem.sample.total_weight()
        if method.efficient:
            factor = total_weight**2 / problem.sample.count()
        else:
            by_gram = problem.initial_weight() is None and problem.gram() is not None
            factor = total_weight if by_gram else jnp.ones(())
        searches = None
        if found is not None:
            ends = jax.lax.map(lambda theta: (problem.report(theta), state.moments.total(theta)), found.theta)
            searches = (*ends, found.objective, found.done)
        return cls(
            total=last.total,
            jacobian=last.jacobian if last.free is None else linearise(state.moments, last.theta)[1],
            covariance=last.covariance,
            bread=last.bread,
            root=last.weight.root,
            factor=factor,
            total_weight=total_weight,
            to_engine=problem.moment_map(),
            slope=slope,
            objective=method.objective(state),
            searches=searches,
            tilting=state.tilting and state.tilting.divided_by(state.effects_factor),
            bounds=problem.bounds,
            linear=problem.traits.linear,
        )

    def only(self, parameters: np.ndarray, moments: np.ndarray) -> "FitInternals":
        square = np.ix_(moments, moments)
        return self.updated(
            bounds=None,
            total=self.total[moments],
            jacobian=self.jacobian[np.ix_(moments, parameters)],
            covariance=self.covariance[square],
            bread=self.bread[np.ix_(parameters, moments)],
            root=self.root[square],
            to_engine=None if self.to_engine is None else self.to_engine[square],
            slope=self.slope[np.ix_(parameters, parameters)],
        )
