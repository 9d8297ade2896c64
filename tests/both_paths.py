"""A pytest plugin for `make test-plain`, which runs the same tests on several paths.

The plain run records every fit and study of each test in the folder `--record`. Any other run must repeat them.
"""

import pickle
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm.estimator.model import Model
from jaxgmm.runtime import PLAIN

# An unsmoothed quantile is the root of a step function, which rounding moves in the seventh digit. Such a test still
# holds each path to its own reference.
NOT_COMPARED = ("test_engels_curves_match_quantreg",)


def pytest_addoption(parser):
    parser.addoption("--record", type=Path, required=True)


def recording(function, numbers):
    def call(*arguments, **options):
        found = function(*arguments, **options)
        j = found.j if isinstance(found, jg.Study) else found.j_stat.stat
        numbers.extend(np.array(each, float) for each in (found.params, found.std_errors, j))
        return found

    return call


@pytest.fixture(autouse=True)
def both_paths_agree(request, monkeypatch):
    numbers, file = [], request.config.getoption("record") / quote(request.node.nodeid, safe="")
    monkeypatch.setattr(Model, "fit", recording(Model.fit, numbers))
    monkeypatch.setattr(jg, "monte_carlo", recording(jg.monte_carlo, numbers))
    yield
    if request.node.originalname in NOT_COMPARED:
        return
    if PLAIN:
        file.write_bytes(pickle.dumps(numbers))
        return
    for rewritten, plain in zip(numbers, pickle.loads(file.read_bytes()), strict=True):
        np.testing.assert_allclose(rewritten, plain, rtol=1e-8, atol=1e-8)
