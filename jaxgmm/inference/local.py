"""Each cluster's influence and implied probability, and the C test of some of the moments."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import engine, minimise
from ..core.likelihood import Likelihood
from ..core.linalg import Weight, unidentified
from ..core.methods import LIKELIHOODS
from ..core.sample import Sample
from ..core.step import Step
from ..errors import SpecificationError, listing
from ..runtime.compile import host_program
from .fitted import Estimator, Fitted
from .hypothesis import HypothesisTest


@host_program
def _influence(model: Estimator, sample: Sample) -> Array:
    return engine.influence(lambda sample: (model.run(sample)[0].values, None), sample)[0]["influence"]


def influence(fitted: Fitted) -> pd.DataFrame:
    fitted.require_observations()
    sums, index = fitted.cluster_sums(_influence(fitted.estimator, fitted.sample)[fitted.labels.shown])
    return pd.DataFrame(sums, index, fitted.labels.shown_params)


@host_program
def _probabilities(model: Estimator, sample: Sample) -> Array:
    path = model.run(sample)[1]
    multiplier = jnp.zeros_like(path.last.total) if path.tilting is None else path.tilting.multiplier
    return Likelihood(path.spread, path.used, model.settings.method).probabilities(path.last.theta, multiplier)


def implied_probabilities(fitted: Fitted) -> pd.Series:
    if fitted.estimator.settings.method not in LIKELIHOODS:
        raise SpecificationError(f"Only the methods {listing(LIKELIHOODS)} imply probabilities. Fit with one of them.")
    sums, index = fitted.cluster_sums(_probabilities(fitted.estimator, fitted.sample)[None])
    return pd.Series(sums[:, 0], index, name="probability")


@host_program
def _j_with_and_without(model: Estimator, sample: Sample, suspect: Array) -> tuple[Array, Array, Array]:
    path = model.run(sample)[1]
    to_engine, moments = path.problem.moment_map(), path.moments

    def least(keep: Array) -> tuple[Array, Array]:
        if to_engine is None:
            weight = Weight.inverting(path.weighting, keep)
        else:
            weight = _weight_on_users_moments(path.weighting, to_engine, keep)
        solution = minimise.solve(moments, weight, path.last.theta[None], model.settings.solver, True)
        step = Step.at(solution.theta, moments, weight, path.weighting)
        lost = unidentified(weight.whiten(step.jacobian), step.theta, jnp.ones(len(keep)), keep, step.free).any()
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
    if (fitted.fit.used & ~suspect).sum() >= fitted.fit.free_count:
        stat, df, sound = _j_with_and_without(fitted.estimator, fitted.sample, suspect)
        if sound:
            return HypothesisTest.chi2(name, null, stat, df)
    return HypothesisTest(name, null, reason="the other moments do not identify the model")
