"""Samples whose observations are rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..core.covariance import HAC, Cluster, Covariance
from ..core.errors import DataError, listing
from ..core.sample import Codes, Groups, Sample
from .entries import Arrays, Entries, Lookup, without_mask
from .evaluate import ArraySource
from .formula import Variable
from .panel import Panel, namespace
from .reader import Reader
from .time import period_numbers

_HAC_OFFER = "If each row is the period after the one before, sort the rows by time and leave time= out of HAC."


def row_sample(reader: Reader, rows: np.ndarray, values: dict[str, Any], layout: Hashable) -> Sample:
    """`values` hold the rows of the mask `rows`, on their last axis."""
    record, covariance = reader.record, reader.covariance
    record.rows = np.flatnonzero(rows)
    sample = Sample(values, np.ones(record.nobs, bool), reader.weights_of(rows), layout=layout)
    if isinstance(covariance, Cluster):
        codes, record.clusters = reader.codes(covariance.column, rows)
        return sample._replace(clusters=Codes(codes))
    return _in_time_order(reader, sample, rows, covariance) if isinstance(covariance, HAC) else sample


def _in_time_order(reader: Reader, sample: Sample, rows: np.ndarray, covariance: HAC) -> Sample:
    """One observation for each period, absent where a row was dropped, so that lags stay true."""
    record = reader.record
    periods = record.rows
    if covariance.time is not None:
        numbers, _, clock, _ = period_numbers(reader.table, covariance.time, None, rows, offer=_HAC_OFFER)
        periods, record.facts["Time step"] = numbers[rows], clock.describe()
    source = np.full(np.ptp(periods) + 1, -1)
    source[periods - periods.min()] = np.arange(len(periods))
    if (source >= 0).sum() < len(periods):
        times = reader.table.series(str(covariance.time))[rows]
        raise DataError(
            f"HAC needs one row for each period, and {covariance.time!r} repeats "
            f"{listing(times[times.duplicated()], 3)}. "
            "Drop the duplicates, or use Cluster for a panel."
        )
    if covariance.time is not None and covariance.lags != 0 and len(source) > len(periods):
        # A dropped row still shows that its period exists.
        empty = len(source) - np.ptp(reader.table.codes(covariance.time)[0][rows]) - 1
        if empty > 0:
            record.warn(
                f"No row falls in {empty:,} of the {len(source):,} periods of {covariance.time!r} (step "
                f"{record.facts['Time step']}), so HAC takes the rows on either side to be further apart. {_HAC_OFFER} "
                "If the gaps are real, add a row of missing values for each to silence this."
            )
    record.rows = np.where(source >= 0, record.rows[source], -1)
    weights = None if sample.weights is None else sample.weights[source]
    values = {name: array[..., source] for name, array in sample.values.items()}
    return sample._replace(values=values, present=source >= 0, weights=weights)


def array_source(arrays: Any) -> ArraySource:
    if not isinstance(arrays, Mapping):
        raise DataError(
            f"This model takes a dict of arrays, or the result of its prepare(), and got a {type(arrays).__name__}. "
            "For a frame, call estimate(model.prepare(frame))."
        )
    arrays = Arrays(arrays)
    return ArraySource(arrays, np.ones(len(arrays.entries.index), bool))


def array_weights(data: Any, weights: Any) -> Any:
    """The `weights` of `estimate`, which are an array or the name of one in the data."""
    arrays = data.columns if isinstance(data, Panel) else data
    if isinstance(weights, str):
        if not isinstance(arrays, Mapping) or weights not in arrays:
            raise DataError(f"The arrays have no {weights!r}. For a frame, use prepare(frame, weights={weights!r}).")
        return without_mask(weights, arrays[weights]) if isinstance(data, Panel) else Arrays(arrays)[weights]
    if isinstance(weights, pd.Series) and isinstance(data, Mapping):
        weights = Entries(data).aligned("weights", weights)
    return without_mask("weights", weights)


class _PanelArrays(Lookup):
    """A Panel's columns as (period, [season,] unit), each made when it is looked up."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.columns)
        self.panel, self.mask = panel, panel.full(True if panel.mask is None else panel.mask) != 0

    def __getitem__(self, name: str) -> Any:
        observed = self.mask if isinstance(self.mask, np.ndarray) else True
        return _units_last(without_mask(name, self.panel.full(self.data[name]), observed))


def _units_last(array: Any) -> Any:
    return namespace(array).moveaxis(array, 0, -1)


def panel_source(panel: Any) -> ArraySource:
    """A Panel's arrays as (period, [season,] unit)."""
    if not isinstance(panel, Panel):
        raise DataError(
            f"This model takes a jg.Panel, or the result of its prepare(), and got a {type(panel).__name__}. "
            "For a frame, call estimate(model.prepare(frame))."
        )
    arrays = _PanelArrays(panel)
    return ArraySource(arrays, _units_last(arrays.mask), periods=True)


def traced_codes(labels: Any) -> Codes:
    return Codes(jnp.unique(labels, return_inverse=True, size=len(labels))[1].ravel())


def array_sample(source: ArraySource, covariance: Covariance, values: dict[str, Any], layout: Hashable) -> Sample:
    """The counterpart of `row_sample` for traced arrays, in which no row is dropped."""
    clusters = Groups()
    if isinstance(covariance, Cluster):
        clusters = traced_codes(source.read(Variable(covariance.column)))
    if isinstance(covariance, HAC) and covariance.time is not None:
        raise DataError("HAC(time=) needs a frame. With arrays, put the rows in time order and leave time= out.")
    return Sample(values, source.mask, None, clusters, layout=layout)
