"""XLA's options: for a single fit, where compiling costs more than running, and for a study."""

import functools
from typing import Any

import jax

# benchmarks/switches/README.md has what each gains.
QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
LIGHTLY_OPTIMISED = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


@functools.cache
def supported(**options: object) -> dict[str, object]:
    """Those XLA options that this release knows; an unknown one would be an error. A test names any that has gone."""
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
    passes_off = ["tree_reduction_rewriter", "cse_barrier_expander"]
    if crowded:
        passes_off.append("cpu-parallel-task-assigner")
    return supported(
        # With threads, the order of a sum, and so its rounding, would depend on the number of cores.
        xla_cpu_multi_thread_eigen=False,
        xla_cpu_use_fusion_emitters=drawing,
        xla_cpu_prefer_vector_width=512,
        xla_cpu_experimental_ynn_fusion_type="LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        xla_disable_hlo_passes=",".join(passes_off),
    )
