"""What the estimates imply, and what they rest on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..cautions import caution
from ..core import JACKKNIFE
from ..errors import EstimationError, SpecificationError, listing, require_choice
from ..inference import BOUND, NONE, ROBUST, RowMeans, propagated, strongest_removal, variances_with_rows
from .coefficients import chosen_names, coefficient_table, critical_value
from .intervals import COLUMNS


@dataclass(frozen=True, repr=False)
class MostInfluential:
    """The rows or clusters whose removal moves a result most.

    rows: Their labels, the most influential first.
    original, predicted, actual: The target as fitted, its linear prediction without them, and its value in the refit.
    refit: The results without them.
    """

    rows: pd.Index
    original: float
    predicted: float
    actual: float
    refit: Any
    _words: tuple[str, str]

    def __repr__(self) -> str:
        units, target = self._words
        return (
            f"Without {len(self.rows):,} of the {units} ({listing(self.rows)}), {target} goes from "
            f"{self.original:.4g} to {self.actual:.4g}. The linear prediction was {self.predicted:.4g}."
        )


class Implications:
    """A base of `Results`, whose members it reads."""

    def margins(
        self, terms: str | Sequence[str] | None = None, at: Mapping[str, object] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each variable's average marginal effect on the prediction, through all its terms, with intervals at `level`.

        For a dummy it is the change from 0 to 1, and for a category that from the base. The standard errors take the
        rows as given, as Stata's do.

        terms: The variables, such as "age" or "lag(x)". By default all.
        at: Values to give some variables in every row, such as {"age": 40}.
        """
        raise SpecificationError("This model has no regression function. Write the effect for results.average.")

    def average(self: Any, function: Callable[..., object], data: object = None, level: float = 0.95) -> pd.DataFrame:
        """The mean over the fitted rows of a JAX `function(params, row)`, with intervals at `level`.

        Its standard error allows for both the estimates and the rows. `params` is as in `delta_method`, and `row` as in
        `GMM`. It returns a number, a vector or a dict. To read a column that the fit did not use, give the fitted frame
        as `data`.
        """
        return self._table_of_means(self._origin.row_means(function, data), level, with_rows=True)

    def _table_of_means(self: Any, means: RowMeans, level: float, with_rows: bool) -> pd.DataFrame:
        """Its intervals follow those of the parameters that each mean rests on."""
        fitted, methods = self._origin.fitted, self.inference.to_numpy()

        def rests_on(*kinds: str) -> np.ndarray:
            pinned = self.params.index.isin(self._head["pinned"].get("Fixed", []))
            return (means.slope[:, np.isin(methods, kinds) & ~pinned] != 0).any(1)

        variances = delta = np.diag(propagated(means.slope, self.cov.to_numpy()))
        if with_rows:
            variances = variances_with_rows(fitted, means, np.nan_to_num(delta)) + 0 * delta
        variances = np.where(self._rests_on("On a bound", means.slope).any(1), np.nan, variances)
        table = coefficient_table(pd.Series(means.values, means.names), np.diag(variances), self.df_resid, level)
        if (few := rests_on(JACKKNIFE)).any():
            jackknifed = self._origin.jackknifed().cov[np.ix_(fitted.labels.shown, fitted.labels.shown)]
            excess = np.fmax(np.diag(propagated(means.slope, jackknifed)) - delta, 0.0)
            effective = np.asarray(fitted.fit.effective_clusters)[fitted.labels.shown]
            df = np.fmax(np.fmin.reduce(np.where(means.slope != 0, effective, np.inf), 1) - 1, 1.0)
            errors = np.sqrt(variances + excess)
            margin, pvalues = (
                special.stdtrit(df, (1 + level) / 2) * errors,
                2 * special.stdtr(df, -abs(means.values) / errors),
            )
            table.loc[few, COLUMNS] = np.column_stack([pvalues, means.values - margin, means.values + margin])[few]
        table.loc[rests_on(NONE), COLUMNS] = np.nan
        if (doubtful := rests_on(ROBUST, BOUND)).any():
            caution(
                "weak",
                f"The intervals of {listing(table.index[doubtful])} are the usual ones, and may miss: a parameter "
                "behind them is weakly identified, or a bound binds. See results.inference, and report its interval.",
            )
        # An effect may be zero by construction, and a slope that is missing has been explained.
        self._checked(table[(means.values != 0) & ~np.isnan(means.slope).all(1)])
        return table

    def most_influential(
        self: Any, name: str, share: float = 0.01, target: str = "estimate", level: float = 0.95
    ) -> MostInfluential:
        """The clusters, or rows, whose removal moves the parameter `name` most, and a refit without them.

        share: The most that may go, as a share of all. One always may.
        target: "estimate" moves it towards zero. "significance" moves the end of its usual interval at `level` that is
            nearer to zero: towards zero if the interval excludes that, and otherwise so that it will.
        """
        (name,) = chosen_names([name], self.params.index)
        require_choice("target", target, ("estimate", "significance"))
        if not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            raise SpecificationError(f"share={share!r} is not allowed. Use one up to 0.5, such as 0.01.")
        fitted, sign = self._origin.fitted, 1.0 if self.params[name] >= 0 else -1.0
        fitted.require_observations()
        if not self.std_errors[name] > 0:
            raise EstimationError(f"{name!r} has no standard error, so its influence means nothing. See results.notes.")
        errors = None if target == "estimate" else sign * critical_value(level, self.df_resid)

        def value(results: Any) -> float:
            margin = 0.0 if errors is None else errors * results.std_errors.get(name, np.nan)
            return float(results.params.get(name, np.nan) - margin)

        places, labels, change = strongest_removal(fitted, name, errors, -1.0 if value(self) >= 0 else 1.0, share)
        refit = self._origin.refit_without(places)
        if not refit.converged:
            caution("not-converged", "The fit without those rows did not converge. See its notes.")
        units = "rows" if fitted.record.clusters is None else f"clusters of {labels.name!r}"
        words = repr(name) if errors is None else f"the {'lower' if sign > 0 else 'upper'} limit of {name!r}"
        return MostInfluential(labels, value(self), value(self) + change, value(refit), refit, (units, words))
