"""The tutorial on simulation as a notebook: `python -m docs.tools.notebook` writes it."""

import json
import re

from .outputs import BLOCK, ROOT, read

PAGE = ROOT / "docs" / "tutorials" / "simulation.md"
NOTEBOOK = PAGE.with_suffix(".ipynb")
_SET_UP = """\
# Run this notebook where it lies in a clone. If jaxgmm is missing, this installs it, with CUDA if there is a card.
import importlib.util
import shutil
import subprocess
import sys

if importlib.util.find_spec("jaxgmm") is None:
    extras = "plot,cuda" if shutil.which("nvidia-smi") else "plot"
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", f"../..[{extras}]"], check=True)
    importlib.invalidate_caches()

print(importlib.import_module("jax").devices())
"""


def _cells(text):
    yield "code", _SET_UP
    start = 0
    for block in BLOCK.finditer(text):
        yield "markdown", text[start : block.start()]
        yield "code", block["code"]
        start = block.end()
    yield "markdown", text[start:]


def notebook():
    """With no outputs or images, which running it makes."""
    cells = [
        {"cell_type": kind, "id": str(number), "metadata": {}, "source": source.strip().splitlines(keepends=True)}
        | ({"execution_count": None, "outputs": []} if kind == "code" else {})
        for number, (kind, source) in enumerate(_cells(re.sub(r"\n!\[[^]]*]\(.*\)\n", "", read(PAGE))))
    ]
    metadata = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    whole = {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    NOTEBOOK.write_text(notebook(), encoding="utf-8")
