"""Results of the selection correction."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...core.path import Status
from ...core.sample import Sample
from ...data.grid import seen
from ...data.table import Table
from ...errors import DataError, SpecificationError, listing, warn
from ...estimator import road
from ...estimator.regression import Layout, Line, RegressionResults
from ...report import plots
from ...report.results import Results, coefficient_table, critical_value
from ...report.tables import Block
from ...runtime.compile import host_program
from .options import Options


@dataclass(repr=False, eq=False, kw_only=True)
class SelectionResults(RegressionResults):
    """`variance_terms` has φ and η² of each outcome's instruments. The rest are None if the fit is uncorrected.

    `first_stage` is the annual fit. For each lag, `pairs` has the bandwidth, pairs and effective pairs, and `tau` τ.
    """

    variance_terms: pd.DataFrame
    first_stage: Results | None = None
    pairs: pd.DataFrame | None = None
    tau: dict[int, np.ndarray] | None = None

    def _mean(self, index: np.ndarray) -> np.ndarray:
        return np.exp(index)

    def _lines(self) -> list[Line]:
        sample, record, lines = self._origin.prepared.sample, self._origin.prepared.record, []
        coefficients = sample.layout.coefficients
        seasons = np.arange(len(coefficients.seasons))[None, :, None]
        for number, (equation, levels) in enumerate(zip(coefficients.equations, coefficients.to_levels(), strict=True)):
            table = np.pad(levels @ self.params.to_numpy(), ((0, 0), (int(not equation.intercept), 0)))
            layout, key = Layout(equation.outcome, equation.terms[equation.intercept :]), f"outcome {number}"
            fitted = sample[key], sample[f"regressors {number}"], seasons, np.where(sample[seen(key)], record.rows, -1)
            lines.append(Line(layout, self.model.equations[number][1], record.recipes[f"x {number}"], table, *fitted))
        return lines

    def _slots(self, table: Table) -> np.ndarray:
        if (season := self.model.season) is None:
            return np.zeros(1, int)
        slots = pd.Index(self._origin.prepared.sample.layout.coefficients.seasons).get_indexer(table.series(season))
        if (unseen := (slots < 0) & ~table.missing(season)).any():
            values = listing(table.series(season)[unseen].unique())
            raise DataError(f"{season!r} has values that the fit did not see: {values}. Drop those rows.")
        return slots

    def _require_correction(self) -> tuple[Results, pd.DataFrame]:
        if self.baseline is None or self.pairs is None:
            raise SpecificationError("This is the uncorrected fit. Use the results of a model with a kernel.")
        return self.baseline, self.pairs

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Each season's coefficients themselves, not their differences from the reference season."""
        coefficients = self._origin.prepared.sample.layout.coefficients
        matrix = np.concatenate([levels.reshape(-1, len(self.params)) for levels in coefficients.to_levels()])
        keys = [
            (each.outcome, season, term)
            for each in coefficients.equations
            for season in coefficients.seasons
            for term in each.terms
        ]
        index = pd.MultiIndex.from_tuples(keys, names=["outcome", coefficients.column or "season", "term"])
        return coefficient_table(
            pd.Series(matrix @ self.params.to_numpy(), index), matrix @ self.cov.to_numpy() @ matrix.T
        )

    @property
    def comparison(self) -> pd.DataFrame:
        """The uncorrected (U) and corrected (C) fits side by side, as in the paper's Table 1."""
        baseline, _ = self._require_correction()
        columns = {
            f"{name}{suffix}": values
            for name, fit in (("U", baseline), ("C", self))
            for suffix, values in (("", fit.params), (" s.e.", fit.std_errors), (" p-value", fit.pvalues))
        }
        return pd.DataFrame(columns | {"(C - U)/U": self.params / baseline.params - 1})

    def bandwidth_path(self, bandwidths: Sequence[float] | None = None) -> pd.DataFrame:
        """Estimates and standard errors over `bandwidths`, in one `vmap`. Each is used for every lag.

        By default they run from half to four times the mean of the fit's own.
        """
        own = self._require_correction()[1]["bandwidth"].mean()
        grid = own * 2 ** np.linspace(-1, 2, 10) if bandwidths is None else np.asarray(bandwidths, float)
        if grid.ndim != 1 or not grid.size or not (grid > 0).all():
            raise SpecificationError(f"bandwidths={bandwidths!r} is not allowed. Use a list of positive numbers.")
        values, errors, status = _over_bandwidths(self._origin.fitted.estimator, self._origin.fitted.sample, grid)
        failed = {f"{h:.3g}": Status(code).name for h, code in zip(grid, status, strict=True) if code}
        if failed:
            warn(f"The fit failed at some bandwidths, which are NaN: {failed}. Use wider ones.")
        index = pd.Index(grid, name="bandwidth")
        tables = {"estimate": values, "std_error": errors}
        return pd.concat(
            {name: pd.DataFrame(table, index, self.params.index) for name, table in tables.items()}, axis=1
        )

    def plot_bandwidth_path(
        self, bandwidths: Sequence[float] | None = None, names: Sequence[str] | None = None, ax: Any = None
    ) -> Any:
        """The path over `bandwidths` of `names` (by default the first six), each on one of `ax` or on new axes."""
        baseline, pairs = self._require_correction()
        uncorrected = baseline.params[self._chosen(names)[:6] if names is None else self._chosen(names)]
        return plots.bandwidth_path(
            self.bandwidth_path(bandwidths), critical_value(0.95), uncorrected, pairs["bandwidth"].mean(), ax
        )

    def plot_tau(self, ax: Any = None) -> Any:
        """The density of τ at each lag, as in the paper's Figure 1, on the axes `ax` or on new ones."""
        return plots.tau_densities(self.tau or {}, self._require_correction()[1]["bandwidth"], ax)

    def _extra_blocks(self) -> list[Block]:
        if self.pairs is None:
            return []
        counts = [
            [str(lag), f"{h:.4g}", f"{pairs:,.0f}", f"{effective:,.0f}"]
            for lag, (h, pairs, effective) in self.pairs.iterrows()
        ]
        return [
            Block.of(self.comparison, "Uncorrected (U) and corrected (C)"),
            Block(counts, ["lag", "bandwidth", "pairs", "effective pairs"]),
        ]


@host_program
def _over_bandwidths(model: Options, sample: Sample, bandwidths: jax.Array) -> tuple[jax.Array, ...]:
    estimates = jax.vmap(lambda bandwidth: road.estimate(model.updated(bandwidth=bandwidth), sample))(bandwidths)
    return estimates.params, estimates.std_errors, estimates.status
