"""Data and independent calculations that several test files use."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from published import FIGURES, FRAMES
from scipy import stats

from jaxgmm import JaxGMMWarning, Panel
from jaxgmm.estimator import read_frames
from jaxgmm.simulation.plan import Plan
from jaxgmm.simulation.request import Request

REFERENCES = Path(__file__).resolve().parents[2] / "shared" / "references"


def reference(case):
    """The frame and the logged runs of a Stata or R case. It skips if its data are neither packaged nor here."""
    if case in FRAMES:
        return FRAMES[case](), {run["id"]: run for run in FIGURES[case]["runs"]}
    if not REFERENCES.is_dir():
        pytest.skip("the Stata and R logs (../shared/references) are not here")
    logged = json.loads((REFERENCES / f"{case}.json").read_text())
    return pd.read_csv(REFERENCES / logged["data"]), {run["id"]: run for run in logged["runs"]}


def close(actual, expected, rtol=1e-7, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol, equal_nan=False)


def same_fit(actual, expected, rtol=1e-7):
    close(actual.params, expected.params, rtol)
    close(actual.std_errors, expected.std_errors, rtol)
    if expected.j_stat.reason is None:
        close(actual.j_stat.stat, expected.j_stat.stat, rtol)


def same_sample(actual, expected):
    """Of what `prepare` gives. The fits would then be the same, and nothing has been compiled."""
    for left, right in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(left, right)


def near_rate(share, reps, rate):
    """That a share of `reps` independent replications is within three Monte Carlo errors of `rate`."""
    np.testing.assert_array_less(np.abs(np.asarray(share) - rate), 3 * np.sqrt(rate * (1 - rate) / reps))


def same_table(table, estimates, errors, rtol=1e-6):
    """Every column of a table of coefficients."""
    estimates, errors = np.asarray(estimates), np.asarray(errors)
    close(table["std_error"], errors, rtol)
    z, margin = estimates / errors, stats.norm.isf(0.025)
    close(table[["estimate", "lower", "upper"]].T / errors, [z, z - margin, z + margin], rtol, rtol)
    close(table[["z", "p-value"]].T, [z, 2 * stats.norm.sf(np.abs(z))], rtol, rtol)


def same_chi2(test, stat, df, rtol=1e-6):
    close([test.stat, test.df], [stat, df], rtol)
    close(test.pval, stats.chi2.sf(stat, df), 0, 10 * rtol)


@contextmanager
def warned():
    """Collects the text of each warning."""
    texts = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: texts.append(str(message))
        yield texts


def warns(code, detail=""):
    """Expects a warning with this code, and with any `detail`, a pattern, in its text."""
    return pytest.warns(JaxGMMWarning, match=rf"(?:{detail}).*\[{code}\]$")


def allow(*codes):
    """A mark for a test whose data earn these warnings."""
    return pytest.mark.filterwarnings(rf"ignore:.*\[({'|'.join(codes)})\]$")


def codes(results):
    """Those that were raised as warnings."""
    return [each.code for each in results.cautions if each.severity != "note"]


def in_digits(values, form=".6g"):
    """As read back from a text file."""
    return np.vectorize(lambda value: float(format(value, form)))(values)


@contextmanager
def compilations():
    """Collects one entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **labels):
        if event.endswith("backend_compile_duration"):
            seen.append(labels)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def slope(function, point, step=1e-5):
    """A Jacobian by central differences."""
    point = np.asarray(point, float)
    columns = [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    return np.stack(columns, axis=-1)


def counts(seed=0, n=400):
    """Overdispersed counts with an endogenous x, instruments, clusters and weights."""
    random = np.random.RandomState(seed)
    z1, z2, shock = random.standard_normal((3, n))
    x = 0.6 * z1 + 0.4 * z2 + 0.5 * shock
    y = random.poisson(np.exp(0.5 + 0.4 * x)) + 0.4 * shock
    return pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2, "g": np.arange(n) % 50, "w": random.uniform(0.5, 2, n)})


def count_residual(params, row):
    return row["y"] - jnp.exp(params["a"] + params["b"] * row["x"])


def count_moments(params, row):
    return count_residual(params, row) * jnp.array([1.0, row["z1"], row["z2"]])


COUNT_START = {"a": 0.0, "b": 0.0}


def series(seed=1, n=300):
    """A linear IV model whose instruments and errors are AR(1)."""
    shocks = np.random.RandomState(seed).standard_normal((n, 4))
    for period in range(1, n):
        shocks[period] += 0.5 * shocks[period - 1]
    z1, z2, z3, u = shocks.T
    x = z1 + 0.5 * z2 + 0.3 * z3 + 0.5 * u
    return pd.DataFrame({"y": 1 + 2 * x + u * (1 + 0.3 * np.abs(z1)), "x": x, "z1": z1, "z2": z2, "z3": z3})


def line_residual(params, row):
    return row["y"] - params["a"] - params["b"] * row["x"]


@contextmanager
def optimised():
    """XLA's optimisations, which the suite turns off. They repay a test that runs for longer than it compiles."""
    disabled = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", disabled)


def slow(*values):
    """One case of a test, left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def sample_of(model, *frames, weights=None):
    """As `fit` reads them. `prepare` would add a warning of the rows that a summary counts."""
    return read_frames(model, frames, weights).sample


def planned(design, model, chunk_size=None, memory=2**30):
    return Plan(Request(design, {"": model}, chunk_size=chunk_size, memory=memory))


def logged(case):
    """The frame and the first run of a reference."""
    frame, runs = reference(case)
    return frame, next(iter(runs.values()))


def factor_panel(key=0, units=1_000):
    """y = x / 2 + λ'f + u over five periods, where x loads on the same two factors."""
    keys = jax.random.split(jax.random.key(key) if isinstance(key, int) else key, 3)
    loadings = jax.random.normal(keys[0], (units, 2))
    noise, errors = (jax.random.normal(each, (units, 5)) for each in keys[1:])
    x = noise + loadings @ FACTORS[::-1].T
    return Panel({"y": x / 2 + loadings @ FACTORS.T + errors / 2, "x": x})


FACTORS = np.array([[0.5, 1.0], [1.5, -0.5], [-1.0, 0.8], [1.0, 0.0], [0.0, 1.0]])
