"""Columns that add nothing to the others: exactly, or but for the precision at which they were stored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core import independent
from ...errors import DataError, listing
from ..formulas.evaluate import Columns
from ..formulas.parser import MAX_COLUMNS
from ..tables.precision import Precision, constant_but_for_rounding, may_be_rounding
from .record import DataRecord

# Columns of one file have relative steps within this factor. A square that has more digits was computed afterwards.
_SAME_FORMAT = 20
_CENTRE = "Centre the variables before taking powers or products, as in I((year - 2000)**3), or use poly()."


class RedundantColumns(NamedTuple):
    """Masks of the columns. Some are `dependent` on earlier ones, others add only their `rounding` to those, and of
    the `doubtful` ones so little is left that it may be rounding."""

    dependent: np.ndarray
    rounding: np.ndarray
    doubtful: np.ndarray


def _whitening(products: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Row j makes what the earlier variables leave of variable j, with a mean square of one."""
    scales, block = np.sqrt(np.diag(products)[among]), np.ix_(among, among)
    root = np.zeros(products.shape)
    root[block] = np.linalg.inv(np.linalg.cholesky(products[block] / np.outer(scales, scales))) / scales[None, :]
    return root


def find_redundant_columns(variation: np.ndarray, stored: np.ndarray) -> RedundantColumns:
    """`variation` has what the model's effects leave of each column, after any rows of effects that remain.

    `stored` has the columns as they came.
    """
    first, products = len(variation) - len(stored), variation @ variation.T / variation.shape[1]
    keep = independent(products)
    dependent, rounding, doubtful = ~keep[first:], np.zeros(len(stored), bool), np.zeros(len(stored), bool)
    root, places = _whitening(products, keep), np.flatnonzero(keep[first:]).tolist()
    # The root mean square that all the other columns leave of each.
    by_others = 1 / np.linalg.norm(root[:, first + np.array(places, int)], axis=0)
    suspects = [at for at, left in zip(places, by_others, strict=True) if may_be_rounding(left, stored[at])]
    precisions = {at: Precision.of(stored[at]) for at in (places if suspects else ())}
    shares = np.array(
        [precisions[at].step / np.abs(stored[at]).mean() if at in precisions else 0 for at in range(len(stored))]
    )
    for at in (at for at, each in precisions.items() if each.step):
        # What the earlier columns leave of this one has their rounding in it too.
        row = root[first + at] / root[first + at, first + at]
        alike = [k for k in suspects if k != at and shares[k] <= _SAME_FORMAT * shares[at]]
        joint = Precision.of_sum([(row[first + k], precisions[k]) for k in (at, *alike)])
        rounding[at] = 1 / root[first + at, first + at] <= joint.noise and joint.explains(row @ variation)
        if rounding[at]:
            keep[first + at] = False
            root = _whitening(products, keep)
    for at, precision in ((at, precisions[at]) for at in suspects if not rounding[at]):
        column = root[:, first + at]
        # A later column may be what makes this one redundant.
        with_later = 1 / np.linalg.norm(column) <= precision.noise < 1 / column[first + at]
        doubtful[at] = 1 / column[first + at] <= precision.slight or with_later
    return RedundantColumns(dependent, rounding, doubtful)


def _only_nearly_collinear(variation: np.ndarray, dependent: np.ndarray) -> np.ndarray:
    """For each `dependent` one of the last rows of `variation`, whether the others leave some of it."""
    some = variation[:, :: max(1, variation.shape[1] // 5_000) | 1]
    some = some / np.maximum(np.linalg.norm(some, axis=1, keepdims=True), 1e-300)
    kept = np.append(np.ones(len(some) - len(dependent), bool), ~dependent)
    left = some[~kept].T - some[kept].T @ np.linalg.lstsq(some[kept].T, some[~kept].T)[0]
    return np.linalg.norm(left, axis=0) > 1e-10


def nearly_redundant(variation: np.ndarray, stored: np.ndarray, names: Sequence[str]) -> list[str]:
    """The columns that add almost nothing to the others, but not exactly nothing."""
    dependent, rounding, doubtful = find_redundant_columns(variation, stored)
    near = rounding | doubtful
    near[dependent] = _only_nearly_collinear(variation, dependent) if dependent.any() else False
    return np.compress(near, names).tolist()


def warn_of_rounding(record: DataRecord, names: list[str], others: str) -> None:
    if names:
        record.caution(
            "rounding",
            f"So little of {listing(names, 8)} is left beside {others} that it may be only the rounding of the data. "
            f"If it is collinear in truth, remove it. If it is a power: {_CENTRE}",
        )


def drop_collinear(record: DataRecord, columns: Columns, variation: np.ndarray, reason: str) -> Columns:
    """Drop, by name, the columns that add nothing to earlier rows of `variation`, which ends with theirs."""
    if len(columns.names) > MAX_COLUMNS:
        raise DataError(
            f"The formula makes {len(columns.names):,} columns ({listing(columns.names, 3)}), over the limit of "
            f"{MAX_COLUMNS:,}. Use fewer dummies."
        )
    names, stored, first = np.array(columns.names, object), columns.as_stored, len(variation) - len(columns.names)
    # The level that the user chose as a base goes last, so that it is the one to be dropped.
    is_base = np.array([columns.is_base(name) for name in names], bool)
    if is_base.any():
        order = np.argsort(is_base, kind="stable")
        names, stored, is_base = names[order], stored[order], is_base[order]
        variation = variation[np.append(np.arange(first), first + order)]
    dependent, rounding, doubtful = find_redundant_columns(variation, stored)
    dropped = dependent | rounding
    if (dropped & is_base).any():
        record.caution(
            "convention", f"Left out the base {listing(names[dropped & is_base])}, from which the others are measured."
        )
    if (dropped & ~is_base).any():
        near = rounding.copy()
        near[dependent] = _only_nearly_collinear(variation, dependent) if dependent.any() else False
        remedy = "Remove them from the formula to silence this."
        if near.any():
            remedy = (
                f"For {listing(names[near])} the cause is rounding: what is left beside the other terms is within the "
                f"precision of the data, or too little to compute with. If it is a power: {_CENTRE}"
            )
        record.collinear += tuple(names[dropped & ~is_base])
        record.caution("dropped-terms", f"Dropped {listing(names[dropped & ~is_base], 20)}: {reason}. {remedy}")
    warn_of_rounding(record, list(names[doubtful]), "the other terms and any effects")
    gone = set(names[dropped])
    return columns.take([at for at, name in enumerate(columns.names) if name not in gone]) if gone else columns


def made_time_invariant(record: DataRecord, columns: Columns, units: np.ndarray, entity: str) -> Columns:
    """With one value for each entity in the columns that differ within entities by rounding alone."""
    constants = {at: constant_but_for_rounding(column, units) for at, column in enumerate(columns.values)}
    if not (constants := {at: column for at, column in constants.items() if column is not None}):
        return columns
    values = columns.values.copy()
    values[list(constants)] = list(constants.values())
    message = (
        f"{listing([columns.names[at] for at in constants])} varies within {entity!r} by no more than rounding, so it "
        "is taken as constant. Give each entity one value to silence this."
    )
    if all(message != each.text for each in record.cautions):
        record.caution("rounding", message)
    return Columns(values, columns.names, columns.recipe)
