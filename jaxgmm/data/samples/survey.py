"""A survey of some of a population's entities, joined to that population's grid as one sample of entities.

The surveyed entities come first. Equation n has the values "outcome n", as (period, season, entity), "regressors n"
and any "instruments n".
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...core import Robust, Sample, Values
from ...errors import DataError, listing
from ..formulas.endogenous import made_from_endogenous
from ..formulas.evaluate import Columns
from ..formulas.terms import Terms
from ..panels.own_time import mask_key
from ..panels.panel import Keys, Panel
from ..panels.transforms import consecutive
from ..reading.collinear import drop_collinear
from ..reading.gaps import Masks, report_gaps
from ..tables.precision import without_rounding
from ..tables.spelling import require_one_spelling
from .arrays import panel_source
from .frame_grid import FrameGrid, on_grid
from .grid import PanelGrid
from .source import Data, FrameData

# Each cell's weight as a share of its entity's largest, if they vary.
SURVEY_WEIGHTS = "survey weights"


class Survey:
    """From a pair of Panels. An equation is its outcome, its regressors and any instruments."""

    def __init__(self, data: Data, keys: Keys, season: str | None) -> None:
        parts = data.parts()
        if len(parts) != 2 or not all(isinstance(part.arrays, Panel) for part in parts):
            raise DataError("This model takes a pair of jg.Panel, (selected, annual), or the result of its prepare().")
        selected, annual = (part.arrays.shape for part in parts)
        if selected[:2] != annual or len(selected) != 2 + (season is not None):
            raise DataError(
                f"The Panels have shapes {selected} and {annual}. Give them the same units and periods, and "
                "the selected one a third axis if and only if the model has season=."
            )
        self.population, self._source = parts[1], panel_source(parts[0].arrays)
        self.periods, self.seasons = annual[1], list[Any](range(1, 1 + (selected[2] if season else 1)))

    def join(self, grid: PanelGrid, equations: Sequence[Sequence[Terms]], pairs: Callable[[Masks], Masks]) -> None:
        """`pairs` gives the observations that the model makes of the cells that have each outcome."""
        self._sample = grid.sample(jnp.ones((1, self._source.mask.shape[-1]), bool), None)

    def add(self, number: int, sides: Sequence[Terms], within: bool) -> list[Columns]:
        """An equation's columns, less any that a frame shows to add nothing, `within` entities or overall."""
        present = self._source.available(*sides)
        columns = [self._source.columns(terms, present) for terms in sides]
        shape = (self.periods, len(self.seasons), -1)
        grids = [each.values.reshape(len(each.names), *present.reshape(shape).shape) for each in columns]
        self._place(number, jnp.reshape(present, shape), *grids)
        return columns

    def _place(self, number: int, present: Values, y: Values, *others: Values) -> None:
        own = {f"outcome {number}": y[0], mask_key(f"outcome {number}"): present}
        own |= {f"{name} {number}": each for name, each in zip(("regressors", "instruments"), others, strict=False)}
        self._sample = self._sample.updated(values=self._sample.values | own)

    def sample(self, layout: Hashable) -> Sample:
        return self._sample.updated(layout=layout, divisible=False)


class _FrameSurvey(Survey):
    def __init__(self, data: FrameData, keys: Keys, season: str | None) -> None:
        self.population, self._keys, self._season = cast(FrameData, data.other), keys, season
        self._reader, self._record, annual = data.reader, data.record, self.population.reader
        # Clusters are read from the annual frame.
        annual.other, self._reader.other, self._reader.covariance = self._reader.table, annual.table, Robust()

    def join(self, grid: PanelGrid, equations: Sequence[Sequence[Terms]], pairs: Callable[[Masks], Masks]) -> None:
        assert isinstance(grid, FrameGrid)
        reader, record, keys, annual = self._reader, self._record, self._keys, grid.values[mask_key("y")]
        sample = grid.sample(consecutive(annual), None, annual.any(0))
        sides = [side for equation in equations for side in equation]
        index = reader.index_panel(keys.entity, str(keys.time), keys.step, sides, self._season)
        if replace(index.clock, zone=None) != replace(grid.index.clock, zone=None) or len(index.held) != len(annual):
            raise DataError(
                f"The two frames' values of {keys.time!r} do not line up. Drop the rows with no {keys.entity!r}."
            )
        complete = np.logical_or.reduce([reader.source.available(*equation) for equation in equations])
        usable = reader.usable(complete, [each.name for side in sides for each in side.variables(reader.table.names)])
        places = self._places(grid, index.units, index.unit[usable])
        self._usable = usable & (places[index.unit] >= 0)
        reader.eligible &= places[index.unit] >= 0
        report_gaps(reader, {equation[0].text: equation for equation in equations}, pairs)

        kept = np.bincount(index.unit[self._usable], minlength=len(places)) > 0
        self.periods, self.seasons = len(index.periods), index.seasons or [1]
        self._cells = index.calendar().reshape(self.periods, -1, len(places))[..., kept]
        order = np.concatenate([places[kept], np.setdiff1d(np.arange(len(sample.present)), places[kept])])
        self._sample = self._weighted(jax.tree.map(lambda leaf: leaf[..., order], sample))
        record.nobs, record.dropped = int(self._usable.sum()), int((~self._usable).sum())
        record.entities, record.rows, record.first_stage = int(kept.sum()), self._cells, grid.reader.record
        self._count_clusters(grid, order)

    def _places(self, grid: FrameGrid, units: pd.Index, of_rows: np.ndarray) -> np.ndarray:
        """Where each of the survey's `units` is in the grid, or -1."""
        entity = self._keys.entity
        if not any(map(pd.api.types.is_numeric_dtype, (units, grid.index.units))):
            require_one_spelling(f"Between the two frames, column {entity!r}", units.append(grid.index.units).unique())
        places = grid.index.units[grid.kept].get_indexer(units)
        unmatched = places[of_rows] < 0
        lost = listing(units[np.unique(of_rows[unmatched])], 3)
        if unmatched.all():
            raise DataError(
                f"No {entity!r} of the selected sample ({lost}) is in the annual data. Give both frames "
                "the same ids, of the same type."
            )
        if unmatched.any():
            self._record.caution(
                "dropped-rows",
                f"Dropped {unmatched.sum():,} rows whose {entity!r} ({lost}) has no annual data. Add it to use them.",
            )
        return places

    def _weighted(self, sample: Sample) -> Sample:
        if (weights := self._reader.weights_of(self._usable)) is None:
            return sample
        cells = on_grid(weights[None], self._usable, self._cells)[0][0]
        own = cells.max((0, 1))
        shares = cells / own
        values = {SURVEY_WEIGHTS: shares} if ((shares > 0) & (shares < 1)).any() else {}
        weights = np.append(own, np.ones(len(sample.present) - len(own)))
        return sample.updated(values=sample.values | values, weights=weights)

    def _count_clusters(self, grid: FrameGrid, order: np.ndarray) -> None:
        """All of the population's count, but only those with a surveyed entity inform the moments."""
        record, population = self._record, grid.reader.record
        clusters = cast(pd.Index, population.clusters)
        record.clusters = pd.Index(clusters[order]) if clusters.name == self._keys.entity else clusters
        codes = getattr(self._sample.clusters, "codes", np.arange(len(order)))
        record.informative_clusters = record.clusters[np.unique(codes[: record.entities])]
        if population.ways:
            record.informative_clusters, record.ways = population.informative_clusters, population.ways

    def add(self, number: int, sides: Sequence[Terms], within: bool) -> list[Columns]:
        source, record, (outcome, regressors, *instruments) = self._reader.source, self._record, sides
        rows = source.available(*sides) & self._usable
        y, x = source.outcome(outcome, rows), source.columns(regressors, rows)
        if not (y.values > 0).any():
            raise DataError(f"{y.names[0]!r} has no positive value in the rows used. Check the column.")
        if (negative := y.values[y.values < 0]).size:
            record.caution(
                "doubtful-values",
                f"{y.names[0]!r} is negative in {negative.size:,} rows (the least is {negative.min():g}). They are "
                "kept, as dropping them would select again; if they are mistakes, set them to NaN.",
            )
        for terms in instruments:
            for message in made_from_endogenous(regressors, terms, source.table.names, "Take it out of instruments="):
                record.caution("invalid-instrument", message)
        every = [x, *(source.columns(terms, rows) for terms in instruments)]
        columns = [y, *(self._informative(each, rows, regressors.intercept, within) for each in every)]
        record.recipes[f"x {number}"] = columns[1].recipe
        grids, masks = zip(*(on_grid(each.values, rows, self._cells) for each in columns), strict=True)
        self._place(number, masks[0], *grids)
        return columns

    def _informative(self, columns: Columns, rows: np.ndarray, constant: bool, within: bool) -> Columns:
        means, reason = constant * columns.values.mean(1, keepdims=True), "constant"
        if within:
            index: Any = self._reader.index
            groups = [each[rows] for each in (index.unit, index.season) if each is not None]
            means = pd.DataFrame(columns.values.T).groupby(groups).transform("mean").to_numpy().T
            reason = f"absorbed by the effect of each {self._keys.entity!r}"
        variation = without_rounding(columns.values - means, columns.values)
        return drop_collinear(self._record, columns, variation, f"{reason}, or collinear with earlier terms")

    def sample(self, layout: Hashable) -> Sample:
        self._record.cautions += cast(FrameData, self.population).record.cautions
        return super().sample(layout)


def survey_of(data: Data, keys: Keys, season: str | None) -> Survey:
    """For a model that takes two sets of data: the survey, which may have a column of seasons, and the population."""
    return _FrameSurvey(data, keys, season) if isinstance(data, FrameData) else Survey(data, keys, season)
