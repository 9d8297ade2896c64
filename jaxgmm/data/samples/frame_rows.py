"""A frame's complete rows as a sample."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ...core import HAC, Cluster, Codes, Dependence, Levels, Sample, Serial, Values
from ..formulas.evaluate import Columns
from ..formulas.parser import MAX_COLUMNS
from ..formulas.terms import Terms
from ..panels.panel import PanelIndex
from ..reading.collinear import (
    drop_collinear,
    find_redundant_columns,
    made_time_invariant,
    nearly_redundant,
    warn_of_rounding,
)
from ..reading.gaps import report_gaps
from ..reading.reader import FrameReader
from ..reading.separation import separated_rows
from ..tables.precision import without_rounding
from ..tables.table import require_finite
from .dated_rows import by_period, in_time_order
from .groups import clustered, is_nested
from .neighbours import ONE_PLACE, neighbours
from .rows import History, Rows

# Columns that are independent in this many rows, or entities, are so in all.
_ENOUGH_TO_TELL = 2**15


class FrameRows(Rows):
    """The rows that have all of the terms and columns, and their keys."""

    def __init__(
        self,
        reader: FrameReader,
        sides: Sequence[Terms],
        columns: Collection[str],
        entity: str | None,
        groups: Sequence[str] = (),
    ) -> None:
        self.reader, self.entity, record = reader, entity, reader.record
        self.names = reader.table.names
        self.mask = reader.usable_for(sides, [entity, *groups], columns)
        report_gaps(reader, {"rows with lags": sides}, dict)
        if entity is not None:
            self.codes, record.clusters = reader.codes(entity, self.mask)
            self.units, record.entities = Codes(self.codes), len(record.clusters)

    def outcome(self, terms: Terms) -> Columns:
        return self.reader.source.outcome(terms, self.mask)

    def columns(self, terms: Terms) -> Columns:
        return self.reader.source.columns(terms, self.mask)

    def history(self, terms: Terms, by_calendar: bool = False) -> History:
        index, source = cast(PanelIndex, self.reader.index), self.reader.source
        rows, slots = (index.calendar(), index.period) if by_calendar else (index.rows, index.slots)
        known = source.available(terms)
        columns, cells = source.columns(terms, known), (slots[self.mask], index.unit[self.mask])
        grid = np.zeros((len(columns.names), *rows.shape))
        grid[:, slots[known], index.unit[known]] = columns.values
        known, present = (np.append(each, False)[rows] for each in (known, self.mask))
        columns = replace(columns, values=grid)
        return History(columns, known, grid, present, lambda values: values[..., *cells], index.periods)

    def filled(self, values: Values) -> Values:
        return values

    def regressors(
        self, columns: Columns, constant: bool = True, fixed: str = "constant", within: bool = False
    ) -> Columns:
        self.reader.record.recipes["x"] = columns.recipe
        fixed += f" within every {self.entity!r}" if within else ""
        return self.independent(columns, constant, f"{fixed}, or collinear with earlier terms", within)

    def independent(self, columns: Columns, constant: bool, reason: str, within: bool = False) -> Columns:
        if columns.values.shape[1] > 4 * _ENOUGH_TO_TELL and len(columns.names) <= MAX_COLUMNS:
            rows = np.flatnonzero(self.codes < _ENOUGH_TO_TELL) if within else np.arange(_ENOUGH_TO_TELL)
            some = self._variation(columns.values[:, rows], rows, constant, within)
            if not np.any(find_redundant_columns(some, columns.as_stored[:, rows])):
                return columns
        variation = self._variation(columns.values, slice(None), constant, within)
        return drop_collinear(self.reader.record, columns, variation, reason)

    def drop_separated(self, y: Columns, x: Columns, z: Columns, constant: bool) -> bool:
        if y.values.all():
            return False
        x, record = x.take([place for place, name in enumerate(x.names) if name in z.names]), self.reader.record
        groups = np.zeros(record.nobs, int) if constant else None
        separated = separated_rows(record, x.values, x.names, y.values[0], groups)
        self.mask[np.flatnonzero(self.mask)[separated]] = False
        record.nobs -= int(separated.sum())
        return bool(separated.any())

    def warn_of_rounding(self, columns: Columns, constant: bool) -> None:
        variation = self._variation(columns.values, slice(None), constant, False)
        names = nearly_redundant(variation, columns.values, columns.names)
        warn_of_rounding(self.reader.record, names, "the other instruments")

    def made_time_invariant(self, columns: Columns) -> Columns:
        return made_time_invariant(self.reader.record, columns, self.codes, str(self.entity))

    def _variation(self, values: np.ndarray, rows: np.ndarray | slice, constant: bool, within: bool) -> np.ndarray:
        variation = np.empty_like(values)
        for target, column in zip(variation, values, strict=True):
            if not within:
                means = constant * column.mean()
            else:
                codes = self.codes[rows]
                means = (np.bincount(codes, column) / np.bincount(codes))[codes]
            target[:] = without_rounding(column - means, column)
        return variation

    def varies(self, terms: Terms, columns: Columns, last: Collection[str] = ()) -> np.ndarray:
        variation = self._variation(columns.values, slice(None), True, True)
        order = np.argsort([name in last for name in columns.names], kind="stable")
        dependent, rounding, doubtful = (
            each[np.argsort(order)] for each in find_redundant_columns(variation[order], columns.values[order])
        )
        others = f"the other terms within each {self.entity!r}"
        warn_of_rounding(self.reader.record, np.compress(doubtful, columns.names).tolist(), others)
        return ~(dependent | rounding)

    def periods(self) -> Levels:
        if self.reader.index is None:
            codes = pd.Series(self.codes).groupby(self.codes).cumcount().to_numpy()
        else:
            codes = np.unique(self.reader.index.period[self.mask], return_inverse=True)[1]
        return Levels(codes, int(codes.max()) + 1)

    def numbers(self, name: str, dtype: np.dtype) -> Values:
        values = np.moveaxis(self.reader.table.numbers(name)[self.mask], 0, -1).astype(dtype, copy=False)
        require_finite(name, values, lambda: self.reader.table.index[self.mask])
        return values

    def sample(self, values: dict[str, Values], layout: Hashable, nested: bool = True) -> Sample:
        reader, record, covariance = self.reader, self.reader.record, self.reader.covariance
        record.rows = np.flatnonzero(self.mask).astype(np.int32)
        sample = Sample(values, np.ones(record.nobs, bool), reader.weights_of(self.mask), self.units, layout=layout)
        if isinstance(covariance, Serial):
            return (in_time_order if isinstance(covariance, HAC) else by_period)(reader, sample, self.mask)
        if isinstance(covariance, Dependence):
            places = {name: reader.places(name, self.mask) for name in covariance.columns}
            for name, each in places.items() if record.clusters is not None and nested else ():
                reader.per_entity(name, each, self.codes, record.clusters, ONE_PLACE)
            record.clusters = None
            return sample.updated(clusters=neighbours(covariance, places, record), divisible=False)
        if not isinstance(covariance, Cluster):
            return sample
        codes, labels = zip(*(reader.codes(way, self.mask) for way in covariance.columns), strict=True)
        if record.clusters is not None and nested:
            # If no way holds whole entities, the first is refused.
            way = next((number for number, each in enumerate(codes) if is_nested(self.codes, each)), 0)
            remedy = f"Cluster on {[self.entity, *covariance.columns]}, or on groups of whole entities."
            reader.per_entity(covariance.columns[way], codes[way], self.codes, record.clusters, remedy)
        record.clusters = None if covariance.crosses else labels[0]
        if covariance.crosses:
            record.cross(labels)
        return sample.updated(clusters=clustered(codes), divisible=not covariance.crosses)
