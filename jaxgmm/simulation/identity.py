"""Telling whether a checkpoint belongs to a study: by its description, and by running some of it again."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..errors import CheckpointError
from ..runtime.tracing import Traced
from .batch import Batch

PROBED = 8


def _plain(value: Any) -> Any:
    """A JSON value that equals another's if the settings do."""
    if isinstance(value, Traced):
        # A program's text differs between releases of JAX, and so does this key. Rerunning then decides.
        return {f"function and its numbers, under JAX {jax.__version__}": value.digest()}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {"type": type(value).__name__} | {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "update"):
        return "optax"
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return (
        np.asarray(value).tolist()
        if hasattr(value, "shape")
        else value
        if isinstance(value, str | int | float | None)
        else str(value)
    )


def first_sample(batch: Batch, seed: int) -> list[float]:
    """The sum of the sizes of each array's finite values."""
    drawn = jax.tree.leaves(batch.sample(seed, np.arange(1)))
    return [float(np.abs(np.nan_to_num(np.asarray(leaf)[0].astype(float), posinf=0, neginf=0)).sum()) for leaf in drawn]


def same_rows(rows: np.ndarray, again: np.ndarray, tolerance: float) -> np.ndarray:
    return np.isclose(rows, again, rtol=tolerance, atol=tolerance**2, equal_nan=True).all(1)


def describe(batch: Batch, names: list[str], several: bool, seed: int, truth: dict[str, float]) -> dict[str, Any]:
    return {
        "seed": int(seed),
        "design": _plain(batch.draw),
        "first_sample": first_sample(batch, seed),
        "several": several,
        "models": [
            {"name": str(name), "params": list(labels.params), "shown": labels.shown, "settings": _plain(model)}
            for name, model, labels in zip(names, batch.models, batch.labels, strict=True)
        ],
        "truth": truth,
    }


def _difference(stored: Any, given: Any, where: str) -> str | None:
    """The first setting that differs. One that only a later release has is left to the rerun."""
    if isinstance(stored, dict) and isinstance(given, dict):
        found = (_difference(stored[name], given[name], f"{where}.{name}") for name in stored if name in given)
        return next(filter(None, found), None)
    if stored == given:
        return None
    return (
        f"{where.split('.function')[0]} is another function"
        if ".function" in where
        else f"{where} was {stored!r} and is now {given!r}"
    )


def _refusal(folder: object, what: str, detail: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {str(folder)!r} is from another {what}: {detail}. Restore that {what}, or name a new folder."
    )


def require_same_description(folder: object, stored: dict[str, Any], given: dict[str, Any]) -> None:
    names = [[model["name"] for model in manifest["models"]] for manifest in (stored, given)]
    comparisons: list[tuple[str, Any, Any]] = [
        ("seed", stored["seed"], given["seed"]),
        ("design", stored["design"], given["design"]),
        ("model", {"names": names[0]}, {"names": names[1]}),
    ]
    for old, new in zip(stored["models"], given["models"], strict=False):
        comparisons += [("model", old["settings"], new["settings"]), ("model", {"params": old["params"]}, new)]
    for what, old, new in comparisons:
        if detail := _difference(old, new, what):
            raise _refusal(folder, what, detail)
    old, new = stored["first_sample"], given["first_sample"]
    if len(old) != len(new) or not np.allclose(old, new, rtol=1e-9):
        raise _refusal(folder, "design", "it drew a different first sample")


def require_same_results(
    folder: object, batch: Batch, seed: int, replications: np.ndarray, rows: list[np.ndarray]
) -> None:
    for stored, again in zip(rows, batch.run(seed, replications[:PROBED]), strict=True):
        # On other hardware a search can end differently now and then, but not in most replications.
        same = same_rows(stored[:PROBED], again, 1e-6)
        if same.mean() < 0.75:
            raise _refusal(folder, "model", f"replication {replications[np.argmin(same)]} now gives other estimates")
