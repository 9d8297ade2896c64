"""The benchmark's programs, compiled for an H100 with no card at hand: `python -m benchmarks.gpu.h100 [PART ...]`.

It fails if one does not compile, needs more than its process's share of the card's memory, or has a library call that
is launched for each replication. Nothing is run.
"""

import argparse
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from numba import cuda, float64, int64

import jaxgmm as jg
from jaxgmm.estimator import programs
from jaxgmm.runtime import stages

from . import kernels, workloads
from .parts import PARTS, Entrants
from .rewrites import OFF

MEMORY = 84_978_434_048
H100 = f"""
platform_name: "CUDA"
device_description_str: "H100"
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: {MEMORY}  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  shared_memory_per_core: 233472  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}
"""
# One launch serves a whole batch. jaxlib loops over the batch in its QR, and in others above a certain size.
BATCHED_CALLS = ("cusolver_potrf_ffi", "__cublas")


class Card:
    """What a study asks of its device when it sizes its chunks."""

    platform = "gpu"

    def __init__(self, share):
        self.memory = share * MEMORY
        topology = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1")
        self._sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def memory_stats(self):
        return {"bytes_limit": self.memory}

    def placed(self, *arguments):
        return [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=self._sharding) for each in arguments]


def study(card, name, reps, chunk_size=None, off=None):
    if off:
        OFF[off]()
    batch = workloads.compiled_batch(name, reps, chunk_size)
    return workloads.lowered(batch.programs()), batch.sizes.chunk_size


def gradient(card, reps, with_gradient=True):
    program = workloads.gradient_program(with_gradient)
    return [program.lower(*card.placed(np.float64(0.5), jg.random.keys(0, reps)))], ""


def large_fit(card, rows, off=None):
    if off:
        OFF[off]()
    model, data = workloads.counts(rows)
    with jax.enable_x64(True):
        bound = model.bind(sample := model.prepare(data))
        sample = programs._as_run(bound, sample).updated(skip_zero_variance_check=True)
        return workloads.lowered([programs._fit_program._staged((bound, sample))]), ""


LOWERED = {f"{__package__}.workloads.{each.__name__}": each for each in (study, gradient, large_fit)}


def compiled(entrant):
    """Its line, and whether it passes. The package sizes its own chunks, from programs for this card."""
    card, made = Card(float(entrant.environment["XLA_CLIENT_MEM_FRACTION"])), stages._Stage.__init__

    def for_the_card(stage, *arguments):
        made(stage, *arguments)
        stage.inputs = card.placed(*stage.inputs)

    start, (recipe, *arguments) = time.process_time(), entrant.recipe
    with mock.patch.object(stages._Stage, "__init__", for_the_card), mock.patch("jax.local_devices", lambda: [card]):
        lowered, chunk = LOWERED[recipe](card, *arguments)
    found = [each.compile() for each in lowered]
    used = [each.memory_analysis() for each in found]
    needed = max(each.argument_size_in_bytes + each.temp_size_in_bytes + each.output_size_in_bytes for each in used)
    calls = {name for each in found for name in re.findall(r'custom_call_target="(.+?)"', each.as_text())}
    looped = sorted(name for name in calls if not name.startswith(BATCHED_CALLS))
    figures = f"{chunk:>8}{needed / 2**30:>8.1f}{card.memory / 2**30:>8.1f}{time.process_time() - start:>11.0f}"
    return f"{figures}  {' '.join(looped)}", needed <= card.memory and (not looped or "factorisations" in arguments)


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--only", nargs="+", help="some of their workloads")
    options, passed = parser.parse_args(), True
    for kernel in (kernels.singletons, kernels.exponential):
        cuda.compile_ptx(kernel.py_func, (int64, float64[:, :, :, ::1], float64[:, ::1]), cc=(9, 0))
    print(f"JAX {jax.__version__}. The kernels by hand compile.")
    print(f"{'workload':<15}{'entrant':<26}{'chunk':>8}{'GiB':>8}{'of':>8}{'CPU secs':>11}  looped calls")
    # The processes below then build the programs that an accelerator gets.
    os.environ.update(JAXGMM_PLAIN="0", JAXGMM_AS_GPU="1", JAX_PLATFORMS="cpu")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = [
            (name, entrant.name, pool.submit(compiled, entrant))
            for part in options.parts
            for name, entrants in PARTS[part].items()
            for entrant in entrants(Entrants(False), name)
            if name in (options.only or [name]) and entrant.recipe[0] in LOWERED and "CPU" not in entrant.name
        ]
        for name, entrant, job in jobs:
            figures, passes = (f"{job.exception()!r}"[:300], False) if job.exception() else job.result()
            print(f"{name:<15}{entrant:<26}{figures}{'' if passes else '  FAILED'}", flush=True)
            passed &= passes
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
