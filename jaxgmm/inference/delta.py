"""The delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import SpecificationError


def linearised(function: Callable[[jax.Array], Any], values: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, values and Jacobian of a function that returns a number, a vector or a dict of them."""
    names: list[str] = []

    def flat(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        returned = function(point)
        parts = returned if isinstance(returned, Mapping) else {"value": returned}
        arrays = {str(name): jnp.asarray(part, float) for name, part in parts.items()}
        names[:] = [name + f"[{i}]" * bool(array.ndim) for name, array in arrays.items() for i in range(array.size)]
        return (jnp.concatenate([array.ravel() for array in arrays.values()]),) * 2

    try:
        with jax.enable_x64(True):
            jacobian, value = jax.jit(jax.jacfwd(flat, has_aux=True))(values)
    except (TypeError, KeyError, IndexError) as error:
        raise SpecificationError(
            f"The function of the parameters raised {type(error).__name__}: {str(error).splitlines()[0]}. Write it "
            "with jax.numpy, and look parameters up by their names in results.params."
        ) from error
    return names, np.asarray(value), np.asarray(jacobian)
