"""One column, from any library, as a pandas Series that keeps what was missing and what was ordered."""

from collections.abc import Hashable

import narwhals
import numpy as np
import pandas as pd

from ...errors import DataError


def blanked(column: pd.Series, missing: np.ndarray) -> pd.Series:
    if not missing.any():
        return column
    # Long ids would not survive a float.
    return (column.convert_dtypes() if column.dtype.kind in "biu" else column).mask(missing)


def from_narwhals(column: narwhals.Series) -> pd.Series:
    dtype = column.dtype
    if dtype.is_integer() and (column.null_count() or dtype in (narwhals.Int128, narwhals.UInt128)):
        whole = pd.Series(column.to_list(), dtype=object)
        return whole.astype("Int64") if whole.dropna().abs().max() < 2**63 else whole
    if dtype.is_numeric() or dtype == narwhals.Boolean:
        exact = dtype.is_integer() or (dtype == narwhals.Boolean and not column.null_count())
        return pd.Series((column if exact else column.cast(narwhals.Float64)).to_numpy())
    if isinstance(dtype, narwhals.Enum):
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    if column.implementation.is_pyarrow() and narwhals.is_ordered_categorical(column):
        return column.to_native().to_pandas()
    return pd.Series(column.to_list())


def as_array(entry: object) -> np.ndarray:
    """A masked array if the entry is one, or a list of them."""
    if not isinstance(entry, list | tuple):
        return entry if np.ma.isMaskedArray(entry) else np.asarray(entry)
    kinds = set(map(type, entry))
    if type(np.ma.masked) in kinds:
        return np.array([None if value is np.ma.masked else value for value in entry], object)
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return np.ma.stack(entry)
    # NumPy would turn a NaN among text into the text "nan".
    return np.array(entry, object if any(issubclass(kind, str) for kind in kinds) else None)


def from_entry(entry: object) -> pd.Series:
    """A one-dimensional entry of a dict."""
    if isinstance(entry, pd.Series):
        return entry
    if isinstance(entry, pd.Index | pd.api.extensions.ExtensionArray):
        unordered = isinstance(entry.dtype, pd.CategoricalDtype) and not entry.dtype.ordered
        return pd.Series(np.asarray(entry) if unordered else entry)
    column = narwhals.from_native(entry, series_only=True, pass_through=True)
    if isinstance(column, narwhals.Series):
        return from_narwhals(column)
    array = as_array(entry)
    column = pd.Series(np.asarray(array, array.dtype.newbyteorder("=") if not array.dtype.isnative else None))
    return blanked(column, np.asarray(np.ma.getmask(array)))


def matrix_of(entry: object) -> np.ndarray:
    """An entry with several numbers in each row, with NaN for missing."""
    array = entry.to_numpy(na_value=np.nan) if isinstance(entry, pd.DataFrame) else as_array(entry)
    if array.dtype.kind in "cmMV":
        raise TypeError(f"it holds {array.dtype} values")
    if np.ma.is_masked(array):
        array = np.where(np.ma.getmask(array), np.nan, array)
    return np.asarray(array, None if array.dtype.kind in "biuf" else float)


def require_scalars(name: str, column: pd.Series) -> None:
    kinds = {column.dtype.type}
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith(("mixed", "complex", "unknown")):
        kinds = set(map(type, column.dropna()))
    for kind in kinds:
        if isinstance(kind, type) and (
            issubclass(kind, complex | np.complexfloating | np.void) or not issubclass(kind, Hashable)
        ):
            raise DataError(
                f"Column {name!r} holds {kind.__name__} values, and a model needs one real number or label in each "
                "row. Make a column of each part that you need."
            )
