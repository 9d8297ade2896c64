"""Plots of studies: distributions of estimates, and figures along a grid."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .plots import as_text, panels
from .tables import setting

_DASHES = ("-", "--", ":", "-.")
# A longer legend would cover the lines.
_MOST_INSIDE = 3


def _legend(ax: Any, handles: Sequence[Any], **options: Any) -> None:
    """With the labels given, matplotlib does not hide one that starts with an underscore."""
    ax.legend(handles, [each.get_label() for each in handles], frameon=False, **options)


def _distribution(ax: Any, estimates: Mapping[str, pd.Series], truth: float) -> None:
    finite = {model: values.dropna() for model, values in estimates.items()}
    quartiles = np.array([values.quantile([0.25, 0.75]) for values in finite.values() if len(values)] or [[0, 1]])
    lower, upper = (quartiles @ [[5, -4], [-4, 5]]).T
    shown = {model: values[values.between(lower.min(), upper.max())] for model, values in finite.items()}
    bins, handles, remarks = np.histogram_bin_edges(pd.concat(shown), 40), [], []
    for number, (model, values) in enumerate(shown.items()):
        counts = ax.hist(values, bins, color=f"C{number}", alpha=0.7 if len(shown) == 1 else 0.2)[0]
        if model != "":
            handles.append(ax.stairs(counts, bins, color=f"C{number}", label=as_text(model)))
        left_out = {
            "failed": len(estimates[model]) - len(finite[model]),
            "off the axis": len(finite[model]) - len(values),
        }
        if remark := ", ".join(f"{count:,} {why}" for why, count in left_out.items() if count):
            remarks.append(remark if model == "" else f"{as_text(model)}: {remark}")
    if np.isfinite(truth):
        handles.append(ax.axvline(truth, color="black", linestyle="--", linewidth=1, label="truth"))
    if handles:
        _legend(ax, handles, loc="upper right")
    ax.set(ylabel="Replications", xlabel="\n".join(remarks))


def distributions(estimates: Mapping[str, pd.DataFrame], truth: pd.Series, ax: Any) -> Any:
    """A panel for each name of `truth`, with the models that have it. A single model's name is ""."""
    axes = panels(ax, len(truth))
    for panel, (name, true) in zip(axes, truth.items(), strict=True):
        _distribution(panel, {model: each[name] for model, each in estimates.items() if name in each}, true)
        panel.set(title=as_text(name))
    return axes[0] if len(axes) == 1 else axes


class Subplot(NamedTuple):
    figure: str
    # The summary's columns, by what to call their lines.
    columns: Mapping[str, str]
    # None for a figure of the whole fit.
    parameter: str | None = None


def _groups(summary: pd.DataFrame, panel: Subplot, names: list[str], along: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each line: one for each model, and for each other value of the grid that varies."""
    parameters = summary.index.get_level_values(-1)
    rows = summary[
        ~summary.index.droplevel(-1).duplicated() if panel.parameter is None else parameters == panel.parameter
    ]
    others = [level for level in range(rows.index.nlevels - 1) if level != along and len(rows.index.unique(level)) > 1]
    words = pd.Series(
        [
            ", ".join(f"{names[at]} = {setting(key[at])}" if at < len(names) else str(key[at]) for at in others)
            for key in rows.index
        ]
    )
    return ((each, rows[(words == each).to_numpy()]) for each in words.unique())


class _Key:
    """A colour for each model and other value, and dashes for each test, the same in all the panels."""

    def __init__(self) -> None:
        self._colors: dict[str, str] = {}
        self._tests: dict[str, dict[str, str]] = {}

    def style(self, words: str, test: str) -> dict[str, str]:
        """With no `words`, the tests have the colours."""
        number = len(self._tests)
        own = {"linestyle": _DASHES[number % len(_DASHES)]} if words else {"color": f"C{number}"}
        color = self._colors.setdefault(words, f"C{len(self._colors)}") if words else "C0"
        return {"color": color} | (self._tests.setdefault(test, own) if test else {})

    def handles(self) -> list[Any]:
        from matplotlib.lines import Line2D

        styles: dict[str, Any] = {words: {"color": color} for words, color in self._colors.items()}
        styles |= {test: {"color": "black"} | style for test, style in self._tests.items()}
        return [Line2D([], [], label=as_text(label), **style) for label, style in styles.items()]


def _curves(ax: Any, summary: pd.DataFrame, panel: Subplot, names: list[str], along: int, key: _Key) -> None:
    values = summary.index.unique(along)
    numeric = values.dtype.kind in "iuf" and not values.hasnans
    for (words, rows), (test, column) in itertools.product(
        _groups(summary, panel, names, along), panel.columns.items()
    ):
        x = rows.index.get_level_values(along) if numeric else values.get_indexer(rows.index.get_level_values(along))
        rows, x, test = rows.iloc[np.argsort(x)], np.sort(x), test if len(panel.columns) > 1 else ""
        if rows[column].isna().all():
            continue
        style, label = key.style(words, test), as_text(", ".join(filter(None, (test, words))))
        ax.plot(x, rows[column].to_numpy(), marker="o", markersize=3, label=label, **style)
        if f"mcse_{column}" in rows:
            margin = 2 * rows[f"mcse_{column}"]
            ax.fill_between(x, rows[column] - margin, rows[column] + margin, color=style["color"], alpha=0.12, lw=0)
    if not numeric:
        ax.set_xticks(range(len(values)), [as_text(setting(each)) for each in values])
    elif values.dtype.kind in "iu" and len(values) <= 8:
        ax.set_xticks(values)


def curves(summary: pd.DataFrame, wanted: list[Subplot], names: list[str], along: str, level: float, ax: Any) -> Any:
    """`summary` is a grid's, whose index starts with its `names`."""
    axes, key = panels(ax, len(wanted)), _Key()
    for own, panel in zip(axes, wanted, strict=True):
        _curves(own, summary, panel, names, names.index(along), key)
        nominal = {"bias": 0.0, "coverage": level, "rejection rate": 1 - level}.get(panel.figure)
        if nominal is not None:
            own.axhline(nominal, color="grey", linestyle="--", linewidth=0.8, zorder=0)
        title = panel.parameter or (next(iter(panel.columns)) if len(panel.columns) == 1 else "")
        own.set(title=as_text(title), xlabel=as_text(along), ylabel=as_text(panel.figure))
    if len(handles := key.handles()) > _MOST_INSIDE and ax is None:
        _legend(axes[0].figure, handles, loc="outside right center", fontsize="small")
    elif handles:
        _legend(axes[0], handles)
    return axes[0] if len(axes) == 1 else axes
