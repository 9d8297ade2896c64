"""A program as stages that compile side by side, and that any program of the same content shares.

XLA works on one program with one core. Names are no part of a stage, so a fit on other columns finds its own made.
"""

import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from .program import array_bytes, draws_partitionably, equations, variables, with_constants
from .threads import cores

_lock = threading.RLock()
_SENT_WITH_A_CALL = 64


def _strong(value: Any) -> Any:
    """JAX would compile again for a weak type, which no stage tells from another."""
    if isinstance(value, int | float | complex):
        return np.asarray(value)
    return jax.lax.convert_element_type(value, value.dtype) if getattr(value, "weak_type", False) else value


def on_device(tree: object) -> list[Array]:
    """The leaves, to stand for `tree` in many calls. All but the smallest are put on the device."""
    return [
        jax.device_put(leaf) if leaf.size > _SENT_WITH_A_CALL else leaf for leaf in map(_strong, jax.tree.leaves(tree))
    ]


def on_each_device(chunk: Callable[..., object], devices: Sequence[jax.Device]) -> Callable[..., object]:
    """Each takes a slice of `chunk(shared, own, wanted)`'s last two arguments, and never waits for another."""
    split, mesh = PartitionSpec("replications"), Mesh(np.array(devices), ("replications",))
    return jax.shard_map(chunk, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False)


class Footprint(NamedTuple):
    """The bytes that compiled code needs on each device while it runs, and those of its results alone."""

    running: int = 0
    results: int = 0


class _Stage:
    def __init__(self, closed: ClosedJaxpr, options: dict[str, object]) -> None:
        def stage(*inputs: Array) -> list[Array]:
            return list(map(_strong, jaxpr_as_fun(closed)(*inputs)))

        self.inputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in closed.in_avals]
        self.run = jax.jit(stage, compiler_options=options)
        self.size = sum(1 for _ in equations(closed.jaxpr))
        self.compiling: Future[Footprint] | None = None


_stages = weakref.WeakValueDictionary[Hashable, _Stage]()


def _content(value: object) -> Hashable:
    """Equal for programs that compute alike. Anything but a program, a function included, must itself be equal."""
    if isinstance(value, tuple):
        return tuple(map(_content, value))
    if not isinstance(value, ClosedJaxpr | Jaxpr):
        return value
    jaxpr, constants = (value.jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else (value, ())
    made = [*jaxpr.constvars, *jaxpr.invars, *(variable for each in jaxpr.eqns for variable in each.outvars)]
    numbers = {variable: number for number, variable in enumerate(made)}

    def read(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(array_bytes(atom.val) if type(atom) is Literal else numbers[atom] for atom in atoms)

    body = [
        (each.primitive, draws_partitionably(each), read(each.invars), _content(tuple(each.params.items())))
        for each in jaxpr.eqns
    ]
    values = hashlib.sha256(b"".join(map(array_bytes, constants))).digest()
    return values, *(variable.aval for variable in made), *body, read(jaxpr.outvars)


class StagedProgram:
    """Each of the `parts` has some of the equations of `closed`, and XLA's options for them."""

    def __init__(
        self, closed: ClosedJaxpr, structure: PyTreeDef, *parts: tuple[list[JaxprEqn], dict[str, object]]
    ) -> None:
        jaxpr = closed.jaxpr
        self._inputs, self._outputs, self._structure = jaxpr.invars, jaxpr.outvars, structure
        self._constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        self._steps: list[tuple[_Stage, list[Var], list[Var]]] = []
        wanted = set(variables(jaxpr.outvars))
        for run, options in reversed([part for part in parts if part[0]]):
            made = dict.fromkeys(variable for each in run for variable in each.outvars)
            used = [each for each in variables(atom for each in run for atom in each.invars) if each not in made]
            constants = {each: self._constants[each] for each in used if each in self._constants}
            inputs, outputs = (
                [each for each in used if each not in constants],
                [each for each in made if each in wanted],
            )
            own = with_constants(jaxpr, constants, outputs, run, inputs)
            stage = ClosedJaxpr(own, list(constants.values()))
            with _lock:
                shared = _stages.setdefault((_content(stage), *options.items()), _Stage(stage, options))
            self._steps.insert(0, (shared, inputs, outputs))
            wanted.update(inputs)

    @property
    def stages(self) -> list[_Stage]:
        return [stage for stage, _, _ in self._steps]

    def __call__(self, *arguments: object) -> Any:
        """It returns as soon as the work is sent to the device."""
        compile_together([self])
        values = self._constants | dict(zip(self._inputs, map(_strong, jax.tree.leaves(arguments)), strict=True))
        for stage, inputs, outputs in self._steps:
            values.update(zip(outputs, stage.run(*(values[each] for each in inputs)), strict=True))
        return self._structure.unflatten(atom.val if type(atom) is Literal else values[atom] for atom in self._outputs)


def _compile(lowered: Any) -> Footprint:
    """The jitted function finds the result in JAX's own cache, and reports any failure when it is called."""
    try:
        used = lowered.compile().memory_analysis()
    except jax.errors.JaxRuntimeError:
        return Footprint()
    results = used.output_size_in_bytes
    return Footprint(used.argument_size_in_bytes + used.temp_size_in_bytes + results, results)


def begin_compiling(programs: Iterable[StagedProgram]) -> list[Future[Footprint]]:
    """Each stage is compiled once, however many threads ask, and while the next is being lowered."""
    stages = [stage for program in programs for stage in program.stages]
    if not all(stage.compiling for stage in stages):
        pool = ThreadPoolExecutor(cores())
        with _lock:
            # The largest go first, so that no core is left with one at the end.
            for stage in sorted(stages, key=lambda stage: -stage.size):
                stage.compiling = stage.compiling or pool.submit(_compile, stage.run.lower(*stage.inputs))
        pool.shutdown(wait=False)
    return [stage.compiling for stage in stages if stage.compiling]


def compile_together(programs: Iterable[StagedProgram]) -> list[Footprint]:
    return [compiling.result() for compiling in begin_compiling(programs)]
