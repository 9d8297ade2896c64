"""A covariance that the user gives: whether it is one, and whether it is singular but for its stored precision."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ...core import Values, WeightMatrix, correlation_eigenvalues, independent, namespace
from ...errors import DataError, listing
from ..tables.precision import FEWEST_DIGITS, MOST_DIGITS, is_single, significant_digits

# Of a correlation matrix: the most that rounding may leave of an eigenvalue of zero, if the format does not show.
_SLIGHT = 1e-5
# Of a variance: the most that is ever taken for rounding.
_MOST_NOISE = 1e-3


def _noise(cov: Values) -> Array | np.ndarray:
    """For each moment, the variance that rounding may leave of it when the others imply it: two steps of the format."""
    xp, digits = namespace(cov), significant_digits(cov)
    variances = xp.abs(xp.diag(cov))
    share = xp.where(digits <= MOST_DIGITS, 20 * 10.0 ** -xp.maximum(digits, FEWEST_DIGITS + 1), 0.0)
    share = xp.maximum(share, 2.0**-22 * is_single(cov))
    if xp is not np:
        return share * variances
    if -_SLIGHT < (least := correlation_eigenvalues(cov)[0]) < -1e-13:
        share = max(share, -4 * least)
    # A file may have a fixed number of decimals, and so fewer digits in its small entries.
    step = 10 ** (np.floor(np.log10(variances.max() or 1.0)) - digits + 1)
    in_decimals = FEWEST_DIGITS <= digits <= MOST_DIGITS and np.allclose(cov / step, np.round(cov / step), 0, 1e-5)
    return np.maximum(share * variances, np.minimum(2 * step * in_decimals, _MOST_NOISE * variances))


def require_covariance(values: np.ndarray, cov: np.ndarray, names: Sequence[object]) -> None:
    if (broken := ~np.isfinite(values) | ~np.isfinite(np.diag(cov))).any() or not np.isfinite(cov).all():
        broken = broken if broken.any() else ~np.isfinite(cov).all(1)
        raise DataError(
            f"target or cov is not finite for moments {listing(np.array(names, object)[broken])}. Leave those out."
        )
    sizes = np.sqrt(np.abs(np.outer(np.diag(cov), np.diag(cov))))
    symmetric = (np.abs(cov - cov.T) <= 1e-5 * np.abs(cov) + 1e-6 * sizes).all()
    if not symmetric or correlation_eigenvalues(cov + np.diag(_noise(cov)))[0] < -1e-10 * len(cov):
        raise DataError(
            "cov is not symmetric and positive semidefinite. Pass the covariance of target, in full and with at least "
            "five digits."
        )


def singular_if_rounded(cov: Values) -> Array | np.ndarray:
    """Where the other moments imply one but for rounding, they are made to imply it exactly."""
    xp = namespace(cov)
    if xp is np and not (np.isfinite(cov).all() and correlation_eigenvalues(cov + np.diag(_noise(cov)))[0] > 0):
        return cov
    keep = independent(cov, noise=_noise(cov))
    # S[:, k] S[k, k]⁻¹ S[k, :], for the moments k that are kept.
    if xp is np:
        return cov if keep.all() else cov[:, keep] @ np.linalg.solve(cov[np.ix_(keep, keep)], cov[keep])
    half = WeightMatrix.inverting(cov, keep).whiten(cov)
    return xp.where(keep.all() | ~keep.any(), cov, half.T @ half)


def is_nearly_singular(cov: np.ndarray) -> bool:
    """Whether some eigenvalues are tiny and far below the rest, as rounding would leave those of a singular one."""
    keep = independent(cov)
    values = correlation_eigenvalues(cov[np.ix_(keep, keep)])
    return bool(((values[:-1] < _SLIGHT) & (values[1:] > 1e3 * values[:-1])).any())
