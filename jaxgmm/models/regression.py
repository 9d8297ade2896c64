"""Predictions and residuals of the models that have one outcome and a linear index."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import EstimationError, listing
from ..core.sample import Sample
from ..data.formula import INTERCEPT, Terms
from ..data.grid import seen
from ..data.new_data import on_index, regressors_on
from ..data.reader import Record
from ..report.results import Results
from .base import Model


def _nearly_collinear(sample: Sample) -> list[str]:
    """The regressors of which the others leave under 1e-4, so that their products lose half the digits."""
    x = np.asarray(sample["x"])
    x = x[:, np.asarray(sample[seen("x")])] if x.ndim > 2 else x
    if len(x) < 2 or not x.std(1).all():
        return []
    variances, directions = np.linalg.eigh(np.corrcoef(x))
    inflation = directions**2 @ (1 / np.maximum(variances, 1e-16))
    return [name for name, factor in zip(sample.layout.regressors, inflation, strict=True) if factor > 1e8]


class Regression(Model):
    """Its sample holds the outcome as "y" and the layout's `regressors` as "x"."""

    @property
    def _sides(self) -> tuple[Terms, ...]:
        """The outcome, the regressors, and any instruments."""
        raise NotImplementedError

    def _fit(self, sample: Sample, record: Record) -> Any:
        try:
            return super()._fit(sample, record)
        except EstimationError as error:
            if not (near := _nearly_collinear(sample)):
                raise
            raise EstimationError(
                f"The likely cause is rounding, as {listing(near)} are nearly collinear. Centre the variables before "
                f"taking powers or products, as in I((year - 2000)**3), or use poly(). {error}"
            ) from None

    def _mean(self, index: np.ndarray) -> np.ndarray:
        return index

    def _error(self, y: np.ndarray, index: np.ndarray) -> np.ndarray:
        return y - self._mean(index)

    def _time_effects(self, results: Any) -> np.ndarray | None:
        """One for each period, NaN where there is none."""
        return None

    def _index(self, results: Results, x: np.ndarray) -> np.ndarray:
        slopes = results.params[list(results._fitted.sample.layout.regressors)].to_numpy()
        return results.params.get(INTERCEPT, 0.0) + np.tensordot(slopes, x, 1)

    def _predict(self, results: Results, data: Any) -> pd.Series:
        fitted, effects = results._fitted, self._time_effects(results)
        record, time = fitted.record, str(getattr(self, "time", None))
        keys = None if record.clock is None else (getattr(self, "entity", None), time, record.clock, None)
        x, reader = regressors_on(data, self._sides[1], record.recipes["x"], fitted.sample.layout.regressors, keys)
        index = self._index(results, x)
        if effects is not None and record.clock is not None:
            codes, times = reader.table.codes(time)
            index += np.append(pd.Series(effects).reindex(record.clock.periods(time, times)), np.nan)[codes]
        return pd.Series(self._mean(index), reader.table.index, name=fitted.labels.outcome)

    def _residuals(self, results: Results) -> pd.Series:
        sample, record, effects = results._fitted.sample, results._fitted.record, self._time_effects(results)
        index = self._index(results, sample["x"])
        if effects is not None:
            index += effects[:, None]
        return on_index(self._error(sample["y"].reshape(index.shape), index), record.rows, record.index, "residual")
