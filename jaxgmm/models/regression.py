"""Predictions and residuals of the models that have one outcome and a linear index."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.formula import INTERCEPT, Terms
from ..data.new_data import on_index, regressors_on
from ..report.results import Results
from .base import Model


class Regression(Model):
    """Its sample holds the outcome as "y" and the layout's `regressors` as "x"."""

    @property
    def _sides(self) -> tuple[Terms, ...]:
        """The outcome, the regressors, and any instruments."""
        raise NotImplementedError

    @property
    def _panel_keys(self) -> tuple[Any, ...] | None:
        time = getattr(self, "time", None)
        return time and (getattr(self, "entity", None), time, getattr(self, "time_step", None), None)

    def _mean(self, index: np.ndarray) -> np.ndarray:
        return index

    def _error(self, y: np.ndarray, index: np.ndarray) -> np.ndarray:
        return y - self._mean(index)

    def _time_effects(self, results: Any) -> pd.Series | None:
        """By period label."""
        return None

    def _index(self, results: Results, x: np.ndarray) -> np.ndarray:
        slopes = results.params[list(results._fitted.sample.layout.regressors)].to_numpy()
        return results.params.get(INTERCEPT, 0.0) + np.tensordot(slopes, x, 1)

    def _predict(self, results: Results, data: Any) -> pd.Series:
        fitted, effects = results._fitted, self._time_effects(results)
        names = fitted.sample.layout.regressors
        x, reader = regressors_on(data, self._sides[1], fitted.record.recipes["x"], names, self._panel_keys)
        index = self._index(results, x)
        if effects is not None:
            codes, times = reader.table.codes(str(effects.index.name))
            index += np.append(effects.reindex(times), np.nan)[codes]
        return pd.Series(self._mean(index), reader.table.index, name=fitted.labels.outcome)

    def _residuals(self, results: Results) -> pd.Series:
        sample, record, effects = results._fitted.sample, results._fitted.record, self._time_effects(results)
        index = self._index(results, sample["x"])
        if effects is not None:
            index += effects.reindex(record.periods).to_numpy()[:, None]
        return on_index(
            self._error(sample["y"].reshape(index.shape), index), record.rows, record.index, "residual"
        )
