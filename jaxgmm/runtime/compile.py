"""Compiling a function for each structure and shape of its arguments, and the one store of compiled programs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..errors import PrecisionError
from . import disk_cache
from .memory import require_memory
from .names import description, name_on_disk
from .platform import is_tuned
from .program import as_engine
from .stages import StagedProgram, begin_compiling, compile_together, kept_programs
from .switch import portable, simple, staged_fit

Built = TypeVar("Built")
Function = TypeVar("Function", bound=Callable[..., Any])

# Each holds some 12 MB and 150 memory maps, and Linux allows a process 65,530 maps.
_PROGRAMS_KEPT = 48
_PARTS_KEPT = 128
# Below this many input values, unoptimised machine code finishes before optimised code is ready.
_SMALL = 2_000_000
_NEEDS_64_BITS = (
    'needs JAX\'s 64-bit mode. Add this line at the top of your program:\n    jax.config.update("jax_enable_x64", True)'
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


def _engine(_: object, function: Callable[..., Any]) -> Any:
    return jax.jit(as_engine(portable(function)))


def pure_program(function: Callable[..., Built]) -> Callable[..., Built]:
    """Compile `function` for calls that may be under `jit`, `vmap` or `grad`."""
    return lambda *arguments: cached_program(_engine, arguments, function)(*arguments)


def _part(_: object, function: Callable[..., Any]) -> Any:
    return jax.jit(simple(function))


def traced_once(function: Function) -> Function:
    """For a long function of pytrees that a program calls often: Python runs it, and JAX differentiates it, once."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return _parts(_part, (function,), *signature(arguments))(*arguments)

    return cast(Function, call)


def kept_value(make: Callable[[], Built], described: str | None) -> Built:
    """What tracing tells of a program, which an earlier process may have found already."""
    if (value := disk_cache.read(name := name_on_disk(described))) is None:
        value = make()
        if name:
            disk_cache.write(name, value)
    return value


def _fit(arguments: tuple[object, ...], *settings: Any) -> StagedProgram:
    return kept_programs(lambda: [staged_fit(arguments, *settings)], description(signature(arguments), settings))[0]


class HostProgram:
    """A function compiled for calls from plain Python: float64 inside, NumPy arrays out."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _staged(self, arguments: tuple[object, ...], runs: int = 1) -> StagedProgram:
        small = runs * sum(map(np.size, jax.tree.leaves(arguments))) < _SMALL and is_tuned()
        return cached_program(_fit, arguments, self._function, small, small or runs == 1)

    def precompile(self, *arguments: object) -> None:
        """Compile for a later call, on other cores and meanwhile."""
        if is_tuned():
            with jax.enable_x64(True):
                begin_compiling([self._staged(arguments)])

    def __call__(self, *arguments: object, runs: int = 1) -> Any:
        """`runs` is how many fits of this size the program is about to do."""
        with jax.enable_x64(True):
            program = self._staged(arguments, runs)
            require_memory(compile_together([program]))
            try:
                found = jax.tree.map(np.asarray, program(*arguments))
            except jax.errors.JaxRuntimeError as error:
                # A callback runs in a thread of XLA's, which has only the process's own precision.
                if "Expected: float64, Actual: float32" in str(error):
                    raise PrecisionError(f"A pure_callback must return float64, and {_NEEDS_64_BITS}") from error
                raise
        jax.device_put(np.zeros(()))  # JAX lets go of the arguments only when it is next sent something.
        return found


def require_float64() -> None:
    """Refuse to go on without JAX's 64-bit mode."""
    if not jax.enable_x64.value:
        raise PrecisionError(f"Estimation {_NEEDS_64_BITS}")
