"""A frame's rows placed in time, for the covariances that allow serial dependence."""

from typing import cast

import numpy as np
import pandas as pd

from ...core import HAC, DriscollKraay, Levels, Sample, Serial
from ...errors import DataError, listing
from ..panels.time import OFFER_OBSERVED, period_numbers
from ..reading.reader import FrameReader

# What a Panel calls its periods in a frame.
TIME = "year"
_FEW_PERIODS = 20
_HAC_OFFER = "If each row is the period after the one before, sort the rows by time and leave time= out of HAC."
_PANEL_OFFER = "If the periods are consecutive, give time= a column that numbers them."


def _check_lags(reader: FrameReader, periods: int) -> None:
    covariance = cast(Serial, reader.covariance)
    covariance.require_fewer_lags(periods)
    if (covariance.lags or 0) > periods / 2:
        reader.record.caution(
            "few-periods",
            f"lags={covariance.lags!r} is more than half of the {periods:,} periods, so the standard errors are too "
            "small. Use fewer, or leave lags out.",
        )


def by_period(reader: FrameReader, sample: Sample, rows: np.ndarray) -> Sample:
    """Periods that have no row still count towards a lag."""
    record, time = reader.record, cast(DriscollKraay, reader.covariance).time or reader.time or TIME
    if reader.index is not None and time == reader.time:
        periods, labels = reader.index.period[rows], reader.index.periods
    else:
        if time not in reader.table.names or reader.table.missing(time)[rows].any():
            raise DataError("jg.DriscollKraay needs each row's period. Name that column in its time=.")
        numbers, labels, clock, _ = period_numbers(reader.table, time, None, rows, offer=_PANEL_OFFER)
        periods, record.facts["Time step"] = numbers[rows], clock.describe()
    held = np.bincount(periods, minlength=len(labels)) > 0
    record.clusters = pd.Index(labels, name=time)
    record.informative_clusters = record.clusters[held]
    _check_lags(reader, int(np.ptp(periods)) + 1)
    if held.sum() < _FEW_PERIODS:
        record.caution(
            "few-periods",
            f"With only {held.sum()} periods of {time!r}, Driscoll-Kraay standard errors are often too small.",
            mild=True,
        )
    if empty := np.ptp(periods) + 1 - held.sum():
        record.caution(
            "gaps",
            f"No row is used in {empty:,} periods of {time!r} (step {record.facts['Time step']}), so the periods on "
            f"either side count as further apart. {_PANEL_OFFER}",
        )
    return sample.updated(clusters=Levels(periods, len(labels)), divisible=False)


def in_time_order(reader: FrameReader, sample: Sample, rows: np.ndarray) -> Sample:
    """One observation for each period, absent where a row was dropped, so that lags stay true."""
    record, covariance = reader.record, cast(HAC, reader.covariance)
    periods, time = record.rows, covariance.time or reader.time
    step, offer = (reader.step, OFFER_OBSERVED) if time == reader.time else (None, _HAC_OFFER)
    if reader.index is not None and time == reader.time:
        periods = reader.index.period[rows]
    elif time is not None:
        numbers, _, clock, _ = period_numbers(reader.table, time, None, rows, offer=offer)
        periods, record.facts["Time step"] = numbers[rows], clock.describe()
    source = np.full(np.ptp(periods) + 1, -1)
    source[periods - periods.min()] = np.arange(len(periods))
    if (source >= 0).sum() < len(periods):
        times = reader.table.series(str(time))[rows]
        raise DataError(
            f"HAC needs one row for each period, and {time!r} repeats "
            f"{listing(times[times.duplicated()], 3)}. "
            "Drop the duplicates, or use Cluster or DriscollKraay for a panel."
        )
    _check_lags(reader, len(source))
    if time is not None and step is None and covariance.lags != 0 and len(source) > len(periods):
        # A dropped row still shows that its period exists.
        empty = len(source) - np.ptp(reader.table.codes(time)[0][rows]) - 1
        if empty > 0:
            record.caution(
                "gaps",
                f"No row falls in {empty:,} of the {len(source):,} periods of {time!r} (step "
                f"{record.facts['Time step']}), so HAC takes the rows on either side to be further apart. {offer} "
                "If the gaps are real, add a row of missing values for each to silence this.",
            )
    record.rows = np.where(source >= 0, record.rows[source], -1)
    weights = None if sample.weights is None else sample.weights[source]
    values = {name: array[..., source] for name, array in sample.values.items()}
    return sample.updated(values=values, present=source >= 0, weights=weights, divisible=False)
