"""The results of a Monte Carlo study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.path import Status
from ..report import plots
from ..report.results import chosen_names, critical_value


def row_width(params: Sequence[str]) -> int:
    """A row holds the parameters, their standard errors, J, its degrees of freedom and the status."""
    return 2 * len(params) + 3


class Study:
    """One row for each replication. A failed replication keeps its row, with NaN and its `status`."""

    def __init__(
        self,
        replications: Any,
        rows: np.ndarray,
        names: Sequence[str],
        shown: Sequence[int],
        truth: Mapping[str, float],
    ) -> None:
        count, index = len(names), pd.Index(replications, name="replication")
        self.params = pd.DataFrame(rows[:, :count], index, list(names)).iloc[:, list(shown)]
        self.std_errors = pd.DataFrame(rows[:, count : 2 * count], index, list(names)).iloc[:, list(shown)]
        self.j = pd.Series(rows[:, -3], index, name="j")
        self.j_df = pd.Series(rows[:, -2].astype(int), index, name="j_df")
        codes = rows[:, -1].astype(int)
        self.status = pd.Series(
            pd.Categorical.from_codes(codes, [status.name for status in Status]), index, name="status"
        )
        self.converged = pd.Series(codes == Status.OK, index, name="converged")
        self.truth = pd.Series([truth.get(name, np.nan) for name in self.params], self.params.columns, float, "truth")

    @property
    def j_pvalues(self) -> pd.Series:
        return pd.Series(special.chdtrc(self.j_df.where(self.j_df > 0), self.j), self.j.index, name="j_pvalue")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter, over the replications that converged; `failed` counts the rest.

        `mcse_*` are the Monte Carlo standard errors of the figures that they name. `level` is that of the
        intervals, and one less the size of J. `no_interval` counts the times that a parameter was fixed or on a
        bound, which `coverage` leaves out.
        """
        critical = critical_value(level)
        params, errors = self.params[self.converged], self.std_errors[self.converged]
        gaps, count = params - self.truth, len(params) or np.nan
        squares, sd = gaps**2, params.std()
        rmse = squares.mean() ** 0.5
        coverage = (gaps.abs() <= critical * errors).astype(float).where(errors.notna()).mean()
        coverage, lacking = coverage.where(self.truth.notna()), errors.isna().sum()
        pvalues = self.j_pvalues.dropna()
        rejection = (pvalues < 1 - level).mean()
        return pd.DataFrame(
            {
                "truth": self.truth,
                "mean": params.mean(),
                "median": params.median(),
                "bias": gaps.mean(),
                "sd": sd,
                "rmse": rmse,
                "median_abs_error": gaps.abs().median(),
                "mean_se": errors.mean(),
                "coverage": coverage,
                "j_rejection": rejection,
                "mcse_bias": sd / count**0.5,
                "mcse_sd": ((params - params.mean()) ** 2).std() / (2 * sd * count**0.5),
                "mcse_rmse": squares.std() / (2 * rmse * count**0.5),
                "mcse_coverage": (coverage * (1 - coverage) / (count - lacking)) ** 0.5,
                "mcse_j_rejection": (rejection * (1 - rejection) / (len(pvalues) or np.nan)) ** 0.5,
                "failed": int((~self.converged).sum()),
            }
            | ({"no_interval": lacking} if lacking.any() else {})
        )

    def plot(self, names: str | Sequence[str] | None = None, ax: Any = None) -> Any:
        """The distributions of `names`, by default all, against the truth, each on one of `ax` or on new axes."""
        return plots.distributions(self.params[chosen_names(names, self.params.columns)], self.truth, ax)

    def __repr__(self) -> str:
        return f"Study of {len(self.params):,} replications\n{self.summary().T.to_string(float_format='{:.4g}'.format)}"


class Studies(dict[str, Study]):
    """The studies of several models on the same samples, by name."""

    def _side_by_side(self, attribute: str) -> pd.DataFrame:
        return pd.concat({name: getattr(study, attribute) for name, study in self.items()}, axis=1)

    @property
    def params(self) -> pd.DataFrame:
        return self._side_by_side("params")

    @property
    def std_errors(self) -> pd.DataFrame:
        return self._side_by_side("std_errors")

    @property
    def converged(self) -> pd.DataFrame:
        return self._side_by_side("converged")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each study's summary at `level`, by model and parameter."""
        return pd.concat({name: study.summary(level) for name, study in self.items()}, names=["model", "parameter"])
