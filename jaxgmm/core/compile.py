"""Compiler settings, for single fits (where compiling costs more than running) and for batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Below this many input values, unoptimised machine code finishes before optimised code is ready.
_SMALL = 2_000_000
_QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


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


def host_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for calls from plain Python: float64 inside, NumPy arrays out."""

    @functools.cache
    def compiled(small: bool) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=supported(**_QUICK_TO_COMPILE) if small else None)

    @functools.wraps(function)
    def call(*arguments: Any, runs: int = 1) -> Any:
        """`runs` is how many fits of this size the program is about to do."""
        size = runs * sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(size < _SMALL)(*arguments))

    return call
