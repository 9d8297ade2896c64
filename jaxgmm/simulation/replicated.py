"""A function of one replication, as a program for a chunk of them on every local device."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.lax import optimization_barrier
from jax.sharding import Mesh, PartitionSpec

from ..runtime import (
    PyTree,
    Rewrites,
    StagedProgram,
    evaluated,
    fused,
    is_tuned,
    simple,
    traced_simply,
    with_stragglers_apart,
)


class ReplicatedFunction:
    """`function(shared, own)`, traced once. A chunk has one more leading axis on `own`, and on the result."""

    def __init__(self, arguments: tuple[PyTree, PyTree], function: Callable[[PyTree, PyTree], PyTree]) -> None:
        self.arguments = arguments
        self.program, self.structure = traced_simply(function, arguments)
        self._chunked: dict[tuple[object, ...], StagedProgram] = {}

    @property
    def result(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in self.program.out_avals)

    @functools.cached_property
    def _plain_program(self) -> ClosedJaxpr:
        return with_stragglers_apart(fused(self.program))

    def _batched(self, program: ClosedJaxpr, vmap_size: int, shared: object, own: object, wanted: Array) -> PyTree:
        """Groups of `vmap_size` replications run in a loop, which ends with the last one `wanted`."""
        single, size = functools.partial(evaluated, program, self.structure, shared), len(wanted)
        if vmap_size == size:
            return jax.vmap(single)(own)
        run, lead = (single, (size,)) if vmap_size == 1 else (jax.vmap(single), (size // vmap_size, vmap_size))
        groups = jax.tree.map(lambda leaf: leaf.reshape(*lead, *leaf.shape[1:]), own)

        def step(number: Array, found: object) -> PyTree:
            group = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, number, keepdims=False), groups)
            store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
            return jax.tree.map(store, found, run(optimization_barrier(group)))

        empty = jax.tree.map(lambda leaf: jnp.zeros((*lead, *leaf.shape), leaf.dtype), self.result)
        found = jax.lax.fori_loop(np.uint32(0), wanted[::vmap_size].sum(dtype=np.uint32), step, empty)
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(lead) :]), found)

    def chunked(
        self, size: int, vmap_size: int, devices: tuple[jax.Device, ...], rewrites: Rewrites, options: dict[str, object]
    ) -> StagedProgram:
        """Each device takes a slice and never waits for another. `rewrites` are for the whole chunk."""
        tuned = is_tuned(devices[0])
        if (key := (size, vmap_size, devices, tuned, *options.items())) not in self._chunked:
            program = self.program if tuned else self._plain_program
            batched: Callable[..., object] = functools.partial(self._batched, program, vmap_size)
            if len(devices) > 1:
                split, mesh = PartitionSpec("replications"), Mesh(np.array(devices), ("replications",))
                specs = (PartitionSpec(), split, split)
                batched = jax.shard_map(
                    simple(batched, rewrites), mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
                )
            shared, own = self.arguments
            chunk = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype), own)
            wanted = jax.ShapeDtypeStruct((size,), bool)
            program, structure = traced_simply(batched, (shared, chunk, wanted), rewrites)
            self._chunked[key] = StagedProgram(program, structure, (program.jaxpr.eqns, options))
        return self._chunked[key]
