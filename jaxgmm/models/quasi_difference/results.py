"""Results of the quasi-differenced model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...extend import (
    MOST_LAGS,
    Block,
    DynamicResults,
    Lags,
    SpecificationError,
    caution,
    plots,
    require_count,
    require_level,
)


def _with_factors(model: Any, factors: int) -> Any:
    by = factors - model.factors
    instruments = model.instruments and [
        replace(each, first=each.first + by, last=each.last and each.last + by)
        if isinstance(each, Lags) and each.first > 0
        else each
        for each in model.instruments
    ]
    return replace(model, factors=factors, instruments=instruments)


@dataclass(repr=False, eq=False, kw_only=True)
class QuasiDifferenceResults(DynamicResults):
    """`psi` has the loading on the entity effect in each period, scaled to a root mean square of one.

    Several factors are rotated to be orthogonal, with the first nearest to a constant and the second to a trend.

    `time_effects` has δ_t, when the entity effects are taken to average zero.
    """

    psi: pd.DataFrame
    time_effects: pd.DataFrame

    def _period_effects(self) -> np.ndarray:
        return self.time_effects["estimate"].reindex(self._origin.prepared.record.periods).to_numpy()

    def plot_psi(self, ax: object = None) -> Any:
        """The path of ψ with its intervals, on the axes `ax` or on new ones."""
        return plots.psi_path(self.psi, ax)

    def factor_selection(self, most: int = 3, level: float = 0.01) -> pd.DataFrame:
        """Fit one factor, then two, up to `most`, and choose the first number whose J does not reject at `level`.

        It stops there, or when the periods allow no more. Each `Lags` of past values moves back with the equation.
        """
        require_count("most", most, most=MOST_LAGS)
        require_level(level)
        if self.model.procedure == "paper":
            raise SpecificationError("procedure='paper' has one factor. To choose their number, leave procedure out.")
        rows = {}
        for factors in range(1, most + 1):
            try:
                fit = self if factors == self.model.factors else self._origin.refit(_with_factors(self.model, factors))
            except SpecificationError:
                break
            test = fit.tests["hansen"]
            chosen = fit.converged and test.pval >= level
            rows[factors] = {
                "J": test.stat,
                "df": test.df,
                "p-value": test.pval,
                "converged": fit.converged,
                "chosen": chosen,
            }
            rows[factors] |= fit.params.to_dict()
            if chosen:
                break
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("factors")
        if not table["chosen"].any():
            caution(
                "overidentification",
                f"J accepts no number of factors up to {len(table)}, so none is chosen. Add a lag of the outcome, or "
                "use longer lags as instruments.",
            )
        return table

    def _extra_blocks(self) -> list[Block]:
        tables = {"Long-run effects": self._long_run, "Path of psi": self.psi, "Time effects": self.time_effects}
        return [
            Block.of(table[["estimate", "std_error"]], title)
            for title, table in tables.items()
            if table is not None and len(table)
        ]
