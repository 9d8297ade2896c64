"""`python -m jaxgmm check`."""

import os
import subprocess
import sys

import numpy as np
import pytest

from jaxgmm import __main__ as command_line
from jaxgmm import check

NUMBERS = np.array([[1.0, 0.1], [np.nan, np.nan], [2e6, 0.2]])


def outcome(monkeypatch, here, there):
    for name, numbers in {"run_all": here, "_run_on_cpu": there}.items():
        runs = {case: check.Run(numbers, 1.0, 10.0) for case in check.CASES}
        monkeypatch.setattr(check, name, lambda *_, runs=runs, **__: runs)
    command_line.main(["check"])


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


def test_a_bad_count_is_refused(capsys):
    with pytest.raises(SystemExit):
        command_line.main(["check", "--reps", "0"])
    assert "reps" in capsys.readouterr().err


@pytest.mark.slow
def test_the_two_paths_pass():
    command = [sys.executable, "-m", "jaxgmm", "check", "--reps", "4"]
    printed = subprocess.check_output(command, text=True, env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
    assert printed.count("4 of 4") == 4 and "plain path" in printed
