"""Tables as text, HTML and LaTeX. Every cell is escaped, so users' names stay text."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 88
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\, a bare [ or * would be read as its option.
    "[": "{[}",
    "*": "{*}",
}


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, or as many significant digits where decimals would hide the value."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    if value == 0 or 0.1 <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:#.{digits}g}" if 1e-4 <= abs(value) < 1 else f"{value:.{max(digits - 1, 0)}e}"


def _decimals(value: float, digits: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:z.{digits}f}" if abs(value) < 1e7 else f"{value:.{digits}e}"


def setting(value: object) -> str:
    """A value of a grid, without the noise of rounding."""
    if isinstance(value, tuple):
        return f"({', '.join(map(setting, value))})"
    return ("None" if np.isnan(value) else f"{round(value, 15):z.8g}") if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Block:
    """Rows of text. With a header, columns after the labels are right-aligned."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    title: str | None = None
    # Rows from this one on are set off by a rule.
    footer_from: int | None = None
    # How many columns are labels, and so stay on the left.
    labels: int = 1

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str | None = None) -> "Block":
        decimals = {"z": 2, "t": 2, "p-value": 4}
        rows = [
            [str(name), *(f"{v:.{decimals[c]}f}" if c in decimals and v == v else number(v) for c, v in row.items())]
            for name, row in frame.iterrows()
        ]
        return cls(rows, ["", *map(str, frame.columns)], title)

    @classmethod
    def indexed(
        cls, frame: pd.DataFrame, digits: int, errors: Mapping[str, pd.Series] | None = None, title: str | None = None
    ) -> "Block":
        """With a column for each level of the index, and any `errors` in brackets after their figures."""

        def cell(name: str, row: int) -> str:
            value, error = frame[name].iloc[row], errors[name].iloc[row] if errors and name in errors else np.nan
            if name in ("failed", "no_interval", "bootstrap_failed", "reps") or name.endswith("_missing"):
                return f"{value:,.0f}" if value == value else ""
            figure = _decimals(value, digits)
            return f"{figure} ({_decimals(error, digits)})" if np.isfinite(value + error) else figure

        keys = [list(key) if frame.index.nlevels > 1 else [key] for key in frame.index]
        rows, last = [], list[object]()
        for row, key in enumerate(keys):
            # A label is not repeated while those before it stay the same.
            labels = ["" if key[: level + 1] == last[: level + 1] else setting(each) for level, each in enumerate(key)]
            rows.append([*labels, *(cell(name, row) for name in frame)])
            last = key
        return cls(rows, [*(name or "" for name in frame.index.names), *frame.columns], title, labels=len(last))

    def _on_the_left(self) -> int:
        return self.labels if self.header else len(self.rows[0])

    def text(self) -> str:
        table = [*([self.header] if self.header else []), *self.rows]
        widths = [max(len(cell) for cell in column) for column in zip(*table, strict=True)]
        left = self._on_the_left()
        cells = ([*map(str.ljust, row[:left], widths), *map(str.rjust, row[left:], widths[left:])] for row in table)
        lines = ["  ".join(row).rstrip() for row in cells]
        if self.header:
            rule = "-" * (sum(widths) + 2 * len(widths) - 2)
            if self.footer_from is not None:
                lines.insert(self.footer_from + 1, rule)
            lines = [lines[0], rule, *lines[1:]]
        return "\n".join([*([self.title] if self.title else []), *lines])

    def html(self) -> str:
        def line(row: Sequence[str], tag: str, rule: bool = False) -> str:
            sides = ["left" if column < self._on_the_left() else "right" for column in range(len(row))]
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return ('<tr style="border-top:1px solid">' if rule else "<tr>") + "".join(cells) + "</tr>"

        caption = f'<caption style="text-align:left">{html.escape(self.title)}</caption>' if self.title else ""
        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "\n".join(line(row, "td", index == self.footer_from) for index, row in enumerate(self.rows))
        return f"<table>{caption}{head}<tbody>\n{body}\n</tbody></table>"

    def latex(self) -> str:
        def line(row: Sequence[str]) -> str:
            return " & ".join(map(escape_latex, row)) + r" \\"

        lines = [line(row) for row in self.rows]
        if self.footer_from is not None:
            lines.insert(self.footer_from, r"\hline")
        head = [line(self.header), r"\hline"] if self.header else []
        columns = ("l" * self._on_the_left()).ljust(len(self.rows[0]), "r")
        title = [rf"\multicolumn{{{len(columns)}}}{{l}}{{{escape_latex(self.title)}}} \\"] if self.title else []
        return "\n".join(
            [rf"\begin{{tabular}}{{{columns}}}", *title, r"\hline", *head, *lines, r"\hline", r"\end{tabular}"]
        )


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


class NamedTable(pd.DataFrame):
    """A frame whose labels are users' names. pandas would pass them to LaTeX as they are."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return NamedTable

    def __reduce__(self) -> tuple[object, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As pandas writes it, with the labels as plain text unless `escape` is given."""
        if "escape" in options:
            return super().to_latex(buf, **options)

        def plain(label: Any) -> Any:
            if isinstance(label, list | tuple):
                return type(label)(map(plain, label))
            return escape_latex(label) if isinstance(label, str) else label

        frame = pd.DataFrame(self).map(plain).rename(index=plain, columns=plain)
        frame = frame.rename_axis(index=plain(list(self.index.names)), columns=plain(list(self.columns.names)))
        if options.get("columns") is not None:
            options["columns"] = plain(list(options["columns"]))
        if isinstance(options.get("formatters"), Mapping):
            options["formatters"] = {plain(name): each for name, each in options["formatters"].items()}
        return frame.to_latex(buf, **options, escape=False)


class Report(str):
    """Text that also shows as HTML in a notebook, and converts to LaTeX."""

    blocks: Sequence[Block]
    notes: Sequence[str]

    def __new__(cls, blocks: Sequence[Block], notes: Sequence[str] = ()) -> "Report":
        paragraphs = [textwrap.fill(note, _WIDTH, break_on_hyphens=False, break_long_words=False) for note in notes]
        report = super().__new__(cls, "\n\n".join([*(block.text() for block in blocks), *paragraphs]))
        report.blocks, report.notes = blocks, notes
        return report

    def __getnewargs__(self) -> tuple[object, ...]:  # type: ignore[override]
        return self.blocks, self.notes

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """The tables and notes as HTML, in which names stay plain text."""
        return "\n".join([*(block.html() for block in self.blocks), *(f"<p>{html.escape(n)}</p>" for n in self.notes)])

    def to_latex(self) -> str:
        """The tables and notes as LaTeX, in which names stay plain text."""
        return "\n\n".join([*(block.latex() for block in self.blocks), *map(escape_latex, self.notes)])

    _repr_html_ = to_html
