"""The bootstrap within a study: each replication's resamples, and the coverage of their interval."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import HAC, Sample
from ..estimator import Model
from ..inference import resampling
from .draws import replication_key
from .replication import read

# What is folded into a replication's key. No design splits its key this far.
_STREAM = 2**32 - 1
# On an accelerator, the most resamples of one replication that are fitted at once.
MOST_ABREAST = 256


@dataclass(frozen=True)
class BootstrapOne:
    """t* = (θ* − θ̂) / se(θ*) for `count` resamples of one replication, as a vector with each resample's together."""

    count: int
    most_abreast: int

    def __call__(self, shared: tuple[Model, Array], own: tuple[Array, Array, object, Array]) -> Array:
        (model, seed), (row, theta, drawn, replication) = shared, own
        sample, shown = read(model, drawn), (len(row) - 3) // 2
        offset, is_series = resampling.mean_moments(model, sample, theta), isinstance(model.settings.covariance, HAC)
        length = resampling.block_length(model, sample, theta) if is_series else None
        key = jax.random.fold_in(replication_key(seed, replication), _STREAM)

        def resampled(key: Array) -> Sample:
            if length is None:
                return resampling.resampled_clusters(sample, key)
            return resampling.resampled_blocks(sample, key, length)

        def studentised(number: Array) -> Array:
            found = resampling.refit(model, resampled(jax.random.fold_in(key, number)), theta, offset)
            values, errors = found[:-1].reshape(2, -1)[:, :shown]
            return (values - row[:shown]) / jnp.where(errors > 0, errors, jnp.nan)

        if self.count == 1:
            return studentised(jnp.uint32(0))
        groups = math.ceil(self.count / self.most_abreast)
        numbers = jnp.arange(groups * math.ceil(self.count / groups), dtype=jnp.uint32)
        if self.most_abreast == 1:
            return jax.lax.map(studentised, numbers).ravel()
        return jax.lax.map(jax.vmap(studentised), numbers.reshape(groups, -1)).ravel()[: self.count * shown]


def is_warp_speed(count: int, level: float) -> bool:
    """Whether one replication has too few resamples to give a quantile at this level."""
    return (count + 1) * (1 - level) < 1 - 1e-9


def bootstrap_coverage(tstats: np.ndarray, resampled: np.ndarray, level: float) -> tuple[float, float]:
    """The share of the R `tstats` inside their symmetric percentile-t intervals, and its Monte Carlo error.

    With (R, B) `resampled` statistics, an interval covers if (1 + #{|t*| ≥ |t|}) / (B + 1) > 1 − level. With too few
    for that, all replications share one quantile (Giacomini, Politis and White 2013), whose noise adds to the error.
    """
    usable = np.isfinite(tstats) & np.isfinite(resampled).any(1)
    if not usable.any():
        return np.nan, np.nan
    sizes, others = np.abs(tstats[usable]), np.abs(resampled[usable])
    counts = np.isfinite(others).sum(1)
    if not is_warp_speed(resampled.shape[1], level):
        covered = (1 + (others >= sizes[:, None]).sum(1)) / (counts + 1) > 1 - level + 1e-9
        return covered.mean(), covered.std() / np.sqrt(len(covered))
    quantile = np.nanquantile(others, level)
    covered = sizes <= quantile
    # By the delta method, where t and t* have about the same density at the quantile.
    influence = covered - (others <= quantile).sum(1) / counts
    return covered.mean(), influence.std() / np.sqrt(len(covered))
