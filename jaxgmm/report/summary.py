"""The blocks of a fit's summary, and the rows at the foot of a comparison."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..cautions import NOTE
from ..inference import NONE, USUAL, HypothesisTest
from .intervals import MARKS
from .tables import Block, number

_LIMITS = {"lower": "lower 95%", "upper": "upper 95%"}


def coefficient_blocks(table: pd.DataFrame, usual: pd.DataFrame, methods: pd.Series) -> list[Block]:
    """Where a p-value and interval are not the usual ones, it says what they are, and has the usual ones below."""
    if not (changed := methods.isin(list(MARKS))).any():
        return [Block.of(table.rename(columns=_LIMITS))]
    table = table.copy()
    # The ratio to the standard error is not what gave these p-values.
    table.loc[changed, table.columns[2]] = np.nan
    plain = Block.of(table.rename(columns=_LIMITS))
    rows = [[*row, "" if method == NONE else method] for row, method in zip(plain.rows, methods, strict=True)]
    below = usual[changed].iloc[:, 2:].dropna().rename(columns=_LIMITS)
    marked = Block(rows, [*(plain.header or ()), "inference"])
    return [marked, Block.of(below, f"The {USUAL} inference, from the standard errors")] if len(below) else [marked]


def rival_blocks(rivals: pd.DataFrame | None) -> list[Block]:
    if rivals is None:
        return []
    table = rivals.T.rename(columns=lambda number: f"rival {number}" if number else "estimate")
    return [Block.of(table, "Minima that fit about as well")]


def _test_rows(j: HypothesisTest, tests: Mapping[str, HypothesisTest]) -> dict[str, str]:
    """The p-values that a table of such models usually has."""
    shown = {"J p-value": j}
    for key, test in tests.items():
        if serial := re.fullmatch(r"ar(\d+)(: .*)?", key):
            shown[f"AR({serial[1]}) p-value{serial[2] or ''}"] = test
        elif key in ("serial_correlation", "homogeneity"):
            shown[f"{key.replace('_', ' ').capitalize()} p-value"] = test
    return {name: "" if test.reason else f"{test.pval:.3f}" for name, test in shown.items()}


def comparison_rows(results: Any, clusters: Mapping[str, int], own: Mapping[str, str]) -> dict[str, str]:
    """`clusters` has their count in each way, and `own` the rows that the model adds."""
    warned = dict.fromkeys(each.code for each in results.cautions if each.severity != NOTE)
    return {
        "Outcome": results.outcome or "",
        "Observations": f"{results.nobs:,}" if results.nobs else "",
        "Entities": f"{results.n_entities:,}" if results.n_entities else "",
        "Clustered by": ", ".join(clusters),
        "Clusters": ", ".join(f"{count:,}" for count in clusters.values()),
        **own,
        "Moments": str(results.n_moments),
        "J": number(results.j_stat.stat, 2),
        **_test_rows(results.j_stat, results.tests),
        "Converged": "" if results.converged else "NO",
        "Cautions": ", ".join(warned),
    }
