"""The delta method."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import SpecificationError
from ..runtime import fresh_traces


def linearised(function: Callable[[jax.Array], object], values: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, values and Jacobian of a function that returns a number, a vector or a dict of them."""
    names: list[str] = []

    def flat(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        returned = function(point)
        parts = returned if isinstance(returned, Mapping) else {"value": returned}
        arrays = {str(name): jnp.asarray(part, float) for name, part in parts.items()}
        names[:] = [f"{name}[{i}]" if own.ndim else name for name, own in arrays.items() for i in range(own.size)]
        return (jnp.concatenate([array.ravel() for array in arrays.values()]),) * 2

    try:
        with jax.enable_x64(True), fresh_traces():
            jacobian, value = jax.jit(jax.jacfwd(flat, has_aux=True))(values)
    except (TypeError, KeyError, IndexError) as error:
        raise SpecificationError(
            f"The function of the parameters raised {type(error).__name__}: {str(error).splitlines()[0]}. Write it "
            "with jax.numpy, and look parameters up by their names in results.params."
        ) from error
    return names, np.asarray(value), np.asarray(jacobian)


def propagated(slope: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """AVA', for the (values, K) `slope` A of a function and the parameters' covariance V.

    A parameter that plays no part spreads no NaN, and rounding is no variance.
    """
    used = (slope != 0).any(0)
    slope, cov = slope[:, used], cov[np.ix_(used, used)]
    unknown = (slope[:, np.isnan(np.diag(cov))] != 0).any(1)
    cov = np.where(np.isnan(np.diag(cov)[:, None] + np.diag(cov)[None, :]), 0.0, cov)
    with np.errstate(all="ignore"):
        result = slope @ cov @ slope.T
        lost = abs(np.diag(result)) < np.finfo(float).eps * (abs(slope) @ abs(cov) * abs(slope)).sum(1)
    result[lost, lost] = 0.0
    result[unknown], result[:, unknown] = np.nan, np.nan
    return result
