"""Samples whose observations are rows."""

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..core.covariance import HAC, Cluster, Covariance, DriscollKraay
from ..core.linalg import independent
from ..core.sample import Cells, Codes, Groups, Levels, Sample, Values
from ..errors import DataError
from .arrays import array_source, consecutive_or_nan, panel_source
from .dated_rows import TIME, by_period, in_time_order
from .entries import Lookup
from .evaluate import ArraySource, Columns
from .formula import Terms, Variable
from .gaps import report_gaps
from .groups import clustered, is_nested, traced_codes, traced_periods
from .lag_terms import term_texts
from .panel import PanelIndex
from .parser import MAX_COLUMNS
from .reader import Reader, without_rounding
from .table import require_finite

# Columns that are independent in this many rows, or entities, are so in all.
_ENOUGH_TO_TELL = 2**15


class History(NamedTuple):
    """Terms by (period, unit), with zeros where they are missing."""

    columns: Columns
    # On the host: where they may not be zero, and where there is a row.
    sketch: np.ndarray
    present: np.ndarray
    # From (period, unit) to the rows.
    to_rows: Callable[[Values], Values]
    periods: Sequence[object]


class Rows:
    """Collects a model's variables, with rows on the last axis. These are a dict's, or with `entity` a Panel's cells.

    None is dropped: an absent one has no weight.
    """

    # Each row's entity, if the rows were asked for by entity.
    units = Groups()

    def __init__(
        self,
        data: object,
        covariance: Covariance,
        sides: Sequence[Terms],
        entity: str | None,
        time: str | None,
        grouped: bool,
    ) -> None:
        self.source = array_source(data, time) if entity is None else panel_source(data)
        self.present, self.covariance, self.entity = self.source.available(*sides), covariance, entity
        self.sides, self.time, self.grouped = sides, time, grouped
        if entity is not None:
            self.units = Cells(len(self.present))

    def columns(self, terms: Terms) -> Columns:
        columns = self.source.columns(terms, not self.source.periods or self.present)
        return Columns(columns.values.reshape(len(columns.names), self.present.size), columns.names)

    def history(self, terms: Terms) -> History:
        """Of a panel with times."""
        columns = self.source.columns(terms, self.source.available(terms))
        mask = self.source.mask
        shape = ArraySource(self.source.arrays, mask if isinstance(mask, np.ndarray) else np.ones(mask.shape, bool))
        sketch = np.broadcast_to(shape.available(terms), columns.values.shape)
        return History(columns, sketch, shape.available(*self.sides), jnp.ravel, ())

    def filled(self, values: Values) -> Values:
        """With a present row's values in the absent rows, on which a user's function might not be finite."""
        present = self.present.ravel()
        if isinstance(present, np.ndarray) and present.all():
            return values
        return jnp.where(jnp.broadcast_to(present, values.shape), values, values[..., present.argmax(), None])

    def outcome(self, terms: Terms) -> Columns:
        return self.columns(terms)

    def regressors(self, columns: Columns, constant: bool = True, fixed: str | None = None) -> Columns:
        """Less any that a frame shows to be collinear. `predict` will make the same ones.

        `fixed` is what to call one that does not vary. With it they are judged over all rows, not within entities.
        """
        return columns

    def independent(self, columns: Columns, constant: bool, reason: str) -> Columns:
        """Less any that a frame shows to add nothing. A warning names them, with the reason."""
        return columns

    def numbers(self, name: str, dtype: np.dtype) -> Values:
        """A column as it is."""
        if jnp.iscomplexobj(self.source.arrays[name]):
            raise DataError(f"{name!r} holds complex numbers. Pass its two parts as two arrays.")
        values = jnp.asarray(self.source.arrays[name], dtype)
        return jnp.moveaxis(values, 0, -1) if self.entity is None else values.ravel()

    def varies(self, terms: Terms, columns: Columns) -> np.ndarray:
        """Which of the terms' columns add variation within entities. In a Panel, all but those of (unit,) arrays."""
        shapes, own = cast(Lookup, self.source.arrays).data, list(map(Terms, term_texts(terms, self.source.arrays)))
        fixed = [all(np.ndim(shapes[each.name]) == 1 for each in term.variables(self.source.arrays)) for term in own]
        return ~np.repeat(np.array(fixed, bool), [len(self.source.columns(term, True).names) for term in own])

    def periods(self) -> Levels:
        """Of a panel. Without times, each entity's rows are numbered in order."""
        return Levels(np.indices(self.present.shape)[0].ravel(), len(self.present))

    def levels(self, name: str) -> Levels:
        """A code for each value of a column. A Panel has its entity and its time without any."""
        if self.entity is not None and (
            name == self.entity or (name == (self.time or TIME) and name not in self.source.arrays)
        ):
            axis = int(name == self.entity)
            return Levels(np.indices(self.present.shape)[axis].ravel(), self.present.shape[axis])
        return Levels(traced_codes(self.source.read(Variable(name)).ravel()).codes, self.present.size)

    def _periods(self, covariance: DriscollKraay) -> tuple[Levels, Values]:
        """And weights that make the fit fail if the times are not evenly spaced."""
        time = covariance.time or self.time or TIME
        if self.entity is not None and (time == (self.time or TIME) or time not in self.source.arrays):
            return self.periods(), None
        periods, sound = traced_periods(self.filled(self.source.read(Variable(time)).ravel()))
        return periods, jnp.full(self.present.size, jnp.where(sound, 1.0, jnp.nan))

    def sample(self, values: dict[str, Values], layout: Hashable, nested: bool = True) -> Sample:
        """`nested` says that each entity must lie in one cluster."""
        covariance, clusters, weights = self.covariance, self.units if self.grouped else Groups(), None
        if isinstance(covariance, Cluster):
            ways = covariance.columns
            clusters = self.units if ways == (self.entity,) else clustered([self.levels(way).codes for way in ways])
        if isinstance(covariance, DriscollKraay):
            clusters, weights = self._periods(covariance)
        if isinstance(covariance, HAC) and covariance.time not in (None, self.time):
            raise DataError("HAC(time=) needs a frame. With arrays, put the rows in time order and leave time= out.")
        if self.entity is None and self.time is not None and self.time in self.source.arrays:
            weights = consecutive_or_nan(self.time, self.source.arrays[self.time])
        return Sample(values, self.present.ravel(), weights, clusters, layout=layout, divisible=not covariance.crosses)


class FrameRows(Rows):
    """The rows that have all of the terms and columns, and their keys."""

    def __init__(self, reader: Reader, sides: Sequence[Terms], columns: Collection[str], entity: str | None) -> None:
        self.reader, self.entity, record = reader, entity, reader.record
        self.mask, self._within = reader.usable_for(sides, [entity], columns), entity is not None
        report_gaps(reader, {"rows with lags": sides}, dict)
        if entity is not None:
            self.codes, record.clusters = reader.codes(entity, self.mask)
            self.units, record.entities = Codes(self.codes), len(record.clusters)

    def outcome(self, terms: Terms) -> Columns:
        return self.reader.source.outcome(terms, self.mask)

    def columns(self, terms: Terms) -> Columns:
        return self.reader.source.columns(terms, self.mask)

    def history(self, terms: Terms) -> History:
        index, source = cast(PanelIndex, self.reader.index), self.reader.source
        known = source.available(terms)
        columns, cells = source.columns(terms, known), (index.period[self.mask], index.unit[self.mask])
        grid = np.zeros((len(columns.names), *index.rows.shape))
        grid[:, index.period[known], index.unit[known]] = columns.values
        present = np.append(self.mask, False)[index.rows]
        return History(Columns(grid, columns.names), grid, present, lambda values: values[cells], index.periods)

    def filled(self, values: Values) -> Values:
        return values

    def regressors(self, columns: Columns, constant: bool = True, fixed: str | None = None) -> Columns:
        self.reader.record.recipes["x"] = columns.recipe
        self._within = self._within and fixed is None
        fixed = fixed or ("constant" if self.entity is None else f"constant within every {self.entity!r}")
        return self.independent(columns, constant, f"{fixed}, or collinear with earlier terms")

    def independent(self, columns: Columns, constant: bool, reason: str) -> Columns:
        if columns.values.shape[1] > 4 * _ENOUGH_TO_TELL and len(columns.names) <= MAX_COLUMNS:
            rows = np.flatnonzero(self.codes < _ENOUGH_TO_TELL) if self._within else np.arange(_ENOUGH_TO_TELL)
            some = self._variation(columns.values[:, rows], rows, constant, self._within)
            if independent(some @ some.T).all():
                return columns
        return self.reader.drop_collinear(
            columns, self._variation(columns.values, slice(None), constant, self._within), reason
        )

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

    def varies(self, terms: Terms, columns: Columns) -> np.ndarray:
        variation = self._variation(columns.values, slice(None), True, True)
        return independent(variation @ variation.T)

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
        if isinstance(covariance, HAC | DriscollKraay):
            return (in_time_order if isinstance(covariance, HAC) else by_period)(reader, sample, self.mask)
        if not isinstance(covariance, Cluster):
            return sample
        codes, labels = zip(*(reader.codes(way, self.mask) for way in covariance.columns), strict=True)
        if record.clusters is not None and nested:
            # If no way holds whole entities, the first is refused.
            way = next((number for number, each in enumerate(codes) if is_nested(self.codes, each)), 0)
            reader.per_entity(covariance.columns[way], codes[way], self.codes, record.clusters)
        record.clusters = None if covariance.crosses else labels[0]
        if covariance.crosses:
            record.cross(labels)
        return sample.updated(clusters=clustered(codes), divisible=not covariance.crosses)
