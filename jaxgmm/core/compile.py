"""Compiler settings, for single fits (where compiling costs more than running) and for batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Below this many input values, unoptimised machine code finishes before optimised code is ready.
_SMALL = 200_000


@functools.cache
def supported(**options: Any) -> dict[str, Any]:
    """Those XLA options that this release knows; an unknown one would be an error."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda: None).lower()

    def known(name: str) -> bool:
        try:
            probe.compile({name: options[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in options.items() if known(name)}


def batch_options() -> dict[str, Any]:
    """For many small samples at once: plain fused loops beat library calls and tree reductions."""
    return supported(
        xla_cpu_prefer_vector_width=512,
        xla_cpu_experimental_ynn_fusion_type="",
        xla_disable_hlo_passes="tree_reduction_rewriter",
    )


def host_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for calls from plain Python: float64 inside, NumPy arrays out."""

    @functools.cache
    def compiled(small: bool) -> Callable[..., Any]:
        options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
        if small:
            options["xla_backend_optimization_level"] = 0
        return jax.jit(function, compiler_options=supported(**options))

    @functools.wraps(function)
    def call(*arguments: Any, runs: int = 1) -> Any:
        """`runs` is how many fits of this size the program is about to do."""
        size = runs * sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(size < _SMALL)(*arguments))

    return call
