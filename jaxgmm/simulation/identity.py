"""Telling whether a checkpoint belongs to a study: by its description, and by running some of it again."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..errors import CheckpointError
from ..runtime.tracing import Traced
from .plan import Plan

PROBED = 8
_ADDED = {"tests": "choice of tests", "statistics": "choice of statistics", "tested_at": "tested truth"}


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


def same_rows(rows: np.ndarray, again: np.ndarray, tolerance: float) -> np.ndarray:
    return np.isclose(rows, again, rtol=tolerance, atol=tolerance**2, equal_nan=True).all(1)


def describe(plan: Plan, number: int, heading: dict[str, Any]) -> dict[str, Any]:
    """The manifest of one point. `heading` has what all share: the seed, the models' names, and if they are several."""
    point, models = plan.points[number], []
    parts = (heading["names"], plan.outline(number).models, plan.outline(number).columns, point.nulls)
    for name, model, columns, null in zip(*parts, strict=True):
        own = {"name": name, "params": list(columns.params), "shown": columns.shown, "settings": _plain(model)}
        tested = (
            []
            if null is None
            else [[columns.params[at], float(value)] for at, value in zip(null.places, null.values, strict=True)]
        )
        added = {"tests": list(columns.tests), "statistics": list(columns.statistics), "tested_at": tested}
        models.append(own | {key: value for key, value in added.items() if value})
    statistics = {
        name: _plain(each) for name, each in zip(heading["names"], plan.outline(number).statistics, strict=True) if each
    }
    return {
        "seed": heading["seed"],
        "design": _plain(point.draw),
        "first_sample": plan.first_sample(number, heading["seed"]),
        "several": heading["several"],
        "models": models,
        "truth": plan.truths[number],
    } | ({"statistics": statistics} if statistics else {})


def _difference(stored: Any, given: Any, where: str) -> str | None:
    """The first setting that differs. One that only a later release has is left to the rerun."""
    if isinstance(stored, dict) and isinstance(given, dict):
        found = (_difference(stored[name], given[name], f"{where}.{name}") for name in stored if name in given)
        return next(filter(None, found), None)
    if stored == given:
        return None
    return (
        f"{where.split('.function')[0].rstrip('.')} is another function"
        if ".function" in where
        else f"{where} was {stored!r} and is now {given!r}"
    )


def _refusal(folder: object, what: str, detail: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {str(folder)!r} is from another {what}: {detail}. Restore that {what}, or name a new folder."
    )


def _require_same(folder: object, comparisons: list[tuple[str, Any, Any]]) -> None:
    for what, old, new in comparisons:
        if detail := _difference(old, new, what):
            raise _refusal(folder, what, detail)


def require_same_grid(folder: object, stored: dict[str, Any], given: dict[str, Any]) -> None:
    """A single study is a grid with no names."""
    grids = [{"names": sorted(manifest.get("grid", []))} for manifest in (stored, given)]
    names = [{"names": each.get("names") or [model["name"] for model in each["models"]]} for each in (stored, given)]
    _require_same(
        folder, [("grid", grids[0], grids[1]), ("seed", stored["seed"], given["seed"]), ("model", names[0], names[1])]
    )


def require_same_description(folder: object, stored: dict[str, Any], given: dict[str, Any]) -> None:
    require_same_grid(folder, stored, given)
    comparisons: list[tuple[str, Any, Any]] = [("design", stored["design"], given["design"])]
    for old, new in zip(stored["models"], given["models"], strict=True):
        comparisons += [("model", old["settings"], new["settings"]), ("model", {"params": old["params"]}, new)]
        comparisons += [(what, old.get(key, []), new.get(key, [])) for key, what in _ADDED.items()]
    _require_same(folder, [*comparisons, ("choice of statistics", stored.get("statistics"), given.get("statistics"))])
    old, new = stored["first_sample"], given["first_sample"]
    if len(old) != len(new) or not np.allclose(old, new, rtol=1e-9):
        raise _refusal(folder, "design", "it drew a different first sample")


def require_same_results(
    folder: object, plan: Plan, number: int, seed: int, replications: np.ndarray, rows: list[np.ndarray]
) -> None:
    for stored, again in zip(rows, plan.run(number, seed, replications[:PROBED]), strict=True):
        # On other hardware a search can end differently now and then, but not in most replications. A checkpoint
        # may lack the last column.
        same = same_rows(stored[:PROBED, :-1], again[:, :-1], 1e-6)
        if same.mean() < 0.75:
            raise _refusal(folder, "model", f"replication {replications[np.argmin(same)]} now gives other estimates")
