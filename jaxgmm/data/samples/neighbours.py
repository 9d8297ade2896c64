"""The places of the observations, for a covariance that has a kernel between them."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ...core import TOO_FEW_CLUSTERS, Dependence, Neighbours, Values
from ...errors import DataError, SpecificationError
from ...runtime import HostProgram
from ..formulas.traced import ArraySource
from ..reading.record import DataRecord
from ..tables.entries import Lookup
from .arrays import is_by_unit

ONE_PLACE = "Give each entity one value, such as its first."
# So many observations show how far the kernel reaches.
_SHOWN = 300


@HostProgram
def _kernel_matrix(some: Neighbours) -> jax.Array:
    return jax.vmap(some.weights_around)(some.places)


def neighbours(kind: Dependence, places: dict[str, Values], record: DataRecord | None = None) -> Neighbours:
    """With a frame's `record`, the kernel is checked too."""
    if not places:
        raise SpecificationError(f"{type(kind).__name__} has no columns. Name those that its kernel reads.")
    if record is None:
        return Neighbours(places, kind)
    count = len(next(iter(places.values())))
    some = np.random.default_rng(0).choice(count, min(count, _SHOWN), replace=False)
    matrix = _kernel_matrix(Neighbours({name: each[some] for name, each in places.items()}, kind))
    if not (matrix.ndim == 2 and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise SpecificationError(
            f"The kernel of {type(kind).__name__} must return one finite number, the same with first and second "
            "exchanged, and is one for an observation with itself. Correct it."
        )
    # C clusters of one size have a mean kernel of 1 / C.
    if (share := (matrix.sum() - len(some)) / max(matrix.size - len(some), 1)) > 1 / TOO_FEW_CLUSTERS:
        record.caution(
            "few-clusters",
            f"{kind} reaches so far that the data are like only {1 / share:.1f} independent clusters, so the standard "
            "errors are unreliable, and often far too small. Use a narrower kernel.",
        )
    return Neighbours(places, kind)


def place_of_units(source: ArraySource, name: str) -> Values:
    if not is_by_unit(source, name):
        raise DataError(f"The covariance needs {name!r} as a (unit,) array of the Panel. {ONE_PLACE}")
    return jnp.where(source.mask.any(0), jnp.asarray(cast(Lookup, source.arrays).data[name], float), 0.0)
