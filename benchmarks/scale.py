"""Large jobs, each in a new process so that its peak memory is its own."""

import re
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

from .timing import Row, in_new_process, seconds

REGRESSORS = [f"x{number}" for number in range(5)]


def peak():
    """On Linux. `ru_maxrss` would not do: a process inherits its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024


def residual(params, row):
    return row["y"] - jnp.exp(params[0] + params[1] * row["x0"] + params[2] * row["x1"])


def one_fit(kind, rows):
    """Seconds once compiled, the first fit's peak bytes, and the bytes of the columns."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((5, rows)).T, columns=REGRESSORS, copy=False)
    if kind == "singletons":
        frame["id"], frame["y"] = (random.integers(rows // 2, size=rows), frame.x0 + random.standard_normal(rows))
        model = jg.SingletonFE("y ~ " + " + ".join(REGRESSORS), entity="id")
    else:
        frame["y"] = 1.0 * random.poisson(np.exp(0.3 * frame.x0))
        model = jg.GMM(residual, np.zeros(3), " + ".join(REGRESSORS))
    model.fit(frame)
    memory = peak()
    return min(seconds(model.fit, frame) for _ in range(2)), memory, frame.memory_usage().sum()


def many_replications(reps):
    jg.monte_carlo(jg.designs.Singletons(), jg.SingletonFE("y ~ x", entity="id"), reps, progress=False)
    return (peak(),)


def papers_size():
    """Simulated: 51,346 firms over 7 years, of which 3,222 are surveyed in every quarter of the last 6."""
    warnings.simplefilter("ignore", jg.JaxGMMWarning)
    design = jg.designs.AnnualSelection(51_346, years=7, seasons=4, outcomes=2, date_regressors=True)
    selected, annual = design.frame()
    selected = selected[selected.year > 1]
    counts = selected.id.value_counts()
    selected = selected[selected.id.isin(counts.index[counts == 24].sort_values()[:3_222])]
    model, fits = (
        jg.SelectionCorrected(design.formulas, "annual ~ L + K", "id", "year", error="additive", season="quarter"),
        [],
    )
    cold, warm = (seconds(lambda: fits.append(model.fit(selected, annual))) for _ in range(2))
    gaps = ((fits[0].params - pd.Series(design.truth)[fits[0].params.index]) / fits[0].std_errors).abs()
    assert fits[0].converged and fits[0].nobs == 3_222 * 24
    return cold, warm, peak(), (gaps < 1.96).sum(), len(gaps), gaps.max()


def alone(call):
    return in_new_process(f"from benchmarks.scale import *; print(*{call})")


def run():
    rows = []
    for kind, name in {"singletons": "SingletonFE, 5 regressors", "gmm": "Nonlinear GMM"}.items():
        (_, base, _), (small, _, _), (large, memory, columns) = (
            alone(f"one_fit({kind!r}, {n})") for n in (10**4, 10**6, 10**7)
        )
        rows.append(
            Row(
                f"{name}, 10 million rows",
                "1 million rows",
                f"{large:.1f} s",
                f"{small:.2f} s",
                f"{large / small:.1f}x as long",
            )
        )
        used = memory - base
        rows.append(
            Row(
                "  peak memory past the base, frame included",
                "the columns used",
                f"{used / 1e9:.2f} GB",
                f"{columns / 1e9:.2f} GB",
                f"{used / columns:.1f}x as much",
            )
        )
    (few,), (many,) = (alone(f"many_replications({reps})") for reps in (10**4, 10**6))
    rows.append(
        Row(
            "Peak memory, a million replications",
            "ten thousand",
            f"{many / 1e9:.2f} GB",
            f"{few / 1e9:.2f} GB",
            f"{many / few:.1f}x as much",
        )
    )
    cold, warm, memory, covered, count, largest = alone("papers_size()")
    outcome = f"{covered:.0f} of {count:.0f} intervals cover; largest |z| {largest:.1f}"
    rows.append(
        Row(
            "Selection at the paper's size (simulated)",
            f"peak {memory / 1e9:.2f} GB",
            f"{warm:.1f} s",
            "",
            outcome,
            f"{cold - warm:.0f} s",
        )
    )
    return rows
