"""A lagged outcome among the regressors of a model that takes out each entity's mean."""

import numpy as np

from ..data import Columns, FrameRows, Rows, Terms, equal_lags

# So many entities show whether a column is a lag.
_ENTITIES, _MOST_PERIODS = 300, 200


def _has_ready_made_lag(rows: FrameRows, entity: str, y: Columns, x: Columns) -> bool:
    """Without a time column, an entity's rows are taken in their order."""
    units = rows.codes if rows.entity == entity else rows.reader.codes(entity, rows.mask)[0]
    some = np.flatnonzero(units < _ENTITIES)
    times = some if rows.reader.index is None else rows.reader.index.period[rows.mask][some]
    some = some[np.lexsort((times, units[some]))]
    places = np.arange(len(some)) - np.searchsorted(units[some], units[some])
    some, places = some[places < _MOST_PERIODS], places[places < _MOST_PERIODS]
    if rows.reader.index is not None:
        # A gap breaks the run, so it gets a place of its own.
        gaps = np.cumsum((np.diff(rows.reader.index.period[rows.mask][some], prepend=0) > 1) & (places > 0))
        places = places + gaps - gaps[np.searchsorted(units[some], units[some])]
    grid = np.full((1 + len(x.names), places.max() + 1, units[some].max() + 1), np.nan)
    grid[:, places, units[some]] = np.concatenate([y.values[:, some], x.values[:, some]])
    with np.errstate(all="ignore"):
        return bool(x.names and equal_lags(grid[1:], grid[0], 1))


def warn_of_lagged_outcome(
    rows: Rows, entity: str, outcome: Terms, exogenous: Terms, y: Columns, x: Columns, instead: str = "jg.DynamicPanel"
) -> None:
    """`y` and `x` are the columns of the `outcome` and of the `exogenous` terms. A study may well want that bias."""
    if not isinstance(rows, FrameRows):
        return
    own, terms = outcome.variables(rows.names), exogenous.variables(rows.names)
    written = any(each.name == other.name and each.lag > other.lag for each in terms for other in own)
    if written or _has_ready_made_lag(rows, entity, y, x):
        rows.reader.record.caution(
            "lagged-outcome",
            "A lagged outcome is correlated with the errors once each entity's mean is taken out, so these estimates "
            f"are biased, however many entities there are (Nickell 1981). Use {instead}.",
        )
