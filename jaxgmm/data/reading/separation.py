"""Counts of zero that an exponential mean fits only in the limit (Correia, Guimarães and Zylkin 2019).

Rows are separated if some direction c has x'c = 0 wherever y > 0, x'c ≤ 0 wherever y = 0, and x'c < 0 in those rows.
Moving along c then fits them ever better and changes no other row, so the other estimates are those without them.
"""

from collections.abc import Sequence

import numpy as np

from ...errors import listing
from .record import DataRecord

# In standard deviations of the regressors: what is left of a direction that some rows hold in place, and a real move.
_HELD, _MOVED = 1e-7, 1e-4


def _free_directions(x: np.ndarray) -> np.ndarray:
    """As columns, those with x'c = 0 in all these rows. Usually there are none."""
    sizes, directions = np.linalg.eigh(x @ x.T / x.shape[1])
    return directions[:, sizes < _HELD**2 * len(x)]


def _lengths(x: np.ndarray) -> np.ndarray:
    lengths = np.sqrt((x**2).mean(1, keepdims=True))
    return np.where(lengths > 0, lengths, 1.0)


def _moved(values: np.ndarray, axis: int) -> np.ndarray:
    return np.abs(values).max(axis, initial=0) > _MOVED


def _separated(x: np.ndarray, positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and the columns that c has a part in."""
    rows, free = np.zeros(len(positive), bool), _free_directions(x[:, positive])
    along = free.T @ x[:, ~positive]
    if not (moved := _moved(along, 0)).any():
        return rows, np.zeros(len(x), bool)
    from scipy import optimize, sparse  # Importing it takes as long as a small fit.

    unit = along[:, moved] / np.linalg.norm(along[:, moved], axis=0)
    distinct, inverse = np.unique(unit.T.round(9), axis=0, return_inverse=True)
    # Maximise Σt with x'c + t ≤ 0 and 0 ≤ t ≤ 1. Then t is one in exactly the rows that are separated.
    count, width = distinct.shape
    found = optimize.linprog(
        np.append(np.zeros(width), -np.ones(count)),
        sparse.hstack([sparse.csr_array(distinct), sparse.eye_array(count)]),
        np.zeros(count),
        bounds=[(-1e5, 1e5)] * width + [(0, 1)] * count,
    )
    rows[np.flatnonzero(~positive)[moved]] = (found.x[width:] > 0.5)[inverse.ravel()]
    return rows, _moved(free @ along[:, rows[~positive]], 1)


def separated_rows(
    record: DataRecord, x: np.ndarray, names: Sequence[str], y: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """A mask of them, which the record is told of. `x` is (regressor, row), and each of the `groups` has a constant."""
    positive = y > 0
    if positive.all() or not positive.any() or not len(x):
        return np.zeros(len(y), bool)
    idle = np.zeros(len(y), bool)
    if groups is not None:
        # A group's constant holds its positive counts in place. One that has none informs nothing.
        idle = (np.bincount(groups, positive) == 0)[groups]
        means = np.array([np.bincount(groups, column * (positive | idle)) for column in x])
        centred = x - (means / np.bincount(groups, positive | idle).clip(1))[:, groups]
        x = np.where(np.abs(centred) > 1e-12 * np.abs(x), centred, 0.0)
    rows, columns = np.zeros(len(y), bool), np.zeros(len(x), bool)
    # Large values in separated rows can hide small ones, so the search is repeated on the rows that are left.
    while True:
        left = np.flatnonzero(~idle & ~rows)
        x = x / _lengths(x[:, ~rows])
        found, moving = _separated(x[:, left], positive[left])
        if not found.any():
            break
        rows[left[found]], columns = True, columns | moving
    if idle.any():
        # Such groups go too if a term varies in them alone, since it would seem to be identified.
        free = _free_directions(x[:, ~idle & ~rows])
        hidden = _moved(free @ (free.T @ x[:, idle]), 1)
        rows, columns = rows | idle & hidden.any(), columns | hidden
    if count := int(rows.sum()):
        record.exactly_fitted += count
        record.facts["Separated rows dropped"] = f"{count:,}"
        terms = listing(np.compress(columns, names).tolist())
        record.caution(
            "dropped-rows",
            f"Dropped {count:,} separated rows. All their outcomes are zero, which {terms} can fit only with an "
            "infinite coefficient. The other estimates are their limits as it grows.",
        )
    return rows


def undetermined_directions(x: np.ndarray) -> np.ndarray:
    """As rows, the c with (1, x')c = 0 in all the rows that are left. The fit says nothing of a row that moves one."""
    x = np.vstack([np.ones(x.shape[1]), x])
    lengths = _lengths(x)
    return (_free_directions(x / lengths) / lengths).T
