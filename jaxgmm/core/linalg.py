"""Scale-free factorisations: weights, rank tests and least squares."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..runtime import PyTreeNode, diagonal, eigenvectors, inverse_cholesky, orthonormalise
from .sample import Values

# A variable is redundant when the earlier ones leave under a millionth of its standard deviation.
_REDUNDANT_VARIANCE = 1e-12
_UNIDENTIFIED_LENGTH = 1e-10
# Keeps a factor invertible without changing any direction that rounding has not already lost.
_DAMPING_FLOOR = 1e-15


def _unit_diagonal(matrix: Values, keep: Values) -> tuple[Values, Values]:
    """Correlations and standard deviations, with variables outside `keep` made independent."""
    xp = np if isinstance(matrix, np.ndarray) else jnp
    variance = xp.where(keep, diagonal(matrix), 1.0)
    scale = xp.sqrt(variance) if xp is np else jnp.sqrt(stop_gradient(variance))
    correlation = matrix / scale[:, None] / scale[None, :]
    return xp.where(keep[:, None] & keep[None, :], correlation, xp.eye(len(matrix))), scale


def independent(gram: Values, among: Values = True, noise: Values = None) -> Values:
    """Which variables are not linear combinations of earlier ones. Takes NumPy or JAX arrays.

    With a ridge e, row j of the inverse Cholesky factor has squared length b / (p + e b), where p is
    the variance that earlier variables leave and b is the factor by which rounding in them is
    magnified. Comparing it with 1 / 2e therefore asks whether p stands above that rounding.
    `noise` has further variances, one for each variable, that count as rounding.
    """
    on_host = isinstance(gram, np.ndarray)
    gram = gram if on_host else stop_gradient(gram)
    keep = among & (diagonal(gram) > (0 if noise is None else noise))
    correlation, scale = _unit_diagonal(gram, keep)
    ridge = np.full(len(gram), _REDUNDANT_VARIANCE)
    if noise is not None:
        ridge = ridge + keep * noise / scale**2
    ridged = correlation + np.eye(len(gram)) * ridge[None, :]
    inverse = np.linalg.inv(np.linalg.cholesky(ridged)) if on_host else inverse_cholesky(ridged)
    return keep & (inverse**2 @ ridge < 0.5)


def is_semidefinite(matrix: Array, sizes: Array) -> Array:
    """To rounding, where `sizes` are those of the variances."""
    matrix, sizes = stop_gradient((matrix, sizes))
    scale = jnp.sqrt(jnp.where(sizes > 0, sizes, 1.0))
    return ~jnp.isnan(inverse_cholesky(matrix / jnp.outer(scale, scale) + 1e-10 * jnp.eye(len(matrix)))).any()


def largest_first(gram: Array, among: Array, rank: Array) -> Array:
    """`rank` independent variables, each the one with most variance left, as Stata's `invsym` picks them."""
    gram = stop_gradient(gram)

    def pick(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, left, chosen = carry
        best = jnp.argmax(jnp.where(among & ~chosen, left, -jnp.inf))
        row = (gram[best] - factor[:, best] @ factor) / jnp.sqrt(left[best])
        return factor.at[step].set(row), left - row**2, chosen.at[best].set(True)

    return jax.lax.fori_loop(0, rank, pick, (jnp.zeros_like(gram), diagonal(gram), jnp.zeros_like(among)))[2]


class WeightMatrix(PyTreeNode):
    """A weight matrix W = root'root on the moments in `keep`."""

    root: Array
    keep: Array

    @classmethod
    def inverting(cls, covariance: Array, keep: Array) -> "WeightMatrix":
        """W = S⁻¹ on the moments in `keep`, from an (M, M) covariance S."""
        correlation, scale = _unit_diagonal(jnp.asarray(covariance), keep)
        return cls(inverse_cholesky(correlation) * (keep / scale)[None, :], keep)

    @classmethod
    def given(cls, matrix: Array, keep: Array) -> "WeightMatrix":
        """From W itself."""
        keep = keep & (diagonal(matrix) > 0)
        correlation, scale = _unit_diagonal(jnp.asarray(matrix), keep)
        return cls(inverse_cholesky(correlation) @ correlation * (keep * scale)[None, :], keep)

    @classmethod
    def scaling(cls, factors: Array) -> "WeightMatrix":
        """W = diag(factors²)."""
        return cls(jnp.eye(len(factors)) * factors[None, :], factors > 0)

    def whiten(self, values: Array) -> Array:
        """R times a vector or a matrix."""
        return self.root @ values

    def times(self, values: Array) -> Array:
        """W times a vector or a matrix."""
        return self.root.T @ (self.root @ values)


def column_lengths(matrix: Array) -> Array:
    lengths = jnp.linalg.norm(stop_gradient(matrix), axis=0)
    return jnp.where(lengths > 0, lengths, 1.0)


def orthogonalise(matrix: Array, damping: Array | float = 0.0, free: Array | None = None) -> tuple[Array, Array]:
    """Q and B with matrix @ B = Q orthonormal, so least squares is B @ Q.T and (M'M)⁻¹ is B @ B.T.

    `damping` is the square root of Marquardt's ridge, relative to each column's length. Columns that are not
    `free` are left out, and are zero in both.
    """
    if free is not None:
        orthonormal, basis = orthogonalise(jnp.where(free[None, :], matrix, 0.0), jnp.where(free, damping, 1.0))
        return orthonormal * free[None, :], basis * jnp.outer(free, free)
    rows, columns = matrix.shape
    lengths = column_lengths(matrix)
    ridge = jnp.broadcast_to(jnp.maximum(damping, _DAMPING_FLOOR), (1, columns)) * jnp.eye(columns)
    orthonormal, basis = orthonormalise(jnp.concatenate([matrix / lengths[None, :], ridge]))
    return orthonormal[:rows], basis / lengths[:, None]


def unidentified(jacobian: Array, theta: Array, variances: Array, keep: Array, free: Array | None) -> Array:
    """Which free parameters take part in a direction along which no kept moment moves."""
    jacobian, theta, variances = stop_gradient((jacobian, theta, variances))
    # Each moment is measured in its own standard deviations, with a floor for one that fits exactly.
    variances = variances + (1e-7 * jnp.abs(jacobian) @ jnp.abs(theta)) ** 2
    scaled = jacobian * (keep / jnp.sqrt(jnp.where(variances > 0, variances, 1.0)))[:, None]
    _, basis = orthogonalise(scaled, free=free)
    return jnp.linalg.norm(basis, axis=1) * column_lengths(scaled) > 1 / _UNIDENTIFIED_LENGTH


@jax.custom_jvp
def positive_part(symmetric: Array) -> Array:
    """With its negative eigenvalues set to zero."""
    vectors = eigenvectors(symmetric)
    values = ((symmetric @ vectors) * vectors).sum(0)
    return (vectors * jnp.maximum(values, 0.0)[None, :]) @ vectors.T


@positive_part.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vectors = eigenvectors(primals[0])
    values = ((primals[0] @ vectors) * vectors).sum(0)
    kept, sizes = jnp.maximum(values, 0.0), jnp.abs(values) + 1e-300
    slopes = (kept[:, None] + kept[None, :]) / (sizes[:, None] + sizes[None, :])
    return positive_part(*primals), vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T


def linear_j(total: Array, jacobian: Array, covariance: Array, keep: Array) -> Array:
    """min_d (g + Gd)'S⁻¹(g + Gd) = |Rg − QQ'Rg|²: J of the linearised moments, which is exact for linear ones."""
    weight = WeightMatrix.inverting(covariance, keep)
    residual = weight.whiten(total)
    orthonormal, _ = orthogonalise(weight.whiten(jacobian))
    return jnp.sum((residual - orthonormal @ (orthonormal.T @ residual)) ** 2)


def correlation_eigenvalues(cov: np.ndarray) -> np.ndarray:
    """Least first, on the host. Unlike those of `cov` itself, they have no units."""
    scale = np.sqrt(np.where(np.diag(cov) == 0, 1.0, np.abs(np.diag(cov))))
    return np.linalg.eigvalsh(cov / np.outer(scale, scale))
