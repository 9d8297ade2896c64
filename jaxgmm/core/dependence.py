"""A covariance of one's own: any kernel between observations, such as one of their distance."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..runtime import array_bytes, static
from .covariance import Covariance
from .sample import Groups, Values

# The kernel is worked out for so many observations at once, so that memory stays linear in their number.
_AT_A_TIME = 128


@dataclass(frozen=True, eq=False)
class Dependence(Covariance):
    """The base of a new covariance S = Σ_i Σ_j k_ij g_i g_j', for any model. Its time grows with N².

    A subclass names in `columns` the numbers that place an observation, and writes `kernel`. An annotated attribute
    becomes an argument. In a panel model, those columns must be constant within each entity.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True, eq=False)(cls)

    def __post_init__(self) -> None:
        # Its arrays, such as a network's links, are compiled in. So it keeps its own, which the caller cannot change.
        vars(self).update(copy.deepcopy(vars(self)))

    @property
    def content(self) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(vars(self))
        return type(self), structure, *(array_bytes(each) if hasattr(each, "shape") else each for each in leaves)

    def __hash__(self) -> int:
        return hash(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dependence) and self.content == other.content

    def kernel(self, first: Mapping[str, Array], second: Mapping[str, Array]) -> ArrayLike:
        """k_ij in pure JAX, from the `first` and the `second` observation's values of `columns`, by name.

        It is symmetric, and one where the two are the same.
        """
        raise NotImplementedError

    @property
    def crosses(self) -> bool:
        return True


class Neighbours(Groups):
    """Each observation is its own group, and depends on the others by the kernel."""

    places: dict[str, Values]
    kind: Dependence = static()

    def weights_around(self, place: Mapping[str, Array]) -> Array:
        return jnp.asarray(jax.vmap(self.kind.kernel, (None, 0))(place, self.places), float)

    def linked(self, sums: Array) -> Array:
        around = jax.checkpoint(lambda place: sums @ self.weights_around(place))
        return jnp.moveaxis(jax.lax.map(around, self.places, batch_size=_AT_A_TIME), 0, -1)
