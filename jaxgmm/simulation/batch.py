"""A study as compiled programs: replications under `vmap`, a chunk at a time, on every local device."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

from ..core.compile import batch_options, kept, own_jit
from ..core.errors import SpecificationError, warn
from ..core.inspection import inputs_used
from ..core.program import equations
from ..core.tracing import Traced, outside_randomness, trace
from ..models.base import Model
from ..models.verdict import check_counts
from .designs.base import Design
from .draws import replication_key
from .threads import cpu_threads, one_blas_thread

# On a CPU a chunk should stay in cache, which is far below any memory budget.
_CPU_CHUNK_BYTES = 2**26
# A chunk iterates until its slowest replication has converged, so it should then be smaller.
_ITERATIVE_CPU_CHUNK_BYTES = 2**23
_MAX_CPU_CHUNK = 256
# About how many arrays of the largest size are alive at once.
_LIVE_ARRAYS = 8
_FUSED_AWAY = ("mul", "add_any", "broadcast_in_dim")


def _draw(draw: Any, seed: Array, replication: Array) -> Any:
    key = replication_key(seed, replication)
    return draw.keeping_draws(key) if isinstance(draw, Traced) else draw(key)


def _fit(model: Model, drawn: Any) -> Array:
    """One row of a study: parameters, standard errors, J, its degrees of freedom and the status."""
    estimate = model._estimate(model._from_arrays(drawn))
    return ravel_pytree([estimate.params, estimate.std_errors, estimate.j, 1.0 * estimate.j_df, 1.0 * estimate.status])[
        0
    ]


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


def _default_chunk(drawing: Any, fits: list[Any], memory: float, on_cpu: bool) -> int:
    """How many replications one device should take at a time."""
    fitting = [equation for jaxpr in fits for equation in equations(jaxpr)]
    stored = [equation for equation in (*equations(drawing), *fitting) if equation.primitive.name not in _FUSED_AWAY]
    largest = max(
        math.prod(getattr(variable.aval, "shape", ())) for equation in stored for variable in equation.outvars
    )
    each = 8 * _LIVE_ARRAYS * largest
    if on_cpu:
        iterates = any(equation.primitive.name == "while" for equation in fitting)
        cache = _ITERATIVE_CPU_CHUNK_BYTES if iterates else _CPU_CHUNK_BYTES
        memory = min(cache, memory / cpu_threads(), each * _MAX_CPU_CHUNK)
    return 2 ** int(math.log2(max(memory / each, 1)))


class Batch:
    """A design and its models, ready to run. Drawing and fitting are separate programs, because XLA
    would otherwise repeat the draws in each of their readers."""

    def __init__(
        self, design: Callable[[Array], Any], models: Sequence[Model], chunk_size: int | None, memory: float
    ) -> None:
        self.devices = tuple(jax.local_devices())
        with jax.enable_x64(True):
            self.draw = design if isinstance(design, Design) else _traced_draw(design)
            single, self._draw_chunk = kept(_programs, self.draw, _draw, 2, self.devices)
            drawing = single.trace(self.draw, np.int64(0), np.uint32(0))
            drawn = drawing.out_info
            samples = [jax.eval_shape(model._from_arrays, drawn) for model in models]
            self.labels = [model._labels(sample) for model, sample in zip(models, samples, strict=True)]
            for labels in self.labels:
                check_counts(labels)
            self.models = [model._bound(sample) for model, sample in zip(models, samples, strict=True)]
            programs = [kept(_programs, (model, drawn), _fit, 1, self.devices) for model in self.models]
            self._fit_chunks = [batched for _, batched in programs]
            if chunk_size is None:
                singles = zip(programs, self.models, strict=True)
                fits = [single.trace(model, drawn).jaxpr.jaxpr for (single, _), model in singles]
                chunk_size = len(self.devices) * _default_chunk(drawing.jaxpr.jaxpr, fits, memory, self.on_cpu)
        self.chunk_size = -(-chunk_size // len(self.devices)) * len(self.devices)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def sample(self, seed: int, replications: np.ndarray) -> Any:
        """The samples of at most one chunk, padded to a whole one so that no other size compiles."""
        padded = np.resize(replications, self.chunk_size).astype(np.uint32)
        with jax.enable_x64(True):
            return self._draw_chunk(self.draw, np.int64(seed), padded)

    def run(self, seed: int, replications: np.ndarray) -> list[np.ndarray]:
        """Each model's rows for these replications."""
        chunks = []
        for start in range(0, len(replications), self.chunk_size):
            drawn = self.sample(seed, replications[start : start + self.chunk_size])
            with jax.enable_x64(True), one_blas_thread():
                fits = zip(self._fit_chunks, self.models, strict=True)
                chunks.append([np.asarray(fit(model, drawn)) for fit, model in fits])
        return [np.concatenate(rows)[: len(replications)] for rows in zip(*chunks, strict=True)]


def _traced_draw(design: Callable[[Array], Any]) -> Any:
    key = jax.eval_shape(replication_key, 0, 0)
    try:
        traced = trace(design, key)
    except TypeError as error:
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
