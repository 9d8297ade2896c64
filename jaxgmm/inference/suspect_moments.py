"""The C test that some moments hold, given the rest."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Sample, Step, WeightMatrix, minimise, unidentified
from ..errors import SpecificationError, listing
from ..runtime import HostProgram
from .fitted import BoundEstimator, FittedModel
from .hypothesis import HypothesisTest


@HostProgram
def _j_with_and_without(model: BoundEstimator, sample: Sample, suspect: Array) -> tuple[Array, Array, Array]:
    """C = J − J without the `suspect` moments, both under one S (Eichenbaum, Hansen and Singleton 1988).

    It comes with its degrees of freedom, and whether both minimisations succeeded.
    """
    state = model.run(sample)[1]
    to_engine, moments = state.problem.moment_map(), state.moments

    def least(keep: Array) -> tuple[Array, Array]:
        if to_engine is None:
            weight = WeightMatrix.inverting(state.weighting, keep)
        else:
            weight = _weight_on_users_moments(state.weighting, to_engine, keep)
        solution = minimise.solve(moments, weight, state.last.theta[None], model.settings.solver, True)
        step = Step.at(solution.theta, moments, weight, state.weighting)
        lost = unidentified(weight.whiten(step.jacobian), step.theta, jnp.ones(len(keep)), keep, step.free).any()
        return jnp.sum(weight.whiten(step.total) ** 2), ~lost & step.converged(step.efficient)

    objectives, sound = jax.lax.map(least, jnp.stack([state.used, state.used & ~suspect]))
    return (objectives[0] - objectives[1]) / state.effects_factor, (state.used & suspect).sum(), sound.all()


def _weight_on_users_moments(covariance: Array, to_engine: Array, keep: Array) -> WeightMatrix:
    """Centred instruments have taken in the constant's moment, which must come out again if that one is tested."""
    undo = jnp.eye(len(keep)) - (to_engine - jnp.eye(len(keep))) * ~keep[None, :]
    return WeightMatrix(WeightMatrix.inverting(undo @ covariance @ undo.T, keep).root @ undo, keep)


def c_test(fitted: FittedModel, moments: str | int | Sequence[str | int]) -> HypothesisTest:
    names = fitted.labels.moments
    suspect = np.zeros(len(names), bool)
    for moment in [moments] if isinstance(moments, str | int) else moments:
        if moment not in (*names, *range(len(names))):
            raise SpecificationError(
                f"There is no moment {moment!r}. Use positions, or names from results.moment_names: "
                f"{listing(names, 8)}."
            )
        suspect |= np.array(names) == moment if isinstance(moment, str) else np.arange(len(names)) == moment
    name, null = "C test", f"{listing(np.array(names, object)[suspect])} hold, given the rest"
    if (fitted.fit.used & ~suspect).sum() >= fitted.fit.free_count:
        stat, df, sound = _j_with_and_without(fitted.estimator, fitted.sample, suspect)
        if sound:
            return HypothesisTest.chi2(name, null, stat, df)
    return HypothesisTest(name, null, reason="the other moments do not identify the model")
