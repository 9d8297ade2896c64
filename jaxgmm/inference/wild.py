"""The wild cluster bootstrap of linear moments, with the null imposed (Cameron, Gelbach and Miller 2008).

A draw multiplies each cluster's residuals under the null by a random v_c. Everything is linear in v and in the null's
distance from the estimate, so no draw is fitted and any null costs almost nothing more (Roodman and others 2019).

In the coordinates of the basis, cluster c adds p_c + L_c d to the conditions for a move d, with Σp_c = 0 and ΣL_c = I.
For the parameter a'd, a null that is `gap` below the estimate leaves P_c = p_c − gap L_c a / a'a. A draw then has

    d* = −Σ v_c P_c,    t* = a'd* / √Σ (v_c a'P_c + a'L_c d*)².
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..core import Levels, Sample, Serial, Step, WeightMatrix
from ..errors import MOST_DRAWS, SpecificationError, percent, require_choice, require_count, require_level
from ..progress import progress_bar
from ..runtime import HostProgram
from .bootstrap import Bootstrap, pairs_bootstrap
from .fitted import BoundEstimator, FittedModel

# Under so many clusters, two signs give too few distinct draws, and Webb's (2023) six values take their place.
_FEW_FOR_SIGNS = 10
_WEBB = np.sqrt([0.5, 1.0, 1.5])[:, None] * [-1, 1]
_MOST_VALUES, _CHUNK_VALUES = 2**27, 2**22
# A draw that repeats the sample has the sample's own t, but for rounding.
_TIE = 1e-9
# In standard errors. An interval's end is looked for between these.
_REACH = np.append(0.0, np.geomspace(0.5, 1e4, 80))


@dataclass(frozen=True, repr=False)
class WildBootstrap(Bootstrap):
    """`params` and `tstats` are drawn around the estimate. `pvalues` and `conf_int` impose each null that they test."""

    # (parameter, 5, draw): t* = (n₀ + n₁x) / √(d₀ + d₁x + d₂x²), for a null x standard errors below the estimate.
    _polynomials: np.ndarray = field(kw_only=True)
    # Whether the draws are all that there can be, the sample's own among them.
    _enumerated: bool = field(kw_only=True)

    def _pvalue(self, place: int, t: float) -> float:
        n0, n1, d0, d1, d2 = self._polynomials[place]
        beyond = (n0 + n1 * t) ** 2 >= (1 - _TIE) * t**2 * (d0 + d1 * t + d2 * t**2)
        return float(beyond.mean() if self._enumerated else (1 + beyond.sum()) / (1 + len(beyond)))

    @property
    def pvalues(self) -> pd.Series:
        """Of the two-sided tests that each parameter is zero."""
        ratios = self._estimate / self._std_error
        found = [self._pvalue(place, t) if np.isfinite(t) else np.nan for place, t in enumerate(ratios)]
        return pd.Series(found, ratios.index, name="pvalue")

    def _reach(self, place: int, side: int, size: float) -> float:
        """The most standard errors to one side at which the test does not reject."""
        last = np.flatnonzero([self._pvalue(place, side * each) > size for each in _REACH])[-1]
        if last == len(_REACH) - 1:
            return np.inf
        inner, outer = _REACH[last : last + 2]
        while outer - inner > 1e-8 * outer:
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if self._pvalue(place, side * middle) > size else (inner, middle)
        return inner

    def conf_int(self, level: float = 0.95, method: str = "test") -> pd.DataFrame:
        """The values that the test does not reject at one less `level`. `method` may also be one of `Bootstrap`'s."""
        require_choice("method", method, ("test", "symmetric-t", "percentile"))
        if method != "test":
            return super().conf_int(level, method)
        require_level(level)
        if (1 - level) * (len(self.params) + 1) < 1 - _TIE:
            raise SpecificationError(f"{len(self.params):,} draws are too few for {percent(level)}. Use more reps.")
        reach = [
            [self._reach(place, side, 1 - level + _TIE) if error > 0 else np.nan for side in (1, -1)]
            for place, error in enumerate(self._std_error)
        ]
        below, above = np.transpose(reach) * self._std_error.to_numpy()
        return pd.DataFrame({"lower": self._estimate - below, "upper": self._estimate + above})


@HostProgram
def _conditions(
    model: BoundEstimator, sample: Sample, theta: Array, root: Array, clusters: Levels
) -> tuple[Array, ...]:
    """p as (K, C), L as (direction, K, C), and the basis."""
    problem = model.constrained_problem(sample)
    step, part = Step.at(theta, problem, WeightMatrix(root, root.any(0)), root), problem.sample

    def by_cluster(theta: Array) -> Array:
        return step.orthonormal.T @ root @ clusters.sum(problem.contributions(theta, part) * part.row_weights[None, :])

    own, push = jax.linearize(by_cluster, theta)
    return own, jax.lax.map(push, step.basis.T), step.basis


def _multipliers(clusters: int, reps: int, seed: int, enumerated: bool) -> Iterator[np.ndarray]:
    """In chunks of (draw, C)."""
    if enumerated:
        yield np.array(list(itertools.product((-1.0, 1.0), repeat=clusters)))
        return
    random, size = np.random.default_rng(seed), max(_CHUNK_VALUES // clusters, 1)
    values = _WEBB.ravel() if clusters < _FEW_FOR_SIGNS else np.array([-1.0, 1.0])
    for done in range(0, reps, size):
        yield random.choice(values, (min(size, reps - done), clusters))


def _polynomials(own: np.ndarray, slopes: np.ndarray, loading: np.ndarray, v: np.ndarray) -> np.ndarray:
    """For the parameter whose `loading` is a. Each term has a part at the estimate, and one for each standard error."""
    error = np.linalg.norm(loading @ own)
    under_null = own, -error * np.tensordot(loading, slopes, 1) / (loading @ loading)
    moves = [-v @ each.T for each in under_null]
    first, second = (
        v * (loading @ each) + move @ (loading @ slopes) for each, move in zip(under_null, moves, strict=True)
    )
    squares = (first**2).sum(1), 2 * (first * second).sum(1), (second**2).sum(1)
    return np.stack([moves[0] @ loading, moves[1] @ loading, *squares])


def _checked_clusters(fitted: FittedModel) -> Levels:
    covariance, internals = fitted.estimator.settings.covariance, fitted.fit.internals
    if not internals.linear:
        raise SpecificationError("kind='wild' is for linear moments, and these are not. Leave kind out.")
    if fitted.on_a_bound.any():
        raise SpecificationError("A bound binds, and there no bootstrap holds. Use results.conf_int().")
    if covariance.crosses or isinstance(covariance, Serial):
        raise SpecificationError("kind='wild' needs independent rows or clusters. Use jg.Cluster on one column.")
    codes = np.asarray(getattr(fitted.sample.clusters, "codes", np.arange(len(fitted.sample.present))))
    if (codes.max() + 1) * len(fitted.fit.theta) ** 2 > _MOST_VALUES:
        raise SpecificationError(
            f"Clusters × parameters² is over the wild bootstrap's limit of {_MOST_VALUES:,}. Absorb some terms, or "
            "leave kind out."
        )
    return Levels(codes, int(codes.max()) + 1)


def _for_the_weight(fitted: FittedModel, errors: np.ndarray) -> np.ndarray:
    """The draws hold the weight. If the fit allows for its estimation, that widens the sandwich's `errors` by this."""
    fit = fitted.fit
    if fitted.bound.settings.se != "windmeijer" or not fit.j_df:
        return np.ones(len(errors))
    slope = fit.internals.slope[fitted.labels.shown]
    return np.fmax(np.sqrt(np.diag(slope @ np.asarray(fit.theta_cov) @ slope.T)) / errors, 1.0)


def _wild_bootstrap(fitted: FittedModel, reps: int, seed: int) -> WildBootstrap:
    fit, shown, names, clusters = fitted.fit, fitted.labels.shown, fitted.labels.shown_params, _checked_clusters(fitted)
    own, slopes, basis = _conditions(fitted.estimator, fitted.sample, fit.theta, fit.internals.root, clusters)
    loadings, has_variance = (fit.internals.slope @ basis)[shown], np.diag(fit.cov)[shown] > 0
    enumerated = _FEW_FOR_SIGNS <= clusters.size <= np.log2(reps)
    chunks = []
    with progress_bar("draw", reps) as bar, np.errstate(invalid="ignore", divide="ignore"):
        for v in _multipliers(clusters.size, reps, seed, enumerated):
            chunks.append([_polynomials(own, slopes, loading, v) for loading in loadings])
            bar.update(len(v))
        polynomials = np.where(has_variance[:, None, None], np.concatenate(chunks, 2), np.nan)
        moves, tstats = polynomials[:, 0].T, (polynomials[:, 0] / np.sqrt(polynomials[:, 2])).T
        # Each draw is studentised by the plain sandwich, so the sample is too.
        errors = np.linalg.norm(loadings @ own, axis=1)
        widening = _for_the_weight(fitted, errors)
    return WildBootstrap(
        pd.DataFrame(fit.values[shown] + moves * widening, columns=names),
        pd.DataFrame(tstats, columns=names),
        pd.Series(np.full(len(moves), np.nan), name="j"),
        np.nan,
        pd.Series(fit.values[shown], names),
        pd.Series(errors * widening, names).where(has_variance),
        _polynomials=polynomials,
        _enumerated=enumerated,
    )


def bootstrap_of(fitted: FittedModel, reps: int, seed: int, block_length: int | None, kind: str) -> Bootstrap:
    """Either kind, from the arguments of `Results.bootstrap`."""
    fitted.require_observations()
    require_count("reps", reps, 2, most=MOST_DRAWS)
    require_count("seed", seed, 0, most=np.inf)
    require_choice("kind", kind, ("pairs", "wild"))
    if kind == "pairs":
        return pairs_bootstrap(fitted, reps, seed, block_length)
    if block_length is not None:
        raise SpecificationError("kind='wild' draws no blocks. Leave out block_length, or kind.")
    return _wild_bootstrap(fitted, reps, seed)
