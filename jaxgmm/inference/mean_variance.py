"""The variance of a mean over a fit's rows, which moves with those rows and with the estimates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import MomentCovariance, Sample
from ..runtime import HostProgram, diagonal
from .fitted import BoundEstimator, FittedModel


class RowMeans(NamedTuple):
    """Weighted means m = Σ w_i f(θ̂, row i) / Σ w_i of some functions f."""

    names: list[str]
    values: np.ndarray
    # ∂m/∂θ', as (means, K), in the order of `params`.
    slope: np.ndarray
    # Each observation's own part in m's error, w_i (f_i − m) / Σ w_i, as (means, N).
    deviations: np.ndarray


def weights_of_cells(fitted: FittedModel, cells: np.ndarray) -> np.ndarray:
    """For `cells` that have a row of the frame or -1, and observations on their last axis. They sum to one."""
    own = fitted.sample.weights
    weights = (cells >= 0) * (1.0 if own is None else np.asarray(own)[: cells.shape[-1]])
    return weights / weights.sum()


def by_observation(fitted: FittedModel, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(means, N) sums of values that belong to the `cells` which have a row."""
    places, count = np.nonzero(cells >= 0)[-1], len(fitted.sample.present)
    return np.stack([np.bincount(places, each, count) for each in values])


@HostProgram
def _variances(model: BoundEstimator, sample: Sample, theta: Array, bread: Array, own: Array, known: Array) -> Array:
    problem = model.constrained_problem(sample)
    moment_covariance = MomentCovariance.at(problem, model.settings.covariance, theta)
    through_estimates = -bread @ moment_covariance.scores(theta)
    # Whatever the fit's own variance has beyond the sandwich carries over.
    sandwich = diagonal(moment_covariance.outer(through_estimates))
    widening = jnp.sqrt(known / jnp.where(sandwich > 0, sandwich, 1.0))
    return diagonal(moment_covariance.outer(sample.clusters.sum(own) + widening[:, None] * through_estimates))


def variances_with_rows(fitted: FittedModel, means: RowMeans, through_estimates: np.ndarray) -> np.ndarray:
    """A cluster moves a mean by its own rows' deviations, and through the estimates by −(∂m/∂θ')(G'WG)⁻¹G'W s_c.

    The variance `through_estimates` is that of the second part alone, by the delta method.
    """
    internals = fitted.fit.internals
    bread = means.slope @ (internals.slope @ internals.bread)[fitted.labels.shown]
    return _variances(fitted.estimator, fitted.sample, fitted.fit.theta, bread, means.deviations, through_estimates)
