"""From what the user passes, frames or arrays, to a `Sample`."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..core import PanelCells, Sample, Serial
from ..data import Data, FrameData, Panel, array_weights
from ..errors import DataError
from ..inference import PreparedData
from .contract import Contract


def _reading(model: Contract) -> Hashable:
    """What shaped a sample: the kind of model, its fields, and how the covariance groups the observations."""
    owner = next((each for each in type(model).__mro__ if "shaped_by" in vars(each)), type(model))
    options = dict.fromkeys(("method", "covariance", "se", "solver", "starts", "bounds", "fixed"))
    _, fields = jax.tree.flatten(model.updated(**options))
    kind = model.covariance
    grouping = (type(kind).__name__, kind.time) if isinstance(kind, Serial) else getattr(kind, "column", None)
    shaping = tuple(getattr(model, name) for name in model.shaped_by) if hasattr(model, "shaped_by") else fields
    return owner.__name__, shaping, grouping


def read_frames(model: Contract, frames: Sequence[object], weights: str | None) -> PreparedData:
    """`weights` is a column of the first frame."""
    keys = [
        getattr(model, key, None) or name for key, name in (("entity", "id"), ("time", "year"), ("season", "quarter"))
    ]
    first, *rest = (frame.frame(*keys) if isinstance(frame, Panel) else frame for frame in frames)
    covariance = model.settings.covariance
    with jax.enable_x64(True):
        data = FrameData(first, covariance, weights, FrameData(rest[0], covariance, None, None) if rest else None)
        sample = model.read(data).updated(reading=_reading(model))
    data.warn_of_marks()
    data.keep_inputs()
    return PreparedData(sample, data.record)


def read_arrays(model: Contract, data: object, weights: object = None) -> Sample:
    """From simulated, possibly traced, arrays, or from a prepared sample."""
    weights = array_weights(data, weights)
    if not isinstance(data, Sample):
        sample = model.read(Data(data, model.settings.covariance)).updated(reading=_reading(model))
    elif (sample := data).reading != _reading(model):
        raise DataError("These data were prepared by a model with other terms or options. Call this model's prepare().")
    return sample if weights is None else _weighted(sample, jnp.asarray(weights, float))


def _weighted(sample: Sample, weights: Array) -> Sample:
    if isinstance(units := sample.values.get("units", sample.clusters), PanelCells):
        weights = units.expand(weights) if weights.size * units.periods == sample.present.size else weights.T.ravel()
    if weights.shape != sample.present.shape or sample.rest is not None:
        raise DataError(f"weights has shape {weights.shape}. Pass one for each observation: {sample.present.shape}.")
    # NaN weights mark a sample that must fail.
    spoilt = (weights < 0) | (sample.weights is not None and jnp.isnan(sample.weights))
    return sample.updated(weights=jnp.where(spoilt, jnp.nan, weights))
