"""A grid's one checkpoint: killed, extended, refused, and as it was stored."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tqdm.auto
from helpers import close, slow
from scipy import stats
from shifted_mean import STUDY, located, means, run
from test_executors import Elsewhere

import jaxgmm as jg

HERE = Path(__file__).parent


def stored_rows(folder):
    return sum(len(np.load(part)["replications"]) for part in folder.rglob("part-*.npz"))


def identical(grid, expected):
    assert grid.points == expected.points
    for (_, study), (_, other) in zip(grid, expected, strict=True):
        assert all(getattr(study, name).equals(getattr(other, name)) for name in ("params", "tests", "statistics"))


@pytest.mark.slow
def test_a_killed_grid_resumes_to_identical_results(tmp_path):
    program = "import sys, shifted_mean as m; m.run(400, grid={'mu': range(60)}, checkpoint=sys.argv[1], **m.STUDY)"
    environment = os.environ | {
        "PYTHONPATH": f"{HERE}{os.pathsep}{HERE.parent.parent}",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], env=environment) as running:
        while len(list(tmp_path.glob("*/part-*"))) < 20 and running.poll() is None:
            time.sleep(0.01)
        running.send_signal(signal.SIGKILL)
    assert 0 < jg.load_study(tmp_path).summary().shape[0] < 60
    resumed = run(400, grid={"mu": range(60)}, checkpoint=tmp_path, **STUDY)
    identical(resumed, run(400, grid={"mu": range(60)}, **STUDY))
    identical(jg.load_study(tmp_path), resumed)
    assert stored_rows(tmp_path) == 60 * 400


def test_more_points_and_more_replications_run_only_what_is_new(tmp_path):
    run(8, grid={"mu": [1, 2]}, checkpoint=tmp_path, **STUDY)
    larger = run(16, grid={"mu": np.array([0.5, 2.0])}, checkpoint=tmp_path, **STUDY)
    close([study.params for _, study in larger], [0.5 + means(16), 2 + means(16)])
    run(8, grid={"mu": [7]}, checkpoint=tmp_path, **STUDY)
    whole = jg.load_study(tmp_path).summary()
    assert whole["reps"].droplevel(1).to_dict() == {1: 8, 2: 16, 0.5: 16, 7: 8} and stored_rows(tmp_path) == 48
    assert list(whole["truth"]) == [1, 2, 0.5, 7]


def test_a_finished_point_is_on_disk_at_once(tmp_path, monkeypatch):
    on_disk = []
    monkeypatch.setattr(tqdm.auto.tqdm, "update", lambda bar, count: on_disk.append(stored_rows(tmp_path)))
    run(80, grid={"mu": [1, 2]}, checkpoint=tmp_path, **STUDY)
    assert on_disk[-1] == 160


def doubled(key, mu):
    return located(key, 2 * mu)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another seed"),
        ({"design": doubled}, "another design"),
        ({"design": doubled, "grid": {"mu": [5]}}, "another design"),
        ({"model": jg.IV("y ~ 1"), "grid": {"mu": [5]}}, "another model"),
        ({"grid": {"mu": [1], "rows": [20]}}, "another grid"),
        ({"grid": None, "truth": [1]}, "another grid"),
        ({"tests": None}, "choice of tests"),
        ({"statistics": lambda estimate, sample: {"largest": sample["y"].min()}}, "choice of statistics"),
        ({"truth": [0]}, "tested truth"),
    ],
)
def test_another_study_adds_nothing(tmp_path, change, message):
    options = STUDY | {"grid": {"mu": [1]}, "checkpoint": tmp_path}
    run(8, **options)
    with pytest.raises(jg.CheckpointError, match=message):
        run(16, **options | change)
    assert stored_rows(tmp_path) == 8 and len(os.listdir(tmp_path)) == 2


def test_format_2_opens_and_resumes(tmp_path):
    shutil.copytree(HERE / "checkpoints" / "format-2", tmp_path, dirs_exist_ok=True)
    old = jg.load_study(tmp_path).at(mu=2)
    new = run(16, grid={"mu": [1, 2]}, checkpoint=tmp_path, **STUDY).at(mu=2)
    close(old.params, 2 + means(8))
    with jax.enable_x64(True):
        close(old.statistics["largest"][3], located(jg.random.keys(0, 4)[3], 2)["y"].max())
    assert old.tests.equals(new.tests[:8]) and stored_rows(tmp_path) == 32


def test_format_3_opens_and_resumes(tmp_path):
    def skewed(key):
        return {"y": jax.random.exponential(key, (12,)) - 1}

    shutil.copytree(HERE / "checkpoints" / "format-3", tmp_path, dirs_exist_ok=True)
    old = jg.load_study(tmp_path)
    with jax.enable_x64(True):
        y = np.asarray(jax.vmap(skewed)(jg.random.keys(0, 6))["y"])
    close(old.params, np.column_stack([y.mean(1), np.median(y, 1)]))
    close([old["mean"].std_errors["Intercept"], old["mean"].statistics["largest"]], [stats.sem(y, 1), y.max(1)])
    assert (old["mean"].df_resid == 11).all() and old["median"].df_resid.isna().all()

    models = {"mean": jg.IV("y ~ 1", small=True), "median": lambda sample: {"Intercept": jnp.median(sample["y"])}}
    new = run(8, skewed, models, tests=["j"], statistics=STUDY["statistics"], bootstrap=3, checkpoint=tmp_path)
    assert old["mean"].bootstrap_tstats.equals(new["mean"].bootstrap_tstats.loc[:5]) and stored_rows(tmp_path) == 8


def test_one_parcel_serves_points_of_several_shapes():
    options = STUDY | {"grid": {"mu": [1, 2], "rows": [20, 7]}}
    identical(run(executor=Elsewhere(), **options), run(**options))


def two_means(**options):
    return jg.GMM(
        lambda params, row: [row["y"] - params["a"], row["y"] ** 2 - params["type"]], {"a": 0.0, "type": 1.0}, **options
    )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"bounds": {"a": (-9, 9)}}, {"bounds": {"a": (-9, 9), "type": (0, 9)}}, "bounds.type was None"),
        ({"bounds": {"a": (-9, 9), "type": (0, 9)}}, {"bounds": {"a": (-9, 9)}}, "bounds.type was .* now None"),
        slow({"starts": [{"a": 1}]}, {"starts": [{"a": 1, "type": 2}]}, "starts.0..type"),
        slow({"solver": optax.adam(0.1)}, {"solver": optax.adam(0.2)}, "solver is another"),
    ],
)
def test_a_setting_that_moves_none_of_the_first_estimates_is_still_refused(tmp_path, first, second, message):
    run(8, model=two_means(**first), checkpoint=tmp_path)
    with pytest.raises(jg.CheckpointError, match=message):
        run(16, model=two_means(**second), checkpoint=tmp_path)
    assert len(run(16, model=two_means(**first), checkpoint=tmp_path).params) == 16


@pytest.mark.slow
def test_an_optimiser_that_an_old_checkpoint_does_not_describe_resumes(tmp_path):
    model = two_means(solver=optax.adam(0.1))
    run(8, model=model, checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text()) | {"format": 1}
    manifest["models"][0]["settings"]["solver"] = "optax"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    close(run(16, model=model, checkpoint=tmp_path).params["a"], means(16).ravel(), 1e-6)


@pytest.mark.slow
def test_a_setting_that_an_old_checkpoint_lacks_must_be_the_default(tmp_path):
    shutil.copytree(HERE / "checkpoints" / "format-1", tmp_path, dirs_exist_ok=True)
    with pytest.raises(jg.CheckpointError, match="bounds was None"):
        model = jg.SingletonFE("y ~ x", "id", bounds={"x": (-9, 9)})
        run(8, jg.designs.Singletons(share=0.5, units=30), model, checkpoint=tmp_path)
