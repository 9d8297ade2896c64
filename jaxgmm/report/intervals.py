"""The intervals and p-values that results show by default. Each kind is worked out when it is first asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core import JACKKNIFE
from ..inference import (
    BOUND,
    NONE,
    ROBUST,
    interval_table,
    jackknife_spans,
    rest_on_few,
    robust_interval,
    span_intervals,
    spans_without_bounds,
)
from ..progress import progress_bar

# What a table puts after a standard error from which the stars do not come, and what its legend says of that.
MARKS = {
    JACKKNIFE: ("j", "the jackknife"),
    ROBUST: ("r", "a test that is robust to weak identification"),
    BOUND: ("b", "the estimate without the bounds that bind"),
}
COLUMNS = ["p-value", "lower", "upper"]


class Intervals:
    """`head` is that of the results, and keeps what has been found as plain data. `origin` is their source."""

    def __init__(self, head: dict[str, Any], origin: Any) -> None:
        self._head, self._origin = head, origin

    def robust(self, names: Sequence[str], level: float) -> tuple[pd.DataFrame, list[str]]:
        """And remarks on what the limits do not show."""
        known = self._head.setdefault("robust_intervals", {})
        if lacking := [name for name in names if (name, level) not in known]:
            with progress_bar("test") as bar:
                for number, name in enumerate(lacking, 1):
                    bar.set_description(f"Robust interval {number} of {len(lacking)}", refresh=False)
                    known[name, level] = tuple(robust_interval(self._origin.fitted, name, level, bar.update))
        return interval_table({name: known[name, level] for name in names})

    def _spans(self, methods: pd.Series) -> pd.DataFrame:
        if "spans" not in self._head:
            fitted, parts = self._origin.fitted, []
            if (jackknifed := methods == JACKKNIFE).any():
                parts.append(jackknife_spans(fitted, self._origin.jackknifed())[jackknifed])
            if (methods == BOUND).any():
                unbounded = self._origin.jackknifed(bounded=False) if rest_on_few(fitted).any() else None
                parts.append(spans_without_bounds(fitted, unbounded)[methods == BOUND])
            self._head["spans"] = pd.concat(parts)
        return self._head["spans"]

    def by_default(self, usual: pd.DataFrame, methods: pd.Series, level: float) -> pd.DataFrame:
        """The `usual` table, with each parameter's p-value and interval by its own method."""
        table = usual.copy()
        table.loc[methods == NONE, COLUMNS] = np.nan
        if methods.isin([JACKKNIFE, BOUND]).any():
            found = span_intervals(self._spans(methods), level)
            table.loc[found.index, COLUMNS] = found
        if len(weak := methods.index[methods == ROBUST]):
            table.loc[weak, COLUMNS] = self.robust(weak, level)[0]
        return table
