"""Plots. Each draws on the axes given, or on a new figure, and returns what it drew on."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import SpecificationError, percent

_MAIN, _OTHER = "C0", "C3"
_MOST_LABELS = 15


def as_text(label: object) -> str:
    """Users' names are never mathtext."""
    return str(label).replace("$", r"\$")


def panels(ax: Any, count: int = 1, size: tuple[float, float] = (6.0, 3.8), columns: int = 3) -> list[Any]:
    if ax is not None:
        if np.size(ax) != count:
            raise SpecificationError(f"This plot has {count} panels. Pass that many axes, or name fewer parameters.")
        return list(np.ravel(ax))
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or install jaxgmm with its 'plot' extra.") from error
    columns = min(count, columns)
    rows = -(-count // columns)
    size = size if count == 1 else (3.8 * columns, 3.0 * rows)
    axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return list(axes[:count])


def _margins(table: pd.DataFrame) -> np.ndarray:
    return np.array([table["estimate"] - table["lower"], table["upper"] - table["estimate"]])


def coefficients(table: pd.DataFrame, level: float, ax: Any) -> Any:
    (ax,) = panels(ax, size=(6.0, 1.2 + 0.35 * len(table)))
    places = np.arange(len(table))
    ax.axvline(0, color="grey", linewidth=0.8)
    # An infinite limit is drawn as running off the axes.
    known = table[["estimate", "lower", "upper"]].to_numpy()
    least, most = (each(known, initial=0.0, where=np.isfinite(known)) for each in (np.min, np.max))
    room = (most - least) / 10
    margins = _margins(table.clip(least - 2 * room, most + 2 * room)).clip(0)
    ax.errorbar(table["estimate"], places, xerr=margins, fmt="o", color=_MAIN, capsize=3)
    ax.set_xlim((least - room, most + room) if np.isinf(known).any() else None)
    ax.set_yticks(places, map(as_text, table.index))
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"Estimate and {percent(level)} interval")
    return ax


def fitted_moments(table: pd.DataFrame, critical: float, level: float, ax: Any) -> Any:
    (ax,) = panels(ax, size=(5.0, 4.6))
    ax.axline((table["target"].mean(),) * 2, slope=1, color="grey", linestyle="--", linewidth=0.8)
    ax.errorbar(table["target"], table["fitted"], xerr=critical * table["std_error"], fmt="o", color=_MAIN, lw=0.8)
    for name, row in table.iterrows() if len(table) <= _MOST_LABELS else ():
        ax.annotate(as_text(name), (row["target"], row["fitted"]), (4, 4), textcoords="offset points", fontsize=8)
    ax.set(xlabel=f"Target and {percent(level)} interval", ylabel="Fitted")
    return ax


def psi_path(table: pd.DataFrame, ax: Any) -> Any:
    (ax,) = panels(ax)
    by_factor = [table] if table.index.nlevels == 1 else [own.droplevel(0) for _, own in table.groupby(level=0)]
    table, places = by_factor[0], np.arange(len(by_factor[0]))
    ax.axhline(1, color="grey", linestyle="--", linewidth=0.8, label="constant")
    for number, (own, color) in enumerate(zip(by_factor, itertools.cycle([_MAIN, _OTHER, "black"])), 1):
        label = f"factor {number}" if len(by_factor) > 1 else None
        ax.errorbar(places, own["estimate"], yerr=_margins(own), fmt="o-", color=color, capsize=3, label=label)
    ticks = places[:: -(-len(places) // 10)]
    labels = [as_text(label).removesuffix(" 00:00:00") for label in table.index[ticks]]
    ax.set_xticks(ticks, labels, rotation=30 * (max(map(len, labels)) > 5))
    ax.set(xlabel=as_text(table.index.name), ylabel=r"$\psi_t$ and 95% interval")
    ax.legend(frameon=False)
    return ax


def bandwidth_path(path: pd.DataFrame, critical: float, uncorrected: pd.Series, chosen: float, ax: Any) -> Any:
    axes = panels(ax, len(uncorrected))
    for panel, (name, baseline) in zip(axes, uncorrected.items(), strict=True):
        values, margin = path["estimate"][name], critical * path["std_error"][name]
        panel.fill_between(path.index, values - margin, values + margin, color=_MAIN, alpha=0.2, linewidth=0)
        panel.plot(values, color=_MAIN, label="corrected, 95% band")
        panel.axhline(baseline, color=_OTHER, linestyle="--", label="uncorrected")
        panel.axvline(chosen, color="grey", linewidth=0.8, label="this fit")
        panel.set(title=as_text(name), xlabel="Bandwidth")
    axes[0].legend(frameon=False, loc="center right")
    return axes[0] if len(axes) == 1 else axes


def tau_densities(tau: Mapping[int, np.ndarray], bandwidths: pd.Series, ax: Any) -> Any:
    (ax,) = panels(ax)
    grid = np.linspace(-1, 1, 401)
    for lag, values in tau.items():
        width = bandwidths[lag]
        density = [
            np.exp(-(((values - point) / width) ** 2) / 2).mean() / (width * np.sqrt(2 * np.pi)) for point in grid
        ]
        ax.plot(grid, density, label=f"lag {lag}")
    ax.set(xlabel=r"$\tau$", ylabel="Density")
    ax.legend(frameon=False)
    return ax


def impulse_responses(table: pd.DataFrame, level: float, ax: Any) -> np.ndarray:
    names = table.index.unique("impulse")
    axes = panels(ax, len(names) ** 2, columns=len(names))
    for panel, (response, impulse) in zip(axes, itertools.product(names, names), strict=True):
        own = table.loc[impulse, response]
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.fill_between(
            own.index, own["lower"], own["upper"], color=_MAIN, alpha=0.2, lw=0, label=f"{percent(level)} band"
        )
        panel.plot(own["estimate"], color=_MAIN)
        panel.set(title=as_text(f"{impulse} → {response}"), xlabel="Periods after the shock")
        panel.locator_params("x", integer=True)
    axes[0].legend(frameon=False)
    return np.array(axes, object).reshape(len(names), -1)
