"""A function of one replication, as a program for a chunk of them on every local device."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.lax import optimization_barrier
from jax.sharding import Mesh, PartitionSpec

from ..runtime import (
    PyTree,
    Rewrites,
    StagedProgram,
    equations,
    fused,
    is_tuned,
    passes_and_algebra,
    simple,
    traced_simply,
    with_stragglers_apart,
)

# Small matrices take little room, so many replications can share the cost of each operation on them.
_ALGEBRA_ABREAST = 64


def _in_groups(
    program: ClosedJaxpr, vmap_size: int, shared: list[Array], own: list[Array], wanted: Array
) -> list[Array]:
    """Groups of `vmap_size` replications run in a loop, which ends with the last one `wanted`."""
    single, size = functools.partial(jaxpr_as_fun(program), *shared), len(wanted)
    together = jax.vmap(single, axis_size=vmap_size)
    if vmap_size == size:
        return together(*own)
    run, lead = (single, (size,)) if vmap_size == 1 else (together, (size // vmap_size, vmap_size))
    groups = [leaf.reshape(*lead, *leaf.shape[1:]) for leaf in own]

    def step(number: Array, found: list[Array]) -> list[Array]:
        group = [jax.lax.dynamic_index_in_dim(leaf, number, keepdims=False) for leaf in groups]
        store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return list(map(store, found, run(*optimization_barrier(group))))

    empty = [jnp.zeros((*lead, *each.shape), each.dtype) for each in program.out_avals]
    found = jax.lax.fori_loop(np.uint32(0), wanted[::vmap_size].sum(dtype=np.uint32), step, empty)
    return [leaf.reshape(size, *leaf.shape[len(lead) :]) for leaf in found]


class ReplicatedFunction:
    """`function(shared, own)`, traced once. A chunk has one more leading axis on `own`, and on the result."""

    def __init__(self, arguments: tuple[PyTree, PyTree], function: Callable[[PyTree, PyTree], PyTree]) -> None:
        self.arguments = arguments
        self.program, self.structure = traced_simply(function, arguments)
        self._chunked: dict[tuple[object, ...], StagedProgram] = {}
        self.vmap_sizes: tuple[int, ...] = ()

    @property
    def result(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in self.program.out_avals)

    @functools.cached_property
    def _plain_program(self) -> ClosedJaxpr:
        return with_stragglers_apart(fused(self.program))

    def _batched(self, parts: list[ClosedJaxpr], vmap_size: int, shared: object, own: object, wanted: Array) -> PyTree:
        found = _in_groups(parts[0], vmap_size, jax.tree.leaves(shared), jax.tree.leaves(own), wanted)
        for algebra in parts[1:]:
            # In a search, a large group would wait long for its slowest replication.
            searches = any(each.primitive.name == "while" for each in equations(algebra.jaxpr))
            abreast = vmap_size if searches else math.gcd(len(wanted), _ALGEBRA_ABREAST)
            found = _in_groups(algebra, abreast, [], found, wanted)
        return self.structure.unflatten(found)

    def chunked(
        self, size: int, vmap_size: int, devices: tuple[jax.Device, ...], rewrites: Rewrites, options: dict[str, object]
    ) -> StagedProgram:
        """Each device takes a slice and never waits for another. `rewrites` are for the whole chunk."""
        tuned = is_tuned(devices[0])
        if (key := (size, vmap_size, devices, tuned, *options.items())) not in self._chunked:
            apart = tuned and len(devices) == 1 and vmap_size < size
            parts = passes_and_algebra(self.program) if apart else [self.program if tuned else self._plain_program]
            batched: Callable[..., object] = functools.partial(self._batched, parts, vmap_size)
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
            body = program.jaxpr.eqns
            # The algebra is what follows the loop over groups.
            cut = [each.primitive.name for each in body].index("while") + 1 if len(parts) > 1 else 0
            self._chunked[key] = StagedProgram(program, structure, (body[:cut], options), (body[cut:], options))
            self.vmap_sizes += (vmap_size,)
        return self._chunked[key]
