"""Timing a study and its peers in alternation."""

import statistics
import subprocess
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxgmm as jg
from jaxgmm.simulation.batch import Batch
from jaxgmm.simulation.dispatch import run_here

ROUNDS = 3


class Row(NamedTuple):
    workload: str
    peer: str
    ours: str
    theirs: str
    ratio: str
    cold: str = ""
    floor: str = ""


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def alternate(timers, rounds=ROUNDS):
    """The median of each timer, run in turn so that a drift in the machine's speed falls on all."""
    times = [[timer() for timer in timers] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def require_same(ours, theirs, tolerance, share=1.0):
    agreeing = np.isclose(ours, theirs, rtol=tolerance, atol=tolerance).reshape(len(ours), -1).all(1).mean()
    if agreeing < share:
        raise AssertionError(f"The peer gives other estimates:\n{np.asarray(ours)}\n{np.asarray(theirs)}")


def r_has(package):
    try:
        return subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode == 0
    except FileNotFoundError:
        print(f"R is not installed, so its {package} is left out.")
        return False


def run_r(script, *arguments):
    """The numbers that an R script prints."""
    done = subprocess.run(["Rscript", str(script), *map(str, arguments)], capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), float)


def samples(design, count):
    """The first samples of seed 0, as NumPy arrays."""
    with jax.enable_x64(True):
        keys = [jax.random.fold_in(jax.random.key(0), replication) for replication in range(count)]
        draw = jax.jit(lambda key: design(key))
        return [jax.tree.map(np.asarray, draw(key)) for key in keys]


class DrawsOnly(Batch):
    def run(self, seed, replications):
        for start in range(0, len(replications), self.chunk_size):
            jax.block_until_ready(self.sample(seed, replications[start : start + self.chunk_size]))


def compare_study(workload, design, model, reps, check, peers):
    """`check(study)` compares estimates. `peers` maps a name to a timer of seconds for each replication."""
    warnings.simplefilter("ignore", jg.JaxGMMWarning)

    def study():
        return jg.monte_carlo(design, model, reps, progress=False)

    cold = seconds(study)
    check(study())
    draws = DrawsOnly(design, [model], None, 2**30)
    timers = [lambda: seconds(study) / reps, lambda: seconds(list, run_here(draws, 0, np.arange(reps))) / reps]
    ours, floor, *others = alternate([*timers, *peers.values()])
    return [
        Row(
            workload,
            name,
            f"{ours * 1e3:.3g} ms",
            f"{theirs * 1e3:.3g} ms",
            f"{theirs / ours:.1f}x",
            f"{cold - ours * reps:.1f} s",
            f"{ours / floor:.1f}x",
        )
        for name, theirs in zip(peers, others, strict=True)
    ]
