"""The cluster bootstrap with recentred moments (Hall and Horowitz 1996)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import HAC, Problem, RestrictedProblem, Sample, Status
from ..errors import SpecificationError, listing, require_choice, require_count, require_level, warn
from ..runtime import HostProgram, diagonal
from .fitted import BoundEstimator, FittedModel

_CHUNK_VALUES = 2**21


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """One row for each draw; a draw that failed is NaN, and `failed` counts them."""

    params: pd.DataFrame
    tstats: pd.DataFrame
    j: pd.Series
    # The share of draws whose J is at least the fit's.
    j_pvalue: float
    _estimate: pd.Series
    _std_error: pd.Series

    @property
    def failed(self) -> int:
        return int(self.params.isna().any(axis=1).sum())

    @property
    def std_errors(self) -> pd.Series:
        return self.params.std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        return self.params.cov()

    def conf_int(self, level: float = 0.95, method: str = "symmetric-t") -> pd.DataFrame:
        """Intervals at `level`. The default is θ̂ ± q se(θ̂), where q is that quantile of |θ* − θ̂| / se(θ*).

        Studentising each draw is what makes the bootstrap more accurate than the normal. The other `method` is
        "percentile".
        """
        require_level(level)
        require_choice("method", method, ("symmetric-t", "percentile"))
        if method == "percentile":
            return pd.DataFrame(
                {"lower": self.params.quantile((1 - level) / 2), "upper": self.params.quantile((1 + level) / 2)}
            )
        margin = self.tstats.abs().quantile(level) * self._std_error
        return pd.DataFrame({"lower": self._estimate - margin, "upper": self._estimate + margin})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": self._estimate, "std_error": self.std_errors})
        return table.join(self.conf_int(level)).assign(failed=self.failed)

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.params):,} draws\n{self.summary()}"


@HostProgram
def _mean_moments(model: BoundEstimator, sample: Sample, theta: Array) -> Array:
    problem = model.constrained_problem(sample)
    return problem.total(theta) / problem.sample.total_weight()


@HostProgram
def _refit(model: BoundEstimator, sample: Sample, theta: Array, offset: Array, frequencies: Array) -> Array:
    """Estimates, standard errors and J for each row of (draws, N) `frequencies`, from the moments g_i − ḡ(θ̂).

    The `offset` ḡ makes the moments hold exactly in the population that is resampled.
    """

    def recentred(problem: Problem) -> Problem:
        return RestrictedProblem.of(problem, theta, jnp.eye(len(theta)), offset, jnp.arange(len(theta)))

    def one(frequency: Array) -> Array:
        fit = model.run(sample.updated(frequency=frequency), recentred)[0]
        row = jnp.concatenate([fit.values, jnp.sqrt(diagonal(fit.cov)), fit.j[None]])
        return jnp.where(fit.status == Status.OK, row, jnp.nan)

    return jax.vmap(one)(frequencies)


def bootstrap(fitted: FittedModel, reps: int, seed: int) -> Bootstrap:
    fitted.require_observations()
    require_count("reps", reps, 2)
    require_count("seed", seed, 0)
    model, sample, fit, labels = fitted.estimator, fitted.sample, fitted.fit, fitted.labels
    if isinstance(model.settings.covariance, HAC):
        raise SpecificationError(
            "Resampling rows would break their serial dependence. Fit with jg.Cluster on blocks of periods."
        )
    if model.settings.covariance.crosses:
        raise SpecificationError(
            "The bootstrap resamples independent clusters, and this covariance has none. Fit with jg.Cluster on one "
            "column."
        )
    if fitted.record.many_effects:
        warn(
            "Resampling breaks up the absorbed effects' few rows, so these standard errors are too large. Fit with "
            "jg.Cluster on the effect with most levels."
        )
    codes = np.asarray(getattr(sample.clusters, "codes", np.arange(len(sample.present))))
    clusters, random = codes.max() + 1, np.random.default_rng(seed)
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(sample)) + len(codes) * len(labels.moments)
    chunk, offset, rows = (int(np.clip(_CHUNK_VALUES // size, 1, 64)), _mean_moments(model, sample, fit.theta), [])
    for _ in range(0, reps, chunk):
        # Resampling a cluster is giving it a frequency, so every draw has the same shape.
        counts = np.stack(
            [np.bincount(random.integers(clusters, size=clusters), minlength=clusters) for _ in range(chunk)]
        )
        rows.append(_refit(model, sample, fit.theta, offset, 1.0 * counts[:, codes], runs=-(-reps // chunk) * chunk))
    values, errors, j = np.split(np.concatenate(rows)[:reps], [len(fit.values), 2 * len(fit.values)], axis=1)
    shown, names, j = labels.shown, labels.shown_params, j[:, 0]
    result = Bootstrap(
        pd.DataFrame(values[:, shown], columns=names),
        pd.DataFrame(((values - fit.values) / np.where(errors > 0, errors, np.nan))[:, shown], columns=names),
        pd.Series(j, name="j"),
        (1 + (j >= fit.j).sum()) / (1 + np.isfinite(j).sum()) if fit.j_df > 0 else np.nan,
        pd.Series(fit.values[shown], names),
        pd.Series(np.sqrt(np.diag(fit.cov))[shown], names).replace(0.0, np.nan),
    )
    on_a_bound = (errors == 0).any(0) | (np.diag(fit.cov) == 0)
    bound = [labels.params[place] for place in shown if on_a_bound[place] and place not in labels.fixed]
    if bound and fit.free is not None:
        warn(
            f"A bound binds on {listing(bound)} in the fit or in some draws, and there the bootstrap is not consistent "
            "(Andrews 2000). Use results.confidence_set()."
        )
    if fit.hidden is not None and fit.hidden[shown].any():
        warn(
            f"The clusters cannot show the variance of {listing(np.compress(fit.hidden[shown], names).tolist())}, and "
            "neither can resampling them. Do not report its standard error or interval."
        )
    if result.failed:
        warn(
            f"{result.failed:,} of {reps:,} bootstrap draws failed, and are NaN. A rare category or few "
            "clusters can do this."
        )
    return result
