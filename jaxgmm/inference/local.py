"""How an estimate depends on each cluster and each moment, and the C test of some of the moments."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import engine, minimise
from ..core.linalg import Weight, unidentified
from ..core.problem import value_and_jacobian
from ..core.sample import Sample
from ..core.step import Step
from ..errors import SpecificationError, listing
from ..runtime.compile import host_program
from ..runtime.fusion import diagonal
from .fitted import Estimator, Fitted
from .hypothesis import HypothesisTest


@host_program
def _influence(model: Estimator, sample: Sample) -> Array:
    return engine.influence(lambda sample: (model.run(sample)[0].values, None), sample)[0]["influence"]


def influence(fitted: Fitted) -> pd.DataFrame:
    sums, index = fitted.cluster_sums(_influence(fitted.estimator, fitted.sample)[fitted.labels.shown])
    return pd.DataFrame(sums, index, fitted.labels.shown_params)


@host_program
def _sensitivity(model: Estimator, sample: Sample) -> tuple[Array, Array]:
    """To the moments' means, and each mean's standard error."""
    path = model.run(sample)[1]
    problem, last = path.problem, path.last
    to_engine = problem.moment_map()
    to_engine = jnp.eye(len(last.total)) if to_engine is None else to_engine
    # The map adds multiples of constants to other moments, so its inverse subtracts them.
    to_user = 2 * jnp.eye(len(to_engine)) - to_engine
    slope, mass = value_and_jacobian(problem.report, last.theta)[1], problem.sample.total_mass()
    return -slope @ last.bread @ to_engine * mass, jnp.sqrt(diagonal(to_user @ last.covariance @ to_user.T)) / mass


def sensitivity(fitted: Fitted, standardized: bool) -> pd.DataFrame:
    matrix, errors = _sensitivity(fitted.estimator, fitted.sample)
    if standardized:
        matrix = matrix * errors / np.sqrt(np.diag(fitted.fit.cov))[:, None]
    return pd.DataFrame(matrix[fitted.labels.shown], fitted.labels.shown_params, list(fitted.labels.moments))


@host_program
def _j_with_and_without(model: Estimator, sample: Sample, suspect: Array) -> tuple[Array, Array, Array]:
    path = model.run(sample)[1]
    to_engine, moments = path.problem.moment_map(), path.moments

    def least(keep: Array) -> tuple[Array, Array]:
        if to_engine is None:
            weight = Weight.inverting(path.weighting, keep)
        else:
            weight = _weight_on_users_moments(path.weighting, to_engine, keep)
        solution = minimise.solve(
            moments, weight, path.last.theta[None], model.settings.solver, minimise.leaps_for(path.spread)
        )
        step = Step.at(solution.theta, moments, weight, path.weighting)
        lost = unidentified(weight.whiten(step.jacobian), step.theta, jnp.ones(len(keep)), keep).any()
        return jnp.sum(weight.whiten(step.total) ** 2), ~lost & step.settled(step.efficient)

    objectives, sound = jax.lax.map(least, jnp.stack([path.used, path.used & ~suspect]))
    return objectives[0] - objectives[1], (path.used & suspect).sum(), sound.all()


def _weight_on_users_moments(covariance: Array, to_engine: Array, keep: Array) -> Weight:
    """Centred instruments have taken in the constant's moment, which must come out again if that one is tested."""
    undo = jnp.eye(len(keep)) - (to_engine - jnp.eye(len(keep))) * ~keep[None, :]
    return Weight(Weight.inverting(undo @ covariance @ undo.T, keep).root @ undo, keep)


def c_test(fitted: Fitted, moments: str | int | Sequence[str | int]) -> HypothesisTest:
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
    if (fitted.fit.used & ~suspect).sum() >= len(fitted.fit.theta):
        stat, df, sound = _j_with_and_without(fitted.estimator, fitted.sample, suspect)
        if sound:
            return HypothesisTest.chi2(name, null, stat, df)
    return HypothesisTest(name, null, reason="the other moments do not identify the model")
