"""Telling whether a checkpoint belongs to a study: by its description, and by running some of it again."""

import dataclasses
import importlib.metadata
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import CheckpointError
from ..runtime import TracedFunction, trace
from .checkpoint import Manifest
from .plan import Plan

PROBED = 8
_ADDED = {
    "tests": "choice of tests",
    "statistics": "choice of statistics",
    "tested_at": "tested truth",
    "bootstrap": "bootstrap",
}


class _Digest(dict[str, str]):
    """Under a key that says how it was made. Two that were made in different ways say nothing: rerunning decides."""


class _Fields(dict[str, Any]):
    """Those of a model, a design or an option. An earlier release may have lacked some."""

    # The names whose values are not the defaults.
    chosen: list[str]


def _digest(function: TracedFunction, of: str = "function and its numbers") -> _Digest:
    # A program's text differs between releases of JAX.
    return _Digest({f"{of}, under JAX {jax.__version__}": function.digest()})


def _optimiser_step(given: object) -> TracedFunction:
    """An optax optimiser has no settings to read, but its step shows them."""
    import optax

    def step(theta: jax.Array) -> Any:
        optimiser = optax.with_extra_args_support(given)
        return optimiser.update(theta, optimiser.init(theta), theta, value=theta.sum(), grad=theta, value_fn=jnp.sum)

    return trace(step, np.zeros(2))


def _plain(value: object) -> Any:
    """A JSON value that equals another's if the settings do."""
    if isinstance(value, TracedFunction):
        return _digest(value)
    if dataclasses.is_dataclass(value):
        own = [field for field in dataclasses.fields(value) if not field.name.startswith("_")]
        found = _Fields({"type": type(value).__name__} | {each.name: _plain(getattr(value, each.name)) for each in own})
        found.chosen = [each.name for each in own if found[each.name] != _plain(each.default)]
        return found
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "init") and hasattr(value, "update"):
        return _digest(_optimiser_step(value), f"optax {importlib.metadata.version('optax')}")
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "shape"):
        return np.asarray(value).tolist()
    # A function's address is another in each process.
    return value if isinstance(value, str | int | float | None) else re.sub(" at 0x[0-9a-f]+", "", str(value))


def same_rows(rows: np.ndarray, again: np.ndarray, tolerance: float) -> np.ndarray:
    return np.isclose(rows, again, rtol=tolerance, atol=tolerance**2, equal_nan=True).all(1)


def describe(plan: Plan, number: int, heading: Manifest) -> Manifest:
    """The manifest of one point. `heading` has what all share: the seed, the models' names, and if they are several."""
    point, design, models = plan.points[number], plan.designs[number], []
    in_a_grid = "grid" in heading and isinstance(design, TracedFunction)
    parts = (heading["names"], plan.outline(number).models, plan.outline(number).columns, point.nulls)
    for name, model, columns, null in zip(*parts, strict=True):
        own = {"name": name, "params": list(columns.params), "shown": columns.shown, "settings": _plain(model)}
        tested = (
            []
            if null is None
            else [[columns.params[at], float(value)] for at, value in zip(null.places, null.values, strict=True)]
        )
        added: Manifest = {"tests": list(columns.tests), "statistics": list(columns.statistics), "tested_at": tested}
        added["bootstrap"] = columns.resamples
        models.append(own | {key: value for key, value in added.items() if value})
    statistics = {
        name: _plain(each) for name, each in zip(heading["names"], plan.outline(number).statistics, strict=True) if each
    }
    return {
        "seed": heading["seed"],
        "design": _digest(design, "function at these values") if in_a_grid else _plain(design),
        "first_sample": plan.first_sample(number, heading["seed"]),
        "several": heading["several"],
        "models": models,
        "truth": plan.truths[number],
    } | ({"statistics": statistics} if statistics else {})


def _difference(stored: object, given: object, where: str) -> str | None:
    """The first setting that differs."""
    if isinstance(given, _Digest):
        ((key, digest),) = given.items()
        # Earlier releases stored "optax" for every optimiser.
        if isinstance(stored, dict) and "type" not in stored:
            return None if stored.get(key, digest) == digest else f"{where} is another function"
        return None if stored == "optax" else f"{where} was {stored!r} and is now another"
    if isinstance(stored, dict) and isinstance(given, dict):
        names = [name for name in given if name in stored or name in getattr(given, "chosen", given)]
        names += [name for name in stored if name not in given and not isinstance(given, _Fields)]
        found = (_difference(stored.get(name), given.get(name), f"{where}.{name}") for name in names)
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given) and _has_settings(given):
        found = (_difference(*pair, f"{where}[{place}]") for place, pair in enumerate(zip(stored, given, strict=True)))
    else:
        # small=False was once the default, and a study makes no difference between it and None.
        return (
            None
            if stored == given or (stored is False and given is None)
            else f"{where} was {stored!r} and is now {given!r}"
        )
    return next(filter(None, found), None)


def _has_settings(values: list[object]) -> bool:
    return any(isinstance(each, dict) for each in values)


def _refusal(folder: object, what: str, detail: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {str(folder)!r} is from another {what}: {detail}. Restore that {what}, or name a new folder."
    )


def _require_same(folder: object, comparisons: list[tuple[str, object, object]]) -> None:
    for what, old, new in comparisons:
        if detail := _difference(old, new, what):
            raise _refusal(folder, what, detail)


def require_same_grid(folder: object, stored: Manifest, given: Manifest) -> None:
    """A single study is a grid with no names."""
    grids = [{"names": sorted(manifest.get("grid", []))} for manifest in (stored, given)]
    names = [{"names": each.get("names") or [model["name"] for model in each["models"]]} for each in (stored, given)]
    _require_same(
        folder, [("grid", grids[0], grids[1]), ("seed", stored["seed"], given["seed"]), ("model", names[0], names[1])]
    )


def require_same_description(folder: object, stored: Manifest, given: Manifest, is_single: bool) -> None:
    """`is_single` says whether the design draws in single precision."""
    require_same_grid(folder, stored, given)
    comparisons: list[tuple[str, Any, Any]] = [("design", stored["design"], given["design"])]
    for old, new in zip(stored["models"], given["models"], strict=True):
        comparisons += [
            ("model", old["settings"], new["settings"]),
            ("model", {"params": old["params"]}, {"params": new["params"]}),
        ]
        comparisons += [(what, old.get(key) or None, new.get(key) or None) for key, what in _ADDED.items()]
    _require_same(folder, [*comparisons, ("choice of statistics", stored.get("statistics"), given.get("statistics"))])
    old, new = stored["first_sample"], given["first_sample"]
    if len(old) != len(new) or not np.allclose(old, new, rtol=1e-6 if is_single else 1e-9):
        raise _refusal(folder, "design", "it drew a different first sample")


def require_same_results(
    folder: object, plan: Plan, number: int, seed: int, replications: np.ndarray, rows: list[np.ndarray]
) -> None:
    tolerance = 1e-4 if plan.batch(number).draws_in_single_precision else 1e-6
    for stored, again in zip(rows, plan.run(number, seed, replications[:PROBED]), strict=True):
        # On other hardware a search can end differently now and then, but not in most replications. A checkpoint
        # may lack the last column.
        same = same_rows(stored[:PROBED, :-1], again[:, :-1], tolerance)
        if same.mean() < 0.75:
            raise _refusal(folder, "model", f"replication {replications[np.argmin(same)]} now gives other estimates")
