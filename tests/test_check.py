"""`python -m jaxgmm check`."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxgmm import __main__ as command_line
from jaxgmm import check

NUMBERS = np.array([[1.0, 0.1], [np.nan, np.nan], [2e6, 0.2]])


def outcome(monkeypatch, here, there, *options):
    """Each side's numbers are those of every study, or a function of the study's name and length."""
    for name, numbers in {"_run": here, "_run_on_cpu": there}.items():
        of = numbers if callable(numbers) else lambda *_, numbers=numbers: numbers
        monkeypatch.setattr(check, name, lambda *study, of=of: check.Run(of(*study), 1.0, 10.0))
    command_line.main(["check", *options])


def test_it_compares_the_replications_that_both_ran(monkeypatch, capsys):
    outcome(monkeypatch, np.vstack([NUMBERS, NUMBERS]), NUMBERS * (1 + 1e-9))
    printed = capsys.readouterr().out
    assert "no GPU" in printed and "3 of 3" in printed and "Passed" in printed


@pytest.mark.parametrize(
    ("here", "there"),
    [(NUMBERS, NUMBERS + [0, 2e-8]), (NUMBERS, np.nan_to_num(NUMBERS)), (NUMBERS * np.nan, NUMBERS * np.nan)],
    ids=["a standard error differs", "one side fails", "nothing converges"],
)
def test_it_fails_on_a_disagreement(here, there, monkeypatch, capsys):
    with pytest.raises(SystemExit, match="1"):
        outcome(monkeypatch, here, there)
    assert "FAILED: A and B disagree in Singletons" in capsys.readouterr().out


def missing(count, study):
    return lambda name, reps: np.ones((reps, 2)) + 2e-6 * (np.arange(reps)[:, None] < count * (name == study))


@pytest.mark.parametrize(("backend", "compared", "allowed"), [("cpu", 16, 1), ("gpu", 256, 3)])
def test_mins_design_alone_may_miss_one_in_a_hundred(backend, compared, allowed, monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    outcome(monkeypatch, missing(allowed, "Min's design"), missing(0, None))
    assert f"{compared - allowed} of {compared} " in capsys.readouterr().out
    for count, study in ((allowed + 1, "Min's design"), (1, "Selection")):
        with pytest.raises(SystemExit, match="1"):
            outcome(monkeypatch, missing(count, study), missing(0, None))
        assert f"disagree in {study}." in capsys.readouterr().out


def test_a_crash_loses_no_study_that_has_ended(monkeypatch, capsys):
    with pytest.raises(KeyError):
        outcome(monkeypatch, lambda name, _: {"Singletons": NUMBERS}[name], NUMBERS)
    assert "3 of 3" in capsys.readouterr().out


def no_plugin():
    raise RuntimeError("Unable to initialize backend 'cuda'")


def no_platform():
    raise AssertionError


@pytest.mark.parametrize(
    ("backend", "cause"),
    [(lambda: "cpu", "runs on the CPU"), (no_plugin, "backend 'cuda'"), (no_platform, "not start")],
)
def test_a_required_gpu_that_is_missing_fails_at_once(backend, cause, monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", backend)
    with pytest.raises(SystemExit, match="2"):
        outcome(monkeypatch, None, None, "--require-gpu")
    assert cause in capsys.readouterr().err


def test_a_required_gpu_that_is_there_passes(monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    outcome(monkeypatch, NUMBERS, NUMBERS, "--require-gpu")
    assert "A is the GPU" in capsys.readouterr().out


def test_a_bad_count_is_refused(capsys):
    with pytest.raises(SystemExit):
        command_line.main(["check", "--reps", "0"])
    assert "reps" in capsys.readouterr().err


@pytest.mark.slow
def test_the_two_paths_pass():
    """Of one study. `make test-plain` compares the paths on every design."""
    program = """
from jaxgmm import __main__, check
check.CASES = {"Singletons": check.CASES["Singletons"]}
__main__.main(["check", "--reps", "4"])
"""
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, env=environment)
    assert "4 of 4" in printed and "plain path" in printed
