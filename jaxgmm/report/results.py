"""Labelled results of one fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..cautions import Caution, caution
from ..core import Fit
from ..errors import EstimationError, SpecificationError, listing, require_choice, require_level
from ..inference import (
    ROBUST,
    Bootstrap,
    FitTables,
    FittedModel,
    HypothesisTest,
    ParameterNames,
    PreparedData,
    RowMeans,
    Statistic,
    bootstrap_of,
    c_test,
    identification_table,
    implied_probabilities,
    influence,
    least_eigenvalue,
    linear_restrictions,
    linearised,
    matched,
    propagated,
    targets,
    warn_of_few_clusters_in_test,
    weak,
)
from ..runtime import PyTree
from . import plots
from .coefficients import chosen_names, coefficient_table
from .implications import Implications
from .intervals import Intervals
from .maketables import MakeTablesPlugin
from .summary import coefficient_blocks, comparison_rows, rival_blocks
from .tables import Block, NamedTable, Report


class ResultsSource(Protocol):
    """The model and the data behind some results. After a pickle, the data are read and fitted again when needed."""

    @property
    def model(self) -> Any: ...

    @property
    def prepared(self) -> PreparedData: ...

    @property
    def fitted(self) -> FittedModel: ...

    def jackknifed(self, bounded: bool = True) -> Fit:
        """The same fit, with the jackknife's variance. If not `bounded`, it is without the user's bounds."""

    def refit(self, model: object) -> "Results":
        """Another model, on the same data."""

    def refit_without(self, places: np.ndarray) -> "Results":
        """The same model, without the clusters or rows in these places."""

    def row_means(self, function: Callable[..., object], frame: object) -> RowMeans: ...

    def pickled(self, results: "Results") -> tuple[object, ...]: ...


@dataclass(repr=False, eq=False, kw_only=True)
class CommonFields:
    """The fields of `Results` that the engine fills in for every model."""

    params: pd.Series
    cov: pd.DataFrame
    nuisance: pd.DataFrame
    outcome: str | None
    nobs: int
    n_dropped: int
    n_entities: int | None
    n_moments: int
    moment_names: list[str]
    redundant_moments: list[str]
    converged: bool
    iterations: int
    j_stat: HypothesisTest
    tests: dict[str, HypothesisTest]
    df_resid: int | None
    cautions: list[Caution]
    inference: pd.Series
    # The summary's "title" and "facts", the "clusters" column, the "cov" of `params` and `nuisance` together,
    # the names that are "pinned", any "rivals", the "effective_clusters" and the "identification". The
    # "robust_intervals" and the "spans" of the other intervals are kept once found.
    _head: dict[str, Any]
    _origin: ResultsSource


@dataclass(repr=False, eq=False, kw_only=True)
class Results(CommonFields, Implications, MakeTablesPlugin):
    """What `fit` returns: estimates and inference, labelled by the model's terms.

    params, cov: The estimates and their covariance.
    nuisance: A table of the parameters that are estimated beside them.
    outcome: The name of the left side of the formula, if there is one.
    nobs, n_dropped, n_entities: Observations used, rows left out (incomplete, of zero weight, separated, or
        fitted exactly by an absorbed effect), and entities.
    n_moments, moment_names, redundant_moments: The moments used, the names of all, and of those that others imply.
    converged, iterations: Whether the status is `Status.OK`, and how often the solver evaluated the moments.
    j_stat, tests: The test of all moments, and the model's own tests by name.
    df_resid: Degrees of freedom for t and F statistics; None means normal and chi-squared.
    cautions: Each warning about the fit, and lesser remarks, as a `Caution`.
    inference: What each parameter's interval and p-value rest on: "usual" (the standard error), "jackknife" (few
        clusters or rows stand behind it), "robust" (it is weakly identified), "bound" (one binds), or "none".
    baseline: The results of the estimator that this one improves on, if there is one.
    """

    baseline: "Results | None" = None

    def __reduce__(self) -> tuple[object, ...]:
        self._table()  # No stored interval may need the data.
        return self._origin.pickled(self)

    @property
    def model(self) -> Any:
        """The estimator that was fitted."""
        return self._origin.model

    @property
    def notes(self) -> list[str]:
        """The `cautions` as text."""
        return list(map(str, self.cautions))

    @property
    def _intervals(self) -> Intervals:
        return Intervals(self._head, self._origin)

    def _usual_table(self, level: float = 0.95) -> pd.DataFrame:
        cov = self.cov.to_numpy()
        return coefficient_table(self.params, np.where(cov == 0, np.nan, cov), self.df_resid, level)

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        return self._intervals.by_default(self._usual_table(level), self.inference, level)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._usual_table()["std_error"]

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Of the two-sided tests that each parameter is zero, by the method that `inference` names."""
        return self._table()["p-value"].rename("pvalue")

    @property
    def effective_clusters(self) -> pd.Series | None:
        """For each parameter, how many equally informative clusters it rests on. None if the fit has no clusters."""
        return self._head.get("effective_clusters")

    @property
    def base_levels(self) -> dict[str, list[str]]:
        """For each category among the regressors, the levels that have no dummy, from which the others are measured."""
        return {term: list(levels) for term, levels in self._head.get("base_levels", {}).items()}

    @property
    def identification(self) -> pd.DataFrame:
        """For each parameter, the `strength` with which the moments identify it given the others, and whether that is
        `weak`: under its `threshold`. With linear instruments the strength is the first-stage F."""
        table = self._head.get("identification")
        if table is None and (table := identification_table(self._origin.fitted)) is None:
            raise EstimationError("An earlier release stored these results, and did not measure it. Fit again.")
        return table.copy()

    def conf_int(self, level: float = 0.95, robust: bool | None = None) -> pd.DataFrame:
        """Intervals that cover with probability `level`, each by the method that `inference` names.

        With `robust=False` all are the usual ones, from the standard errors. With True all hold under weak
        identification: they span the values that Kleibergen's K does not reject, and a limit may be infinite.
        """
        require_level(level)
        require_choice("robust", robust, (None, False, True))
        if robust is None:
            table = self._table(level)
        elif not robust:
            table = self._usual_table(level)
        else:
            table, remarks = self._intervals.robust(self.params.index, level)
            for remark in remarks:
                caution("robust-set", remark)
        return NamedTable(table[["lower", "upper"]])

    def _linearised(self, function: Callable[[PyTree], object]) -> tuple[list[str], np.ndarray, np.ndarray]:
        names = list(self.params.index)
        return linearised(lambda values: function(self.model.structured(names, values)), self.params.to_numpy())

    def delta_method(self, function: Callable[[PyTree], object], level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals at `level` for a JAX `function` of the parameters.

        The function takes a dict of them by name (for `GMM`, the structure of `start`), and returns a
        number, a vector or a dict.
        """
        return self._checked(self._delta_table(function, level))

    def _delta_table(self, function: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        names, values, slope = self._linearised(function)
        defined = np.isfinite(values) & np.isfinite(slope).all(1) & ~self._rests_on("On a bound", slope).any(1)
        cov = propagated(np.where(defined[:, None], slope, 0.0), self.cov.to_numpy())
        cov[~defined, ~defined] = np.nan
        return coefficient_table(pd.Series(values, names), cov, self.df_resid, level)

    def _rests_on(self, kind: str, slope: np.ndarray) -> np.ndarray:
        """For each row of a slope in the parameters, which of those pinned in this way it depends on."""
        return slope[:, self.params.index.get_indexer(self._head.get("pinned", {}).get(kind, []))] != 0

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Warn of the standard errors that the delta method could not give."""
        errors = table["std_error"]
        if len(flat := table.index[errors == 0]):
            caution(
                "no-standard-error",
                f"The standard error of {listing(flat)} is zero: the function is flat at the estimate, or the "
                "covariance is singular. Do not report it; use a smooth function, or results.bootstrap().",
            )
        if len(undefined := table.index[~np.isfinite(errors)]):
            cause = "the function or its slope is not finite at the estimate. Check its domain"
            if bound := self._head.get("pinned", {}).get("On a bound"):
                cause = f"it rests on {listing(bound)}, on a bound, or is not finite. Use results.confidence_set()"
            if not least_eigenvalue(self.cov.to_numpy()) > -1e-12:
                cause = "the covariance is not finite or is indefinite. See results.notes, or try se='sandwich'"
            if 0 < len(lacking := self.params.index[np.isnan(np.diag(self.cov))]) < len(self.params):
                cause = f"it rests on {listing(lacking)}, which has none, or is not finite. See results.notes"
            caution("no-standard-error", f"There is no standard error for {listing(undefined)}: {cause}.")
        return table

    def wald_test(self, restrictions: object, value: object = None) -> HypothesisTest:
        """Test linear `restrictions`, or that a function of the parameters is zero.

        Restrictions are text ("a + b = 1, c = d = 0"), a term whose coefficients are all zero ("C(g)",
        "time_effects"), a list of those, a dict of values, or a matrix R for R @ params = `value`.
        """
        if callable(restrictions):
            labels, gap, slope = self._linearised(restrictions)
            gap, cov = gap - targets(matched(value, labels), len(gap)), self.cov.to_numpy()
            shown = value.to_dict() if isinstance(value, pd.Series) else value
            null = f"the function is {'zero' if value is None else shown}"
        else:
            values, cov = pd.concat([self.params, self.nuisance["estimate"]]), self._head["cov"]
            names = ParameterNames(
                list(values.index), len(self.params), getattr(self.model, "time", None), self.outcome is None
            )
            slope, target, null = linear_restrictions(restrictions, value, names)
            gap = np.where(slope != 0, slope * values.to_numpy(), 0.0).sum(1) - target
        if self._rests_on("On a bound", slope).any():
            return HypothesisTest("Wald test", null, reason="a parameter in it is on a bound; use weak_test")
        if slope.any() and self._rests_on("Fixed", slope).sum() == np.count_nonzero(slope):
            return HypothesisTest("Wald test", null, reason="what it tests is fixed")
        if np.isnan(np.diag(cov))[slope.any(0)].any():
            return HypothesisTest("Wald test", null, reason="a parameter in it has no standard error; see the notes")
        test = Statistic.wald("Wald test", null, gap, propagated(slope, cov), self.df_resid).result()
        if test.reason is None and self.effective_clusters is not None:
            warn_of_few_clusters_in_test(self.effective_clusters[slope[:, : len(self.params)].any(0)], test.df)
        return test

    def c_test(self, moments: str | int | Sequence[str | int]) -> HypothesisTest:
        """Test some `moments`, by name or position, given the others: the fall in J when they are left out."""
        return c_test(self._origin.fitted, moments)

    def influence(self) -> pd.DataFrame:
        """Each cluster's (or row's) influence: about the estimate with it, less the estimate without it."""
        return influence(self._origin.fitted)

    def sensitivity(self, standardized: bool = False) -> pd.DataFrame:
        """The change in each estimate for a unit rise in each moment's mean (Andrews, Gentzkow and Shapiro 2017).

        With `standardized`, both are in standard errors.
        """
        self._origin.fitted.require_success()
        return FitTables(self._origin.fitted).sensitivity(standardized)

    @property
    def objective(self) -> float:
        """What the last step minimised: g'Wg for the moments' means g, or the likelihood ratio over the count."""
        return FitTables(self._origin.fitted).objective()

    @property
    def jacobian(self) -> pd.DataFrame:
        """The slope of each moment's mean in each parameter, at the estimate."""
        return FitTables(self._origin.fitted).jacobian()

    @property
    def weight(self) -> pd.DataFrame:
        """The last step's W."""
        return FitTables(self._origin.fitted).weight()

    @property
    def moment_table(self) -> pd.DataFrame:
        """Each moment's mean at the estimate, with a standard error and z that allow for the estimation."""
        return FitTables(self._origin.fitted).moment_table()

    @property
    def minima(self) -> pd.DataFrame:
        """The distinct minima that the last step's searches reached, best first."""
        return FitTables(self._origin.fitted).minima()

    @property
    def implied_probabilities(self) -> pd.Series:
        """Of each cluster (or row), under the methods "el", "et" and "etel"."""
        return implied_probabilities(self._origin.fitted)

    def weak_test(self, values: Mapping[str, float], test: str = "S") -> HypothesisTest:
        """Test a dict of `values` under weak identification. `test` is Stock and Wright's "S" or Kleibergen's "K"."""
        return weak.weak_test(self._origin.fitted, values, test)

    def confidence_set(
        self, names: str | Sequence[str], grid: object = None, test: str = "S", level: float = 0.95
    ) -> weak.ConfidenceSet:
        """The values of the parameters `names` that `weak_test`, by this `test`, does not reject at 1 − `level`.

        `grid` has the values to try, in one list for each name if there are several. None surrounds the estimate.
        """
        return weak.confidence_set(self._origin.fitted, names, grid, test, level)

    def bootstrap(
        self, reps: int = 999, seed: int = 0, block_length: int | None = None, kind: str = "pairs"
    ) -> Bootstrap:
        """Resample clusters (or rows) `reps` times from `seed`, and refit with the moments recentred.

        A HAC fit resamples blocks of `block_length` periods. By default that is the kernel's bandwidth without
        prewhitening, kept between T^(1/3) and T / 4.

        With `kind="wild"`, for linear models, each cluster's residuals get a random sign, which suits few clusters.
        """
        return bootstrap_of(self._origin.fitted, reps, seed, block_length, kind)

    def predict(self, data: object) -> pd.Series | pd.DataFrame:
        """The regression function on the index of `data`, without entity effects. NaN where a value is missing."""
        raise SpecificationError(
            f"{type(self.model).__name__} has no regression function to predict with. Use results.params."
        )

    @property
    def resids(self) -> pd.Series | pd.DataFrame:
        """Residuals on the fitted frame's index, NaN on unused rows. In a panel they include the entity's effect."""
        raise SpecificationError("This model has no residuals. A GMM model has them when it is given instruments=.")

    def _chosen(self, names: str | Sequence[str] | None) -> list[str]:
        return chosen_names(names, self.params.index)

    def plot(self, names: str | Sequence[str] | None = None, level: float = 0.95, ax: object = None) -> Any:
        """The coefficients `names`, by default all, with intervals at `level`, on the axes `ax` or on new ones."""
        return plots.coefficients(self._table(level).loc[self._chosen(names)], level, ax)

    def _shown_tests(self) -> list[HypothesisTest]:
        return list(self.tests.values())

    def _extra_blocks(self) -> list[Block]:
        """Tables that a model adds to the summary."""
        return []

    def _own_rows(self) -> dict[str, str]:
        """Rows that a model adds to the foot of a comparison."""
        return {}

    def comparison_rows(self) -> dict[str, str]:
        """The text that `compare` puts under this fit's estimates, by row. What the fit lacks is empty."""
        return comparison_rows(self, self._head.get("cluster_counts", {}), self._own_rows())

    def summary(self) -> Report:
        """The fit as text, which a notebook shows as HTML."""
        facts = Block([[name, str(value)] for name, value in self._head["facts"].items()], title=self._head["title"])
        distinct = {test.name: test for test in (self.j_stat, *self._shown_tests())}
        tests = Block([[name, test.outcome()] for name, test in distinct.items()])
        methods, rivals = self.inference, rival_blocks(self._head.get("rivals"))
        coefficients = coefficient_blocks(self._table(), self._usual_table(), methods)
        _, remarks = self._intervals.robust(methods.index[methods == ROBUST], 0.95)
        return Report([facts, *coefficients, *rivals, *self._extra_blocks(), tests], [*self.notes, *remarks])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
