"""The bootstrap of a fit: its draws, and their intervals."""

import math
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..cautions import caution
from ..core import HAC, Sample
from ..errors import MOST_PERIODS, SpecificationError, listing, percent, require_choice, require_count, require_level
from ..progress import progress_bar
from ..runtime import HostProgram
from . import resampling
from .fitted import BoundEstimator, FittedModel

_CHUNK_VALUES = 2**21
# A cluster's own dummy is not identified in a draw that lacks the cluster. So that one stays, with this frequency.
_TRACE = 1e-6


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
        return int(self.params.isna().all(axis=1).sum())

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the draws' estimates."""
        return self.params.std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the draws' estimates."""
        return self.params.cov()

    @property
    def pvalues(self) -> pd.Series:
        """Of the two-sided tests that each parameter is zero: (1 + #{|t*| ≥ |t|}) / (B + 1)."""
        ratios = (self._estimate / self._std_error).abs()
        shares = (1 + (self.tstats.abs() >= ratios).sum()) / (1 + self.tstats.count())
        return shares.where(ratios.notna() & self.tstats.notna().any()).rename("pvalue")

    def conf_int(self, level: float = 0.95, method: str = "symmetric-t") -> pd.DataFrame:
        """Intervals at `level`. The default is θ̂ ± q se(θ̂), where q is that quantile of |θ* − θ̂| / se(θ*).

        Studentising each draw is what makes the bootstrap more accurate than the normal. The other `method` is
        "percentile".
        """
        require_level(level)
        require_choice("method", method, ("symmetric-t", "percentile"))
        # Each tail needs a draw beyond it, which is the (B + 1) × level-th of B.
        tail = (1 - level) / (2 if method == "percentile" else 1)
        if (draws := len(self.params) - self.failed) < (needed := _fewest_draws(tail)):
            raise SpecificationError(
                f"A {percent(level)} {method} interval needs at least {needed:,} draws, and {draws:,} succeeded. Use "
                "more reps, or a lower level."
            )
        if method == "percentile":
            return pd.DataFrame({"lower": _quantiles(self.params, tail), "upper": _quantiles(self.params, 1 - tail)})
        margin = _quantiles(self.tstats.abs(), level) * self._std_error
        return pd.DataFrame({"lower": self._estimate - margin, "upper": self._estimate + margin})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": self._estimate, "std_error": self.std_errors})
        return table.join(self.conf_int(level)).assign(failed=self.failed)

    def __repr__(self) -> str:
        blocks = f", in blocks of {self.block_length} periods" if self.block_length else ""
        enough = len(self.params) - self.failed >= _fewest_draws(0.05)
        return f"Bootstrap of {len(self.params):,} draws{blocks}\n{self.summary() if enough else self.std_errors}"


def _fewest_draws(tail: float) -> int:
    return math.ceil(1 / tail - 1 - 1e-6)


def _quantiles(draws: pd.DataFrame, share: float) -> pd.Series:
    return draws.apply(lambda own: np.quantile(own.dropna(), share, method="weibull") if own.notna().any() else np.nan)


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
    require_count("block_length", given, most=MOST_PERIODS)
    if given > (periods := len(fitted.sample.present)) / 2:
        raise SpecificationError(f"block_length={given} is more than half of the {periods:,} periods. Use less.")
    return int(given)


def _own_dummies(fitted: FittedModel) -> np.ndarray:
    """The estimates that rest on a single cluster, whose variance resampling the clusters cannot show."""
    return np.zeros(len(fitted.fit.values), bool) if fitted.fit.hidden is None else np.asarray(fitted.fit.hidden)


def _draws(fitted: FittedModel, reps: int, seed: int, length: int | None) -> np.ndarray:
    """A row of estimates, standard errors and J for each."""
    model, sample, theta = fitted.estimator, fitted.sample, fitted.fit.theta
    codes = np.asarray(getattr(sample.clusters, "codes", np.arange(len(sample.present))))
    clusters, random = codes.max() + 1, np.random.default_rng(seed)
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(sample)) + len(codes) * len(fitted.labels.moments)
    chunk, offset, rows = int(np.clip(_CHUNK_VALUES // size, 1, 64)), _mean_moments(model, sample, theta), []
    runs, least = -(-reps // chunk) * chunk, _TRACE if _own_dummies(fitted).any() else 0.0

    def some_draws() -> np.ndarray:
        if length is None:
            # Resampling a cluster is giving it a frequency, so every draw has the same shape.
            drawn = [np.bincount(random.integers(clusters, size=clusters), minlength=clusters) for _ in range(chunk)]
            frequencies = np.maximum(np.stack(drawn)[:, codes], least)
            return _refit_clusters(model, sample, theta, offset, frequencies, runs=runs)
        seeds = random.integers(2**32, size=(chunk, 2), dtype=np.uint32)
        return _refit_blocks(model, sample, theta, offset, seeds, np.int64(length), runs=runs)

    with progress_bar("draw", runs) as bar:
        for _ in range(0, reps, chunk):
            rows.append(some_draws())
            bar.update(chunk)
    return np.concatenate(rows)[:reps]


def pairs_bootstrap(fitted: FittedModel, reps: int, seed: int, block_length: int | None) -> Bootstrap:
    resampling.require_resampling(fitted.estimator.settings.covariance)
    fit, labels, length = fitted.fit, fitted.labels, _checked_length(fitted, block_length)
    if fitted.record.many_effects:
        caution(
            "few-clusters",
            "Resampling breaks up the absorbed effects' few rows, so these standard errors are too large. Fit with "
            "jg.Cluster on the effect with most levels.",
        )
    draws, own = _draws(fitted, reps, seed, length), _own_dummies(fitted)
    values, errors, j = np.split(draws, [len(fit.values), 2 * len(fit.values)], axis=1)
    if own.any():
        # Any other estimate that rests on absent clusters has a huge standard error, and its draw has failed.
        usual = np.sqrt(np.diag(fit.cov))
        draws[((errors > _TRACE**-0.25 * usual) & (usual > 0)).any(1)] = np.nan
        values[:, own] = np.nan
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
        caution(
            "bound",
            f"A bound binds on {listing(bound)} in the fit or in some draws, and there the bootstrap is not consistent "
            "(Andrews 2000). Use results.confidence_set().",
        )
    if fit.hidden is not None and fit.hidden[shown].any():
        caution(
            "no-standard-error",
            f"The clusters cannot show the variance of {listing(np.compress(fit.hidden[shown], names).tolist())}, and "
            "neither can resampling them, so such an estimate's draws are NaN.",
        )
    if result.failed:
        caution(
            "failed-fits",
            f"{result.failed:,} of {reps:,} bootstrap draws failed, and are NaN. A rare category or few "
            "clusters can do this.",
        )
    return result
