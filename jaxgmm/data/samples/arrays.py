"""Simulated arrays and Panels as sources of columns."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...core import Values, namespace
from ...errors import DataError
from ..formulas.lag_terms import term_texts
from ..formulas.terms import Terms
from ..formulas.traced import ArraySource
from ..panels.panel import Panel
from ..tables.entries import Arrays, Entries, Lookup, without_mask
from .groups import failing_unless


def array_source(arrays: object, time: str | None = None) -> ArraySource:
    """With a `time`, the rows are consecutive periods."""
    if not isinstance(arrays, Mapping):
        raise DataError(
            f"This model takes a dict of arrays, or the result of its prepare(), and got a {type(arrays).__name__}. "
            "For a frame, call estimate(model.prepare(frame))."
        )
    arrays = Arrays(arrays)
    return ArraySource(arrays, np.ones(len(arrays.entries.index), bool), periods=time is not None)


def consecutive_or_nan(name: str, times: Values) -> Values:
    """Refuse times that are not evenly spaced and rising. If they are traced, give weights that are then NaN."""
    xp = jnp if isinstance(times, jax.core.Tracer) else np
    steps = xp.diff(xp.asarray(times, float))
    even = ((steps > 0) & (xp.abs(steps - steps[:1]) <= 1e-3 * steps)).all()
    if xp is jnp:
        return failing_unless(even, len(times))
    if not even:
        raise DataError(f"Arrays must be consecutive periods, and {name!r} is not. Use estimate(model.prepare(data)).")
    return None


def array_weights(data: object, weights: object, argument: str = "weights") -> Any:
    """The `weights` or `frequencies` of `estimate`, which are an array or the name of one in the data."""
    arrays = data.columns if isinstance(data, Panel) else data
    if isinstance(weights, str):
        if not isinstance(arrays, Mapping) or weights not in arrays:
            raise DataError(f"The arrays have no {weights!r}. For a frame, use prepare(frame, weights={weights!r}).")
        return without_mask(weights, arrays[weights]) if isinstance(data, Panel) else Arrays(arrays)[weights]
    if isinstance(weights, pd.Series) and isinstance(data, Mapping):
        weights = Entries(data).aligned(argument, weights)
    return without_mask(argument, weights)


class _PanelArrays(Lookup):
    """A Panel's columns as (period, [season,] unit), each made when it is looked up."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.columns)
        self.panel, self.mask = panel, panel.full(True if panel.mask is None else panel.mask) != 0

    def __getitem__(self, name: str) -> Values:
        observed = self.mask if isinstance(self.mask, np.ndarray) else True
        return _units_last(without_mask(name, self.panel.full(self.data[name]), observed))


def _units_last(array: object) -> Any:
    return namespace(array).moveaxis(array, 0, -1)


def panel_source(panel: object) -> ArraySource:
    """A Panel's arrays as (period, [season,] unit)."""
    if not isinstance(panel, Panel):
        raise DataError(
            f"This model takes a jg.Panel, or the result of its prepare(), and got a {type(panel).__name__}. "
            "For a frame, call estimate(model.prepare(frame))."
        )
    arrays = _PanelArrays(panel)
    return ArraySource(arrays, _units_last(arrays.mask), periods=True)


def is_by_unit(source: ArraySource, name: str) -> bool:
    """Whether a Panel's column is a (unit,) array. Its values may be traced, so nothing else counts as fixed."""
    return np.ndim(cast(Lookup, source.arrays).data.get(name, 0)) == 1


def reads_by_unit(source: ArraySource, terms: Terms) -> bool:
    return all(is_by_unit(source, variable.name) for variable in terms.variables(source.arrays))


def time_invariant_columns(source: ArraySource, terms: Terms) -> tuple[bool, ...]:
    own = map(Terms, term_texts(terms, source.arrays))
    return tuple(reads_by_unit(source, term) for term in own for _ in source.columns(term, True).names)
