"""A study as compiled programs: replications under `vmap`, a chunk at a time, on every local device."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

from ..core.path import Status
from ..errors import JaxGMMError, SpecificationError, warn
from ..estimator import road
from ..estimator.model import Model
from ..estimator.verdict import check_counts
from ..runtime.compile import batch_options, kept, own_jit
from ..runtime.inspection import inputs_used
from ..runtime.node import Tree
from ..runtime.threads import one_blas_thread
from ..runtime.tracing import Imprint, Traced, as_imprinted, imprints_of, outside_randomness, trace
from .capacity import chunk_and_threads
from .designs.base import Design
from .draws import replication_key, standard_draws


def _draw(draw: Any, seed: Array, replication: Array) -> Any:
    key = replication_key(seed, replication)
    return draw.keeping_draws(key) if isinstance(draw, Traced) else draw(key)


def _fit(model: Model, drawn: Any, hasty: bool = False) -> Array:
    """One row of a study: parameters, standard errors, J, its degrees of freedom and the status."""
    found = road.estimate(model, road.read_arrays(model, drawn).updated(hasty=hasty))
    return ravel_pytree([found.params, found.std_errors, found.j, 1.0 * found.j_df, 1.0 * found.status])[0]


def _hasty_fit(model: Model, drawn: Any) -> Array:
    return _fit(model, drawn, True)


def _programs(function: Callable[..., Any], shared: int, devices: tuple[Any, ...]) -> tuple[Any, Any]:
    """A function for one replication, and batched over its last argument.

    Each device takes a slice and never waits for another.
    """
    single = own_jit(function)
    batched = jax.vmap(single, (None,) * shared + (0,))
    if len(devices) > 1:
        split = PartitionSpec("replications")
        mesh = Mesh(np.array(devices), ("replications",))
        in_specs = (PartitionSpec(),) * shared + (split,)
        batched = jax.shard_map(batched, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False)
    return single, jax.jit(batched, compiler_options=batch_options())


def _as_the_clients(parts: Tree, imprints: list[Imprint]) -> Tree:
    if (imprinted := as_imprinted(parts, imprints)) is None:
        raise SpecificationError(
            "On a worker, draw(key) or a moment function is another function than it is here. Its module differs, "
            "or a shape, a branch or a value inside a loop or jitted helper was changed in this process alone. "
            "Define the function in the main script, or give the workers the same modules, settings and JAX "
            f"(theirs is {jax.__version__})."
        )
    return imprinted


class Batch:
    """A design and its models, ready to run. Drawing and fitting are separate programs, because XLA
    would otherwise repeat the draws in each of their readers. A worker passes the client's `imprints`."""

    def __init__(
        self,
        design: Callable[[Array], Any],
        models: Sequence[Model],
        chunk_size: int | None,
        memory: float,
        imprints: tuple[list[Imprint], list[Imprint]] | None = None,
    ) -> None:
        self.arguments, self.devices = (design, models, chunk_size, memory), tuple(jax.local_devices())
        with standard_draws():
            self.draw = design if isinstance(design, Design) else _traced_draw(design)
            if imprints:
                self.draw = _as_the_clients(self.draw, imprints[0])
            single, self._draw_chunk = kept(_programs, self.draw, _draw, 2, self.devices)
            drawing = single.trace(self.draw, np.int64(0), np.uint32(0))
            drawn = drawing.out_info
            samples = [jax.eval_shape(partial(road.read_arrays, model), drawn) for model in models]
            self.labels = [model.named(sample) for model, sample in zip(models, samples, strict=True)]
            for labels in self.labels:
                check_counts(labels)
            self.models = [model.bind(sample) for model, sample in zip(models, samples, strict=True)]
            if imprints:
                self.models = _as_the_clients(self.models, imprints[1])
            programs = [kept(_programs, (model, drawn), _hasty_fit, 1, self.devices) for model in self.models]
            self._fit_chunks = [batched for _, batched in programs]
            singles = zip(programs, self.models, strict=True)
            fits = [single.trace(model, drawn).jaxpr.jaxpr for (single, _), model in singles]
        self.chunk_size, self.threads = chunk_and_threads(drawing.jaxpr.jaxpr, fits, chunk_size, memory, self.devices)
        # An executor may have more threads than the memory allows.
        self._turns = threading.Semaphore(self.threads)

    def imprints(self) -> tuple[list[Imprint], ...]:
        """Of the user's functions in the draw, and in the models."""
        return imprints_of(self.draw), imprints_of(self.models)

    def sample(self, seed: int, replications: np.ndarray) -> Any:
        """The samples of at most one chunk, padded to a whole one so that no other size compiles."""
        padded = np.resize(replications, self.chunk_size).astype(np.uint32)
        with standard_draws():
            return self._draw_chunk(self.draw, np.int64(seed), padded)

    def _run_chunk(self, seed: int, replications: np.ndarray) -> list[np.ndarray]:
        drawn = self.sample(seed, replications)
        with standard_draws(), one_blas_thread():
            return [self._rows(fit, model, drawn) for fit, model in zip(self._fit_chunks, self.models, strict=True)]

    def _rows(self, hasty_fit: Any, model: Model, drawn: Any) -> np.ndarray:
        rows = np.asarray(hasty_fit(model, drawn))
        in_doubt = rows[:, -1:] == Status.SINGULAR_WEIGHT
        if not in_doubt.any():
            return rows
        return np.where(in_doubt, kept(_programs, (model, drawn), _fit, 1, self.devices)[1](model, drawn), rows)

    def run(self, seed: int, replications: np.ndarray) -> list[np.ndarray]:
        """Each model's rows for these replications."""
        starts = range(0, len(replications), self.chunk_size)
        with self._turns:
            chunks = [self._run_chunk(seed, replications[start : start + self.chunk_size]) for start in starts]
        return [np.concatenate(rows)[: len(replications)] for rows in zip(*chunks, strict=True)]


def _traced_draw(design: Callable[[Array], Any]) -> Any:
    key = jax.eval_shape(replication_key, 0, 0)
    try:
        traced = trace(design, key)
    except JaxGMMError:
        raise
    except (TypeError, ValueError) as error:
        raise SpecificationError(
            "draw(key) must be a pure JAX function that returns a dict of arrays or a jg.Panel. Use jax.random and "
            "jax.numpy, with no NumPy, pandas or Python branch on a drawn value. It raised: "
            f"{str(error).splitlines()[0]}"
        ) from error
    randomness = outside_randomness(traced, lambda: trace(design, key))
    if randomness == "fresh":
        raise SpecificationError(
            "draw(key) uses NumPy's or Python's random numbers, or something else that changes from call to call. It "
            "runs once, so every replication would get the same ones. Draw with jax.random from key; make values that "
            "should stay fixed outside the function."
        )
    if not any(inputs_used(traced.program.jaxpr)):
        raise SpecificationError(
            "draw(key) does not use key, so every replication would be the same sample. Draw with jax.random from key."
        )
    if randomness == "seeded":
        warn(
            "draw(key) seeds a NumPy generator, so every replication gets the same numbers from it. Draw with "
            "jax.random from key; if they are meant to stay fixed, make them outside the function."
        )
    return traced
