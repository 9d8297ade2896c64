"""Telling whether a checkpoint belongs to a study: by its description, and by running some of it again."""

import dataclasses
import importlib.metadata
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import CheckpointError
from ..runtime import TracedFunction, source, trace
from .plan import Plan
from .records import Part, as_matrix

# The JSON that describes a study, or a part of it.
Manifest = dict[str, Any]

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
    # A program's text differs between releases of JAX, and between ours if it has an estimator inside.
    ours = f" and jaxgmm {source().digest[:16]}" if function.program.has_engine else ""
    return _Digest({f"{of}, under JAX {jax.__version__}{ours}": function.digest()})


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


def describe(plan: Plan, number: int) -> Manifest:
    """The manifest of one point."""
    request, outline, design = plan.request, plan.outline(number), plan.designs[number]
    models, statistics = [], {}
    for name, (model, function) in outline.models.items():
        columns, null = outline.columns[name], plan.points[number].nulls[name]
        tested = zip(null.places, null.values.tolist(), strict=True) if null else ()
        tested_at = [[columns.params[place], value] for place, value in tested]
        models.append({"name": str(name), **vars(columns), "settings": _plain(model), "tested_at": tested_at})
        if function:
            statistics[str(name)] = _plain(function)
    in_a_grid = request.grid and isinstance(design, TracedFunction)
    return {
        "seed": int(request.seed),
        "design": _digest(design, "function at these values") if in_a_grid else _plain(design),
        "first_sample": plan.first_sample(number),
        "several": request.several,
        "models": models,
        "statistics": statistics,
        "truth": plan.truths[number],
    }


def _difference(stored: object, given: object, where: str) -> str | None:
    """The first setting that differs."""
    if isinstance(given, _Digest):
        if not isinstance(stored, dict) or "type" in stored:
            return f"{where} was {stored!r} and is now another"
        same = all(stored.get(key, digest) == digest for key, digest in given.items())
        return None if same else f"{where} is another function"
    if isinstance(stored, dict) and isinstance(given, dict):
        names = [name for name in given if name in stored or name in getattr(given, "chosen", given)]
        names += [name for name in stored if name not in given and not isinstance(given, _Fields)]
        found = (_difference(stored.get(name), given.get(name), f"{where}.{name}".rstrip(".")) for name in names)
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given) and _has_settings(given):
        found = (_difference(*pair, f"{where}[{place}]") for place, pair in enumerate(zip(stored, given, strict=True)))
    # A study makes no difference between small=False and None.
    elif stored == given or (stored is False and given is None):
        return None
    else:
        return f"{where} was {stored!r} and is now {given!r}"
    return next(filter(None, found), None)


def _has_settings(values: list[object]) -> bool:
    return any(isinstance(each, dict) for each in values)


def _refusal(folder: object, what: str, detail: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {str(folder)!r} is from another {what}: {detail}. Restore that {what}, or name a new folder."
    )


def _comparisons(stored: Manifest, given: Manifest) -> Iterator[tuple[str, object, object]]:
    """What must be the same, as it was and as it is. Each is looked up only once all before it agree."""
    # A single study is a grid with no names.
    yield "grid", {"names": sorted(stored.get("grid", []))}, {"names": sorted(given.get("grid", []))}
    yield "seed", stored["seed"], given["seed"]
    old_names, new_names = (own.get("names") or [model["name"] for model in own["models"]] for own in (stored, given))
    yield "model", {"names": old_names}, {"names": new_names}
    # A grid's own manifest has no more. Its points have the rest.
    if "grid" in given:
        return
    yield "design", stored["design"], given["design"]
    for old, new in zip(stored["models"], given["models"], strict=True):
        yield "model", {new["name"]: old["settings"]}, {new["name"]: new["settings"]}
        yield "model", {"params": old["params"]}, {"params": new["params"]}
        yield from ((what, old[key], new[key]) for key, what in _ADDED.items())
    yield "choice of statistics", stored["statistics"], given["statistics"]


def require_same_description(folder: object, stored: Manifest, given: Manifest, is_single: bool = False) -> None:
    """`is_single` says whether the design draws in single precision."""
    for what, old, new in _comparisons(stored, given):
        if detail := _difference(old, new, what.removeprefix("choice of ")):
            raise _refusal(folder, what, detail)
    before, now = stored.get("first_sample", []), given.get("first_sample", [])
    if len(before) != len(now) or not np.allclose(before, now, rtol=1e-6 if is_single else 1e-9):
        raise _refusal(folder, "design", "it drew a different first sample")


def same_when_rerun(plan: Plan, number: int, part: Part, tolerance: float) -> Iterator[np.ndarray]:
    """For each model, which of the part's replications give the same records again. They must be in order."""
    again = plan.run(number, part.replications)
    for old, new in zip(part.records.values(), again.records.values(), strict=True):
        yield np.isclose(as_matrix(old), as_matrix(new), rtol=tolerance, atol=tolerance**2, equal_nan=True).all(1)


def require_same_results(folder: object, plan: Plan, number: int, stored: Part) -> None:
    tolerance = 1e-4 if plan.outline(number).draws_in_single_precision else 1e-6
    probes = stored.only(slice(PROBED))
    for same in same_when_rerun(plan, number, probes, tolerance):
        # On other hardware a search can end differently now and then, but not in most replications.
        if same.mean() < 0.75:
            detail = f"replication {probes.replications[np.argmin(same)]} now gives other estimates"
            raise _refusal(folder, "model", detail)
