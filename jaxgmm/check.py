"""`python -m jaxgmm check`: four studies on the default device and on the CPU, which must agree."""

import math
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

from .errors import JaxGMMError, JaxGMMWarning, require_count
from .estimator.model import Model
from .models.gmm.model import GMM
from .models.quasi_difference.model import QuasiDifference
from .models.selection.model import SelectionCorrected
from .models.singletons.model import SingletonFE
from .runtime import PLAIN, is_tuned
from .simulation import designs
from .simulation.draws import MOST_REPLICATIONS, Draw
from .simulation.monte_carlo import monte_carlo

# An accelerator shows its speed only on many more replications than a CPU has time for.
_MORE_ON_AN_ACCELERATOR = 128
# The CPU runs at least this many beside an accelerator, so that a share of 99% means something.
_FEWEST_BESIDE_AN_ACCELERATOR = 256
# With fewer than this, a study that may have a few misses may have none.
_FEWEST_FOR_A_MISS = 16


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
    # The replications must agree to within the tolerance, but for this many in a hundred.
    tolerance: float = 1e-8
    misses: int = 0

    def allowed(self, compared: int) -> int:
        """The misses, rounded up to a whole replication."""
        return math.ceil(self.misses * compared / 100) if compared >= _FEWEST_FOR_A_MISS else 0


CASES = {
    "Singletons": Case(designs.Singletons(), SingletonFE("y ~ x", "id"), 8192),
    "Own exponential model": Case(_exponential_panel, GMM(_exponential_moments, np.zeros(2)), 1024),
    # Its searches are long, so rounding moves the point at which they stop, and now and then the minimum they reach.
    "Min's design": Case(
        designs.TimeVaryingEffects(), QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year"), 16, 1e-6, 1
    ),
    "Selection": Case(
        designs.AnnualSelection(),
        SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year", error="additive"),
        64,
    ),
}


class Run(NamedTuple):
    # A row for each replication: the estimates and their standard errors, which are NaN if it failed.
    numbers: np.ndarray
    compiling: float
    per_second: float


def _run(name: str, reps: int) -> Run:
    """The study twice. What the first takes longer is the time to compile."""
    case, clock = CASES[name], [time.perf_counter()]
    for _ in range(2):
        with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):  # Failures are compared too.
            study = monte_carlo(case.design, case.model, reps, progress=False)
        clock.append(time.perf_counter())
    first, second = np.diff(clock)
    numbers = np.where(np.asarray(study.converged)[:, None], np.hstack([study.params, study.std_errors]), np.nan)
    return Run(numbers, max(first - second, 0.0), reps / second)


def _path() -> str:
    """That of this process."""
    if jax.default_backend() != "cpu":
        return f"the {jax.default_backend().upper()}"
    if is_tuned():
        return "the CPU's tuned path"
    return "the CPU's plain path" if PLAIN else "the CPU with a GPU's rewrites"


def save_run(file: str, name: str, reps: str) -> None:
    Path(file).write_bytes(pickle.dumps(_run(name, int(reps))))


def _run_on_cpu(name: str, reps: int) -> Run:
    """On the path that this process does not take. Each process chooses its device and its path once."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAXGMM_PLAIN": str(int(is_tuned())), "JAXGMM_AS_GPU": "0"}
    program = f"import sys, {__name__} as check; check.save_run(*sys.argv[1:])"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run")
        subprocess.run([sys.executable, "-c", program, file, name, str(reps)], env=environment, check=True)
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


def _require_gpu() -> None:
    try:
        found = f"JAX runs on the {jax.default_backend().upper()}." if jax.default_backend() != "gpu" else None
    except (RuntimeError, AssertionError) as error:  # JAX_PLATFORMS names one that is not there.
        found = f"JAX could not start on the platforms that it was given. {error}".rstrip()
    if found:
        raise JaxGMMError(
            f"--require-gpu was given, and {found} Check that nvidia-smi shows a card, that JAX_PLATFORMS allows it, "
            "and that jaxgmm was installed with the extra for its driver: cuda12 or cuda13."
        )


def _line(study: str, agree: str, *others: str) -> None:
    print(f"{study:<21}{agree:>27}" + "".join(f"{each:>13}" for each in others), flush=True)


def _agrees(name: str, reps: int | None) -> bool:
    """Run one study on both sides, and print its line."""
    case = CASES[name]
    if jax.default_backend() == "cpu":
        more = fewer = case.reps
    else:
        more, fewer = case.reps * _MORE_ON_AN_ACCELERATOR, max(case.reps, _FEWEST_BESIDE_AN_ACCELERATOR)
    here, there = runs = _run(name, reps or more), _run_on_cpu(name, reps or fewer)
    gap = gaps(here.numbers, there.numbers)
    agreeing = int((gap <= case.tolerance).sum())
    agrees = len(gap) - agreeing <= case.allowed(len(gap)) and not np.isnan(here.numbers).all()
    times = [*(f"{run.compiling:.1f} s" for run in runs), *(f"{run.per_second:,.1f}" for run in runs)]
    verdict = "passed" if agrees else "FAILED"
    _line(name, f"{agreeing:,} of {len(gap):,} to {case.tolerance:g}", f"{gap.max():.1e}", *times, verdict)
    return agrees


def passes(reps: int | None = None, require_gpu: bool = False) -> bool:
    """Whether all agree. Each study is printed as it ends, so a later crash loses nothing."""
    if reps is not None:
        require_count("--reps", reps, most=MOST_REPLICATIONS)
    if require_gpu:
        _require_gpu()
    print(f"JAX {jax.__version__}, on {', '.join(f'{each} ({each.device_kind})' for each in jax.local_devices())}.")
    if jax.default_backend() == "cpu":
        print("JAX finds no GPU, so this compares two paths on the CPU.")
    print(f"A is {_path()}, and B is the CPU's {'plain' if is_tuned() else 'tuned'} path.\n")
    _line("study", "agree", "largest gap", "compile A", "compile B", "reps/s A", "reps/s B")
    if disagreeing := [name for name in CASES if not _agrees(name, reps)]:
        print(f"\nFAILED: A and B disagree in {', '.join(disagreeing)}.")
        return False
    print("\nPassed: the estimates and standard errors agree.")
    return True
