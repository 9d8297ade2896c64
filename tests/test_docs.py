"""The manual prints what it says that it prints, each page in a process of its own."""

import pytest
from helpers import slow

import jaxgmm as jg
from docs.tools import notebook, outputs, reference
from jaxgmm.__main__ import main

QUICK = ("data", "formulas")


@pytest.mark.parametrize(
    "page",
    [page if page.stem in QUICK else slow(page) for page in outputs.pages()],
    ids=lambda page: page.relative_to(outputs.ROOT).as_posix(),
)
def test_a_page_shows_what_it_prints(page, tmp_path):
    shown = [block["output"] or "" for block in outputs.BLOCK.finditer(outputs.read(page))]
    printed = outputs.run(page, tmp_path, JAX_DISABLE_MOST_OPTIMIZATIONS="1")
    for one, other in zip(shown, printed, strict=True):
        assert outputs.same(one, other), f"Run `make outputs`. The page has\n{one}\nand its code prints\n{other}"


def test_outputs_may_differ_only_in_a_last_digit():
    assert outputs.same("x  0.123  1.5e-05  (7)", "x 0.124 1.4e-05 (7)")
    assert not any(outputs.same("x 0.123 (7)", other) for other in ("x 0.125 (7)", "y 0.123 (7)", "x 0.123 (8)", ""))


def test_the_notebook_is_the_tutorial():
    assert outputs.read(notebook.NOTEBOOK) == notebook.notebook()


def test_the_reference_has_every_public_name():
    shown = [each for section in reference.sections().values() for each in section.values()]
    public = [getattr(module, name) for module in (jg, jg.designs, jg.random) for name in module.__all__]
    assert [each for each in public if callable(each) and each not in shown] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {jg.__version__}\n" in outputs.read(outputs.ROOT / "CITATION.cff")


def test_the_command_line_names_a_bad_argument(capsys):
    with pytest.raises(SystemExit):
        main(["replicate", "singletons", "--reps", "0", "--no-cache"])
    assert "reps=0 is not allowed" in capsys.readouterr().err
