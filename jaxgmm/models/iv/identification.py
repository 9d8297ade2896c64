"""How strong the instruments are, and whether they are needed, with the conventions of ivreg2.

The exogenous regressors are partialled out. Every test then asks whether some combination of y and the endogenous
regressors x is related to the excluded instruments z.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...extend import (
    Cluster,
    Covariance,
    DriscollKraay,
    EstimationState,
    Identification,
    Instrumented,
    MomentCovariance,
    Sample,
    Serial,
    Statistic,
    Unadjusted,
    WeightMatrix,
    cluster_support,
    independent,
    least_direction,
    linear_j,
    small_sample,
    static,
    wald_statistic,
)
from .moments import IVLayout, RegressionMoments

# Montiel Olea and Pflueger's threshold: a bias of a tenth of the worst case.
_TOLERATED_BIAS = 0.1


class _Combination(Instrumented):
    """`theta` has the weights on the sample's "variables". Those from `first` on are the instruments."""

    first: int = static()

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return [theta @ part["variables"]]

    def instruments(self, part: Sample) -> list[Array]:
        return [part["variables"][self.first :]]


class FirstStages(NamedTuple):
    """Chi-squared statistics, with no small-sample factor."""

    # The excluded instruments that are not redundant, and the first stage's factor and degrees of freedom.
    excluded: Array
    factor: Array
    df_resid: Array
    # For each endogenous regressor.
    first_stage: Array
    partial_r2: Array
    conditional: Array | None = None
    # Kleibergen and Paap's.
    lagrange: Array | None = None
    wald: Array | None = None
    endogeneity: Array | None = None
    # With one endogenous regressor: the effective F, and its degrees of freedom.
    effective: tuple[Array, Array] | None = None
    # With clusters: the fewest behind an excluded instrument, whether they hide one's variance, and the unclustered F.
    clusters: tuple[Array, Array, Array] | None = None


def _partialled(problem: RegressionMoments, distinct: Array) -> Sample:
    """y, the endogenous x and the excluded z, each less its regression on the exogenous regressors."""
    layout = problem.sample.layout
    included = len(distinct) - len(layout.excluded)

    def split(part: Sample) -> tuple[Array, Array]:
        (z,), x = problem.instruments(part), part["x"][layout.endogenous]
        x = x if problem.x_centre is None else x - problem.x_centre[layout.endogenous, None]
        return z[:included], jnp.concatenate(
            [part["y"][None] - problem.level, x, z[included:] * distinct[included:, None]]
        )

    def products(part: Sample) -> list[Array]:
        return [jnp.inner(split(part)[0] * part.row_weights[None, :], each) for each in split(part)]

    if not included:
        return problem.sample.map(lambda part: part.updated(values={"variables": split(part)[1]}))
    gram, cross = problem.sample.sum(products)
    slopes = WeightMatrix.inverting(gram, distinct[:included]).times(cross).T
    return problem.sample.map(lambda part: part.updated(values={"variables": split(part)[1] - slopes @ split(part)[0]}))


class _ReducedForm:
    """The partialled variables: y, then x, then z."""

    def __init__(self, state: EstimationState, kind: Covariance) -> None:
        problem, self.lags, self.kind = cast(RegressionMoments, state.problem), state.moment_covariance.lags, kind
        self.sample, self.count = _partialled(problem, state.distinct), len(problem.sample.layout.endogenous)
        self.x, self.z = slice(1, 1 + self.count), slice(1 + self.count, None)
        self.gram = _Combination(self.sample, 0).gram()
        self.keep = state.distinct[len(state.distinct) - len(problem.sample.layout.excluded) :]
        self.on_z = WeightMatrix.inverting(self.gram[self.z, self.z], self.keep)
        self.each_x = jnp.eye(len(self.gram))[self.x]

    def covariance(self, combination: Array, first: int | None = None, bartlett: bool = False) -> Array:
        """Of the combination times z, or times the variables from the `first` on."""
        kind = replace(self.kind, kernel="bartlett") if bartlett and isinstance(self.kind, Serial) else self.kind
        problem = _Combination(self.sample, self.z.start if first is None else first)
        return MomentCovariance(problem, self.lags, kind).positive_at(combination).matrix(combination)

    def residual(self, combination: Array) -> Array:
        """Of its regression on z."""
        return combination.at[self.z].add(-self.on_z.times(self.gram[self.z] @ combination))

    def wald(self, combination: Array) -> Array:
        """(Z'v)'V⁻¹(Z'v) for the `combination` v, where V is the covariance of Z'e and e is v's residual on Z."""
        return wald_statistic(self.gram[self.z] @ combination, self.covariance(self.residual(combination)), self.keep)

    def conditional(self) -> Array:
        """Sanderson and Windmeijer (2016): for each x, the Wald statistic of x less its 2SLS fit on the others."""
        fitted = self.on_z.whiten(self.gram[self.z, self.x])
        inverse = WeightMatrix.inverting(fitted.T @ fitted, jnp.ones(self.count, bool)).times(jnp.eye(self.count))
        return jax.lax.map(self.wald, inverse @ self.each_x)

    def rank(self) -> tuple[Array, Array]:
        """Kleibergen and Paap's (2006) LM and Wald statistics.

        They test the combination Xv that Z predicts least, with the smallest v'X'P_Z Xv / v'X'Xv, given the others.
        """
        root = WeightMatrix.inverting(self.gram[self.x, self.x], jnp.ones(self.count, bool)).root
        fitted = self.on_z.whiten(self.gram[self.z, self.x] @ root.T)
        least, others = (self.each_x.T @ root.T @ each for each in least_direction(fitted.T @ fitted))

        def statistic(residual: Array) -> Array:
            covariance, total = self.covariance(residual, bartlett=True), self.gram[self.z] @ least
            if self.count == 1:
                return wald_statistic(total, covariance, self.keep)
            return _j(total, self.gram[self.z] @ others, covariance, self.keep)

        return statistic(least), statistic(self.residual(least))

    def endogeneity(self) -> Array:
        """The rise in J when x joins the instruments, with one covariance for both, from the residuals of OLS."""
        every = jnp.ones(self.count, bool)
        slopes = WeightMatrix.inverting(self.gram[self.x, self.x], every).times(self.gram[self.x, 0])
        residual = jnp.eye(len(self.gram))[0].at[self.x].add(-slopes)
        found = (self.gram[1:] @ residual, self.gram[1:, self.x], self.covariance(residual, 1))
        with_x, without = jax.vmap(lambda x: _j(*found, jnp.concatenate([x, self.keep])))(jnp.stack([every, ~every]))
        return with_x - without

    def effective(self) -> tuple[Array, Array]:
        """F = x'P_Z x / tr(Ω), where Ω = (Z'Z)^−½ Var(Z'e) (Z'Z)^−½ (Montiel Olea and Pflueger 2013).

        Its degrees of freedom are Patnaik's, tr(Ω)²(1 + 2τ) / (tr(Ω²) + 2τ tr(Ω) λ_max(Ω)), with τ = 10.
        """
        (x,), root, threshold = self.each_x, self.on_z.root, 1 / _TOLERATED_BIAS
        omega = root @ self.covariance(self.residual(x)) @ root.T
        trace = jnp.trace(omega)
        top, _ = least_direction(-omega)
        largest = top @ omega @ top
        df = trace**2 * (1 + 2 * threshold) / (jnp.sum(omega**2) + 2 * threshold * trace * largest)
        explained = jnp.sum(self.on_z.whiten(self.gram[self.z] @ x) ** 2)
        return explained / trace, jax.lax.stop_gradient(df)


class _FirstStageRegression(Instrumented):
    """The first endogenous regressor on all the instruments."""

    model: RegressionMoments

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return [part["x"][part.layout.endogenous[0]] - theta @ self.instruments(part)[0]]

    def instruments(self, part: Sample) -> list[Array]:
        return self.model.instruments(part)


def _clusters_behind_instruments(state: EstimationState) -> tuple[Array, Array]:
    """The fewest behind any excluded one, and whether they hide the variance of any. All first stages are alike."""
    first_stage = _FirstStageRegression(state.problem.sample, cast(RegressionMoments, state.problem))
    count, excluded = len(state.distinct), len(first_stage.sample.layout.excluded)
    inverse = WeightMatrix.inverting(first_stage.gram(), state.distinct).times(jnp.eye(count))
    slopes = inverse @ first_stage.total(jnp.zeros(count))
    found = cluster_support(first_stage, slopes, inverse[-excluded:], inverse[-excluded:], state.distinct)
    used = state.distinct[-excluded:]
    return jnp.where(used, found.effective, jnp.inf).min(), (found.hidden & used).any()


def _j(total: Array, jacobian: Array, covariance: Array, keep: Array) -> Array:
    return jnp.where(
        (independent(covariance, keep) == keep).all(), linear_j(total, jacobian, covariance, keep), jnp.nan
    )


def first_stages(state: EstimationState, kind: Covariance, linear: bool) -> FirstStages | None:
    """A model that is not `linear` gets the first stages alone."""
    layout = state.problem.sample.layout
    if not (len(layout.endogenous) and len(layout.excluded)):
        return None
    own = _ReducedForm(state, replace(kind, center=False))
    factor, df_resid = small_sample(state.problem, kind, state.distinct.sum() - len(state.last.theta))
    explained = (own.on_z.whiten(own.gram[own.z, own.x]) ** 2).sum(0) / jnp.diag(own.gram)[own.x]
    first = own.wald(own.each_x[0])[None] if own.count == 1 else jax.lax.map(own.wald, own.each_x)
    found = FirstStages(own.keep.sum(), factor, df_resid, first, explained)
    if isinstance(kind, Cluster | DriscollKraay):
        spare = small_sample(state.problem, Unadjusted(), state.distinct.sum() - len(state.last.theta))[1]
        unclustered = explained / (1 - explained) * spare / found.excluded
        found = FirstStages(*found[:5], clusters=(*_clusters_behind_instruments(state), unclustered))
    if not linear or len(layout.excluded) < own.count:
        return found
    conditional, effective = (first, own.effective()) if own.count == 1 else (own.conditional(), None)
    (lagrange, wald), shrunk = own.rank(), state.effects_factor
    tests = lagrange / shrunk, wald, own.endogeneity() / shrunk
    return FirstStages(*found[:5], conditional, *tests, effective, found.clusters)


def from_first_stages(found: FirstStages | None, layout: IVLayout, params: Sequence[str]) -> Identification:
    """Sanderson and Windmeijer's F for the endogenous regressors. The others are their own instruments."""
    certain = Identification.certain(len(params))
    if found is None or found.conditional is None:
        return certain
    f = found.conditional / found.factor / jnp.maximum(found.excluded - len(layout.endogenous) + 1, 1)
    if found.clusters is not None:
        f = jnp.where(found.clusters[1] | jnp.isnan(f), found.clusters[2], f)
    # With as many instruments as observations, a perfect first stage shows nothing.
    f = jnp.where(found.df_resid > 0, f, 0.0)
    places = np.array([params.index(name) for name in layout.endogenous_names])
    return certain.updated(strength=certain.strength.at[places].set(f))


def strength_tests(found: FirstStages | None, layout: IVLayout, kind: Covariance) -> dict[str, Statistic]:
    if found is None:
        return {}
    saturated = "there are as many instruments as observations", found.df_resid <= 0
    tests = {key: test.unless(*saturated) for key, test in _tests(found, layout, kind).items()}
    if found.clusters is None:
        return tests
    reason = "the clusters hide the variance of an instrument's effect"
    return {key: test.unless(reason, found.clusters[1]) for key, test in tests.items()}


def _tests(found: FirstStages, layout: IVLayout, kind: Covariance) -> dict[str, Statistic]:
    names, count = layout.endogenous_names, found.excluded
    spare, plain = count - len(names) + 1, isinstance(kind, Unadjusted)

    def f(name: str, null: str, chi2: Array, df: Array) -> Statistic:
        return Statistic(name, null, chi2 / found.factor / (df + (df == 0)), df, found.df_resid)

    tests = {
        f"first_stage: {name}": f(f"First stage of {name}", "the excluded instruments have no effect", chi2, count)
        for name, chi2 in zip(names, found.first_stage, strict=True)
    }
    if found.conditional is None or found.wald is None:
        return tests
    for name, chi2 in zip(names, found.conditional, strict=True):
        null = f"the instruments do not identify {name}, given the others"
        tests[f"sanderson_windmeijer: {name}"] = f(f"Sanderson-Windmeijer, {name}", null, chi2, spare)
    null, whose = "the instruments do not identify the model", "Anderson" if plain else "Kleibergen-Paap"
    tests["underidentification"] = Statistic(f"Underidentification ({whose} LM)", null, found.lagrange, spare)
    wald = f("Cragg-Donald" if plain else "Kleibergen-Paap Wald", null, found.wald, count)
    tests["weak_identification"] = wald.updated(df=spare, scale=count / (spare + (spare == 0)))
    if found.effective is not None:
        stat, df = found.effective
        null = f"the bias of 2SLS may be {_TOLERATED_BIAS:.0%} of its worst case"
        tests["effective_f"] = Statistic(
            "Effective F", null, stat / found.factor, df, scale=df, noncentrality=df / _TOLERATED_BIAS
        )
    tests["endogeneity"] = Statistic(
        "Endogeneity", f"{', '.join(names)} could be exogenous", found.endogeneity, np.array(len(names))
    )
    return tests
