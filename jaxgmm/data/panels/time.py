"""Time values to period numbers, so that a lag is a step in time and never a step in rows."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from fractions import Fraction
from math import lcm
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import DataError, SpecificationError, listing
from ..tables.table import Table
from .time_values import are_dates, as_times, in_utc, is_monthly, require_times, stata_weeks, wall_clock, without_noise

MAX_PERIODS = 1_000_000
OBSERVED = "observed"
OFFER_OBSERVED = 'If each distinct time is the period after the one before, pass time_step="observed".'
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "second": 1}
_LENGTHS = {
    "month": _MONTHS,
    "Stata week": {"week": 1},
    "second": _SECONDS,
    "microsecond": {"millisecond": 1_000, "microsecond": 1},
}
# Beyond this many periods for each distinct time, an inferred step is not believed.
_SPARSEST = 20


@dataclass(frozen=True)
class TimeScale:
    """A number line for times. Ticks count `unit`s, in multiples of `grain`; a period is `step` ticks."""

    unit: str
    grain: int
    origin: int
    step: int
    # Set if ticks count elapsed time, and not a wall clock's. Dates with no zone are taken to be in this one.
    zone: tzinfo | None = None
    # Under time_step="observed", the `_keys` of the periods.
    times: tuple[object, ...] = ()

    def describe(self) -> str:
        for name, size in _LENGTHS.get(self.unit, {}).items():
            if self.step % size == 0:
                return f"{self.step // size} {name}s" if self.step > size else f"1 {name}"
        if self.times:
            return OBSERVED
        return f"{self.step / int(self.unit):g}" if self.unit.isdigit() else f"{self.step} period(s) of {self.unit}"

    def as_argument(self) -> str:
        """The time_step that states this step."""
        return f"time_step={self.describe() if self.unit in _LENGTHS else self._number!r}".replace("'1 ", "'")

    @property
    def _number(self) -> float:
        number = self.step / (int(self.unit) if self.unit.isdigit() else 1)
        return int(number) if number.is_integer() else number

    def periods(self, name: str, values: pd.Index) -> np.ndarray:
        """The number of each time's period, counted from the origin."""
        if self.times:
            numbers = pd.Index(self.times, dtype=object).get_indexer(_keys(values))
            if (numbers < 0).any():
                raise DataError(
                    f"{name!r} has times that the fit did not see ({listing(values[numbers < 0], 3)}), so with "
                    "time_step='observed' their periods are unknown. Drop those rows, or number the periods yourself."
                )
            return numbers
        ticks = self.ticks(require_times(name, values))
        if ticks is None or ((ticks - self.origin) % self.step).any():
            raise DataError(
                f"The times in {name!r} ({listing(values)}) are not whole steps of {self.describe()} apart, or from "
                "those of the fit. Correct them, or set time_step to suit them."
            )
        return (ticks - self.origin) // self.step

    def ticks(self, times: pd.Index) -> np.ndarray | None:
        """None if the times are not of the unit's kind."""
        if isinstance(times, pd.PeriodIndex):
            return times.asi8 if times.freqstr == self.unit else None
        if isinstance(times, pd.TimedeltaIndex):
            return self._elapsed(times)
        if are_dates(times):
            return self._date_ticks(times)
        if not self.unit.isdigit():
            return None
        if times.dtype.kind == "i":
            return times.to_numpy(np.int64) * int(self.unit)
        scaled = np.asarray(times, float) * int(self.unit)
        return np.round(scaled).astype(np.int64) if (np.abs(scaled - np.round(scaled)) < 0.02).all() else None

    def _elapsed(self, times: pd.Index) -> np.ndarray | None:
        code = {"second": "s", "microsecond": "us"}.get(self.unit)
        return times.to_numpy().astype(f"{times.dtype.kind}8[{code}]").astype(np.int64) if code else None

    def _date_ticks(self, dates: pd.Index) -> np.ndarray | None:
        wall = wall_clock(dates)
        if self.unit == "month":
            return np.asarray(wall.year * 12 + wall.month - 1, np.int64) // self.grain * self.grain
        if self.unit == "Stata week":
            return stata_weeks(wall)
        if self.zone is None:
            return self._elapsed(wall)
        utc = in_utc(dates)
        if utc is None:
            utc = wall.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
        return None if utc.hasnans else self._elapsed(utc)

    def fitted_to(self, times: pd.Index) -> "TimeScale":
        """With the first time as its origin, and the largest step that fits them all."""
        ticks = self.ticks(times)
        assert ticks is not None
        return replace(self, origin=int(ticks.min()), step=int(np.gcd.reduce(ticks - ticks.min())))


# What users give as time_step, or the clock of an earlier fit.
TimeStep = float | str | TimeScale | None


def _keys(values: pd.Index) -> pd.Index:
    """The times in a form that is equal where they are the same, whatever their type."""
    times = as_times(values)
    if times is not None and are_dates(times):
        wall, utc = wall_clock(times), in_utc(times)
        times = wall if utc is None or (wall == wall.normalize()).all() else utc.tz_localize("UTC")
    keys = (values if times is None else times).tolist()
    return pd.Index([without_noise(key) if isinstance(key, float) else key for key in keys], dtype=object)


def _observed_clock(name: str, values: pd.Index, orders: list[pd.Index]) -> TimeScale:
    """`orders` are the categories of those frames' time columns that are ordered categoricals."""
    if not orders or (as_times(values) is not None and all(order.is_monotonic_increasing for order in orders)):
        require_times(name, values)
        return TimeScale(OBSERVED, 1, 0, 1, times=tuple(_keys(values).unique().sort_values()))
    ranks = [order[order.isin(values)] for order in orders]
    longest = max(ranks, key=len)
    if len(longest) < len(values) or any(list(longest[longest.isin(rank)]) != list(rank) for rank in ranks):
        raise DataError(f"The two frames order {name!r} differently. Give both the same ordered categories.")
    return TimeScale(OBSERVED, 1, 0, 1, times=tuple(_keys(longest)))


def _denominator(name: str, numbers: np.ndarray) -> int:
    """Fractions such as 2001.25 or 2001.0833 are taken at their nearest simple value."""
    if np.abs(numbers).max() >= 2**63:
        raise DataError(f"The times in {name!r} are too large to count in steps: {listing(numbers)}. Rescale them.")
    parts = np.unique(numbers % 1)
    fractions = [Fraction(float(part)).limit_denominator(52) for part in parts]
    scale = lcm(*(fraction.denominator for fraction in fractions))
    if scale <= 1_000 and np.abs(parts - np.array(fractions, float)).max() <= min(1e-3, 0.02 / scale):
        return scale
    for scale in (100, 1_000):
        if np.abs(parts * scale - np.round(parts * scale)).max() < 0.02:
            return scale
    raise DataError(f"The times in {name!r} are not evenly spaced: {listing(numbers)}. Number the periods.")


def _named_step(name: str, step: object) -> tuple[str, int, int]:
    """The unit, grain and size of a step such as "quarter" or "2 years"."""
    count, _, word = str(step).removesuffix("s").rpartition(" ")
    for unit in ("month", "second", "microsecond"):
        if word in _LENGTHS[unit] and (not count or (count.isdecimal() and int(count))):
            return unit, _MONTHS.get(word, 1), _LENGTHS[unit][word] * int(count or 1)
    raise SpecificationError(
        f"{name!r} holds dates, so time_step={step!r} has no unit. Use one of "
        f"{listing([*_MONTHS, *_SECONDS, OBSERVED], 8)}, or a multiple such as '2 years'."
    )


def _elapsed_clock(times: pd.Index, unit: str, size: int) -> TimeScale:
    """By the wall clock or by UTC, whichever the times are the more evenly spaced on. `size` may be 0, for unknown."""
    wall = TimeScale(unit, 1, 0, 1).fitted_to(times)
    if not are_dates(times):
        return wall
    hour = 3_600 * (1 if unit == "second" else 10**6)
    if in_utc(times) is not None:
        utc = replace(wall, zone=times[0].tz).fitted_to(times)
        if utc.step > wall.step or (utc.step == wall.step and (size or wall.step) <= hour):
            return utc
    week = _SECONDS["week"]
    if unit == "second" and wall.step % week and size % week == 0 and stata_weeks(wall_clock(times)) is not None:
        return TimeScale("Stata week", 1, 0, 1).fitted_to(times)
    return wall


def _date_clock(name: str, times: pd.Index, step: TimeStep) -> TimeScale:
    if step is not None:
        unit, grain, size = _named_step(name, step)
        if unit == "month" and not are_dates(times):
            raise SpecificationError(f"{name!r} holds durations, so time_step={step!r} has no fixed length. Use days.")
        clock = TimeScale(unit, grain, 0, 1).fitted_to(times) if unit == "month" else _elapsed_clock(times, unit, size)
        return replace(clock, step=size // _SECONDS["week"] if clock.unit == "Stata week" else size)
    if are_dates(times) and is_monthly(wall_clock(times)):
        return TimeScale("month", 1, 0, 1).fitted_to(times)
    fine = _elapsed_clock(times, "microsecond", 0)
    # Fractions of a second that follow no pattern are noise, as a spreadsheet leaves.
    if fine.step % 10**6 and fine.periods(name, times).max() < _SPARSEST * len(times):
        return fine
    return _elapsed_clock(times, "second", 0)


def read_clock(name: str, values: pd.Index, step: TimeStep) -> TimeScale:
    """With no `step`, it is the largest that fits all the distinct times."""
    times = require_times(name, values)
    if are_dates(times) or isinstance(times, pd.TimedeltaIndex):
        clock = _date_clock(name, times, step)
        return replace(clock, step=clock.step or 1)
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < np.inf):
        raise SpecificationError(f"time_step={step!r} does not suit {name!r}. Use a positive number, or 'observed'.")
    if isinstance(times, pd.PeriodIndex):
        unit, size = times.freqstr, float(step or 0)
    else:
        unit = str(_denominator(name, np.array([*times, float(step or 0)])))
        size = float(step or 0) * int(unit)
    if abs(size - round(size)) > 0.02:
        raise SpecificationError(f"time_step={step!r} does not suit {name!r}. Use a whole number of its periods.")
    clock = TimeScale(unit, 1, 0, 1).fitted_to(times)
    return replace(clock, step=round(size) or clock.step or 1)


class Timeline(NamedTuple):
    # The period of each row, or -1.
    period: np.ndarray
    labels: list[object]
    clock: TimeScale
    # Whether anybody has each period.
    held: np.ndarray


def _spaced(name: str, times: pd.Index, step: TimeStep, offer: str) -> tuple[TimeScale, np.ndarray]:
    """The clock and each time's period. Where the times have no believable spacing, the error ends with `offer`."""
    try:
        clock = step if isinstance(step, TimeScale) else read_clock(name, times, step)
        numbers = clock.periods(name, times)
        span = int(np.ptp(numbers)) + 1
        if span > (MAX_PERIODS if step else min(MAX_PERIODS, _SPARSEST * len(times))):
            raise DataError(
                f"The {len(times)} times in {name!r} ({listing(times, 4)}) span {span:,} periods of "
                f"{clock.describe()}, so most periods have no data. Look for a mistyped time or a code such as 200112, "
                "or convert the column to periods."
            )
    except DataError as error:
        raise DataError(f"{error} {offer}".rstrip()) from None
    return clock, numbers - numbers.min()


def period_numbers(
    table: Table, name: str, step: TimeStep, rows: np.ndarray, other: Table | None = None, offer: str = OFFER_OBSERVED
) -> Timeline:
    """The periods of the mask `rows`, numbered so that those of an `other` frame fit in."""
    codes, values = table.codes(name)
    seen = np.flatnonzero(np.bincount(codes[rows], minlength=len(values)))
    times = values[seen] if other is None else values[seen].append(other.codes(name)[1]).unique()
    if isinstance(step, str) and step == OBSERVED:
        orders = [each.order(name) for each in (table, other) if each is not None]
        step = _observed_clock(name, times, [order for order in orders if order is not None])
    clock, numbers = _spaced(name, times, step, "" if isinstance(step, TimeScale) else offer)
    held = np.bincount(numbers) > 0
    labels: list[object] = [f"gap {number}" for number in range(len(held))]
    for number, value in zip(numbers, times.tolist(), strict=True):
        labels[number] = int(value) if isinstance(value, float) and value.is_integer() else value
    lookup = np.full(len(values) + 1, -1)
    lookup[seen] = numbers[: len(seen)]
    return Timeline(np.where(rows, lookup[codes], -1), labels, clock, held)
