"""Run the manual's code: `python -m docs.tools.outputs [pages]` writes what it prints and draws into the pages.

A page's Python blocks are one program. What a block prints stands in a text block right after it, and an image right
after those is the figure that it drew.
"""

import io
import json
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(
    r"```python\n(?P<code>(?s:.*?))```\n(?:\n```text\n(?P<output>(?s:.*?))```\n)?(?=(?:\n!\[[^]]*]\((?P<image>.*)\))?)"
)
_NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def read(page):
    return page.read_text(encoding="utf-8")


def pages():
    return [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if BLOCK.search(read(page))]


def _printed_by(code, names):
    """With its warnings first, except those that a summary repeats."""
    from jaxgmm import JaxGMMWarning

    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()) as stream:
        warnings.simplefilter("always", JaxGMMWarning)
        exec(code, names)
    printed = stream.getvalue()
    said = dict.fromkeys(str(each.message) for each in caught if each.category is JaxGMMWarning)
    lines = [textwrap.fill(f"JaxGMMWarning: {text}", 100) for text in said if text not in " ".join(printed.split())]
    return "".join(f"{line.rstrip()}\n" for line in [*lines, *printed.strip("\n").splitlines()])


def _run_here(page, folder_of_images):
    import matplotlib.pyplot as plt

    names, outputs = sys.modules["__main__"].__dict__.copy(), []
    for block in BLOCK.finditer(read(page)):
        outputs.append(_printed_by(block["code"], names))
        if block["image"]:
            assert plt.get_fignums(), f"The block before {block['image']} draws nothing."
            plt.gcf().savefig(folder_of_images / Path(block["image"]).name, dpi=110, bbox_inches="tight")
        plt.close("all")
    return outputs


def run(page, folder_of_images, **environment):
    """What each block prints, in a process and a folder of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"} | environment
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "docs.tools.outputs", "--child", page, folder_of_images]
        child = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if child.returncode:
        raise RuntimeError(f"{page} failed:\n{child.stderr}")
    return json.loads(child.stdout.splitlines()[-1])


def _last_place(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def same(shown, printed):
    """But for spacing and for a decimal's last digit, which another processor may round the other way."""
    one, other = (_NUMBER.split(text) for text in (shown, printed))
    if ["".join(text.split()) for text in one[::2]] != ["".join(text.split()) for text in other[::2]]:
        return False
    return all(abs(float(a) - float(b)) < 1.5 * _last_place(a) for a, b in zip(one[1::2], other[1::2], strict=True))


def refresh(page):
    outputs = iter(run(page, ROOT / "docs" / "images"))

    def with_output(block):
        printed = next(outputs)
        return f"```python\n{block['code']}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    page.write_text(BLOCK.sub(with_output, read(page)), encoding="utf-8")
    print(f"Ran {page.relative_to(ROOT)}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(_run_here(*map(Path, sys.argv[2:]))))
    else:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(refresh, [Path(name).resolve() for name in sys.argv[1:]] or pages()))
