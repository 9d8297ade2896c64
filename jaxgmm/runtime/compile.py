"""Compiler settings, for single fits (where compiling costs more than running) and for batches,
and the one store of compiled programs."""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from ..errors import PrecisionError

Built = TypeVar("Built")

# Each holds some 12 MB and 150 memory maps, and Linux allows a process 65,530 maps.
_PROGRAMS_KEPT = 48
# Below this many input values, unoptimised machine code finishes before optimised code is ready.
_SMALL = 2_000_000
_QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# In jaxlib 0.10.2 and 0.11.0, sums handed to the YNNPACK library can come out wrong, with no error.
_YNN_IS_FAULTY = jaxlib.__version__ in ("0.10.2", "0.11.0")
_WITHOUT_YNN_SUMS = (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if _YNN_IS_FAULTY else {}
)

# A program that users compile themselves takes no options from here. XLA reads its flags once, when JAX first computes.
for _name, _value in _WITHOUT_YNN_SUMS.items():
    if _name not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --{_name}={_value}".strip()


@functools.cache
def supported(**options: Any) -> dict[str, Any]:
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


def batch_options() -> dict[str, Any]:
    """For many small samples at once: plain fused loops beat library calls and tree reductions.

    Barriers are kept until after fusion, where `linalg.inner` needs them.
    """
    return supported(
        xla_cpu_multi_thread_eigen=False,
        xla_cpu_prefer_vector_width=512,
        xla_cpu_experimental_ynn_fusion_type="",
        xla_disable_hlo_passes="tree_reduction_rewriter,cse_barrier_expander",
    )


def kept(build: Callable[..., Built], arguments: Any, *settings: Hashable) -> Built:
    """`build(*settings)`, made once for arguments of this structure and shape, and released when long unused.

    A single `jax.jit` would hold on to every program that it ever compiled.
    """
    leaves, structure = jax.tree.flatten(arguments)
    return _kept(build, settings, structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves))


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _kept(build: Callable[..., Any], settings: tuple[Hashable, ...], *signature: Hashable) -> Any:
    return build(*settings)


def own_jit(function: Callable[..., Any], small: bool | None = None) -> Any:
    """JAX's caches are keyed by the function, so a new wrapper has its own, which go when it does.

    Only a program that is inside no other can have options, and `small` is given for those.
    """
    options = None if small is None else supported(**_WITHOUT_YNN_SUMS, **(_QUICK_TO_COMPILE if small else {}))
    return jax.jit(lambda *given: function(*given), compiler_options=options)


def pure_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for calls that may be under `jit`, `vmap` or `grad`."""
    return lambda *arguments: kept(own_jit, arguments, function)(*arguments)


def host_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for calls from plain Python: float64 inside, NumPy arrays out."""

    @functools.wraps(function)
    def call(*arguments: Any, runs: int = 1) -> Any:
        """`runs` is how many fits of this size the program is about to do."""
        size = runs * sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, kept(own_jit, arguments, function, size < _SMALL)(*arguments))

    return call


def require_float64() -> None:
    if not jax.enable_x64.value:
        raise PrecisionError(
            "Estimation needs JAX's 64-bit mode. Add this line at the top of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )
