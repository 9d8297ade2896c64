"""Panel instruments: how users ask for them, and which of them exist in a given panel."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SpecificationError, require_choice
from .terms import Terms

EQUATIONS = ("both", "difference", "levels")
MAX_MOMENTS = 4_000


def require_moment_count(count: int) -> None:
    """Refuse more moments than the limit."""
    if count > MAX_MOMENTS:
        raise SpecificationError(
            f"The model has at least {count:,} moments, over the limit of {MAX_MOMENTS:,}. Use fewer instruments: "
            "give jg.Lags collapse=True or a lag limit, as in Lags('y', 2, 4), or use fewer dummies."
        )


@dataclass(frozen=True)
class Lags:
    """Lags `first` to `last` of `variable`, a column or terms, as one instrument for each period and lag.

    `last=None` means all that exist, and `collapse=True` makes one instrument for each lag. A missing
    lag counts as zero. In system GMM, `equation` confines them to "difference" or to "levels".
    """

    variable: str
    first: int = 2
    last: int | None = None
    collapse: bool = False
    _: KW_ONLY
    equation: str = "both"

    def __post_init__(self) -> None:
        Terms(self.variable)
        require_choice("equation", self.equation, EQUATIONS)
        limits = [self.first] + [self.last] * (self.last is not None)
        if not all(hasattr(limit, "__index__") for limit in limits) or limits != sorted(limits):  # type: ignore[type-var]
            raise SpecificationError(
                f"Lags({self.variable!r}, {self.first!r}, {self.last!r}) is not allowed. Use whole numbers "
                "with first <= last."
            )

    def __str__(self) -> str:
        collapse = ", collapse=True" if self.collapse else ""
        equation = "" if self.equation == "both" else f", equation={self.equation!r}"
        return f"Lags({self.variable!r}, {self.first}, {self.last}{collapse}{equation})"


@dataclass(frozen=True)
class Instrument:
    """`variable` as an ordinary instrument, confined to a system's "difference" or "levels" `equation`, or "both"."""

    variable: str
    equation: str = "both"

    def __post_init__(self) -> None:
        Terms(self.variable)
        require_choice("equation", self.equation, EQUATIONS)

    def __str__(self) -> str:
        return self.variable + (f" ({self.equation} only)" if self.equation != "both" else "")


Group = Lags | Instrument


def as_groups(instruments: object) -> tuple[Group, ...]:
    """What the user gave as instruments, as `Lags` and `Instrument`s."""
    items = [instruments] if isinstance(instruments, str | Lags | Instrument) else instruments
    if not isinstance(items, Sequence) or not all(isinstance(item, str | Lags | Instrument) for item in items):
        raise SpecificationError(
            f"instruments={instruments!r} is not allowed. Use a list such as [jg.Lags('y', 2), 'x']."
        )
    return tuple(Instrument(item) if isinstance(item, str) else item for item in items)


class Cell(NamedTuple):
    """Where one instrument takes its value in one equation: a series and one of its periods."""

    equation: int
    series: int
    period: int


class Column(NamedTuple):
    """One instrument. A pooled one has cells in many equations; any other has one, dated `period`."""

    name: str
    group: int
    cells: tuple[Cell, ...]
    period: int | None = None

    def label(self, periods: Sequence[object]) -> str:
        if self.period is None:
            return self.name
        return f"{self.name} in {periods[self.period] if periods else self.period + 1}"


def lag_columns(
    lags: Lags, name: str, group: int, series: int, values: np.ndarray, equations: np.ndarray, offset: int = 0
) -> Iterator[Column]:
    """The instruments that are not zero throughout. `values` and `equations` are (period, entity).

    The equation of period t is number `offset + t`.
    """
    periods = len(values)
    exists = equations.astype(np.float32) @ (values != 0).astype(np.float32).T > 0
    last = periods if lags.last is None else min(lags.last, periods)
    for lag in range(max(lags.first, -periods), last + 1):
        dated = range(max(lag, 0), periods + min(lag, 0))
        cells = tuple(Cell(offset + period, series, period - lag) for period in dated if exists[period, period - lag])
        label = f"lag({name}, {lag})" if lag else name
        if lags.collapse and cells:
            yield Column(label, group, cells)
        elif not lags.collapse:
            yield from (Column(label, group, (cell,), cell.equation - offset) for cell in cells)


def listed_columns(
    groups: Sequence[Group],
    names: Sequence[Sequence[str]],
    series: Sequence[np.ndarray],
    equations: np.ndarray,
    first: int = 0,
) -> Iterator[Column]:
    """The instruments of all `groups`, from the `names` and `series` of each one's variables, numbered from `first`."""
    numbers = itertools.count(first)
    for place, (group, own_names, own_series) in enumerate(zip(groups, names, series, strict=True)):
        for name, values in zip(own_names, own_series, strict=True):
            yield from lag_columns(as_lags(group), name, place, next(numbers), values, equations)


def ordered_columns(columns: Iterable[Column]) -> tuple[Column, ...]:
    """The instruments in the engine's order, pooled ones first. It stops as soon as they are too many."""
    found: list[Column] = []
    for column in columns:
        found.append(column)
        require_moment_count(len(found))
    return tuple(sorted(found, key=lambda column: column.period is not None))


def as_lags(group: Group) -> Lags:
    """For models with one equation, where an ordinary instrument is the variable at its own date."""
    if group.equation == "levels":
        raise SpecificationError(f"{group} is for a levels equation, and this model has none. Remove equation=.")
    return group if isinstance(group, Lags) else Lags(group.variable, 0, 0, collapse=True)
