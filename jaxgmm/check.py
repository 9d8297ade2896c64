"""`python -m jaxgmm check`: four studies on the default device and on the CPU, which must agree."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import JaxGMMWarning, require_count
from .estimator.model import Model
from .models.gmm.model import GMM
from .models.quasi_difference.model import QuasiDifference
from .models.selection.model import SelectionCorrected
from .models.singletons.model import SingletonFE
from .report.tables import Block
from .runtime.platform import is_tuned
from .simulation import designs
from .simulation.draws import Draw
from .simulation.monte_carlo import monte_carlo

# An accelerator shows its speed only on many more replications than a CPU has time for.
_MORE_ON_AN_ACCELERATOR = 128


def _exponential_panel(key: Array) -> dict[str, Array]:
    """500 entities in 6 periods, with E[y | x, effect] ∝ exp(effect + x'β)."""
    effects, first, second, noise = jax.random.normal(key, (4, 500, 6))
    index = 0.3 * effects[:, :1] + 0.6 * first + 0.3 * second
    return {"y": jnp.exp(index + 0.4 * noise), "x": jnp.stack([first, second], axis=1)}


def _exponential_moments(beta: Array, entity: dict[str, Array]) -> Array:
    """E[Δx Δ(y exp(−x'β))] = 0 in each period."""
    residual = entity["y"] * jnp.exp(-beta @ entity["x"])
    return (jnp.diff(entity["x"]) * jnp.diff(residual)[None]).ravel()


class Case(NamedTuple):
    design: Draw
    model: Model
    # On a CPU.
    reps: int
    # At least this share of the replications must agree to within the tolerance.
    tolerance: float = 1e-8
    share: float = 1.0


CASES = {
    "Singletons": Case(designs.Singletons(), SingletonFE("y ~ x", "id"), 8192),
    "Own exponential model": Case(_exponential_panel, GMM(_exponential_moments, np.zeros(2)), 1024),
    # Its searches are long, so rounding moves the point at which they stop, and now and then the minimum they reach.
    "Min's design": Case(
        designs.TimeVaryingEffects(), QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year"), 16, 1e-6, 0.99
    ),
    "Selection": Case(
        designs.AnnualSelection(), SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year"), 64
    ),
}


class Run(NamedTuple):
    # A row for each replication: the estimates and their standard errors, which are NaN if it failed.
    numbers: np.ndarray
    compiling: float
    per_second: float


def _run(case: Case, reps: int | None) -> Run:
    """The study twice. What the first takes longer is the time to compile."""
    reps = reps or case.reps * (1 if jax.default_backend() == "cpu" else _MORE_ON_AN_ACCELERATOR)
    clock = [time.perf_counter()]
    for _ in range(2):
        with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):  # Failures are compared too.
            study = monte_carlo(case.design, case.model, reps, progress=False)
        clock.append(time.perf_counter())
    first, second = np.diff(clock)
    numbers = np.where(np.asarray(study.converged)[:, None], np.hstack([study.params, study.std_errors]), np.nan)
    return Run(numbers, max(first - second, 0.0), reps / second)


def run_all(reps: int | None) -> dict[str, Run]:
    runs = {}
    for name, case in CASES.items():
        print(f"Running {name}, on {_path()}", file=sys.stderr)
        runs[name] = _run(case, reps)
    return runs


def _path() -> str:
    if jax.default_backend() != "cpu":
        return f"the {jax.default_backend().upper()}"
    return "the CPU's tuned path" if is_tuned() else "the CPU's plain path"


def save_runs(file: str, reps: str) -> None:
    Path(file).write_bytes(pickle.dumps(run_all(int(reps) or None)))


def _run_on_cpu(reps: int | None, plain: bool) -> dict[str, Run]:
    """In a new process, because each process chooses its device and its path once."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAXGMM_PLAIN": str(int(plain))}
    program = f"import sys, {__name__} as check; check.save_runs(*sys.argv[1:])"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "runs")
        subprocess.run([sys.executable, "-c", program, file, str(reps or 0)], env=environment, check=True)
        return pickle.loads(file.read_bytes())


def gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest difference in each replication that both ran, relative where a number is above one.

    It is zero if both failed, and infinite if only one did.
    """
    first, second = first[: len(second)], second[: len(first)]
    difference = np.abs(first - second) / np.maximum(1, np.abs(second))
    difference[np.isnan(difference)] = np.inf
    difference[np.isnan(first) & np.isnan(second)] = 0.0
    return difference.max(1)


def report(reps: int | None = None) -> tuple[str, bool]:
    """What to print, and whether all agree."""
    if reps is not None:
        require_count("--reps", reps)
    other = "the CPU's plain path" if is_tuned() else "the CPU's tuned path"
    lines = [f"JAX {jax.__version__}, on {', '.join(f'{each} ({each.device_kind})' for each in jax.local_devices())}."]
    if jax.default_backend() == "cpu":
        lines.append("JAX finds no GPU, so this compares the plain path, which a GPU would take, with the tuned one.")
    here, there = run_all(reps), _run_on_cpu(reps, plain=is_tuned())

    rows, disagreeing = [], []
    for name, case in CASES.items():
        gap, runs = gaps(here[name].numbers, there[name].numbers), (here[name], there[name])
        agreeing = gap <= case.tolerance
        if agreeing.mean() < case.share or np.isnan(here[name].numbers).all():
            disagreeing.append(name)
        times = [*(f"{run.compiling:.1f} s" for run in runs), *(f"{run.per_second:,.1f}" for run in runs)]
        rows.append([name, f"{agreeing.sum():,} of {len(gap):,} to {case.tolerance:g}", f"{gap.max():.1e}", *times])
    headings = ["study", "agree", "largest gap", "compile A", "compile B", "reps/s A", "reps/s B"]
    lines += ["", Block(rows, headings, f"A is {_path()}, and B is {other}.").text(), ""]
    if disagreeing:
        return "\n".join([*lines, f"FAILED: A and B disagree in {', '.join(disagreeing)}."]), False
    return "\n".join([*lines, "Passed: the estimates and standard errors agree."]), True
