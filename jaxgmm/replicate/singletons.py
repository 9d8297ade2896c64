"""Table 1 of Bruno, Magazzini and Stampini (2019), IZA Discussion Paper 12465, and their tests of homogeneity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..models.fixed_effects import FixedEffects
from ..models.singletons.model import SingletonFE
from ..report import Block, Report
from ..simulation.designs.singletons import Singletons
from ..simulation.monte_carlo import monte_carlo

REPS = 10_000


class TableRow(NamedTuple):
    """A design and the paper's figures. A pair is a delta's value in each half of the periods."""

    periods: int
    share: float
    delta1: Any
    delta2: float
    delta3: Any
    var_alpha: float
    var_e: float
    fe_mean: float
    fe_sd: float
    gmm_mean: float
    gmm_sd: float
    gain: float

    def point(self) -> dict[str, Any]:
        halves = {name: np.repeat(getattr(self, name), self.periods // 2) for name in ("delta1", "delta3")}
        return dict(zip(self._fields[:7], self, strict=False)) | {
            name: each for name, each in halves.items() if np.ptp(each)
        }


# The paper prints the last eight rows' delta3 as (1.5, 0.5). Its text, and its numbers, have (0.5, 1.5).
TABLE_1 = (
    TableRow(2, 0.5, 0.707, 0.707, 1, 1, 1, 0.9996, 0.1006, 1.001, 0.0988, 3.47),
    TableRow(2, 0.5, 1, 0, 1, 1, 1, 0.9996, 0.1006, 1.001, 0.0984, 4.34),
    TableRow(2, 0.5, 0, 1, 1, 1, 1, 0.9996, 0.1006, 0.9996, 0.099, 3.16),
    TableRow(2, 0.5, 1, 1, 1, 1, 1, 0.9996, 0.1006, 1.0, 0.0996, 2.08),
    TableRow(2, 0.5, 0.707, 0.707, 2, 1, 1, 0.9998, 0.0503, 1.0, 0.0488, 5.76),
    TableRow(2, 0.5, 0.707, 0.707, 1, 2, 1, 0.9996, 0.1006, 1.001, 0.0996, 2.04),
    TableRow(2, 0.5, 0.707, 0.707, 1, 1, 2, 0.9994, 0.1423, 1.001, 0.1388, 4.86),
    TableRow(2, 0.9, 0.707, 0.707, 1, 1, 1, 1.0, 0.1009, 1.002, 0.0968, 7.58),
    TableRow(2, 0.9, 1, 0, 1, 1, 1, 1.0, 0.1009, 1.004, 0.0956, 10.11),
    TableRow(2, 0.9, 0, 1, 1, 1, 1, 1.0, 0.1009, 1.0, 0.0976, 6.42),
    TableRow(2, 0.9, 1, 1, 1, 1, 1, 1.0, 0.1009, 1.002, 0.0983, 5.02),
    TableRow(2, 0.9, 0.707, 0.707, 2, 1, 1, 1.0, 0.0504, 1.001, 0.047, 13.06),
    TableRow(2, 0.9, 0.707, 0.707, 1, 2, 1, 1.0, 0.1009, 1.002, 0.0985, 4.61),
    TableRow(2, 0.9, 0.707, 0.707, 1, 1, 2, 1.0, 0.1426, 1.003, 0.1344, 11.24),
    TableRow(4, 0.5, 0.707, 0.707, 1, 1, 1, 0.9996, 0.0583, 1.0, 0.0573, 3.43),
    TableRow(4, 0.9, 0.707, 0.707, 1, 1, 1, 1.0, 0.0576, 1.002, 0.0551, 8.41),
    TableRow(10, 0.5, 0.707, 0.707, 1, 1, 1, 1.0, 0.0329, 1.001, 0.0327, 0.94),
    TableRow(10, 0.9, 0.707, 0.707, 1, 1, 1, 1.0, 0.0334, 1.001, 0.0327, 4.28),
    TableRow(20, 0.5, 0.707, 0.707, 1, 1, 1, 1.0, 0.0227, 1.0, 0.0227, 0.37),
    TableRow(20, 0.9, 0.707, 0.707, 1, 1, 1, 0.9999, 0.0231, 1.001, 0.0229, 1.92),
    TableRow(2, 0.5, (2, 0), 0, (0.5, 1.5), 1, 1, 0.9988, 0.0554, 1.0, 0.0538, 5.89),
    TableRow(2, 0.5, (2, 0), 0, (0.5, 1.5), 2, 1, 0.9988, 0.0554, 1.001, 0.0546, 3.06),
    TableRow(2, 0.5, (2, 0), 0, (0.5, 1.5), 1, 2, 0.9982, 0.0783, 1.0, 0.0749, 8.66),
    TableRow(2, 0.9, (2, 0), 0, (0.5, 1.5), 1, 1, 1.0, 0.0561, 1.0, 0.0495, 22.22),
    TableRow(2, 0.9, (2, 0), 0, (0.5, 1.5), 2, 1, 1.0, 0.0561, 1.001, 0.0518, 14.73),
    TableRow(2, 0.9, (2, 0), 0, (0.5, 1.5), 1, 2, 1.0, 0.0794, 1.002, 0.067, 28.82),
    TableRow(4, 0.5, (2, 0), 0, (0.5, 1.5), 1, 1, 0.9994, 0.0361, 1.0, 0.035, 5.71),
    TableRow(4, 0.9, (2, 0), 0, (0.5, 1.5), 1, 1, 1.0, 0.0359, 1.002, 0.0323, 19.28),
)


def simulate(rows: Sequence[TableRow], reps: int, seed: int) -> pd.DataFrame:
    """The figures for the slope, one row for each design."""
    models = {"fe": FixedEffects("y ~ x", entity="id"), "gmm": SingletonFE("y ~ x", entity="id")}

    points = [row.point() for row in rows]
    summary = monte_carlo(Singletons(), models, reps, seed, grid=points).summary().xs("x", level="parameter")
    fe, gmm = (summary.xs(name, level="model").reset_index() for name in models)
    figures = {"fe_mean": fe["mean"], "fe_sd": fe["sd"], "gmm_mean": gmm["mean"], "gmm_sd": gmm["sd"]}
    gain = 100 * (1 - (gmm["sd"] / fe["sd"]) ** 2)
    return pd.DataFrame(figures | {"gain": gain, "coverage": gmm["coverage"], "failed": fe["failed"] + gmm["failed"]})


def table_1(reps: int, seed: int, rows: Sequence[TableRow] = TABLE_1) -> Report:
    ours, paper = simulate(rows, reps, seed), pd.DataFrame(rows)
    formats = {"fe_mean": ".4f", "fe_sd": ".4f", "gmm_mean": ".4f", "gmm_sd": ".4f", "gain": ".2f"}
    lines = [
        [
            *(";".join(f"{value:g}" for value in np.ravel(setting)) for setting in row[:7]),
            *(format(table.loc[position, name], spec) for name, spec in formats.items() for table in (ours, paper)),
            f"{ours.loc[position, 'coverage']:.3f}",
            f"{ours.loc[position, 'failed']:.0f}",
        ]
        for position, row in enumerate(rows)
    ]
    figures = [cell for name in ("FE mean", "FE sd", "GMM mean", "GMM sd", "gain %") for cell in (name, "paper")]
    header = ["T", "share", "delta1", "delta2", "delta3", "var_a", "var_e", *figures, "coverage", "failed"]
    means, sds = ["fe_mean", "gmm_mean"], ["fe_sd", "gmm_sd"]
    gaps = (
        f"Largest gaps from the paper: {(ours[means] - paper[means]).abs().max(axis=None):.4f} in a mean, "
        f"{(ours[sds] / paper[sds] - 1).abs().max(axis=None):.1%} in a standard deviation, "
        f"{(ours['gain'] - paper['gain']).abs().max():.2f} points in a gain. Coverage of the 95% interval: "
        f"{ours['coverage'].min():.3f} to {ours['coverage'].max():.3f}."
    )
    title = f"Bruno, Magazzini and Stampini (2019), Table 1: the slope over {reps:,} replications"
    return Report([Block(lines, header, title)], [gaps])


def report(reps: int, seed: int) -> Report:
    table, model = table_1(reps, seed), SingletonFE("y ~ x", entity="id")
    points = {"share": [0.5, 0.9], "heterogeneity": [0, 0.1, 0.2, 0.3]}
    summary = monte_carlo(Singletons(), model, reps, seed, grid=points, tests=["homogeneity"]).summary()
    figures = summary.xs("x", level="parameter")[["bias", "j_rejection", "homogeneity_rejection", "failed"]]
    title = "The two tests of homogeneity at 5%, J and F: their size at heterogeneity 0, and then their power"
    return Report([*table.blocks, Block.indexed(figures, 3, title=title)], table.notes)
