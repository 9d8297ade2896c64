"""Arguments that come with pandas's labels. They are matched by those, and never by position."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..errors import SpecificationError, listing


def in_order_of(argument: str, labels: pd.Index, wanted: Sequence[Hashable]) -> np.ndarray:
    """Where each of `wanted` is among the `labels`. The numbers from zero count as places, as pandas gives them."""
    for names in (wanted, range(len(wanted))):
        if labels.is_unique and len(labels) == len(wanted) and set(labels) == set(names):
            return labels.get_indexer(names)
    raise SpecificationError(
        f"{argument} is labelled {listing(labels, 8)}, which does not match {listing(wanted, 8)}. Use those labels "
        "once each, or pass .to_numpy() if the order is already right."
    )


@jax.tree_util.register_pytree_with_keys_class
class NamedVector(dict[Any, Any]):
    """A Series in `start`, as the moments get it: a dict by label that also acts as a vector, in the Series's order."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), self[name]) for name in sorted(self)], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Sequence[Any]) -> "NamedVector":
        by_name = dict(zip(sorted(names), values, strict=True))
        return cls({name: by_name[name] for name in names})

    def __reduce__(self) -> tuple[object, ...]:
        return pd.Series, ({name: np.asarray(value)[()] for name, value in self.items()},)

    def __jax_array__(self) -> Array:
        return jnp.stack(list(self.values()))

    def __getitem__(self, key: Any) -> Any:
        is_label = isinstance(key, str | tuple) or (isinstance(key, int | float | np.number) and key in self)
        return super().__getitem__(key) if is_label else self.__jax_array__()[key]

    def __neg__(self) -> Array:
        return -self.__jax_array__()


def _as_a_vector(name: str) -> Any:
    return lambda self, other: getattr(self.__jax_array__(), name)(other)


for _name in (f"__{side}{each}__" for each in ("add", "sub", "mul", "truediv", "pow", "matmul") for side in ("", "r")):
    setattr(NamedVector, _name, _as_a_vector(_name))
