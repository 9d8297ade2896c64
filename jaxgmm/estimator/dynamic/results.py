"""Results of dynamic panel GMM."""

import numpy as np
import pandas as pd

from ...data import periods_held
from ...report import Block
from ..panel import PanelResults

# Any factor above one makes the criterion consistent.
_HANNAN_QUINN = 1.01


class DifferenceGMMResults(PanelResults):
    """What a dynamic panel and a panel VAR share."""

    @property
    def n_instruments(self) -> int:
        """The instruments that were used, which leaves out the redundant ones."""
        return self.n_moments

    @property
    def selection_criteria(self) -> pd.Series:
        """J − penalty × (M − K), from Andrews and Lu (2001), with the penalties that xtdpdgmm has.

        Of models fitted to the same rows, prefer the lowest.
        """
        clusters, spare = len(self._origin.prepared.record.counted_clusters), self.j_stat.df  # type: ignore[arg-type]
        penalties = {"aic": 2.0, "bic": np.log(clusters), "hqic": 2 * _HANNAN_QUINN * np.log(np.log(clusters))}
        return ((self.j_stat.stat if spare else 0.0) - spare * pd.Series(penalties)).rename("mmsc")

    def _time_effects(self, outcome: int) -> np.ndarray | None:
        if not self.model.time_effects:
            return None
        sample, periods = self._origin.prepared.sample, len(self._origin.prepared.record.periods)
        effects, dummies = np.where(periods_held(sample.values, periods), 0.0, np.nan), list(sample.layout.dummies)
        effects[dummies] = self.nuisance["estimate"].to_numpy()[outcome * len(dummies) :][: len(dummies)]
        return effects

    def _period_effects(self) -> np.ndarray | None:
        return self._time_effects(0)

    def _extra_blocks(self) -> list[Block]:
        return [Block.of(self.nuisance.iloc[:, :2], "Time effects")] if len(self.nuisance) else []
