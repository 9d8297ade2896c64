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


@dataclass(frozen=True)
class Clock:
    """A number line for times. Ticks count `unit`s, in multiples of `grain`; a period is `step` ticks."""

    unit: str
    grain: int
    origin: int
    step: int

    def describe(self) -> str:
        for name, size in {"month": _MONTHS, "second": _SECONDS}.get(self.unit, {}).items():
            if self.step % size == 0:
                return f"{self.step // size} {name}{'s' * (self.step > size)}"
        return f"{self.step / int(self.unit):g}" if self.unit.isdigit() else f"{self.step} period(s) of {self.unit}"

    def periods(self, name: str, values: pd.Index) -> np.ndarray:
        """The number of each time's period, counted from the origin."""
        ticks = _ticks(_typed(name, values), self.unit, self.grain)
        if ticks is None or ((ticks - self.origin) % self.step).any():
            raise DataError(
                f"The times in {name!r} ({listing(values)}) are not whole steps of {self.describe()} apart, or from "
                "those of the fit. Correct them, or set time_step to suit them."
            )
        return (ticks - self.origin) // self.step


# What users give as time_step, or the clock of an earlier fit.
Step = float | str | Clock | None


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


def _typed(name: str, values: pd.Index) -> pd.Index:
    kind = pd.api.types.infer_dtype(values)
    if kind == "period":
        return pd.PeriodIndex(values)
    if not kind.startswith("date") and not all(isinstance(value, Real) for value in values):
        values = _parse_text(name, values)
    is_date = kind.startswith("date") or isinstance(values, pd.DatetimeIndex)
    return pd.DatetimeIndex(values).tz_localize(None) if is_date else values


def _ticks(values: pd.Index, unit: str, grain: int) -> np.ndarray | None:
    """None if the values are not of the unit's kind."""
    if isinstance(values, pd.PeriodIndex):
        return values.asi8 if values.freqstr == unit else None
    if not isinstance(values, pd.DatetimeIndex):
        scaled = np.asarray(values, float) * int(unit) if unit.isdigit() else np.array([np.nan])
        return np.round(scaled).astype(np.int64) if (np.abs(scaled - np.round(scaled)) < 0.02).all() else None
    if unit == "month":
        return np.asarray(values.year * 12 + values.month - 1, np.int64) // grain * grain
    return values.to_numpy().astype("datetime64[s]").astype(np.int64) if unit == "second" else None


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    # The first or last business day of a month wanders by a few days.
    day, days_left = np.asarray(dates.day), np.asarray(dates.days_in_month - dates.day)
    return len(set(dates.year * 12 + dates.month)) == len(dates) and min(np.ptp(day), np.ptp(days_left)) <= 4


def _denominator(name: str, numbers: np.ndarray) -> int:
    """Fractions such as 2001.25 or 2001.0833 are taken at their nearest simple value."""
    parts = np.unique(numbers % 1)
    fractions = [Fraction(float(part)).limit_denominator(52) for part in parts]
    scale = lcm(*(fraction.denominator for fraction in fractions))
    if scale > 1_000 or np.abs(parts - np.array(fractions, float)).max() > min(1e-3, 0.02 / scale):
        raise DataError(f"The times in {name!r} are not evenly spaced: {listing(numbers)}. Number the periods.")
    return scale


def read_clock(name: str, values: pd.Index, step: Step) -> Clock:
    """With no `step`, it is the largest that fits all the distinct times."""
    if isinstance(step, Clock):
        return step
    values, grain, size = _typed(name, values), 1, 0
    if isinstance(values, pd.DatetimeIndex):
        if step is not None and step not in _MONTHS | _SECONDS:
            raise SpecificationError(
                f"{name!r} holds dates, so time_step={step!r} has no unit. Use one of {listing(_MONTHS | _SECONDS, 7)}."
            )
        unit = "month" if step in _MONTHS or (step is None and _is_monthly(values)) else "second"
        grain, size = _MONTHS.get(str(step), 1), (_MONTHS | _SECONDS).get(str(step), 0)
    elif step is not None and not (isinstance(step, Real) and step > 0):
        raise SpecificationError(f"time_step={step!r} does not suit {name!r}. Use a positive number.")
    elif isinstance(values, pd.PeriodIndex):
        unit, size = values.freqstr, round(float(step or 0))
    else:
        unit = str(_denominator(name, np.array([*values, float(step or 0)])))
        size = round(float(step or 0) * int(unit))
    ticks = _ticks(values, unit, grain)
    assert ticks is not None
    return Clock(unit, grain, int(ticks.min()), size or gcd(*(ticks - ticks.min()).tolist()) or 1)


def period_numbers(
    table: Table, name: str, step: Step, rows: np.ndarray, others: pd.Index | None = None
) -> tuple[np.ndarray, list[object], Clock]:
    """The period of each of `rows` (-1 elsewhere), each period's label, and the clock."""
    codes, values = table.codes(name)
    seen = np.flatnonzero(np.bincount(codes[rows], minlength=len(values)))
    times = values[seen] if others is None else values[seen].append(others).unique()
    clock = read_clock(name, times, step)
    numbers = clock.periods(name, times)
    numbers -= numbers.min()
    span = int(numbers.max()) + 1
    sparse = (
        f"The {len(times)} times in {name!r} ({listing(times, 4)}) span {span:,} periods of {clock.describe()}, "
        "so most periods have no data. Look for a mistyped time or a code such as 200112; convert the column "
        "to periods, or set time_step."
    )
    if span > (MAX_PERIODS if step else min(MAX_PERIODS, 20 * len(times))):
        raise DataError(sparse)
    if span > 2 * len(times) and step is None:
        warn(sparse)
    labels: list[object] = [f"gap {number}" for number in range(span)]
    for number, value in zip(numbers, times.tolist(), strict=True):
        labels[number] = int(value) if isinstance(value, float) and value.is_integer() else value
    lookup = np.full(len(values) + 1, -1)
    lookup[seen] = numbers[: len(seen)]
    return np.where(rows, lookup[codes], -1), labels, clock
