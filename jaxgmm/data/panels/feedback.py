"""Recognising, from their values, columns that were made from the outcome beforehand.

Series are (period, entity) and columns (column, period, entity), with NaN where there is no value.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .panel import shift

# Enough cells to rule out chance, and so few that the search costs a large fit nothing.
_CELLS = 4_000
_LEAST_CELLS = 12
_LONGEST_COMBINATION = 13
_SHORT_LAGS = 60
# A few units in the last place of a float32.
_ROUNDING = 5e-7


@dataclass(frozen=True)
class Feedback:
    """The columns and regressors that are made from the outcome, and of the regressors those that are its lags."""

    made: frozenset[str] = frozenset()
    lags: Mapping[str, int] = field(default_factory=dict)
    # Whether the outcome is computed from a column and from a lag of that column.
    differenced: bool = False


def some_entities(present: np.ndarray) -> np.ndarray:
    """Evenly spread ones among those seen more than once."""
    counts = present.sum(0)
    repeated = np.flatnonzero(counts > 1)
    return repeated[:: max(1, min(counts[repeated].sum() // _CELLS, len(repeated) // 4))]


def differs_across_entities(columns: np.ndarray) -> np.ndarray:
    return (np.fmax.reduce(columns, -1) > np.fmin.reduce(columns, -1)).any(-1)


def _earlier(series: np.ndarray, lag: int) -> np.ndarray:
    earlier = shift(series, lag).copy()
    earlier[:lag] = np.nan
    return earlier


def _in_cells(columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`columns[:, cells]`, but with each column's values side by side, so that sums over them are quick."""
    return columns.reshape(len(columns), -1).compress(cells.ravel(), 1)


def _overlaps(columns: np.ndarray, series: np.ndarray, lags: Sequence[int]) -> Iterator[tuple[np.ndarray, ...]]:
    """Groups of columns that vary: their positions, their values, and the series' lags in the same cells."""
    past = np.stack([_earlier(series, lag) for lag in lags])
    groups: dict[bytes, list[int]] = {}
    shared = np.isfinite(columns) & np.isfinite(past).all(0)
    for position, cells in enumerate(shared):
        groups.setdefault(cells.tobytes(), []).append(position)
    for positions in groups.values():
        cells = shared[positions[0]]
        # In one cell an entity, its first outcome is also a lag. That counts only if the column has no other cells.
        enough = (cells.sum(0) > 1).any() or cells.sum() >= 0.9 * np.isfinite(columns[positions[0]]).sum()
        if enough and cells.sum() >= _LEAST_CELLS + 2 * len(lags):
            values = _in_cells(columns[positions], cells)
            # A dummy that is one in a cell or two could match by chance.
            others = [(values != end(1, keepdims=True)).sum(1) for end in (values.min, values.max)]
            varies = np.minimum(*others) >= 5
            yield np.array(positions)[varies], values[varies], _in_cells(past, cells)


def _lags_to_try(columns: np.ndarray, series: np.ndarray) -> list[int]:
    """All the short ones, and any that would explain why a column starts late."""
    starts = np.isfinite(columns).any(2).argmax(1) - np.isfinite(series).any(1).argmax()
    return sorted({*range(min(len(series), _SHORT_LAGS)), *starts[starts > 0].tolist()})


def _size(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(-1))


def _is_rounding(gaps: np.ndarray, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return _size(gaps) < np.minimum(_ROUNDING * (_size(values) + terms), 0.01 * values.std(1))


def equal_lags(columns: np.ndarray, series: np.ndarray, first: int = 0) -> dict[int, int]:
    """For each column that equals a lag of the series, but for a constant, the shortest such lag."""
    found: dict[int, int] = {}
    for lag in _lags_to_try(columns, series)[first:]:
        for positions, values, past in _overlaps(columns, series, [lag]):
            gaps = values - past
            equal = _is_rounding(gaps - gaps.mean(1, keepdims=True), values, _size(past))
            found = dict.fromkeys(positions[equal].tolist(), lag) | found
    return found


def _linear(overlaps: Iterable[tuple[np.ndarray, ...]]) -> Iterator[int]:
    for positions, values, past in overlaps:
        left, right = (array - array.mean(1, keepdims=True) for array in (values, past))
        slopes = np.linalg.lstsq(right.T, left.T)[0].T
        yield from positions[_is_rounding(left - slopes @ right, values, abs(slopes) @ _size(past))]


def _monotone(overlaps: Iterable[tuple[np.ndarray, ...]]) -> Iterator[int]:
    """Logs, powers and rounded copies keep the order of a lag's values, and most of their number."""
    for positions, values, past in overlaps:
        order = np.argsort(past[0])
        starts = np.flatnonzero(np.diff(past[0, order], prepend=-np.inf))
        low, high = (each.reduceat(values.take(order, 1), starts, 1) for each in (np.minimum, np.maximum))
        single = (high - low <= _ROUNDING * abs(high)).all(1)
        steps = np.diff(low, axis=1)
        many = (steps != 0).sum(1) >= max(3, len(starts) // 4)
        yield from positions[single & many & ((steps >= 0).all(1) | (steps <= 0).all(1))]


def made_from(columns: np.ndarray, series: np.ndarray) -> set[int]:
    """The columns that are a function of one lag, or are linear in several, or whose change is."""
    found = set[int]()
    # What all entities share, such as a trend, is not made from their own outcomes.
    columns = np.where(differs_across_entities(columns)[:, None, None], columns, np.nan)
    changes = columns - np.stack([_earlier(column, 1) for column in columns])
    for lag in _lags_to_try(columns, series):
        with_this_lag = list(_overlaps(columns, series, [lag]))
        found.update(_monotone(with_this_lag), _linear(with_this_lag))
        if 0 < lag <= _LONGEST_COMBINATION:
            found.update(_linear(_overlaps(columns, series, range(lag + 1))))
        if lag <= 2:
            found.update(_linear(_overlaps(changes, series, range(lag + 1))))
    return found


def find_feedback(
    outcome: np.ndarray,
    sources: Sequence[np.ndarray],
    candidates: Mapping[str, np.ndarray],
    written: Mapping[str, np.ndarray],
) -> Feedback:
    """`sources` are the columns that the outcome is computed from, and `written` the regressors that name them."""
    if not (candidates or written) or not outcome.size:
        return Feedback()
    names, columns = [*candidates, *written], np.stack([*candidates.values(), *written.values()])
    with np.errstate(all="ignore"):
        lags, made = equal_lags(columns, outcome, 1), set[int]()
        differenced = len(sources) > 1 and any(equal_lags(np.stack(sources), source, 1) for source in sources)
        if candidates:
            columns = columns[: len(candidates)]
            made = made_from(columns, outcome)
            for source in sources:
                if len(sources) > 1:
                    # Of y / population, a function of the population may well be exogenous.
                    made |= {position for position, lag in equal_lags(columns, source).items() if lag}
                elif not np.array_equal(source, outcome, equal_nan=True):
                    made |= made_from(columns, source)
    return Feedback(frozenset(names[i] for i in made), {names[i]: lag for i, lag in lags.items()}, differenced)
