"""A study as compiled programs: a chunk of replications at a time, on every local device."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core.path import Status
from ..core.sample import Sample
from ..errors import JaxGMMError, SpecificationError, warn
from ..estimator import road
from ..estimator.model import Model
from ..estimator.verdict import check_counts
from ..runtime.compile import batch_options, kept
from ..runtime.inspection import inputs_used
from ..runtime.node import Tree
from ..runtime.simplify import Rewrites
from ..runtime.stages import Staged, compile_together, resident
from ..runtime.threads import cores, one_blas_thread
from ..runtime.tracing import Imprint, Traced, as_imprinted, imprints_of, outside_randomness, trace
from ..runtime.vectorised import SAME_NUMBERS, SAME_TO_ROUNDING
from .capacity import pace, reuse_freed_memory
from .designs.base import Design
from .draws import replication_key, standard_draws
from .replicated import Replicated


def _moved(drawn: Tree, source: int, destination: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination) if np.ndim(leaf) else leaf, drawn)


def _draw(shared: tuple[Any, Array], replication: Array) -> Any:
    """With rows last, as the engine has them. XLA would otherwise keep the design's order all through the fit."""
    draw, seed = shared
    key = replication_key(seed, replication)
    return _moved(draw.keeping_draws(key) if isinstance(draw, Traced) else draw(key), 0, -1)


def _read(model: Model, drawn: Any) -> Sample:
    return road.read_arrays(model, _moved(drawn, -1, 0))


def _fit(model: Model, drawn: Any, hasty: bool = False) -> Array:
    """One row of a study: parameters, standard errors, J, its degrees of freedom and the status."""
    found = road.estimate(model, _read(model, drawn).updated(hasty=hasty))
    return ravel_pytree([found.params, found.std_errors, found.j, 1.0 * found.j_df, 1.0 * found.status])[0]


def _hasty_fit(model: Model, drawn: Any) -> Array:
    return _fit(model, drawn, True)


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
            self._drawing = kept(Replicated, ((self.draw, np.int64(0)), np.uint32(0)), _draw)
            drawn = self._drawing.result
            samples = [jax.eval_shape(partial(_read, model), drawn) for model in models]
            self.labels = [model.named(sample) for model, sample in zip(models, samples, strict=True)]
            for labels in self.labels:
                check_counts(labels)
            self.models = [model.bind(sample) for model, sample in zip(models, samples, strict=True)]
            if imprints:
                self.models = _as_the_clients(self.models, imprints[1])
            self._fitting = [kept(Replicated, (model, drawn), _hasty_fit) for model in self.models]
        fits = [each.program.jaxpr for each in self._fitting]
        self.chunk_size, self._abreast, self.threads = pace(
            self._drawing.program.jaxpr, fits, chunk_size, memory, self.devices
        )
        reuse_freed_memory()
        self._tracing = threading.Lock()
        # An executor may have more threads than the memory allows.
        self._turns = threading.Semaphore(self.threads)

    def imprints(self) -> tuple[list[Imprint], ...]:
        """Of the user's functions in the draw, and in the models."""
        return imprints_of(self.draw), imprints_of(self.models)

    def _settings(self, drawing: bool) -> tuple[Rewrites, dict[str, Any]]:
        """A built-in design keeps its samples, so its formulas stay as they are."""
        rewrites = SAME_NUMBERS if drawing and isinstance(self.draw, Design) else SAME_TO_ROUNDING
        return rewrites, batch_options(drawing, self.threads * len(self.devices) >= cores())

    def _chunked(self, *functions: Replicated) -> list[Staged]:
        """Traced by one thread alone, and compiled side by side."""
        with self._tracing:
            programs = [
                each.chunked(self.chunk_size, self._abreast, self.devices, *self._settings(each is self._drawing))
                for each in functions
            ]
        compile_together(programs)
        return programs

    @cached_property
    def _resident(self) -> list[list[Array]]:
        return [resident(each) for each in (*self.models, self.draw)]

    def _drawn(self, draw: Staged, seed: int, replications: np.ndarray) -> Any:
        """Padded to a whole chunk, so that no other size compiles."""
        return draw(self._resident[-1], np.int64(seed), np.resize(replications, self.chunk_size).astype(np.uint32))

    def sample(self, seed: int, replications: np.ndarray) -> Any:
        """The samples of at most one chunk, rows last."""
        with standard_draws():
            return self._drawn(self._chunked(*self._fitting, self._drawing)[-1], seed, replications)

    def _run_chunk(self, programs: list[Staged], seed: int, replications: np.ndarray) -> list[np.ndarray]:
        *fits, draw = programs
        drawn = self._drawn(draw, seed, replications)
        sent = [fit(model, drawn) for fit, model in zip(fits, self._resident, strict=False)]
        return [self._settled(np.asarray(rows), model, drawn) for rows, model in zip(sent, self.models, strict=True)]

    def _settled(self, rows: np.ndarray, model: Model, drawn: Any) -> np.ndarray:
        in_doubt = rows[:, -1:] == Status.SINGULAR_WEIGHT
        if not in_doubt.any():
            return rows
        with self._tracing:
            careful = kept(Replicated, (model, self._drawing.result), _fit)
        return np.where(in_doubt, self._chunked(careful)[0](model, drawn), rows)

    def run(self, seed: int, replications: np.ndarray) -> list[np.ndarray]:
        """Each model's rows for these replications."""
        parts = np.split(replications, range(self.chunk_size, len(replications), self.chunk_size))
        with self._turns, standard_draws(), one_blas_thread():
            programs = self._chunked(*self._fitting, self._drawing)
            chunks = [self._run_chunk(programs, seed, part) for part in parts]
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
