"""What the built-in designs share."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ...data import MAX_CELLS
from ...errors import PrecisionError, SpecificationError
from ...runtime import HostProgram, PyTree, PyTreeNode
from ..draws import MOST_REPLICATIONS, replication_key, require_seed, standard_draws


class Design(PyTreeNode):
    """A `draw(key)` that knows its true values. Only its sizes are compiled in."""

    def __call__(self, key: Array) -> Any:
        if not jax.enable_x64.value:
            raise PrecisionError(
                "A design draws in 64 bits, and JAX is in 32-bit mode. Call it under `with jax.enable_x64(True):`, "
                "or use design.frame(seed, replication)."
            )
        with standard_draws():
            return self._sample(key)

    def _sample(self, key: Array) -> Any:
        raise NotImplementedError

    @property
    def truth(self) -> dict[str, Any]:
        raise NotImplementedError

    def at(self, **values: Any) -> Self:
        """The same design with other `values` of some fields."""
        for field in dataclasses.fields(self):
            if not field.metadata.get("traced", True) and isinstance(values.get(field.name), jax.core.Tracer):
                raise SpecificationError(f"{field.name} sets a size or a form, so it has no gradient. Give it a value.")
        return type(self)(**fields_of(self) | values) if values else self

    def _frames(self, drawn: PyTree) -> Any:
        return drawn.frame()

    def frame(self, seed: int = 0, replication: int = 0) -> Any:
        """One sample as a DataFrame: the very one that `monte_carlo` draws for this `seed` and `replication`."""
        require_seed(seed)
        if (
            not (np.asarray(replication).dtype.kind in "biuf" and 0 <= replication < MOST_REPLICATIONS)
            or replication % 1
        ):
            raise SpecificationError(
                f"replication={replication!r} is not allowed. Use a whole number from 0 to 2**32 - 1."
            )
        return self._frames(_draw(self, np.int64(seed), np.uint32(replication)))

    def _set_numbers(self, *names: str, periods: int | None = None, least: float = -np.inf) -> None:
        """Store these fields as float64, so that 1 and 1.0 share a program."""
        for name in names:
            value = getattr(self, name)
            if isinstance(value, jax.core.Tracer):
                continue
            shapes = [()] if periods is None else [(), (periods,)]
            array = np.asarray(value)
            if (
                array.dtype.kind not in "iuf"
                or array.shape not in shapes
                or not (np.isfinite(array) & (array >= least)).all()
            ):
                bound = f" of {least:g} or more" if np.isfinite(least) else ""
                each = f", or one for each of the {periods} periods" if periods else ""
                raise SpecificationError(f"{name}={value!r} is not allowed. Use a finite number{bound}{each}.")
            object.__setattr__(self, name, np.broadcast_to(array, shapes[-1]).astype(float)[()])


def require_cells(product: str, count: int) -> None:
    if count > MAX_CELLS:
        raise SpecificationError(
            f"{product} is {count:,} cells, over the limit of {MAX_CELLS:,}. Use a smaller design."
        )


def fields_of(design: Design) -> dict[str, object]:
    """Each as one number if it is the same in every period, so that it suits any number of periods."""

    def plain(value: object) -> Any:
        return value[0] if isinstance(value, np.ndarray) and value.ndim and (value == value[0]).all() else value

    return {field.name: plain(getattr(design, field.name)) for field in dataclasses.fields(design)}


@HostProgram
def _draw(design: Design, seed: Array, replication: Array) -> Any:
    return design(replication_key(seed, replication))
