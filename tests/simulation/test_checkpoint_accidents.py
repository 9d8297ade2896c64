"""Checkpoints under races, corrections and failing disks."""

import contextlib
import errno
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import close, warns
from shifted_mean import means, run

import jaxgmm as jg
from jaxgmm.simulation import checkpoint


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


def test_one_of_two_seeds_gets_a_new_folder_without_links_or_permissions(tmp_path, monkeypatch):
    gate, is_unused, arrived = threading.Barrier(2, timeout=120), checkpoint._is_unused, set()

    def unused_for_both(path):
        unused = is_unused(path)
        if threading.get_ident() not in arrived:
            arrived.add(threading.get_ident())
            gate.wait()
        return unused

    monkeypatch.setattr(checkpoint, "_is_unused", unused_for_both)
    for name in ("link", "chmod"):
        monkeypatch.setattr(os, name, failing(errno.EPERM))
    with ThreadPoolExecutor(2) as pool:
        errors = [job.exception() for job in [pool.submit(run, seed=seed, checkpoint=tmp_path) for seed in (0, 1)]]
    winner = errors.index(None)
    assert "another seed" in str(errors[1 - winner])
    close(jg.load_study(tmp_path).params, means(seed=winner))
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".npz"}


def test_no_row_is_added_to_a_folder_that_another_study_has_taken(tmp_path):
    class Meddling(ThreadPoolExecutor):
        def submit(self, *task):
            manifest = tmp_path / "manifest.json"
            manifest.write_text(manifest.read_text().replace('"seed": 0', '"seed": 1'))
            return super().submit(*task)

    with Meddling(1) as pool, pytest.raises(jg.CheckpointError, match="another seed"):
        run(8, checkpoint=tmp_path, executor=pool)
    assert os.listdir(tmp_path) == ["manifest.json"]


def test_the_last_truth_given_by_the_same_study_is_kept(tmp_path):
    run(checkpoint=tmp_path, truth={"Intercept": 3})
    run(checkpoint=tmp_path, truth={"Intercept": 1})
    with pytest.raises(jg.CheckpointError):
        run(seed=1, checkpoint=tmp_path, truth={"Intercept": 7})
    for study in (run(checkpoint=tmp_path), jg.load_study(tmp_path)):
        close(study.summary()["bias"], means().mean() - 1)


def test_a_built_in_designs_truth_does_not_replace_a_given_one(tmp_path):
    study = {"design": jg.designs.Singletons(units=5), "model": jg.FixedEffects("y ~ x", "id"), "checkpoint": tmp_path}
    run(8, truth={"x": 2}, **study)
    assert run(8, **study).truth["x"] == jg.load_study(tmp_path).truth["x"] == 2


@pytest.mark.parametrize(
    ("call", "code", "remedy"),
    [("fsync", errno.ENOSPC, "Free some space"), ("replace", errno.EROFS, "Change its permissions")],
)
def test_a_failed_write_has_a_remedy_and_leaves_nothing(tmp_path, monkeypatch, call, code, remedy):
    old, new = tmp_path / "old", tmp_path / "new"
    run(16, checkpoint=old, truth={"Intercept": np.nan})
    before = set(old.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, call, failing(code))
        for path in (old, new):
            with pytest.raises(jg.CheckpointError, match=remedy):
                run(checkpoint=path)
        close(run(16, checkpoint=old).params, means(16))
        with warns("computing"):
            assert run(16, checkpoint=old, truth={"Intercept": 1}).truth.item() == 1
    assert set(old.iterdir()) == before and not os.listdir(new)
    close(run(checkpoint=old).params, means())


def test_home_is_expanded_and_clutter_ignored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "study").mkdir()
    for name in (".DS_Store", "Thumbs.db", "._part-0.npz"):
        (tmp_path / "study" / name).touch()
    run(checkpoint="~/study")
    close(jg.load_study("~/study").params, means())
    assert os.listdir(tmp_path) == ["study"]


def test_paths_that_are_not_folders_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "inside", True):
        for use in (jg.load_study, lambda path: run(checkpoint=path)):
            with pytest.raises(jg.CheckpointError, match="Name a folder"):
                use(path)


def test_parts_that_overlap_and_leave_gaps_give_each_replication_once(tmp_path):
    run(8, checkpoint=tmp_path)
    (whole,) = tmp_path.glob("part-*")
    with np.load(whole) as stored:
        for name, rows in {"a": [7, 2, 5], "b": [5, 0]}.items():
            np.savez(tmp_path / f"part-{name}.npz", **{key: own[rows] for key, own in stored.items()})
    whole.unlink()
    close(jg.load_study(tmp_path).params, means()[[0, 2, 5, 7]])
    close(run(6, checkpoint=tmp_path).params, means(6))
    close(run(checkpoint=tmp_path).params, means())


def test_a_part_of_another_shape_is_called_damaged(tmp_path):
    run(8, checkpoint=tmp_path)
    np.savez(tmp_path / "part-9.npz", replications=np.arange(8, 10), model_0=np.zeros((2, 7)))
    with pytest.raises(jg.CheckpointError, match="part-9.npz' is damaged"):
        jg.load_study(tmp_path)


@pytest.mark.parametrize(("dtype", "resumes"), [("float32", True), ("float64", False)])
def test_only_a_draw_in_single_precision_may_round_otherwise(dtype, resumes, tmp_path):
    def study(reps):
        def draw(key):
            return {"y": jax.random.normal(key, (50,), dtype)}

        return jg.monte_carlo(draw, lambda sample: {"first": sample["y"][0]}, reps, checkpoint=tmp_path)

    study(4)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["first_sample"][0] *= 1 + 1e-7
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with contextlib.nullcontext() if resumes else pytest.raises(jg.CheckpointError, match="first sample"):
        assert len(study(6).params) == 6
