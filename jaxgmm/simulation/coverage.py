"""The coverage of a study's bootstrap intervals."""

import numpy as np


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
