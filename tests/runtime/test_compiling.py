"""What is compiled, and how often."""

import os
import re
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COUNT_START, close, compilations, count_residual, counts, planned, same_fit

import jaxgmm as jg
from jaxgmm.runtime import threads
from jaxgmm.simulation import batch, replication
from jaxgmm.simulation.dispatch import run_here
from jaxgmm.simulation.draws import replication_key, standard_draws

MEAN = jg.GMM(lambda mean, row: jnp.exp(row["v"]) - jnp.exp(mean), 0.0)


def draw(key):
    return {"v": jax.random.normal(key, (173,))}


def programs(compiled):
    return [labels for labels in compiled if "stage" in labels["fun_name"]]


def test_many_threads_trace_and_compile_a_study_once(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)
    fits, estimate = [], replication.road.estimate_and_test
    monkeypatch.setattr(
        replication.road, "estimate_and_test", lambda *arguments: fits.append(1) or estimate(*arguments)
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


def test_a_second_process_finds_its_programs_on_disk(tmp_path):
    program = """
import jax, jaxgmm as jg
jax.numpy.ones(2)  # JAX has compiled something before the cache is on.
jg.cache_programs()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
study = jg.monte_carlo(jg.designs.Singletons(units=5), jg.FixedEffects("y ~ x", "id"), 3, chunk_size=1)
print(*(sum(event.endswith(end) for event in events) for end in ("hits", "misses")), study.params.x.sum())
"""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    first, second = (
        np.array(subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=300).split(), float)
        for _ in range(2)
    )
    assert first[1] >= 2 and second[0] >= 2 and second[1] == 0 and first[2] == second[2]
    assert (tmp_path / "jaxgmm").stat().st_mode & 0o077 == 0


def test_a_cache_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file" / "cache", 3, ""):
        with pytest.raises(jg.SpecificationError, match="folder=.*write to"):
            jg.cache_programs(folder)


class Card(SimpleNamespace):
    __hash__ = object.__hash__


@pytest.fixture
def on_a_card(monkeypatch):
    """A study planned for one accelerator. If it is run, the CPU stands in."""
    card = Card(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    return lambda memory=2**30: planned(draw, MEAN, None, memory)


def test_an_accelerator_gets_large_chunks_under_vmap(on_a_card):
    study = on_a_card().batch(0)
    assert study.chunk_size >= 2**13
    with standard_draws():
        for each in (study._drawing, *study._fitting):
            (stage,) = each.chunked(study.chunk_size, study._abreast, study.devices, *study._settings(False)).stages
            module = stage.run.trace(*stage.inputs).lower(lowering_platforms=("cuda",)).as_text()
            assert f"{study.chunk_size}x173xf64" in module and "dynamic_update_slice" not in module
            assert all(target.startswith("cu") for target in re.findall(r"custom_call @(\w+)", module))
    assert "stablehlo.exponential" in module


def test_the_next_chunk_is_sent_before_the_last_is_fetched(on_a_card, monkeypatch):
    plan, settled = on_a_card(2**17), batch.Batch._settled
    study = plan.batch(0)
    both_sent = threading.Barrier(2, timeout=60)
    monkeypatch.setattr(batch.Batch, "_settled", lambda *arguments: (both_sent.wait(), settled(*arguments))[1])
    parts = sorted(run_here(plan, 0, {0: np.arange(2 * study.chunk_size)}), key=lambda part: part[1][0])
    with jax.enable_x64(True):
        close(parts[1][2][0][0, 0], jnp.log(jnp.exp(draw(replication_key(0, study.chunk_size))["v"]).mean()))
