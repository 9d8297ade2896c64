"""`monte_carlo`: many replications of one or several models on the same simulated samples."""

import functools
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from numbers import Real
from typing import Any

import numpy as np
from jax import Array

from ..errors import SpecificationError, listing, require_count, warn
from ..estimator.model import Model
from ..estimator.parameters import flatten_named
from ..inference.fitted import Labels
from . import identity
from .batch import Batch
from .capacity import empty_rows
from .checkpoint import Checkpoint
from .designs.base import Design
from .dispatch import checked_executor, run_here, run_on
from .draws import MOST_REPLICATIONS, require_seed
from .folder import located
from .study import Studies, Study, row_width


def _true_values(design: Any, truth: Any, labels: list[Labels]) -> dict[str, float]:
    if truth is None:
        return {name: float(value) for name, value in getattr(design, "truth", {}).items()}
    named = flatten_named(dict(truth) if hasattr(truth, "items") else truth)
    values = {name: float(np.asarray(leaf)[index]) for name, (leaf, index) in named.items()}
    known = [name for each in labels for name in each.params]
    if not hasattr(truth, "items") and len(values) == len(labels[0].params) and values.keys().isdisjoint(known):
        return dict(zip(labels[0].shown_params, values.values(), strict=True))
    unknown = [name for name in values if name not in known]
    if unknown:
        raise SpecificationError(f"truth names {listing(unknown)}, which no model estimates. Use {listing(known, 8)}.")
    return values


def _check_arguments(
    design: Any, models: dict[str, Any], reps: int, seed: int, chunk_size: int | None, memory: float
) -> None:
    if not callable(design):
        raise SpecificationError(
            f"design is a {type(design).__name__}. Pass one of jg.designs, or a function draw(key)."
        )
    if not models or not all(isinstance(each, Model) for each in models.values()):
        raise SpecificationError("model is not an estimator. Pass one, such as jg.GMM(...), or a dict of them.")
    require_count("reps", reps)
    if reps > MOST_REPLICATIONS:
        raise SpecificationError(
            f"reps={reps:,} is more than the 2**32 that one seed has. Run several studies with different seeds."
        )
    require_seed(seed)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    if not (isinstance(memory, Real) and memory > 0):
        raise SpecificationError(f"memory={memory!r} is not allowed. Use a number of bytes, such as 2e9.")


def _is_watched() -> bool:
    """Whether a progress bar would go to a terminal or a notebook, and not into a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    with suppress(AttributeError, ValueError):  # The stream may be absent or closed.
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False


def monte_carlo(
    design: Callable[[Array], Any],
    model: Model | Mapping[str, Model],
    reps: int = 1_000,
    seed: int = 0,
    *,
    truth: Any = None,
    chunk_size: int | None = None,
    memory: float = 2**30,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Any:
    """Fit `model` to `reps` samples from `design`, a built-in design or a pure function `draw(key)`.

    Returns a `Study`, or `Studies` for a dict of models. Replication r depends on `seed` and r alone.
    A thread runs `chunk_size` replications at a time, by default as many as suit the device, and all threads
    together stay within `memory` bytes. `executor` is a Dask client or a `concurrent.futures` pool to run them
    on. `checkpoint` is a folder that keeps finished replications, from which the same call resumes.
    `truth` has the true values by name, by default the design's. `progress` shows a bar in a terminal or notebook.
    """
    several = isinstance(model, Mapping)
    models = dict(model) if isinstance(model, Mapping) else {"": model}
    _check_arguments(design, models, reps, seed, chunk_size, memory)
    executor = None if executor is None else checked_executor(executor)
    folder = None if checkpoint is None else located(checkpoint)
    batch = Batch(design, list(models.values()), chunk_size, memory)
    true_values = _true_values(design, truth, batch.labels)
    rows = empty_rows(reps, [row_width(labels.params) for labels in batch.labels])
    done = np.zeros(reps, bool)

    def keep(replications: np.ndarray, parts: list[np.ndarray]) -> None:
        wanted = replications < reps
        done[replications[wanted]] = True
        for target, part in zip(rows, parts, strict=True):
            target[replications[wanted]] = part[wanted]

    from tqdm.auto import tqdm  # Only studies need it.

    with ExitStack() as stack:
        store = None
        if folder is not None:
            manifest = identity.describe(batch, list(models), several, seed, true_values)
            store = Checkpoint(
                folder, manifest, functools.partial(identity.require_same_description, checkpoint, given=manifest)
            )
            for number, part in enumerate(store.parts()):
                if number == 0:
                    identity.require_same_results(checkpoint, batch, seed, *part)
                keep(*part)
            # A built-in design is the stored one, so its own truth is no correction.
            if truth is None and (isinstance(design, Design) or not true_values):
                true_values = store.manifest["truth"]
            store.correct_truth(true_values)
            stack.callback(store.flush)
        todo = np.flatnonzero(~done)
        finished = run_here(batch, seed, todo) if executor is None else run_on(executor, batch, seed, todo)
        hidden = not (progress and _is_watched())
        bar = stack.enter_context(
            tqdm(total=reps, initial=reps - len(todo), unit="rep", delay=3, leave=False, disable=hidden)
        )
        for part in stack.enter_context(closing(finished)):
            if store is not None:
                store.add(part)
            keep(*part)
            bar.update(len(part[0]))

    studies = Studies()
    for name, own, labels in zip(models, rows, batch.labels, strict=True):
        study = studies[name] = Study(range(reps), own, labels.params, labels.shown, true_values)
        causes = study.status[~study.converged].astype(str).value_counts().to_dict()
        if causes:
            warn(
                f"{sum(causes.values()):,} of {reps:,} replications{f' of {name!r}' * several} failed: {causes}. "
                "The summary counts them and describes the others; see study.status."
            )
    return studies if several else studies[""]
