"""From a grid to the sample: the equations, their instruments, and the later residuals that join them."""

from collections.abc import Sequence

import numpy as np

from ...extend import (
    EXOGENOUS,
    Declaration,
    Group,
    Lags,
    PanelGrid,
    Sample,
    SpecificationError,
    Terms,
    as_lags,
    consecutive,
    listed_columns,
    listing,
    mask_key,
    one_series_each,
    ordered_columns,
    require_moment_count,
    series_of,
    shift,
    term_texts,
    unlagged,
    without_rounding,
)
from .layout import QuasiDifferenceLayout

_LONGEST_PANEL_TRIED = 30


def _default_instruments(grid: PanelGrid, sides: Sequence[Terms], factors: int) -> tuple[Group, ...]:
    """Period by period: the time-varying variables dated before the equation's window, and the time-invariant."""
    groups = []
    for side in sides:
        for product, text in zip(side.products(grid.columns), term_texts(side, grid.columns), strict=True):
            limits = (0, 0) if grid.is_time_invariant(Terms(text)) else (factors + 1, None)
            groups.append(Lags(unlagged(product), *limits))
    return tuple(dict.fromkeys(groups))


def _own_lag(grid: PanelGrid, name: str) -> int | None:
    """Which lag of the outcome a regressor or an instrument is, if any."""
    if name in grid.feedback.lags:
        return grid.feedback.lags[name]
    (series, read), (outcome, own) = (series_of(each, grid.columns) for each in (name, grid.names["y"][0]))
    return min(each.lag for each in read) - min(each.lag for each in own) if series == outcome and read else None


def _nearest_outcome(grid: PanelGrid, groups: tuple[Lags, ...], keys: Sequence[str], factors: int) -> int | None:
    """The shortest lag at which the outcome is an instrument, which says how far apart errors are unrelated."""
    lags = [
        (group.first, _own_lag(grid, name)) for group, key in zip(groups, keys, strict=True) for name in grid.names[key]
    ]
    nearest = min((first + own for first, own in lags if own is not None), default=None)
    if nearest is not None and nearest <= factors:
        grid.caution(
            "invalid-instrument",
            f"Lag {nearest} of the outcome is no valid instrument, because with factors={factors} an equation holds "
            f"that period's error. Start its jg.Lags at {factors + 1}.",
        )
    return None if nearest is None else max(nearest, factors + 1)


def _periods_needed(
    grid: PanelGrid, sides: Sequence[Terms], groups: tuple[Lags, ...], keys: Sequence[str], factors: int
) -> str:
    def complete(terms: Sequence[Terms], periods: int) -> np.ndarray:
        lags = [variable.lag for side in terms for variable in side.variables(grid.columns)]
        return np.logical_and.reduce([shift(np.ones((periods, 1), bool), lag) for lag in [0, *lags]])

    def is_enough(periods: int) -> bool:
        equations = consecutive(complete(sides, periods), factors)
        names = [grid.names[key] for key in keys]
        series = [
            np.array([complete([Terms(group.variable)], periods)] * len(own))
            for own, group in zip(names, groups, strict=True)
        ]
        moments = sum(1 for _ in listed_columns(groups, names, series, equations))
        return bool(equations.any()) and moments >= len(grid.names["x"]) + factors * equations.sum()

    needed = next(filter(is_enough, range(2, _LONGEST_PANEL_TRIED)), None)
    if needed is None:
        return "No number of periods would do with these instruments: add some, or do not collapse them."
    fewer = "lags or factors" if factors > 1 else "lags"
    return f"It needs entities observed in at least {needed} consecutive periods; add periods, or use fewer {fewer}."


def arrange(
    grid: PanelGrid,
    sides: Sequence[Terms],
    instruments: Sequence[Group] | None,
    kinds: dict[str, Declaration],
    factors: int,
    time: str,
) -> Sample:
    present = grid.sketch[mask_key("y")]
    x, counts = grid.sketch["x"], np.maximum(present.sum(1), 1)
    variation = without_rounding(x - x.sum(2, keepdims=True) / counts[:, None], x)[:, present]
    grid.drop_collinear(variation, "absorbed by the time effects, or collinear with earlier terms")
    listed = one_series_each(
        _default_instruments(grid, sides, factors) if instruments is None else instruments, kinds, grid
    )
    for series, (kind, lag) in kinds.items():
        # An equation holds the errors of its own period and of the `factors` before it.
        first = 0 if kind == EXOGENOUS else factors + lag
        listed = listed.starting_at(first, series, grid, Lags(series, first), factors + 1)
    groups = tuple(map(as_lags, listed.groups))
    keys, names = grid.add_instruments(groups), grid.names["x"]
    grid.report_gaps(lambda masks: {"equations": consecutive(masks[mask_key("y")], factors)})
    shared = grid.shared_periods(consecutive(present, factors))
    equations = consecutive(present, factors) & shared
    variables = [grid.names[key] for key in keys], [grid.sketch[key] for key in keys]
    columns = ordered_columns(listed_columns(groups, *variables, equations))
    require_moment_count(sum(len(column.cells) for column in columns))
    dates = tuple(np.flatnonzero(equations.any(1)).tolist())
    if not dates or len(columns) < len(names) + factors * len(dates):
        raise SpecificationError(
            f"The model is not identified: {len(present)} periods of {time!r} give {len(dates)} equation(s) and "
            f"{len(columns)} moments, for {listing(names)} and {factors} ratio(s) for each equation. "
            + _periods_needed(grid, sides, groups, keys, factors)
        )
    nearest = _nearest_outcome(grid, groups, keys, factors)
    ahead = range(0) if nearest is None else range(nearest - factors, nearest)
    later = tuple((t, t + by) for t in dates for by in ahead if (equations[t] & shift(present, -by)[t]).any())
    own_lags = tuple(max(_own_lag(grid, name) or 0, 0) for name in names)
    common = grid.names["y"][0], names, keys, columns, dates, grid.time_invariant_regressors()
    layout = QuasiDifferenceLayout(
        *common, factors, own_lags, nearest or factors + 1, later, tested=listed.tested(columns, len(present))
    )
    return grid.sample(consecutive(grid.values[mask_key("y")], factors) & shared, layout).updated(divisible=False)
