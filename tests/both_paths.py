"""A pytest plugin for `make test-plain`, which runs the same tests twice.

The tuned run records every fit and study of each test in the folder `--record`. The plain run must repeat them.
"""

import pickle
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm.estimator.model import Model
from jaxgmm.runtime import PLAIN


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
    if not PLAIN:
        file.write_bytes(pickle.dumps(numbers))
        return
    for plain, tuned in zip(numbers, pickle.loads(file.read_bytes()), strict=True):
        np.testing.assert_allclose(plain, tuned, rtol=1e-8, atol=1e-8)
