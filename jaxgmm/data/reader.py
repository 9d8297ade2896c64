"""Choosing a frame's usable rows, and keeping account of everything that is left out."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.covariance import Cluster, Covariance
from ..core.linalg import independent
from ..errors import DataError, SpecificationError, listing, warn
from .evaluate import Columns, FrameSource, Recipe
from .formula import Terms
from .panel import PanelIndex
from .parser import MAX_COLUMNS
from .table import Snapshot, Table, require_finite
from .time import OFFER_OBSERVED, Clock, Step


@dataclass
class Record:
    """What preparing a frame showed, beyond the arrays."""

    index: pd.Index
    columns: list[Any]
    nobs: int = 0
    dropped: int = 0
    # Further rows, dropped because an absorbed effect fits them.
    exactly_fitted: int = 0
    # Whether absorbed effects that no cluster contains take enough degrees of freedom to matter to a variance.
    many_effects: bool = False
    entities: int | None = None
    # The frame's row behind each observation (or grid cell), -1 where there is none.
    rows: Any = None
    clusters: pd.Index | None = None
    # Those that inform the moments, if not all: others may be in a first stage alone. Of several ways, the fewest.
    informative_clusters: pd.Index | None = None
    # With clusters in several ways, how many each has. Then `clusters` are the observations' own labels, if any.
    ways: dict[str, int] | None = None
    periods: list[object] = field(default_factory=list)
    clock: Clock | None = None
    seasons: list[object] = field(default_factory=list)
    recipes: dict[str, Recipe | None] = field(default_factory=dict)
    facts: dict[str, object] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    first_stage: "Record | None" = None
    # Enough to read the data again: what was used of each frame, and the name of the weights.
    inputs: tuple[list[Snapshot], str | None] | None = None

    @property
    def counted_clusters(self) -> pd.Index | None:
        return self.clusters if self.informative_clusters is None else self.informative_clusters

    def cross(self, ways: Sequence[pd.Index]) -> None:
        self.informative_clusters, self.ways = min(ways, key=len), {str(each.name): len(each) for each in ways}

    def warn(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def doubt(self, pvalue: float, message: str) -> None:
        """What a test's rejection means: a note at 5%, which a sound model often earns, and a warning at 1%."""
        if pvalue < 0.05:
            (self.warn if pvalue < 0.01 else self.notes.append)(message)


def _require_single_names(covariance: Covariance, known: Collection[Any]) -> None:
    """Formulas and `absorb` join names with a plus, and Stata with a space."""
    for text in covariance.columns if isinstance(covariance, Cluster) else ():
        names = re.split(r"[\s+,]+", str(text).strip())
        if text not in known and len(names) > 1 and all(name in known for name in names):
            raise DataError(f"The data have no column {text!r}. To cluster in several ways, use jg.Cluster({names}).")


class Reader:
    """One pass over a frame for one model."""

    def __init__(self, data: Any, covariance: Covariance, weights: str | None) -> None:
        if weights is not None and not isinstance(weights, str):
            raise SpecificationError("weights= takes the name of a column. Add the weights to the data and name it.")
        self.table = Table(data)
        _require_single_names(covariance, self.table.names)
        self.record = Record(self.table.index, self.table.names)
        self.source = FrameSource(self.table, warn=self.record.warn)
        self.covariance, self.weights = covariance, weights
        # Another frame, whose periods must be numbered as this one's are.
        self.other: Table | None = None
        # What `index_panel` was given, and made.
        self.time: str | None = None
        self.step: Step = None
        self.index: PanelIndex | None = None
        # The rows that `usable` would keep if they were complete.
        self.eligible = np.ones(len(self.table), bool)

    def keyed(self, keys: Sequence[str | None], matters: np.ndarray) -> np.ndarray:
        """The rows that have all these ids and times. Losing a row that `matters` gets a warning."""
        rows = np.ones(len(self.table), bool)
        for key in dict.fromkeys(key for key in keys if key is not None):
            missing = self.table.missing(key)
            lost = missing & matters & rows
            if lost.any():
                self.record.warn(
                    f"Column {key!r} is missing in {lost.sum():,} rows that have data (rows "
                    f"{listing(self.table.index[lost], 3)}), so they were dropped. Fill it in to use them."
                )
            rows &= ~missing
        return rows

    def usable(self, complete: np.ndarray, names: Sequence[str], keys: Sequence[str | None] = ()) -> np.ndarray:
        """The complete rows that also have their ids, cluster and a positive weight."""
        keys = [*keys, *self.covariance.columns]
        self.eligible = self.keyed(keys, complete)
        rows = complete & self.eligible
        if self.weights is not None:
            self.table.series(self.weights)  # It refuses several weights in a row.
            weights = self.table.numbers(self.weights)
            self.eligible &= weights > 0
            rows &= ~np.isnan(weights)
            require_finite(self.weights, weights[rows], lambda: self.table.index[rows])
            if (weights[rows] < 0).any():
                negative = listing(weights[rows & (weights < 0)], 3)
                raise DataError(f"The weights in {self.weights!r} include {negative}. Use weights of zero or more.")
            if zeros := int((weights[rows] == 0).sum()):
                self.record.notes.append(f"{zeros:,} of the dropped rows have a weight of zero.")
            rows &= weights > 0
        if not rows.any():
            used = dict.fromkeys(name for name in (*names, *keys, self.weights) if name is not None)
            counts = {name: int(self.table.missing(name).sum()) for name in used}
            raise DataError(
                f"No rows are left of {len(rows):,} once incomplete ones are dropped. Missing values by column: "
                f"{counts}. Remove the emptiest column from the model, or fill it in."
            )
        self.record.nobs = int(rows.sum())
        self.record.dropped = len(rows) - self.record.nobs
        return rows

    def usable_for(
        self, sides: Sequence[Terms], keys: Sequence[str | None] = (), columns: Collection[str] = ()
    ) -> np.ndarray:
        names = [*columns, *(variable.name for terms in sides for variable in terms.variables(self.table.names))]
        complete = self.source.available(*sides)
        for name in columns:
            complete &= ~self.table.missing(name)
        if not complete.any() and self.index is not None and self.source.available(*sides, lags=False).any():
            raise DataError(
                f"No rows are left: no entity has the consecutive periods, of step {self.record.facts['Time step']}, "
                "that the lags need. Use shorter lags, or check time_step."
                + f" {OFFER_OBSERVED}"
                * (not self.index.held.all())
            )
        return self.usable(complete, names, keys)

    def index_panel(
        self, entity: str | None, time: str, step: Step, sides: Sequence[Terms], season: str | None = None
    ) -> PanelIndex:
        """Give `lag()` its meaning. Incomplete rows stay in the index, as they can still supply a lag."""
        names = {variable.name for terms in sides for variable in terms.variables(self.table.names)} - {entity, time}
        has_data = np.zeros(len(self.table), bool)
        for name in names:
            has_data |= ~self.table.missing(name)
        keyed = self.keyed([entity, time, season], has_data)
        if not keyed.any():
            keys = repr(time) if entity is None else f"both {entity!r} and {time!r}"
            raise DataError(f"No rows are left: none has {keys}. Check those columns.")
        index = PanelIndex.read(self.table, entity, time, step, keyed, season, self.other)
        self.time, self.step, self.index = time, step, index
        self.source = FrameSource(self.table, index, self.record.warn)
        self.record.periods, self.record.seasons = index.periods, index.seasons
        self.record.clock, self.record.facts["Time step"] = index.clock, index.clock.describe()
        return index

    def codes(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """Codes 0, 1, ... for the values that occur in `rows`."""
        codes, labels = self.table.codes(name)
        if rows.all() and codes.min() >= 0:
            return codes.astype(np.int32), labels
        seen = np.bincount(codes[rows], minlength=len(labels)) > 0
        return (np.cumsum(seen, dtype=np.int32) - 1)[codes[rows]], labels[seen]

    def weights_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.weights is None else self.table.numbers(self.weights)[rows]

    def per_entity(self, name: str, values: np.ndarray, units: np.ndarray, labels: pd.Index, remedy: str) -> np.ndarray:
        """The one value that each entity has. `values` and `units` have an element for each row."""
        single = np.zeros(len(labels), values.dtype)
        single[units] = values
        varying = np.unique(units[single[units] != values])
        if len(varying):
            raise DataError(
                f"Column {name!r} must be constant within each {labels.name!r}, and varies within "
                f"{listing(labels[varying], 3)}. {remedy}"
            )
        return single

    def drop_collinear(self, columns: Columns, variation: np.ndarray, reason: str) -> Columns:
        """Drop, by name, the columns that add nothing to earlier rows of `variation`, which ends with theirs."""
        if len(columns.names) > MAX_COLUMNS:
            raise DataError(
                f"The formula makes {len(columns.names):,} columns ({listing(columns.names, 3)}), over the limit of "
                f"{MAX_COLUMNS:,}. Use fewer dummies."
            )
        keep = independent(variation @ variation.T)[len(variation) - len(columns.names) :]
        if keep.all():
            return columns
        names = np.array(columns.names, object)
        remedy = "Remove them from the formula to silence this."
        if len(near := names[~keep][_only_nearly_collinear(variation, keep)]):
            remedy = (
                f"For {listing(near)} the cause is rounding: too little is left beside the other terms to compute "
                "with. Centre the variables before taking powers or products, as in I((year - 2000)**3), or use poly()."
            )
        self.record.warn(f"Dropped {listing(names[~keep], 20)}: {reason}. {remedy}")
        return Columns(columns.values[keep], tuple(names[keep]), columns.recipe)


def _only_nearly_collinear(variation: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """For each column that `keep` drops from the end of `variation`, whether the others leave some of it."""
    some = variation[:, :: max(1, variation.shape[1] // 5_000) | 1]
    some = some / np.maximum(np.linalg.norm(some, axis=1, keepdims=True), 1e-300)
    kept = np.append(np.ones(len(some) - len(keep), bool), keep)
    left = some[~kept].T - some[kept].T @ np.linalg.lstsq(some[kept].T, some[~kept].T)[0]
    return np.linalg.norm(left, axis=0) > 1e-10


def without_rounding(deviations: Any, levels: Any) -> Any:
    """Zero the deviations that are only rounding, which a scale-free test would take for variation."""
    return deviations * (abs(deviations) > 1e-13 * abs(levels))
