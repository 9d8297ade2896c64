"""The site that `make docs` builds with Sphinx. It loads nothing from the network."""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxgmm

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT))

project, author, release = "jaxgmm", "The jaxgmm developers", jaxgmm.__version__
project_copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx_copybutton"]
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
nitpicky = True
smartquotes = False
html_theme, html_title = "furo", f"jaxgmm {release}"
html_math_renderer = "mathml"
html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["tools/static"], ["manual.css"]
toc_object_entries_show_parents = "hide"


def _home(contents):
    """The README's opening, and then the contents, whose sections make the sidebar."""
    opening = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual")[0].replace("](docs/", "](")
    sections = re.split(r"^## ", contents, flags=re.MULTILINE)[1:]
    trees = [
        "```{toctree}\n:hidden:\n:caption: "
        + "\n".join([text.splitlines()[0], "", *re.findall(r"]\((.*?\.md)\)", text)])
        for text in sections
    ]
    return "\n".join([opening, *(f"## {text}\n{tree}\n```\n" for text, tree in zip(sections, trees, strict=True))])


def _complete(app, name, source):
    from docs.tools.reference import reference

    if name == "index":
        source[0] = _home(source[0])
    if name == "api":
        source[0] += "\n" + reference()


def _inline_math(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _display_math(translator, node):
    translator.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    # Browsers typeset MathML themselves, so no script or font has to be fetched.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_display_math, None))
    app.connect("source-read", _complete)
