"""Every Python block in the manual runs, each page in a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import slow

import jaxgmm as jg
from jaxgmm.__main__ import main

ROOT = Path(__file__).parent.parent
QUICK = ("data", "formulas", "singletons", "solver")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize(
    "page",
    [
        page if page.stem in QUICK else slow(page)
        for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
        if code_of(page)
    ],
    ids=lambda page: page.name,
)
def test_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), encoding="utf-8")
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PYTHONPATH": str(ROOT)}
    run = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in [*jg.__all__, *jg.designs.__all__] if not re.search(rf"\b{name}\b", reference)] == []


def test_the_command_line_names_a_bad_argument(capsys):
    with pytest.raises(SystemExit):
        main(["replicate", "singletons", "--reps", "0", "--no-cache"])
    assert "reps=0 is not allowed" in capsys.readouterr().err
