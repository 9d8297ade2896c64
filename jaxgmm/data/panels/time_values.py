"""What a time column holds: numbers, dates, periods or durations, however they are written."""

from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from ...errors import DataError, listing
from ..tables.spelling import tidy

_ISO_DATE = r"\d{4}-\d\d(-\d\d([ T][\d:.]+ ?(Z|[-+][\d:]+)?)?)?"


def _parse_text(values: pd.Index) -> pd.Index | None:
    text = pd.Index([tidy(str(value)) for value in values])
    try:
        if text.str.fullmatch(_ISO_DATE).all():
            # One by one, since the offset from UTC may change.
            return pd.Index([pd.Timestamp(value) for value in text])
        if text.str.fullmatch(r"\d{4}-W\d\d").all():
            return pd.to_datetime(text + "-1", format="%G-W%V-%u")
        if text.str.fullmatch(r"\d{4}[- ]?[qQ][1-4]").all():
            return pd.PeriodIndex(text.str.replace(" ", ""), freq="Q")
    except ValueError:
        return None
    return text.astype("int64") if text.str.fullmatch(r"[0-9]{4}").all() else None


def as_times(values: pd.Index) -> pd.Index | None:
    """None if the values are labels, whose order they do not tell."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "period":
        return pd.PeriodIndex(values) if len({value.freqstr for value in values}) == 1 else None
    if kind.startswith("timedelta"):
        return pd.TimedeltaIndex(values)
    if kind.startswith("date"):
        return values if isinstance(values, pd.DatetimeIndex) else pd.Index([pd.Timestamp(value) for value in values])
    if pd.api.types.is_numeric_dtype(values) or all(isinstance(value, Real | Decimal) for value in values):
        return pd.Index([float(value) if isinstance(value, Decimal) else value for value in values.tolist()])
    return _parse_text(values)


def require_times(name: str, values: pd.Index) -> pd.Index:
    times = as_times(values)
    if times is None:
        raise DataError(
            f"The time column {name!r} holds text or mixed types, such as {listing(values, 3)}, whose order and "
            "spacing are not certain. Convert it with pandas.to_numeric or pandas.to_datetime(..., format=...), or "
            "make it an ordered categorical."
        )
    return times


def are_dates(times: pd.Index) -> bool:
    """Dates with several offsets from UTC are an index of objects."""
    return len(times) > 0 and isinstance(times[0], pd.Timestamp)


def wall_clock(dates: pd.Index) -> pd.DatetimeIndex:
    if isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None)
    return pd.DatetimeIndex([date.tz_localize(None) for date in dates])


def in_utc(dates: pd.Index) -> pd.DatetimeIndex | None:
    """None unless every date has a time zone."""
    aware = dates.tz is not None if isinstance(dates, pd.DatetimeIndex) else all(date.tz is not None for date in dates)
    return pd.to_datetime(dates, utc=True).tz_localize(None) if aware else None


def is_monthly(dates: pd.DatetimeIndex) -> bool:
    # The first or last business day of a month wanders by a few days.
    day, days_left = np.asarray(dates.day), np.asarray(dates.days_in_month - dates.day)
    return len(set(dates.year * 12 + dates.month)) == len(dates) and min(np.ptp(day), np.ptp(days_left)) <= 4


def stata_weeks(dates: pd.DatetimeIndex) -> np.ndarray | None:
    """Stata's year has 52 weeks from 1 January, the last of 8 or 9 days. None unless each date starts one."""
    week, day = np.divmod(np.asarray(dates.day_of_year, np.int64) - 1, 7)
    starts = not day.any() and week.max() < 52 and (dates == dates.normalize()).all()
    return np.asarray(dates.year, np.int64) * 52 + week if starts else None


def without_noise(number: float) -> float:
    """So that 0.1 + 0.2, 0.3 and a float32's 0.3 are one time."""
    if number % 1 == 0:
        return number
    return float(str(np.float32(number)) if float(np.float32(number)) == number else f"{number:.15g}")
