"""What is compiled, and how often."""

import gc
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COUNT_START, compilations, count_residual, counts, same_fit

import jaxgmm as jg
from jaxgmm.runtime import compile, threads
from jaxgmm.runtime.rewrites import order
from jaxgmm.simulation import replication

pytestmark = pytest.mark.no_disk

MEAN = jg.GMM(lambda mean, row: jnp.exp(row["v"]) - jnp.exp(mean), 0.0)


def draw(key):
    return {"v": jax.random.normal(key, (173,))}


def programs(compiled):
    return [labels for labels in compiled if "stage" in labels["fun_name"]]


def test_many_threads_trace_and_compile_a_study_once(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)
    fits, estimate = [], replication.programs.estimate_and_test
    monkeypatch.setattr(
        replication.programs, "estimate_and_test", lambda *arguments: fits.append(1) or estimate(*arguments)
    )
    with compilations() as compiled:
        assert jg.monte_carlo(draw, MEAN, 64, chunk_size=4).converged.all()
    assert (len(fits), len(programs(compiled))) == (1, 2)


PANEL = jg.designs.TimeVaryingEffects(60, 4).frame()


@pytest.mark.parametrize(
    ("frame", "model"),
    [
        (counts(), lambda y, x: jg.IV(f"{y} ~ 1 + [{x} ~ z1 + z2]")),
        (
            counts(),
            lambda y, x: jg.GMM(lambda p, row: count_residual(p, {"y": row[y], "x": row[x]}), COUNT_START, "z1"),
        ),
        (PANEL, lambda y, x: jg.FixedEffects(f"{y} ~ {x}", "id")),
        (PANEL, lambda y, x: jg.DynamicPanel(f"{y} ~ lag({y}) + {x}", "id", "year")),
    ],
)
def test_other_column_names_compile_nothing(frame, model):
    expected = model("y", "x").fit(frame)
    with compilations() as compiled:
        # The second pair sorts the other way round.
        for y, x in (("wage", "age"), ("count", "zeta")):
            found = model(y, x).fit(frame.rename(columns={"y": y, "x": x}))
            same_fit(found, expected, 1e-12)
            assert found.outcome in (y, expected.outcome)
    assert compiled == []


def test_a_long_fit_of_moderate_size_runs_in_stages(monkeypatch):
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    monkeypatch.setattr(compile, "_SMALL", 0)
    monkeypatch.setattr(order, "_STAGE_SIZE", 50)
    results = jg.FixedEffects("y ~ x", "id").fit({"id": np.arange(300) // 2, "x": x, "y": x + noise})
    change, noise_change = x[1::2] - x[::2], noise[1::2] - noise[::2]
    assert results.params["x"] == pytest.approx(1 + change @ noise_change / (change @ change), rel=1e-12)


def test_a_call_lets_go_of_its_arguments_with_no_collection():
    program = compile.HostProgram(jnp.sum)

    def is_freed():
        room = np.zeros(2**16)
        watched = weakref.ref(room)
        # JAX reads an aligned array in place.
        program(room[-room.ctypes.data % 64 // 8 :][: 2**15])
        del room
        return watched() is None

    gc.disable()
    try:
        # XLA's thread may give the result a moment before it gives up the arguments.
        assert any(is_freed() for _ in range(50))
    finally:
        gc.enable()


@pytest.mark.slow
def test_sums_are_right_when_jax_computes_before_the_import():
    """jaxlib 0.10.2 and 0.11.0 get these wrong, so the dependencies exclude them."""
    program = """
import os, jax, numpy as np
jax.config.update("jax_enable_x64", True)
identity, before = jax.numpy.eye(3), dict(os.environ)
import jaxgmm
rows = np.random.default_rng(0).normal(size=(20_001, 3))
squares = jax.jit(jax.vmap(lambda row: ((identity @ row) ** 2).sum()))(rows)
np.testing.assert_allclose(squares, (rows**2).sum(1), 1e-12)
assert os.environ.get("XLA_FLAGS") == before.get("XLA_FLAGS")
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=300)
