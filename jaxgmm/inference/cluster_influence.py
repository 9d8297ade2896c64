"""How much each cluster counts: its influence on the estimates, and its implied probability."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import LIKELIHOODS, Sample, TiltedLikelihood, engine
from ..errors import SpecificationError, listing
from ..runtime import HostProgram
from .fitted import BoundEstimator, FittedModel


@HostProgram
def _influence(model: BoundEstimator, sample: Sample) -> Array:
    return engine.influence(lambda sample: (model.run(sample)[0].values, None), sample)[0]["influence"]


def influence(fitted: FittedModel) -> pd.DataFrame:
    fitted.require_observations()
    sums, index = fitted.cluster_sums(_influence(fitted.estimator, fitted.sample)[fitted.labels.shown])
    return pd.DataFrame(sums, index, fitted.labels.shown_params)


@HostProgram
def _influence_on_target(model: BoundEstimator, sample: Sample, place: Array, errors: Array) -> Array:
    """On one estimate less so many standard `errors`."""

    def target(sample: Sample) -> tuple[Array, None]:
        fit = model.run(sample)[0]
        value = fit.values[place] if errors is None else fit.values[place] - errors * jnp.sqrt(fit.cov[place, place])
        return value[None], None

    return engine.influence(target, sample)[0]["influence"]


def strongest_removal(
    fitted: FittedModel, name: str, errors: float | None, direction: float, share: float
) -> tuple[np.ndarray, pd.Index, float]:
    """The places and labels of the clusters that move a target most (Broderick, Giordano and Meager 2020), and how far.

    To first order, removing one changes the target by minus its influence.
    """
    given = None if errors is None else np.float64(errors)
    influence = _influence_on_target(fitted.estimator, fitted.sample, np.int64(fitted.labels.params.index(name)), given)
    sums, labels = fitted.cluster_sums(influence)
    changes = -sums[:, 0]
    places = np.argsort(-direction * changes, kind="stable")[: max(int(share * len(labels) + 1e-9), 1)]
    places = places[direction * changes[places] > 0]
    return places, labels[places], float(changes[places].sum())


@HostProgram
def _probabilities(model: BoundEstimator, sample: Sample) -> Array:
    state = model.run(sample)[1]
    multiplier = jnp.zeros_like(state.last.total) if state.tilting is None else state.tilting.multiplier
    return TiltedLikelihood(state.moment_covariance, state.used, model.settings.method).probabilities(
        state.last.theta, multiplier
    )


def implied_probabilities(fitted: FittedModel) -> pd.Series:
    if fitted.estimator.settings.method not in LIKELIHOODS:
        raise SpecificationError(f"Only the methods {listing(LIKELIHOODS)} imply probabilities. Fit with one of them.")
    sums, index = fitted.cluster_sums(_probabilities(fitted.estimator, fitted.sample)[None])
    return pd.Series(sums[:, 0], index, name="probability")
