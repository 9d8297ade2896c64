"""The caller's data, column by column and read-only, whatever library holds it."""

import difflib
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Number, Real
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from ...core import Values
from ...errors import DataError, listing
from .columns import from_narwhals, require_scalars
from .entries import Entries
from .spelling import is_blank, missing_marks, require_one_spelling

_NUMBER_AS_TEXT = re.compile(r"[\s$€£(]*[-+−]?[\s$€£]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[\s%$€£)]*")
_PLAIN_NUMBERS = (np.float64, np.int64)
_MISSING_AS_TEXT = re.compile(r"\s*(\.[a-z]?|\.\.+|-+|–|\?|n/?a|n\.a\.|nan|null|#.*)?\s*", re.IGNORECASE)

# A frame's index and columns.
Snapshot = tuple[pd.Index, dict[str, Values]]


def no_such_column(name: object, names: Iterable[object]) -> DataError:
    """The error for a name that the data lack."""
    known = {str(other).strip().lower(): other for other in names}
    nearest = difflib.get_close_matches(str(name).lower(), known, 1, 0.5)
    if nearest:
        return DataError(f"The data have no column {name!r}. Did you mean {known[nearest[0]]!r}?")
    return DataError(
        f"The data have no column {name!r}. They have {listing(known.values(), 8)}. Check the spelling, and "
        "that the file was read with the right separator and header row."
    )


def combination_of(name: str, names: Container[object]) -> list[str]:
    """The columns that "industry:year" combines. A column that has that very name comes first."""
    if name in names or not isinstance(name, str) or ":" not in name:
        return [name]
    return [part.strip() for part in name.split(":")]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Each library has its own errors for a column that it cannot convert."""
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DataError(f"Column {name!r} cannot be read ({error}). Convert it to real numbers or text.") from error


class Table:
    """A pandas, polars or Arrow frame, or a dict of arrays. Named index levels count as columns."""

    def __init__(self, data: Any) -> None:
        self._data: Any = data
        self._series: dict[str, pd.Series] = {}
        self._matrices: dict[str, np.ndarray] = {}
        self._used, self._types = set[str](), dict[str, np.dtype]()
        self._marks: dict[str, list[str]] = {}
        # The columns that are not the caller's.
        self.added: list[str] = []
        if isinstance(data, pd.DataFrame):
            self.index, self.names = data.index, list(data.columns)
        elif isinstance(data, Mapping):
            self._data = Entries(data)
            self.index, self.names = self._data.index, list(data)
        else:
            arrow_names = getattr(data, "column_names", None)
            if isinstance(arrow_names, list) and len(set(arrow_names)) < len(arrow_names):
                data = data.select([arrow_names.index(name) for name in dict.fromkeys(arrow_names)])
            self._data = narwhals.from_native(data, eager_only=True, pass_through=True)
            if not isinstance(self._data, narwhals.DataFrame):
                raise DataError(
                    f"The data are a {type(data).__name__}. Pass a pandas, polars or Arrow frame "
                    "(collect a lazy one first), or a dict of arrays."
                )
            self.index, self.names = pd.RangeIndex(len(self._data)), list(arrow_names or self._data.columns)
        self.names = [name for name in self.names if name is not pd.NA]
        self._levels = [name for name in self.index.names if name is not None and name not in self.names]
        self.names += self._levels
        if len(self) == 0:
            raise DataError("The data have no rows. Check the filter or the file that they came from.")

    def __len__(self) -> int:
        return len(self.index)

    def add(self, name: str, values: np.ndarray) -> None:
        """A column that a model has made, or made again. It is in no snapshot."""
        if name not in self.added:
            self.added.append(name)
            self.names.append(name)
        self._series[name] = pd.Series(values)

    def trailing_shape(self, name: str) -> tuple[int, ...]:
        """The shape of one row's value: only a dict can hold more than a scalar."""
        return self._data.shapes.get(name, ())[1:] if isinstance(self._data, Entries) else ()

    def series(self, name: str) -> pd.Series:
        if name not in self._series:
            with _reading(name):
                column = self._read(name).reset_index(drop=True)
            require_scalars(name, column)
            self._series[name] = column.astype("float32") if column.dtype == "float16" else column
        return self._series[name]

    def _matrix(self, name: str) -> np.ndarray:
        if name not in self._matrices:
            with _reading(name):
                self._matrices[name] = self._data.matrix(name)
        return self._matrices[name]

    def _read(self, name: str) -> pd.Series:
        if name not in self.names:
            raise no_such_column(name, self.names)
        if self.names.count(name) > 1:
            raise DataError(f"The data have {self.names.count(name)} columns named {name!r}. Rename all but one.")
        if name in self._levels:
            return pd.Series(self.index.get_level_values(name))
        if isinstance(self._data, Entries):
            return self._data.series(name)
        return self._data[name] if isinstance(self._data, pd.DataFrame) else from_narwhals(self._data[name])

    def order(self, name: str) -> pd.Index | None:
        """An ordered categorical's categories."""
        dtype = self.series(name).dtype
        return dtype.categories if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None

    def is_numeric(self, name: str) -> bool:
        if self.trailing_shape(name):
            return True
        column = self.series(name)
        if column.dtype == object:
            return all(isinstance(value, Number | np.bool_) for value in column.dropna().unique())
        return pd.api.types.is_numeric_dtype(column)

    def number_types(self) -> dict[str, np.dtype]:
        """Every column that `numbers` can read, with the widest type of its kind."""
        types = self._types
        for name in (name for name in self.names if isinstance(name, str)):
            with suppress(DataError):
                dtype = (self._matrix(name) if self.trailing_shape(name) else self.series(name)).dtype
                if self.is_numeric(name):
                    types[name] = number_type(dtype)
                elif isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "biuf":
                    types[name] = number_type(dtype.categories.dtype)
        return types

    def is_date(self, name: str) -> bool:
        return pd.api.types.infer_dtype(self.series(name)).startswith(("date", "period", "time"))

    def missing(self, name: str) -> np.ndarray:
        self._used.add(name)
        if isinstance(self._data, Entries):
            self._data.warn_if_order_is_unclear(name)
        if self.is_numeric(name):
            return np.isnan(self._floats(name)).reshape(len(self), -1).any(1)
        codes, values = pd.factorize(self.series(name))
        marks = self._marks[name] = missing_marks(values.tolist())
        absent = [is_blank(value) or value in marks for value in values.tolist()]
        return np.array([*absent, True])[codes]

    def missing_marks(self, name: str) -> list[str]:
        """The texts, such as ".", that `missing` took for missing values."""
        return self._marks.get(name, [])

    def _floats(self, name: str) -> np.ndarray:
        if self.trailing_shape(name):
            return np.asarray(self._matrix(name), float)
        column = self.series(name)
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        # With `na_value`, pandas would search and copy a column that can hold nothing but NaN.
        return column.to_numpy(float) if column.dtype in _PLAIN_NUMBERS else column.to_numpy(float, na_value=np.nan)

    def numbers(self, name: str) -> np.ndarray:
        """The column as float64 with NaN for missing. It may be the caller's own memory."""
        self._used.add(name)
        if self.is_numeric(name):
            return self._floats(name)
        values = self.series(name).dropna().unique()
        if not self.is_date(name):
            if all(isinstance(value, Number) for value in values):
                return self.series(name).astype(float).to_numpy()
            self.reject_numbers_as_text(name)
        raise DataError(
            f"Column {name!r} must hold numbers, and holds {listing(values, 3)}. Convert it to numbers or "
            "dummies; for Stata's value labels, use read_stata(..., convert_categoricals=False)."
        )

    def reject_numbers_as_text(self, name: str) -> None:
        """Stop a column of numbers with a stray mark in it from becoming one dummy for each number."""
        values = list(self.series(name).dropna().unique())
        if not any(isinstance(value, str) for value in values):
            return
        marks = [value for value in values if isinstance(value, str) and _MISSING_AS_TEXT.fullmatch(value)]
        numbers = [value for value in values if isinstance(value, Number) or _NUMBER_AS_TEXT.fullmatch(str(value))]
        if numbers and 2 * len(numbers) >= len(values) - len(marks):
            odd = [value for value in values if isinstance(value, str) and pd.isna(pd.to_numeric(value, "coerce"))]
            raise DataError(
                f"Column {name!r} holds numbers stored as text, such as {listing(odd or values, 3)}. Read the file "
                "with decimal=, thousands= or na_values= (read_stata: convert_categoricals=False), or use "
                f"pandas.to_numeric. If the values are categories, write C({name})."
            )

    def reject_labelled_numbers(self, name: str) -> None:
        """pandas reads a Stata number as ordered categories if it has a value label, even one that no row uses."""
        dtype = self.series(name).dtype
        if not isinstance(dtype, pd.CategoricalDtype):
            return
        values = list(self.series(name).dropna().unique())
        if not all(isinstance(value, Real) for value in values) or set(values) <= {0, 1}:
            return
        labelled = dtype.ordered or any(isinstance(level, str) for level in dtype.categories)
        if labelled or any(value % 1 for value in values):
            raise DataError(
                f"Column {name!r} holds {len(values):,} numbers as categories, such as {listing(values, 3)}. A value "
                f"label does this. For the number, use read_stata(..., convert_categoricals=False) or "
                f"data[{name!r}].astype(float). For a dummy for each value, write C({name})."
            )

    def codes(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the column's sorted values, -1 where missing, and those values."""
        self._used.add(name)
        column = self.series(name)
        if not pd.api.types.is_numeric_dtype(column):
            column = column.mask(self.missing(name))
        with _reading(name):
            codes, values = _factorised(column)
        values = pd.Index(np.asarray(values), name=name) if column.dtype == "category" else values.rename(name)
        if pd.api.types.is_float_dtype(values):
            require_finite(name, values.to_numpy(float))
        require_one_spelling(f"Column {name!r}", values)
        return codes, values

    def snapshot(self) -> Snapshot:
        """Private copies of the columns that were used. Those that were only looked at keep their type and no rows."""
        seen: dict[str, Values] = {**self._series, **self._matrices}
        types = {name: np.zeros((0, *self.trailing_shape(name)), kind) for name, kind in self._types.items()}
        used = {
            name: seen[name].copy() if name in self._matrices else seen[name] for name in seen if name in self._used
        }
        return self.index, {name: each for name, each in (types | used).items() if name not in self.added}


def _factorised(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Whole numbers that lie close together need no hashing, which is slow beyond the cache."""
    if not (column.dtype in (np.int32, np.int64) and int(column.max()) - int(column.min()) < len(column)):
        return pd.factorize(column, sort=True)
    offsets, held = column.to_numpy() - column.min(), np.zeros(len(column), bool)
    held[offsets] = True
    return (np.cumsum(held) - 1)[offsets], pd.Index(np.flatnonzero(held) + column.min(), column.dtype)


def from_snapshot(index: pd.Index, columns: Mapping[str, Values]) -> dict[str, Values]:
    """The columns that a fit used, as data to read again."""
    full = {
        name: each if len(each) else np.zeros((len(index), *each.shape[1:]), each.dtype)
        for name, each in columns.items()
    }
    return {name: pd.Series(each).set_axis(index) if each.ndim == 1 else each for name, each in full.items()}


def number_type(dtype: Any) -> np.dtype:
    return np.dtype({"b": bool, "i": np.int64, "u": np.int64}.get(dtype.kind, np.float64))


def require_finite(name: str, values: np.ndarray, rows: Any = None) -> None:
    """`values` has observations last; `rows` gives their labels when called."""
    bad = ~np.isfinite(values)
    if bad.any():
        where = "" if rows is None else f" in rows {listing(rows()[bad.reshape(-1, bad.shape[-1]).any(0)], 3)}"
        raise DataError(
            f"{name!r} is not finite{where}: {listing(values[bad], 3)}. The log of zero or of a negative number "
            "does this. Correct those values, or set them to NaN to drop their rows."
        )
