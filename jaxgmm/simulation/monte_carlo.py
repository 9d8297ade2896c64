"""`monte_carlo`: many replications of one or several models on the same simulated samples."""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from jax import Array

from ..core.errors import SpecificationError, listing, require_count, warn
from ..models.base import Model
from ..models.parameters import flatten_named
from ..models.verdict import Labels
from .batch import Batch
from .dispatch import run_here
from .study import Studies, Study


def _true_values(design: Any, truth: Any, labels: list[Labels]) -> dict[str, float]:
    if truth is None:
        return {name: float(value) for name, value in getattr(design, "truth", {}).items()}
    named = flatten_named(dict(truth) if hasattr(truth, "items") else truth)
    values = {name: float(np.asarray(leaf)[index]) for name, (leaf, index) in named.items()}
    known = [name for each in labels for name in each.params]
    if (
        not hasattr(truth, "items")
        and len(values) == len(labels[0].params)
        and values.keys().isdisjoint(known)
    ):
        return dict(zip([labels[0].params[i] for i in labels[0].shown], values.values(), strict=True))
    unknown = [name for name in values if name not in known]
    if unknown:
        raise SpecificationError(
            f"truth names {listing(unknown)}, which no model estimates. Use {listing(known, 8)}."
        )
    return values


def monte_carlo(
    design: Callable[[Array], Any],
    model: Model | Mapping[str, Model],
    reps: int = 1_000,
    seed: int = 0,
    *,
    truth: Any = None,
    chunk_size: int | None = None,
    memory: float = 2**30,
    progress: bool = True,
) -> Any:
    """Fit `model` to `reps` samples from `design`, a built-in design or a pure function `draw(key)`.

    Returns a `Study`, or `Studies` for a dict of models. Replication r depends on `seed` and r alone.
    `chunk_size` replications run at a time; by default as many as suit the device and fit in `memory` bytes.
    """
    models = dict(model) if isinstance(model, Mapping) else {"": model}
    if not callable(design):
        raise SpecificationError(
            f"design is a {type(design).__name__}. Pass one of jg.designs, or a function draw(key)."
        )
    if not models or not all(isinstance(each, Model) for each in models.values()):
        raise SpecificationError(
            f"model={model!r} is not an estimator. Pass one, such as jg.GMM(...), or a dict of them."
        )
    require_count("reps", reps)
    require_count("seed", seed, 0)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    batch = Batch(design, list(models.values()), chunk_size, memory)
    true_values = _true_values(design, truth, batch.labels)
    rows = [np.empty((reps, 2 * len(labels.params) + 3)) for labels in batch.labels]

    from tqdm.auto import tqdm  # Only studies need it.

    bar = tqdm(total=reps, unit="rep", delay=3, leave=False, disable=not progress)
    with bar, closing(run_here(batch, seed, np.arange(reps))) as finished:
        for replications, parts in finished:
            for target, part in zip(rows, parts, strict=True):
                target[replications] = part
            bar.update(len(replications))

    studies = Studies()
    for name, each, labels in zip(models, rows, batch.labels, strict=True):
        study = studies[name] = Study(each, labels.params, labels.shown, true_values)
        causes = study.status[~study.converged].astype(str).value_counts().to_dict()
        if causes:
            warn(
                f"{sum(causes.values()):,} of {reps:,} replications{f' of {name!r}' * bool(name)} failed: {causes}. "
                "The summary counts them and describes the others; see study.status."
            )
    return studies if isinstance(model, Mapping) else studies[""]
