"""The instruments of `GMM`: a set for each residual, or one for all, each of terms and `Lags`."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...extend import (
    MAX_MOMENTS,
    Columns,
    Lags,
    Rows,
    SpecificationError,
    Terms,
    as_lags,
    lag_columns,
    namespace,
    ordered_columns,
    shift,
    standard_text,
)


@dataclass(frozen=True)
class InstrumentSet:
    terms: Terms
    lags: tuple[Lags, ...]

    def of_a_series(self, columns: Collection[Hashable]) -> "InstrumentSet":
        """One series has one row in each period, so its lags are ordinary terms."""
        texts = [self.terms.text]
        for lags in self.lags:
            if lags.last is None:
                raise SpecificationError(f"{lags} has no last lag, which one series needs. Give one, or give entity=.")
            if lags.last - lags.first >= MAX_MOMENTS:
                raise SpecificationError(
                    f"{lags} is over the limit of {MAX_MOMENTS:,} moments. Give an earlier last lag."
                )
            for product in Terms(lags.variable).products(columns):
                for lag in range(lags.first, lags.last + 1):
                    factors = map(standard_text, product)
                    texts.append(":".join(f"lag({factor}, {lag})" if lag else factor for factor in factors))
        return InstrumentSet(Terms(" + ".join(texts)), ())

    def columns(self, rows: Rows) -> Columns:
        ordinary = rows.columns(self.terms)
        values, names = [], list(ordinary.names)
        for lags in self.lags:
            history = rows.history(Terms(lags.variable), by_calendar=not lags.collapse)
            dates = np.arange(len(history.present))[:, None]
            for name, series, sketch in zip(history.columns.names, history.columns.values, history.sketch, strict=True):
                for column in ordered_columns(lag_columns(lags, name, 0, 0, sketch, history.present)):
                    lagged = shift(series, column.cells[0].equation - column.cells[0].period)
                    values.append(history.to_rows(lagged * (column.period is None or dates == column.period))[None])
                    names.append(column.label(history.periods))
        if not values:
            return ordinary
        return Columns(namespace(ordinary.values).concatenate([ordinary.values, *values]), tuple(names))


def _one_set(given: object) -> InstrumentSet:
    items = given if isinstance(given, tuple) else (given,)
    # Terms refuses whatever is not text.
    texts = [Terms(item).text for item in items if not isinstance(item, Lags)]
    return InstrumentSet(
        Terms(" + ".join(texts) or "1"), tuple(as_lags(item) for item in items if isinstance(item, Lags))
    )


def frozen(instruments: object) -> Any:
    return tuple(map(frozen, instruments)) if isinstance(instruments, list | tuple) else instruments


def instrument_sets(instruments: object) -> list[InstrumentSet]:
    """A list is one set if it has `Lags` and no lists, and otherwise a set for each residual."""
    if not isinstance(instruments, tuple):
        return [] if instruments is None else [_one_set(instruments)]
    kinds = set(map(type, instruments))
    return [_one_set(instruments)] if Lags in kinds and tuple not in kinds else list(map(_one_set, instruments))
