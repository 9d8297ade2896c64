"""A study as compiled programs: replications under `vmap`, a chunk at a time, on every local device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

from ..core.compile import batch_options
from ..core.errors import SpecificationError
from ..core.tracing import Traced, trace
from ..models.base import Model
from ..models.verdict import check_counts
from .designs.base import Design
from .draws import replication_key
from .threads import one_blas_thread

# On a CPU a chunk should stay in cache, which is far below any memory budget.
_CPU_CHUNK_BYTES = 2**26
_MAX_CPU_CHUNK = 256
# About how many arrays of the largest size are alive at once.
_LIVE_ARRAYS = 8


@jax.jit
def _draw(draw: Any, seed: Array, replication: Array) -> Any:
    key = replication_key(seed, replication)
    return draw.keeping_draws(key) if isinstance(draw, Traced) else draw(key)


@jax.jit
def _fit(model: Model, drawn: Any) -> Array:
    """One row of a study: parameters, standard errors, J, its degrees of freedom and the status."""
    estimate = model._estimate(model._from_arrays(drawn))
    return ravel_pytree([estimate.params, estimate.std_errors, estimate.j, 1.0 * estimate.j_df, 1.0 * estimate.status])[
        0
    ]


@functools.cache
def _over_chunk(function: Callable[..., Any], shared: int, devices: tuple[Any, ...]) -> Any:
    """Batch a function over its last argument. Each device takes a slice and never waits for another."""
    batched = jax.vmap(function, (None,) * shared + (0,))
    if len(devices) > 1:
        split = PartitionSpec("replications")
        mesh = Mesh(np.array(devices), ("replications",))
        in_specs = (PartitionSpec(),) * shared + (split,)
        batched = jax.shard_map(batched, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False)
    return jax.jit(batched, compiler_options=batch_options())


def _largest_array(jaxpr: Any) -> int:
    own = [math.prod(getattr(variable.aval, "shape", ())) for equation in jaxpr.eqns for variable in equation.outvars]
    nested = [_largest_array(inner) for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params)]
    return max([1, *own, *nested])


class Batch:
    """A design and its models, ready to run. Drawing and fitting are separate programs, because XLA
    would otherwise repeat the draws in each of their readers."""

    def __init__(
        self, design: Callable[[Array], Any], models: Sequence[Model], chunk_size: int | None, memory: float
    ) -> None:
        self.devices = tuple(jax.local_devices())
        with jax.enable_x64(True):
            self.draw = design if isinstance(design, Design) else _traced_draw(design)
            drawing = _draw.trace(self.draw, np.int64(0), np.uint32(0))
            drawn = drawing.out_info
            samples = [jax.eval_shape(model._from_arrays, drawn) for model in models]
            self.labels = [model._labels(sample) for model, sample in zip(models, samples, strict=True)]
            for labels in self.labels:
                check_counts(labels)
            self.models = [model._bound(sample) for model, sample in zip(models, samples, strict=True)]
            if chunk_size is None:
                programs = [drawing, *(_fit.trace(model, drawn) for model in self.models)]
                each = 8 * _LIVE_ARRAYS * max(_largest_array(program.jaxpr.jaxpr) for program in programs)
                fitting = min(_CPU_CHUNK_BYTES, memory, each * _MAX_CPU_CHUNK) if self.on_cpu else memory
                chunk_size = len(self.devices) * 2 ** int(math.log2(max(fitting / each, 1)))
        self.chunk_size = -(-chunk_size // len(self.devices)) * len(self.devices)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def sample(self, seed: int, replications: np.ndarray) -> Any:
        """The samples of at most one chunk, padded to a whole one so that no other size compiles."""
        padded = np.resize(replications, self.chunk_size).astype(np.uint32)
        with jax.enable_x64(True):
            return _over_chunk(_draw, 2, self.devices)(self.draw, np.int64(seed), padded)

    def run(self, seed: int, replications: np.ndarray) -> list[np.ndarray]:
        """Each model's rows for these replications."""
        chunks = []
        for start in range(0, len(replications), self.chunk_size):
            drawn = self.sample(seed, replications[start : start + self.chunk_size])
            with jax.enable_x64(True), one_blas_thread():
                chunks.append([np.asarray(_over_chunk(_fit, 1, self.devices)(model, drawn)) for model in self.models])
        return [np.concatenate(rows)[: len(replications)] for rows in zip(*chunks, strict=True)]


def _traced_draw(design: Callable[[Array], Any]) -> Any:
    try:
        return trace(design, "draw", design, jax.eval_shape(replication_key, 0, 0))
    except TypeError as error:
        raise SpecificationError(
            "draw(key) must be a pure JAX function that returns a dict of arrays or a jg.Panel. Use jax.random and "
            "jax.numpy, with no NumPy, pandas or Python branch on a drawn value. It raised: "
            f"{str(error).splitlines()[0]}"
        ) from error
