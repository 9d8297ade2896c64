"""Devices, checkpoints and large samples."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import COUNT_START, close, count_residual, counts, planned, same_fit, warns
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg
from jaxgmm.core.sample import Codes, Groups, Sample
from jaxgmm.data.samples import blocks
from jaxgmm.data.tables.table import Table
from jaxgmm.estimator import programs
from jaxgmm.runtime.lapack import inverse_cholesky

DESIGN, MODEL, REPS = jg.designs.Singletons(share=0.5, units=30), jg.SingletonFE("y ~ x", entity="id"), 300
PREAMBLE = "import sys, jaxgmm as jg; design = jg.designs.Singletons(share=0.5, units=30);"
PREAMBLE += "model = jg.SingletonFE('y ~ x', entity='id');"
QUICK_COMPILING = "--xla_backend_optimization_level=0"


@pytest.fixture(scope="module")
def expected():
    return jg.monte_carlo(DESIGN, MODEL, REPS)


def same_replications(study, expected):
    count = len(expected.params)
    for name in ("params", "std_errors", "j"):
        close(getattr(study, name)[:count], getattr(expected, name), 1e-10, 1e-10)


@pytest.mark.slow
def test_several_devices(expected, tmp_path):
    program = (
        PREAMBLE
        + f"import jax; assert jax.device_count() == 3; jg.monte_carlo(design, model, {REPS}, checkpoint=sys.argv[1])"
    )
    flags = f"{QUICK_COMPILING} --xla_force_host_platform_device_count=3"
    subprocess.run(
        [sys.executable, "-c", program, tmp_path], env=os.environ | {"XLA_FLAGS": flags}, check=True, timeout=300
    )
    same_replications(jg.load_study(tmp_path), expected)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(expected, tmp_path, stop):
    program = PREAMBLE + "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    program += "jg.monte_carlo(design, model, 5_000_000, checkpoint=sys.argv[1], chunk_size=8, progress=False)"
    with subprocess.Popen(
        [sys.executable, "-c", program, tmp_path],
        env=os.environ | {"XLA_FLAGS": QUICK_COMPILING},
        stderr=subprocess.DEVNULL,
    ) as run:
        while not list(tmp_path.glob("part-*")) and run.poll() is None:
            time.sleep(0.01)
        time.sleep(0.3)
        run.send_signal(stop)
    kept = len(jg.load_study(tmp_path).params)
    assert len(list(tmp_path.glob("part-*"))) >= (2 if stop == signal.SIGINT else 1)
    study = jg.monte_carlo(DESIGN, MODEL, kept + REPS, checkpoint=tmp_path)
    same_replications(study, expected)
    assert study.converged.all()


def normal_sample(key):
    return {"v": jax.random.normal(key, (20,))}


MEAN = jg.GMM(lambda mean, row: row["v"] - mean, 0.0)


@pytest.mark.slow
def test_reps_can_be_raised_and_only_new_ones_run(expected, tmp_path):
    jg.monte_carlo(DESIGN, MODEL, 100, checkpoint=tmp_path)
    same_replications(jg.monte_carlo(DESIGN, MODEL, REPS, checkpoint=tmp_path), expected)
    assert sum(len(np.load(part)["replications"]) for part in tmp_path.glob("part-*")) == REPS


@pytest.mark.slow
def test_a_checkpoint_of_another_study_is_refused_by_name(tmp_path):
    jg.monte_carlo(DESIGN, MODEL, 10, checkpoint=tmp_path / "a")
    jg.monte_carlo(normal_sample, MEAN, 10, checkpoint=tmp_path / "b")
    cases = [
        ("a", DESIGN, MODEL, 1, "another seed: seed was 0 and is now 1"),
        ("a", jg.designs.Singletons(share=0.5, units=30, var_e=2), MODEL, 0, "another design: design.var_e was 1.0"),
        ("a", DESIGN, jg.SingletonFE("y ~ x", "id", se="sandwich"), 0, "another model: model.se was None"),
        ("b", lambda key: {"v": jax.random.uniform(key, (20,))}, MEAN, 0, "another design"),
        ("b", normal_sample, jg.GMM(lambda mean, row: row["v"] - 2 * mean, 0.0), 0, "another model"),
    ]
    for folder, design, model, seed, message in cases:
        with pytest.raises(jg.CheckpointError, match=message):
            jg.monte_carlo(design, model, 20, seed, checkpoint=tmp_path / folder)
    with pytest.raises(jg.CheckpointError, match="not a checkpoint"):
        jg.monte_carlo(DESIGN, MODEL, 10, checkpoint=tmp_path)


def test_format_1_opens_and_resumes(tmp_path):
    stored = Path(__file__).parent / "checkpoints" / "format-1"
    for file in stored.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 1
    old = jg.load_study(tmp_path)
    assert (len(old.params), old.truth["x"]) == (10, 1)
    same_replications(jg.monte_carlo(DESIGN, MODEL, 20, checkpoint=tmp_path), old)


def test_the_chunk_follows_the_memory_budget():
    sizes = [planned(DESIGN, MODEL, None, memory).batch(0).sizes.chunk_size for memory in (1, 2**23, 2**24)]
    assert sizes[0] == 1 and sizes[2] == 2 * sizes[1]


@pytest.mark.x64
def test_large_batches_of_factorisations_are_sliced_and_right():
    roots = np.random.default_rng(0).normal(size=(5, 7, 40, 60))
    matrices = roots @ roots.swapaxes(-1, -2)
    close(jax.vmap(jax.vmap(inverse_cholesky))(matrices), np.linalg.inv(np.linalg.cholesky(matrices)), 1e-8, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "frame"),
    [
        (MODEL, lambda: jg.designs.Singletons(units=600).frame().sample(frac=1, random_state=0)),
        (
            jg.GMM(count_residual, COUNT_START, "z1 + z2", covariance=jg.Cluster("g"), se="misspecification"),
            lambda: counts(n=5_000),
        ),
        (
            jg.DynamicPanel("y ~ lag(y) + x", "id", "year", system=True),
            lambda: jg.designs.TimeVaryingEffects(4_500, 4).frame(),
        ),
    ],
)
def test_a_sample_in_blocks_gives_the_same_fit(model, frame, monkeypatch):
    whole = model.fit(frame())
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 2**10)
    assert blocks.padded_or_split(model.prepare(frame()), 10).blocked
    same_fit(model.fit(frame()), whole, 1e-9)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=60), st.integers(0, 99), st.booleans())
def test_blocks_hold_every_row_once_and_split_no_cluster(sizes, seed, clustered):
    codes = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(sizes) + 1), [*sizes, 1]))
    rows = np.arange(len(codes))
    values = {"row": 1.0 * rows, "both": np.stack([rows, codes]), "units": Codes(2 * codes)}
    sample = Sample(values, rows >= 0, clusters=Codes(codes) if clustered else Groups())
    cut = blocks._in_blocks(sample, 16)
    present, (row, cluster) = cut.present, np.moveaxis(cut["both"], 1, 0)
    assert sorted(row[present]) == list(rows) == list(sample["row"])
    assert (cut["row"] == row).all() and (cluster == codes[row]).all()
    if clustered:
        for local in (cut.clusters.codes, cut["units"].codes):
            pairs = set(zip(np.nonzero(present)[0], local[present], cluster[present], strict=True))
            assert len(pairs) == len({pair[:2] for pair in pairs}) == len(set(codes))
            assert local.min() >= 0 and local.max() < present.shape[1]


@pytest.mark.parametrize("model", [jg.FixedEffects("y ~ x + late + twice", "id"), jg.IV("y ~ x + late + twice")])
def test_collinearity_is_judged_on_all_rows_when_the_first_do_not_settle_it(model, monkeypatch):
    monkeypatch.setattr("jaxgmm.data.samples.frame_rows._ENOUGH_TO_TELL", 8)
    frame = jg.designs.TimeVaryingEffects(50, 3).frame().eval("late = x * (id > 40)").eval("twice = 2 * x")
    with warns("dropped-terms", "Dropped 'twice':"):
        assert model.prepare(frame).layout.regressors == ("x", "late")


@given(st.lists(st.integers(0, 9), min_size=1), st.sampled_from([-(2**31), -3, 2**31 - 10]), st.sampled_from("il"))
def test_whole_number_ids_are_coded_as_pandas_does(ids, least, kind):
    column = pd.Series(np.array(ids) + least, dtype=kind)
    (codes, values), expected = Table({"id": column}).codes("id"), pd.factorize(column, sort=True)
    assert list(codes) == list(expected[0]) and values.equals(expected[1]) and values.dtype == column.dtype


def test_a_fit_in_blocks_keeps_one_copy_of_each_column(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 2**10)
    model = jg.IV("y ~ x")
    sample = model.prepare({"y": np.arange(5_000.0), "x": np.arange(5_000.0) % 7})
    assert np.shares_memory(programs._as_run(model, sample)["y"], sample["y"])
