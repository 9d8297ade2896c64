"""The bootstrap of a fit: its draws, and their intervals."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..core import HAC, Sample
from ..errors import SpecificationError, listing, require_choice, require_count, require_level, warn
from ..runtime import HostProgram
from . import resampling
from .fitted import BoundEstimator, FittedModel

_CHUNK_VALUES = 2**21


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """One row for each draw; a draw that failed is NaN, and `failed` counts them.

    params, tstats, j: Each draw's estimates, their t statistics around the fit's own, and J.
    j_pvalue: The share of draws whose J is at least the fit's.
    block_length: How many consecutive periods are drawn together, for a HAC fit.
    """

    params: pd.DataFrame
    tstats: pd.DataFrame
    j: pd.Series
    j_pvalue: float
    _estimate: pd.Series
    _std_error: pd.Series
    block_length: int | None = None

    @property
    def failed(self) -> int:
        """How many draws gave no estimate."""
        return int(self.params.isna().any(axis=1).sum())

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the draws' estimates."""
        return self.params.std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the draws' estimates."""
        return self.params.cov()

    def conf_int(self, level: float = 0.95, method: str = "symmetric-t") -> pd.DataFrame:
        """Intervals at `level`. The default is θ̂ ± q se(θ̂), where q is that quantile of |θ* − θ̂| / se(θ*).

        Studentising each draw is what makes the bootstrap more accurate than the normal. The other `method` is
        "percentile".
        """
        require_level(level)
        require_choice("method", method, ("symmetric-t", "percentile"))
        if method == "percentile":
            return pd.DataFrame(
                {"lower": self.params.quantile((1 - level) / 2), "upper": self.params.quantile((1 + level) / 2)}
            )
        margin = self.tstats.abs().quantile(level) * self._std_error
        return pd.DataFrame({"lower": self._estimate - margin, "upper": self._estimate + margin})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": self._estimate, "std_error": self.std_errors})
        return table.join(self.conf_int(level)).assign(failed=self.failed)

    def __repr__(self) -> str:
        blocks = f", in blocks of {self.block_length} periods" * bool(self.block_length)
        return f"Bootstrap of {len(self.params):,} draws{blocks}\n{self.summary()}"


_mean_moments, _block_length = HostProgram(resampling.mean_moments), HostProgram(resampling.block_length)


@HostProgram
def _refit_clusters(model: BoundEstimator, sample: Sample, theta: Array, offset: Array, frequencies: Array) -> Array:
    return jax.vmap(lambda each: resampling.refit(model, sample.updated(frequency=each), theta, offset))(frequencies)


@HostProgram
def _refit_blocks(
    model: BoundEstimator, sample: Sample, theta: Array, offset: Array, seeds: Array, length: Array
) -> Array:
    def one(seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return resampling.refit(model, resampling.resampled_blocks(sample, key, length), theta, offset)

    return jax.vmap(one)(seeds)


def _checked_length(fitted: FittedModel, given: int | None) -> int | None:
    """That of a time series' blocks."""
    if not isinstance(fitted.estimator.settings.covariance, HAC):
        if given is not None:
            raise SpecificationError("block_length is for a time series. Fit with jg.HAC(), or leave it out.")
        return None
    if given is None:
        return int(_block_length(fitted.estimator, fitted.sample, fitted.fit.theta))
    require_count("block_length", given)
    if given > (periods := len(fitted.sample.present)) / 2:
        raise SpecificationError(f"block_length={given} is more than half of the {periods:,} periods. Use less.")
    return int(given)


def _draws(fitted: FittedModel, reps: int, seed: int, length: int | None) -> np.ndarray:
    """A row of estimates, standard errors and J for each."""
    model, sample, theta = fitted.estimator, fitted.sample, fitted.fit.theta
    codes = np.asarray(getattr(sample.clusters, "codes", np.arange(len(sample.present))))
    clusters, random = codes.max() + 1, np.random.default_rng(seed)
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(sample)) + len(codes) * len(fitted.labels.moments)
    chunk, offset, rows = int(np.clip(_CHUNK_VALUES // size, 1, 64)), _mean_moments(model, sample, theta), []
    runs = -(-reps // chunk) * chunk
    for _ in range(0, reps, chunk):
        if length is None:
            # Resampling a cluster is giving it a frequency, so every draw has the same shape.
            drawn = [np.bincount(random.integers(clusters, size=clusters), minlength=clusters) for _ in range(chunk)]
            rows.append(_refit_clusters(model, sample, theta, offset, 1.0 * np.stack(drawn)[:, codes], runs=runs))
        else:
            seeds = random.integers(2**32, size=(chunk, 2), dtype=np.uint32)
            rows.append(_refit_blocks(model, sample, theta, offset, seeds, np.int64(length), runs=runs))
    return np.concatenate(rows)[:reps]


def bootstrap(fitted: FittedModel, reps: int, seed: int, block_length: int | None) -> Bootstrap:
    fitted.require_observations()
    require_count("reps", reps, 2)
    require_count("seed", seed, 0)
    resampling.require_resampling(fitted.estimator.settings.covariance)
    fit, labels, length = fitted.fit, fitted.labels, _checked_length(fitted, block_length)
    if fitted.record.many_effects:
        warn(
            "Resampling breaks up the absorbed effects' few rows, so these standard errors are too large. Fit with "
            "jg.Cluster on the effect with most levels."
        )
    values, errors, j = np.split(_draws(fitted, reps, seed, length), [len(fit.values), 2 * len(fit.values)], axis=1)
    shown, names, j = labels.shown, labels.shown_params, j[:, 0]
    result = Bootstrap(
        pd.DataFrame(values[:, shown], columns=names),
        pd.DataFrame(((values - fit.values) / np.where(errors > 0, errors, np.nan))[:, shown], columns=names),
        pd.Series(j, name="j"),
        (1 + (j >= fit.j).sum()) / (1 + np.isfinite(j).sum()) if fit.j_df > 0 else np.nan,
        pd.Series(fit.values[shown], names),
        pd.Series(np.sqrt(np.diag(fit.cov))[shown], names).replace(0.0, np.nan),
        length,
    )
    on_a_bound = (errors == 0).any(0) | (np.diag(fit.cov) == 0)
    bound = [labels.params[place] for place in shown if on_a_bound[place] and place not in labels.fixed]
    if bound and fit.free is not None:
        warn(
            f"A bound binds on {listing(bound)} in the fit or in some draws, and there the bootstrap is not consistent "
            "(Andrews 2000). Use results.confidence_set()."
        )
    if fit.hidden is not None and fit.hidden[shown].any():
        warn(
            f"The clusters cannot show the variance of {listing(np.compress(fit.hidden[shown], names).tolist())}, and "
            "neither can resampling them. Do not report its standard error or interval."
        )
    if result.failed:
        warn(
            f"{result.failed:,} of {reps:,} bootstrap draws failed, and are NaN. A rare category or few "
            "clusters can do this."
        )
    return result
