"""The entries of a dict as rows: Series and frames by their index, and arrays by position."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...cautions import caution
from ...errors import DataError
from .columns import as_array, blanked, from_entry, matrix_of


def has_tracers(data: Any) -> bool:
    """JAX sorts a dict's keys, which it cannot do if they are of several types."""
    if isinstance(data, Mapping):
        return any(has_tracers(entry) for entry in data.values())
    leaves = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Mapping))
    return any(has_tracers(leaf) if isinstance(leaf, Mapping) else isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _shape(entry: Any) -> tuple[int, ...]:
    """A ragged list is one column, of lists."""
    try:
        return np.shape(as_array(entry) if isinstance(entry, list | tuple) and not has_tracers(entry[:1]) else entry)
    except (ValueError, TypeError):
        return (len(entry),)


def _distinct(indexes: Iterable[pd.Index]) -> list[pd.Index]:
    found: list[pd.Index] = []
    for index in indexes:
        if not any(index.equals(other) for other in found):
            found.append(index)
    return found


def _union(indexes: list[pd.Index]) -> list[pd.Index]:
    """The index that pandas.DataFrame gives Series with these, if there are several and it can."""
    if len(indexes) < 2:
        return []
    try:
        return [pd.DataFrame({number: pd.Series(0, index) for number, index in enumerate(indexes)}).index]
    except (ValueError, TypeError, NotImplementedError, pd.errors.InvalidIndexError):
        return []


class Entries:
    """The rows are those that most entries fit. An entry that does not is an error only if it is read."""

    def __init__(self, data: Mapping[Any, Any]) -> None:
        self.data, self.shapes = data, {name: _shape(entry) for name, entry in data.items()}
        self._own = {name: entry.index for name, entry in data.items() if isinstance(entry, pd.Series | pd.DataFrame)}
        own = _distinct(self._own.values())
        lengths = {shape[0] for shape in self.shapes.values() if shape}
        if not lengths:
            raise DataError("The dict holds no arrays. Give each column as an array, with rows on its first axis.")
        self._unions = _union(own)
        candidates = [*self._unions, *own, *map(pd.RangeIndex, sorted(lengths, reverse=True))]
        self.index = max(candidates, key=lambda index: sum(self._fits(name, index) for name in data))
        self._reordered = bool(self._unions) and self.index is self._unions[0]

    def _fits(self, name: object, index: pd.Index) -> bool:
        if name in self._own:
            return any(index is union for union in self._unions) or self._own[name].equals(index)
        return self.shapes[name][:1] == (len(index),)

    def source_rows(self, name: str) -> np.ndarray | None:
        """The entry's row for each label, or -1. None if it is in order already."""
        if self._fits(name, self.index):
            if name not in self._own or self._own[name].equals(self.index):
                return None
            return pd.Series(np.arange(self.shapes[name][0]), self._own[name]).reindex(self.index, fill_value=-1).values
        if self.shapes[name][:1] == (len(self.index),):
            raise DataError(
                f"{name!r} has another index than the other entries, and they cannot be aligned, as when labels "
                "repeat. Give them one index, or pass arrays to match rows by position."
            )
        lengths = {other: shape[0] if shape else "a scalar" for other, shape in self.shapes.items()}
        raise DataError(
            f"Every array needs the same number of rows on its first axis, and {name!r} does not: they have {lengths}."
        )

    def aligned(self, name: str, values: pd.Series) -> pd.Series:
        """A Series from outside the dict, in the order of the dict's Series if it has any."""
        if not self._own or values.index.equals(self.index):
            return values
        if not (values.index.is_unique and self.index.isin(values.index).all()):
            raise DataError(f"{name} cannot be aligned with the data's Series. Give it their index, or pass an array.")
        return values.reindex(self.index)

    def warn_if_order_is_unclear(self, name: str) -> None:
        if self._reordered and name in self.data and name not in self._own:
            self._reordered = False  # Once is enough.
            caution(
                "doubtful-values",
                f"The Series were aligned by index, which reordered some, and {name!r} has no index. It is taken to be "
                "in the new order, as pandas.DataFrame takes it. Make it a Series to be sure.",
            )

    def series(self, name: str) -> pd.Series:
        rows = self.source_rows(name)
        if len(self.shapes[name]) > 1:
            raise DataError(f"{name!r} has shape {self.shapes[name]}, where one value a row is needed. Flatten it.")
        column = from_entry(self.data[name])
        return column if rows is None else blanked(column.iloc[rows], rows < 0)

    def matrix(self, name: str) -> np.ndarray:
        rows, values = self.source_rows(name), matrix_of(self.data[name])
        return values if rows is None else np.where(rows[:, None] < 0, np.nan, values[rows])


def without_mask(name: str, array: Any, used: Any = True) -> Any:
    """For compiled programs, which drop no rows. Cells that are not `used` may be masked."""
    if not np.ma.isMaskedArray(array):
        return array
    if count := (np.ma.getmask(array) & used).sum():
        raise DataError(
            f"{name!r} has {count:,} masked values, and estimate() drops no rows. Call estimate(model.prepare(data)), "
            "or put those cells in a Panel's mask."
        )
    return np.asarray(array)


class Lookup(Mapping[str, Any]):
    """A view of a dict that does its work on an entry when it is looked up, so that unused ones may hold anything."""

    def __init__(self, data: Mapping[Any, Any]) -> None:
        self.data = data

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.data)

    def __contains__(self, name: object) -> bool:
        return name in self.data


class Arrays(Lookup):
    """A dict for `estimate`, whose entries are aligned arrays of numbers."""

    def __init__(self, data: Mapping[Any, Any]) -> None:
        super().__init__(data)
        self.entries = Entries(data)

    def __getitem__(self, name: str) -> Any:
        entry = self.data[name]
        rows = self.entries.source_rows(name)
        if isinstance(entry, jax.Array) or has_tracers(entry):
            return entry
        if rows is not None and (rows < 0).any():
            raise DataError(
                f"{name!r} lacks {(rows < 0).sum():,} of the other Series' labels, and estimate() drops no rows. "
                "Call estimate(model.prepare(data))."
            )
        try:
            array = matrix_of(entry if isinstance(entry, pd.DataFrame) else without_mask(name, as_array(entry)))
        except DataError:
            raise
        except (ValueError, TypeError) as error:
            raise DataError(
                f"{name!r} must hold real numbers ({error}). Convert it, or call estimate(model.prepare(data))."
            ) from error
        return array if rows is None else array[rows]

    def readable(self) -> dict[str, Any]:
        arrays = {}
        for name in self:
            with suppress(DataError):
                arrays[name] = self[name]
        return {name: array for name, array in arrays.items() if isinstance(name, str)}
