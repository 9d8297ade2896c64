"""Time values to period numbers, so that a lag is a step in time and never a step in rows."""

from dataclasses import dataclass
from fractions import Fraction
from math import gcd, lcm
from numbers import Real

import numpy as np
import pandas as pd

from ..core.errors import DataError, SpecificationError, listing, warn
from .table import Table

MAX_PERIODS = 1_000_000
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "second": 1}

Step = float | str | None


@dataclass(frozen=True)
class Clock:
    """Times on a number line: `ticks` counts `unit`s, and one period is `step` ticks."""

    ticks: np.ndarray
    unit: str
    step: int

    def describe(self) -> str:
        for name, size in {"month": _MONTHS, "second": _SECONDS}.get(self.unit, {}).items():
            if self.step % size == 0:
                return f"{self.step // size} {name}{'s' * (self.step > size)}"
        return (
            f"{self.step / int(self.unit):g}"
            if self.unit.isdigit()
            else f"{self.step} period(s) of {self.unit}"
        )


def _parse_text(name: str, values: pd.Index) -> pd.Index:
    text = values.astype(str).str.strip()
    if text.str.fullmatch(r"\d{4}-\d\d(-\d\d([ T][\d:]+)?)?").all():
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return dates
    if text.str.fullmatch(r"\d{4}[qQ][1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    raise DataError(
        f"The time column {name!r} holds text, such as {listing(values, 3)}, whose order and spacing are not "
        "certain. Convert it with pandas.to_numeric or pandas.to_datetime(..., format=...)."
    )


def _date_ticks(dates: pd.DatetimeIndex, by_month: bool | None) -> tuple[np.ndarray, str]:
    dates = dates.tz_localize(None)
    months = np.asarray(dates.year * 12 + dates.month, np.int64)
    if by_month is None:
        # The first or last business day of a month wanders by a few days.
        day, days_left = np.asarray(dates.day), np.asarray(dates.days_in_month - dates.day)
        by_month = len(set(months)) == len(months) and min(np.ptp(day), np.ptp(days_left)) <= 4
    if by_month:
        return months, "month"
    return dates.to_numpy().astype("datetime64[s]").astype(np.int64), "second"


def _number_ticks(name: str, numbers: np.ndarray) -> tuple[np.ndarray, str]:
    if (numbers == np.round(numbers)).all():
        return numbers.astype(np.int64), "1"
    # Fractions such as 2001.25 or 2001.0833 are taken at their nearest simple value.
    fractions = [Fraction(float(number)).limit_denominator(52) for number in numbers]
    scale = lcm(*(fraction.denominator for fraction in fractions))
    if scale > 1_000 or np.abs(numbers - np.array(fractions, float)).max() > 1e-3:
        raise DataError(
            f"The times in {name!r} are not evenly spaced: {listing(numbers)}. Number the periods."
        )
    return np.array([int(fraction * scale) for fraction in fractions]), str(scale)


def read_clock(name: str, values: pd.Index, step: Step) -> Clock:
    """Place the distinct times on a line. With no `step`, it is the largest that fits them all."""
    kind = pd.api.types.infer_dtype(values)
    if kind.startswith("date"):
        values = pd.DatetimeIndex(values)
    elif kind == "period":
        values = pd.PeriodIndex(values)
    elif not all(isinstance(value, Real) for value in values):
        values = _parse_text(name, values)
    if isinstance(values, pd.DatetimeIndex):
        if step is not None and step not in _MONTHS | _SECONDS:
            raise SpecificationError(
                f"{name!r} holds dates, so time_step={step!r} has no unit. Use one of {listing(_MONTHS | _SECONDS, 7)}."
            )
        ticks, unit = _date_ticks(values, None if step is None else step in _MONTHS)
        if step in ("year", "quarter"):
            ticks = (ticks - 1) // _MONTHS[str(step)] * _MONTHS[str(step)]
        size: float | None = (_MONTHS | _SECONDS).get(str(step))
    else:
        if step is not None and not (isinstance(step, Real) and step > 0):
            raise SpecificationError(f"time_step={step!r} does not suit {name!r}. Use a positive number.")
        if isinstance(values, pd.PeriodIndex):
            ticks, unit, size = values.asi8, values.freqstr, None if step is None else float(step)
        else:
            ticks, unit = _number_ticks(name, np.asarray([*values, *([] if step is None else [step])], float))
            ticks, size = (ticks, None) if step is None else (ticks[:-1], ticks[-1])
    common = gcd(*(ticks - ticks.min()).tolist())
    if size is not None and (size != int(size) or common % int(size)):
        raise DataError(
            f"The times in {name!r} ({listing(values)}) are not whole steps of time_step={step!r} apart. "
            "Correct them, or leave time_step out."
        )
    return Clock(ticks, unit, int(size or common or 1))


def period_numbers(
    table: Table, name: str, step: Step, rows: np.ndarray, others: pd.Index | None = None
) -> tuple[np.ndarray, list[object], str]:
    """The period of each of `rows` (-1 elsewhere), each period's label, and the step in words."""
    codes, values = table.codes(name)
    seen = np.flatnonzero(np.bincount(codes[rows], minlength=len(values)))
    times = values[seen] if others is None else values[seen].append(others).unique()
    clock = read_clock(name, times, step)
    numbers = (clock.ticks - clock.ticks.min()) // clock.step
    span = int(numbers.max()) + 1
    sparse = (
        f"The {len(times)} times in {name!r} ({listing(times, 4)}) span {span:,} periods of {clock.describe()}, "
        "so most periods have no data. Look for a mistyped time or a code such as 200112; convert the column "
        "to periods, or set time_step."
    )
    if span > MAX_PERIODS or span > 20 * len(times):
        raise DataError(sparse)
    if span > 2 * len(times) and step is None:
        warn(sparse)
    labels: list[object] = [f"gap {number}" for number in range(span)]
    for number, value in zip(numbers, times.tolist(), strict=True):
        labels[number] = int(value) if isinstance(value, float) and value.is_integer() else value
    lookup = np.full(len(values) + 1, -1)
    lookup[seen] = numbers[: len(seen)]
    return np.where(rows, lookup[codes], -1), labels, clock.describe()
