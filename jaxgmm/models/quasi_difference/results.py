"""Results of the quasi-differenced model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...estimator.long_run import DynamicResults
from ...report import plots
from ...report.tables import Block


@dataclass(repr=False, eq=False, kw_only=True)
class QuasiDifferenceResults(DynamicResults):
    """`psi` has the loading on the entity effect in each period, scaled to a root mean square of one.

    `time_effects` has δ_t, when the entity effects are taken to average zero.
    """

    psi: pd.DataFrame
    time_effects: pd.DataFrame

    def _period_effects(self) -> np.ndarray:
        return self.time_effects["estimate"].reindex(self._origin.prepared.record.periods).to_numpy()

    def plot_psi(self, ax: Any = None) -> Any:
        """The path of ψ with its intervals, on the axes `ax` or on new ones."""
        return plots.psi_path(self.psi, ax)

    def _extra_blocks(self) -> list[Block]:
        tables = {"Long-run effects": self._long_run, "Path of psi": self.psi, "Time effects": self.time_effects}
        return [
            Block.of(table[["estimate", "std_error"]], title)
            for title, table in tables.items()
            if table is not None and len(table)
        ]
