"""Pickles. They hold a version, public names, and plain data, so that the package's insides may change.

Stored results keep the columns that the fit used, and read and fit them again if a method goes back to the data.
"""

import copyreg
import dataclasses
import inspect
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import cloudpickle
import jax
import numpy as np
import pandas as pd

from ..cautions import Caution
from ..core import HAC, JACKKNIFE, Cluster, DriscollKraay, Fit, GaussNewton, Robust, Unadjusted
from ..data import FrameReader, Instrument, Lags, combination_of, from_snapshot
from ..errors import EstimationError, JaxGMMWarning
from ..inference import FittedModel, HypothesisTest, PreparedData, RowMeans
from ..report import Results
from ..runtime import fingerprints_of, with_fingerprinted_numbers
from . import programs
from .contract import Contract
from .inputs import read_frames
from .means import kept, row_means
from .parameters import as_given

VERSION = 2


class StoredSource:
    """`known` is the fit itself, in the process that made it."""

    def __init__(self, model: Contract, stored: dict[str, Any], known: FittedModel | None = None) -> None:
        self.model, self._stored, self._known = model, stored, known

    @classmethod
    def of(cls, model: Contract, fitted: FittedModel) -> "StoredSource":
        stored = {
            "inputs": fitted.record.inputs,
            "imprints": fingerprints_of(fitted.bound),
            "values": fitted.fit.values,
        }
        return cls(model, stored, fitted)

    def _frames(self) -> tuple[list[Any], str | None]:
        tables, weights = kept(self._stored["inputs"])
        return [from_snapshot(*table) for table in tables], weights

    @cached_property
    def prepared(self) -> PreparedData:
        if self._known is not None:
            return self._known
        with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):
            return read_frames(self.model, *self._frames())

    def refit(self, model: Any) -> Results:
        return _quiet_fit(model, *self._frames())

    def refit_without(self, places: np.ndarray) -> Results:
        """Without the clusters or rows in these places among all."""
        record, (frames, weights) = self.prepared.record, self._frames()
        if record.clusters is None:
            masks = [~np.isin(np.arange(len(record.index)), record.rows[record.rows >= 0][places])]
        else:
            masks = [_outside(record.clusters[places], frame) for frame in frames]
        pairs = zip(frames, masks, strict=True)
        remaining = [{name: each[mask] for name, each in frame.items()} for frame, mask in pairs]
        return _quiet_fit(self.model, remaining, weights)

    def row_means(self, function: Callable[..., object], frame: object) -> RowMeans:
        return row_means(self.model, self.fitted, function, frame)

    @cached_property
    def fitted(self) -> FittedModel:
        if self._known is not None and self._known.bound is not None:
            return self._known
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=JaxGMMWarning):
            sample, record = self.prepared.sample, replace(self.prepared.record, cautions=[])
            bound = self.model.bind(sample)
            bound = with_fingerprinted_numbers(bound, self._stored["imprints"]) or bound
            labels = bound.labels_with_fixed(sample, record.periods)
            fitted = FittedModel(sample, record, programs.solve(bound, sample)[0], labels, bound)
        errors = np.nan_to_num(np.sqrt(np.abs(np.diag(fitted.fit.cov))))
        if not np.allclose(fitted.fit.values, self._stored["values"], 1e-7, 1e-4 * errors, equal_nan=True):
            raise EstimationError(
                "The estimator, its moment function or a value that this reads has changed since these results were "
                "made. Restore it, or fit again."
            )
        return fitted

    def jackknifed(self, bounded: bool = True) -> Fit:
        fitted, bound = self.fitted, cast(Contract, self.fitted.bound)
        if not bounded:
            return programs.solve(bound.updated(se=JACKKNIFE, bounds=None), fitted.sample)[0]
        return fitted.fit if bound.se == JACKKNIFE else programs.jackknifed(bound, fitted.sample)

    def pickled(self, results: Results) -> tuple[object, ...]:
        for name, _ in inspect.getmembers(type(results), lambda member: isinstance(member, cached_property)):
            getattr(results, name)  # No stored table may need the data.
        return _reduced("Results", vars(results) | {"_origin": (self.model, self._stored)})


def _quiet_fit(model: Any, frames: list[Any], weights: str | None) -> Results:
    with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):
        return model.fit(*frames, weights=weights)


def _outside(clusters: pd.Index, frame: dict[str, Any]) -> np.ndarray:
    """A mask of the rows that are in none of these."""
    reader, name = FrameReader(frame, Robust(), None), str(clusters.name)
    keyed = ~np.any([reader.table.missing(part) for part in combination_of(name, frame)], 0)
    codes, labels = reader.codes(name, keyed)
    return ~np.isin(np.arange(len(keyed)), np.flatnonzero(keyed)[labels.isin(clusters)[codes]])


def _public(name: str) -> Any:
    return getattr(sys.modules["jaxgmm"], name, None)


def _reduced(name: str | type, state: object) -> tuple[Any, ...]:
    return _public("_unpickle"), (VERSION, name, state)


def pickled(value: Any) -> tuple[Any, ...]:
    """A model or an option as its name and arguments. Moment functions are often lambdas, which pickle refuses."""
    kind = type(value)
    name = kind.__name__ if _public(kind.__name__) is kind else kind
    arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    if "start" in arguments:
        arguments["start"] = as_given(arguments["start"])
    return _reduced(name, cloudpickle.dumps(arguments) if isinstance(value, Contract) else arguments)


def restored(name: str | type, state: dict[str, Any]) -> object:
    """From the state of the present version, which migrations.py makes of any earlier one."""
    if name != "Results":
        return (_public(name) if isinstance(name, str) else name)(**state)
    origin = StoredSource(*state["_origin"])
    results = object.__new__(origin.model.results_type)
    vars(results).update(state, _origin=origin)
    return results


for _kind in (Robust, Cluster, HAC, DriscollKraay, Unadjusted, GaussNewton, Lags, Instrument, HypothesisTest, Caution):
    copyreg.pickle(_kind, pickled)
