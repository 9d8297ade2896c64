"""The results of a Monte Carlo study."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core import Status
from ..errors import SpecificationError, require_choice
from ..inference import EACH_PARAMETER, WEAK_BELOW
from ..report import chosen_names, critical_value, study_plots
from .records import Part, RecordFormat
from .summarised import Summarised, Summary

_STORED = (
    "params",
    "std_errors",
    "j",
    "j_df",
    "status",
    "test_stats",
    "tests",
    "statistics",
    "bootstrap_tstats",
    "df_resid",
)


def _rejections(name: str, pvalues: pd.Series, level: float) -> tuple[dict[str, float], dict[str, float]]:
    """The share, and its Monte Carlo error."""
    rejected = pvalues.dropna() < 1 - level
    share = rejected.mean()
    error = (share * (1 - share) / (len(rejected) or np.nan)) ** 0.5
    return {f"{name}_rejection": share}, {f"mcse_{name}_rejection": error}


def _bootstrap_coverage(tstats: np.ndarray, resampled: np.ndarray, level: float) -> tuple[float, float]:
    """The share of the R `tstats` inside their symmetric percentile-t intervals, and its Monte Carlo error.

    With (R, B) `resampled` statistics, an interval covers if (1 + #{|t*| ≥ |t|}) / (B + 1) > 1 − level. With too few
    for that, all replications share one quantile (Giacomini, Politis and White 2013), whose noise adds to the error.
    """
    usable = np.isfinite(tstats) & np.isfinite(resampled).any(1)
    if not usable.any():
        return np.nan, np.nan
    sizes, others = np.abs(tstats[usable]), np.abs(resampled[usable])
    counts = np.isfinite(others).sum(1)
    if (resampled.shape[1] + 1) * (1 - level) >= 1 - 1e-9:
        covered = (1 + (others >= sizes[:, None]).sum(1)) / (counts + 1) > 1 - level + 1e-9
        return covered.mean(), covered.std() / np.sqrt(len(covered))
    quantile = np.nanquantile(others, level)
    covered = sizes <= quantile
    # By the delta method, where t and t* have about the same density at the quantile.
    influence = covered - (others <= quantile).sum(1) / counts
    return covered.mean(), influence.std() / np.sqrt(len(covered))


class Study(Summarised):
    """One row for each replication. A failed replication keeps its row, with NaN and its `status`."""

    def __init__(
        self, replications: Any, records: np.ndarray, columns: RecordFormat, truth: Mapping[str, float]
    ) -> None:
        # Tables are made when they are first used, as a grid may have thousands of studies.
        self._records, self._columns, self._truth = records, columns, truth
        self._index = pd.Index(replications, name="replication")
        self._names = [columns.params[place] for place in columns.shown]

    def _frame(self, field: str, columns: list[str], order: Any = slice(None)) -> pd.DataFrame:
        return pd.DataFrame(self._records[field][:, order], self._index.copy(), columns)

    def _series(self, field: str) -> pd.Series:
        return pd.Series(self._records[field], self._index.copy(), name=field)

    @cached_property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each parameter."""
        return self._frame("params", self._names, self._columns.shown)

    @cached_property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors, laid out as `params` is."""
        return self._frame("std_errors", self._names, self._columns.shown)

    @cached_property
    def j(self) -> pd.Series:
        """The J statistic."""
        return self._series("j")

    @cached_property
    def j_df(self) -> pd.Series:
        """J's degrees of freedom."""
        return self._series("j_df").astype(int)

    @cached_property
    def df_resid(self) -> pd.Series:
        """The degrees of freedom of t intervals, or NaN for normal ones."""
        # Replications from a checkpoint that lacks them take the median of the others'.
        known = self._series("df_resid")
        return known.fillna(known.median()) if known.notna().any() else known

    @cached_property
    def status(self) -> pd.Series:
        """The `Status` in which the estimation ended."""
        codes = self._series("status").astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, [each.name for each in Status]), codes.index, name="status")

    @cached_property
    def converged(self) -> pd.Series:
        """Whether the estimation succeeded."""
        return (self._series("status") == Status.OK).rename("converged")

    @cached_property
    def truth(self) -> pd.Series:
        """Each parameter's true value, or NaN where it is not known."""
        return pd.Series([self._truth.get(name, np.nan) for name in self._names], self._names, float, "truth")

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The p-values of the tests that were asked for."""
        return self._frame("pvalues", self._columns.tests)

    @cached_property
    def test_stats(self) -> pd.DataFrame:
        """The statistics of the tests that were asked for."""
        return self._frame("test_stats", self._columns.tests)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """What the `statistics` of `monte_carlo` returned, by name."""
        return self._frame("statistics", self._columns.statistics)

    @cached_property
    def bootstrap_tstats(self) -> pd.DataFrame:
        """The t statistics of each resample of each replication, if there was a bootstrap."""
        if not self._columns.bootstrap:
            return self.params.iloc[:0]
        index = pd.MultiIndex.from_product([self._index, pd.RangeIndex(self._columns.bootstrap, name="resample")])
        tstats = self._records["bootstrap_tstats"].reshape(len(index), -1)
        return pd.DataFrame(tstats[:, self._columns.shown], index, self._names)

    def __getstate__(self) -> dict[str, object]:
        tables = {name: getattr(self, name) for name in (*_STORED, "converged", "truth")}
        return tables | {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A stored study may lack the tests, statistics, t intervals and bootstrap."""
        added = dict.fromkeys(("test_stats", "tests", "statistics"), state["params"].iloc[:, :0])
        added["bootstrap_tstats"] = state["params"].iloc[:0]
        vars(self).update(added | {"df_resid": state["j"].rename("df_resid") * np.nan} | state)

    @property
    def j_pvalues(self) -> pd.Series:
        """J's p-value, which is NaN if no moment is to spare."""
        tails = pd.Series(special.chdtrc(self.j_df, self.j.clip(lower=0)), self.j.index, name="j_pvalue")
        return tails.where(self.j_df > 0)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter, over the replications that converged; `failed` counts the rest.

        `mcse_*` are the Monte Carlo standard errors of the figures that they name. `level` is that of the
        intervals, and one less the size of the tests. `no_interval` counts the times that a parameter had no standard
        error, which `coverage` leaves out. Each test adds its `*_rejection`, over the replications that have a p-value,
        and each statistic its `*_mean`. `*_missing` counts the NaNs, if a fit that converged has one. The test
        "identification" adds `weak`, the share of replications in which each parameter is weakly identified.
        A bootstrap adds `bootstrap_coverage`, that of the symmetric percentile-t interval. `bootstrap_failed` counts
        the resamples that gave no t statistic, if any did not.
        """
        df_resid = self.df_resid[self.converged]
        of_t = {df: critical_value(level, df) for df in df_resid.dropna().unique()}
        critical = df_resid.map(of_t).fillna(critical_value(level))
        params, errors = self.params[self.converged], self.std_errors[self.converged]
        gaps, count = params - self.truth, len(params) or np.nan
        squares, sd = gaps**2, params.std()
        rmse = squares.mean() ** 0.5
        coverage = (gaps.abs() <= errors.mul(critical, axis=0)).astype(float).where(errors.notna()).mean()
        coverage, lacking = coverage.where(self.truth.notna()), errors.isna().sum()
        rejection, its_error = _rejections("j", self.j_pvalues, level)
        return Summary(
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
                **rejection,
                "mcse_bias": sd / count**0.5,
                "mcse_sd": ((params - params.mean()) ** 2).std() / (2 * sd * count**0.5),
                "mcse_rmse": squares.std() / (2 * rmse * count**0.5),
                "mcse_coverage": (coverage * (1 - coverage) / (count - lacking)) ** 0.5,
                **its_error,
                "failed": int((~self.converged).sum()),
            }
            | ({"no_interval": lacking} if lacking.any() else {})
            | self._bootstrap_figures(gaps / errors, level)
            | self._weak_shares()
            | self._added_figures(level)
        )

    def _bootstrap_figures(self, tstats: pd.DataFrame, level: float) -> dict[str, pd.Series]:
        if self.bootstrap_tstats.empty:
            return {}
        resampled = self.bootstrap_tstats.to_numpy().reshape(len(self.params), -1, len(self.truth))[self.converged]
        found = [
            _bootstrap_coverage(own, resampled[..., place], level) for place, own in enumerate(tstats.to_numpy().T)
        ]
        figures = dict(pd.DataFrame(found, self.truth.index, ["bootstrap_coverage", "mcse_bootstrap_coverage"]).items())
        has_error = self.std_errors[self.converged].notna().to_numpy()
        failed = pd.Series((np.isnan(resampled).sum(1) * has_error).sum(0), self.truth.index)
        return figures | ({"bootstrap_failed": failed} if failed.any() else {})

    def _weak_shares(self) -> dict[str, pd.Series]:
        each = self.tests.filter(regex=f"^{EACH_PARAMETER}").rename(columns=lambda name: name[len(EACH_PARAMETER) :])
        shares = (each < WEAK_BELOW).astype(float).where(each.notna()).mean()
        return {"weak": shares.reindex(self.truth.index)} if len(shares) else {}

    def _added_figures(self, level: float) -> dict[str, float]:
        figures: dict[str, float] = {}
        tests = self.tests[self._test_names()]
        for name, pvalues in tests.items():
            rejection, its_error = _rejections(name, pvalues, level)
            figures |= rejection | its_error
        for name, values in self.statistics.items():
            figures |= {
                f"{name}_mean": values[self.converged].mean(),
                f"mcse_{name}_mean": values[self.converged].sem(),
            }
        for name, values in (*tests.items(), *self.statistics.items()):
            figures |= {f"{name}_missing": int(values.isna().sum())} if values[self.converged].isna().any() else {}
        return figures

    def _studies(self) -> list["Study"]:
        return [self]

    def plot(self, names: str | Sequence[str] | None = None, ax: object = None) -> Any:
        """The distributions of `names`, by default all, against the truth, each on one of `ax` or on new axes."""
        chosen = chosen_names(names, self.params.columns)
        return study_plots.distributions({"": self.params}, self.truth[chosen], ax)

    def __repr__(self) -> str:
        return f"Study of {len(self.params):,} replications\n{self.summary().T.to_string(float_format='{:.4g}'.format)}"


class Studies(Summarised, dict[str, Study]):
    """The studies of several models on the same samples, by name."""

    def _side_by_side(self, attribute: str) -> pd.DataFrame:
        return pd.concat({name: getattr(study, attribute) for name, study in self.items()}, axis=1)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each model and parameter."""
        return self._side_by_side("params")

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors, laid out as `params` is."""
        return self._side_by_side("std_errors")

    @property
    def converged(self) -> pd.DataFrame:
        """For each replication and model, whether its estimation succeeded."""
        return self._side_by_side("converged")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each study's summary at `level`, by model and parameter."""
        each = {name: study.summary(level) for name, study in self.items()}
        return Summary(pd.concat(each, names=["model", "parameter"]))

    def _studies(self) -> list[Study]:
        return list(self.values())

    def compare(self, baseline: str | None = None) -> pd.DataFrame:
        """Each model's RMSE less that of the model `baseline`, by default the first, for the parameters they share.

        Both are taken over the `reps` in which both converged. `mcse_difference` allows for the shared samples.
        """
        baseline = next(iter(self)) if baseline is None else baseline
        require_choice("baseline", baseline, self)
        rivals = {name: _difference(study, self[baseline]) for name, study in self.items() if name != baseline}
        if not any(map(len, rivals.values())):
            raise SpecificationError(
                f"No other model shares with {baseline!r} a parameter whose truth is known. Give truth=, or another "
                "baseline."
            )
        return Summary(pd.concat(rivals, names=["model", "parameter"]))

    def plot(self, names: str | Sequence[str] | None = None, ax: object = None) -> Any:
        """The models' distributions of `names`, by default all, together. Each is on one of `ax` or on new axes."""
        truth = pd.concat([study.truth for study in self.values()]).groupby(level=0, sort=False).first()
        estimates = {name: study.params for name, study in self.items()}
        return study_plots.distributions(estimates, truth[chosen_names(names, truth.index)], ax)


def studies_of(part: Part, columns: Mapping[str, RecordFormat], truth: Mapping[str, float], several: bool) -> Any:
    """The `Studies` of one point, or its one `Study` unless the models were `several`."""
    studies = Studies({name: Study(part.replications, own, columns[name], truth) for name, own in part.records.items()})
    return studies if several else studies[""]


def _difference(study: Study, baseline: Study) -> pd.DataFrame:
    """By the delta method, on each replication's two squared errors."""
    names, both = study.truth.dropna().index.intersection(baseline.params.columns), study.converged & baseline.converged
    own, other = ((each.params.loc[both, names] - each.truth[names]) ** 2 for each in (study, baseline))
    rmse, baseline_rmse = own.mean() ** 0.5, other.mean() ** 0.5
    influence = own / (2 * rmse.where(rmse > 0, 1)) - other / (2 * baseline_rmse.where(baseline_rmse > 0, 1))
    figures = {"rmse": rmse, "baseline_rmse": baseline_rmse, "difference": rmse - baseline_rmse}
    return pd.DataFrame(figures | {"mcse_difference": influence.sem(), "reps": int(both.sum())})
