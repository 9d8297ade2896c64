"""Compiler settings, for single fits (where compiling costs more than running) and for batches,
and the one store of compiled programs."""

import functools
import gc
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..errors import PrecisionError
from .accelerator import fused, portable
from .platform import is_tuned
from .simplify import simple, traced_simply
from .stages import StagedProgram, begin_compiling, heavy_and_light, in_even_parts

Built = TypeVar("Built")
Function = TypeVar("Function", bound=Callable[..., Any])

# Each holds some 12 MB and 150 memory maps, and Linux allows a process 65,530 maps.
_PROGRAMS_KEPT = 48
_PARTS_KEPT = 128
# Below this many input values, unoptimised machine code finishes before optimised code is ready.
_SMALL = 2_000_000
# Up to this many, a long program that runs once is optimised only lightly, and in stages.
_LARGE = 6_000_000
_STAGE_SIZE, _MOST_IN_ONE_STAGE = 1_000, 2
# docs/architecture.md has what each option here gains, and on which benchmark.
_QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_LIGHTLY_OPTIMISED = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


@functools.cache
def supported(**options: object) -> dict[str, object]:
    """Those XLA options that this release knows; an unknown one would be an error."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda: None).lower()

    def known(subset: dict[str, Any]) -> bool:
        try:
            probe.compile(subset)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if known(options) else {name: value for name, value in options.items() if known({name: value})}


def batch_options(drawing: bool, crowded: bool) -> dict[str, object]:
    """For many small samples at once: plain fused loops beat library sums and tree reductions.

    Barriers are kept until after fusion, where the rewrites need them. The older emitters compile a fit sooner and run
    it as fast, but the newer ones are better at `drawing`. If `crowded`, each core has a chunk of its own, and nothing
    is gained by sharing out an operation.
    """
    return supported(
        # With threads, the order of a sum, and so its rounding, would depend on the number of cores.
        xla_cpu_multi_thread_eigen=False,
        xla_cpu_use_fusion_emitters=drawing,
        xla_cpu_prefer_vector_width=512,
        xla_cpu_experimental_ynn_fusion_type="LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        xla_disable_hlo_passes="tree_reduction_rewriter,cse_barrier_expander" + ",cpu-parallel-task-assigner" * crowded,
    )


def signature(arguments: object) -> tuple[Any, tuple[Any, ...]]:
    """Equal for arguments that share a program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(map(jax.typeof, leaves))


def _build(
    build: Callable[..., object], settings: tuple[Hashable, ...], structure: PyTreeDef, types: tuple[Any, ...]
) -> Any:
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    return build(structure.unflatten(shapes), *settings)


_programs, _parts = (functools.lru_cache(size)(_build) for size in (_PROGRAMS_KEPT, _PARTS_KEPT))


def cached_program(build: Callable[..., Built], arguments: object, *settings: Hashable) -> Built:
    """`build(the arguments' types, *settings)`, made once for that structure and shape, and released when long unused.

    A single `jax.jit` would hold on to every program that it ever compiled.
    """
    return _programs(build, settings, *signature(arguments))


def _jitted(_: object, function: Callable[..., Any], simplify: Callable[[Any], Any]) -> Any:
    return jax.jit(simplify(function))


def pure_program(function: Callable[..., Built]) -> Callable[..., Built]:
    """Compile `function` for calls that may be under `jit`, `vmap` or `grad`."""
    return lambda *arguments: cached_program(_jitted, arguments, function, portable)(*arguments)


def traced_once(function: Function) -> Function:
    """For a long function of pytrees that a program calls often: Python runs it, and JAX differentiates it, once."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return _parts(_jitted, (function, simple), *signature(arguments))(*arguments)

    return cast(Function, call)


def _staged(arguments: tuple[object, ...], function: Callable[..., object], small: bool, once: bool) -> StagedProgram:
    program, structure = traced_simply(function, arguments, {})
    program = program if is_tuned() else fused(program)
    body, quick = program.jaxpr.eqns, supported(**_QUICK_TO_COMPILE)
    if program.effects or not is_tuned():
        return StagedProgram(program, structure, (body, {}))
    if small:
        return StagedProgram(program, structure, *((part, quick) for part in in_even_parts(body, _STAGE_SIZE)))
    # Whatever passes between stages is stored, so the passes over a large sample stay in one, unless they are many.
    most = min(_SMALL / 2, _values_in(arguments) / 4)
    heavy, light = heavy_and_light(body, lambda shapes: sum(map(math.prod, shapes)) > most)
    parts = in_even_parts(heavy, _STAGE_SIZE)
    if len(parts) <= _MOST_IN_ONE_STAGE or _values_in(arguments) > _LARGE or not once:
        return StagedProgram(program, structure, (heavy, {}), (light, quick))
    lean = supported(**_LIGHTLY_OPTIMISED)
    return StagedProgram(program, structure, *((part, lean) for part in parts), (light, quick))


def _values_in(arguments: object) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))


class HostProgram:
    """A function compiled for calls from plain Python: float64 inside, NumPy arrays out."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _staged(self, arguments: tuple[object, ...], runs: int = 1) -> StagedProgram:
        small = runs * _values_in(arguments) < _SMALL and is_tuned()
        return cached_program(_staged, arguments, self._function, small, small or runs == 1)

    def precompile(self, *arguments: object) -> None:
        """Compile for a later call, on other cores and meanwhile."""
        if is_tuned():
            with jax.enable_x64(True):
                begin_compiling([self._staged(arguments)])

    def __call__(self, *arguments: object, runs: int = 1) -> Any:
        """`runs` is how many fits of this size the program is about to do."""
        with jax.enable_x64(True):
            found = jax.tree.map(np.asarray, self._staged(arguments, runs)(*arguments))
        gc.collect(0)  # Only then does JAX let go of the arguments.
        return found


def require_float64() -> None:
    if not jax.enable_x64.value:
        raise PrecisionError(
            "Estimation needs JAX's 64-bit mode. Add this line at the top of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )
