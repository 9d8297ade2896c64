"""Putting an estimation into words: refusals before it, and errors, warnings and labels after it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core import HAC, JACKKNIFE, LIML, Dependence, Fit, Serial, Settings, Status, Unadjusted
from ..data import DataRecord, require_moment_count, shortened
from ..errors import DataError, EstimationError, SpecificationError, listing
from ..inference import ALL_HOLD, USUAL, FittedModel, HypothesisTest, Labels, Statistic, identification_table, j_test
from ..report import CommonFields, ResultsSource, coefficient_table
from .messages import effective_clusters, pinned_names, remark_on_repairs, remark_on_the_search

SMOOTH_IT = (
    "Autodiff cannot see the jump where a parameter crosses a threshold. For a quantile, use jg.QuantileIV. Otherwise "
    "smooth the indicator a > b, as in jax.nn.sigmoid((a - b) / bandwidth). Try a bandwidth of a tenth of the standard "
    "deviation of a - b, and check that half and twice that give similar results."
)
_FAILURES = {
    Status.OK: "",
    Status.NO_VARIANCE: " (A VARIANCE IS MISSING)",
    Status.NOT_SMOOTH: " (NOT SMOOTH)",
    Status.EMPTY_HULL: " (EMPTY CONVEX HULL)",
}
_FEWER_MOMENTS = "Use fewer instruments, more clusters, or method='one-step'."


def _clusters(record: DataRecord) -> tuple[int, str]:
    """How many independent units there are, and what to call them."""
    clusters = record.counted_clusters
    if clusters is None:
        return record.nobs, "rows"
    return len(clusters), f"clusters in {clusters.name!r} ({listing(clusters, 3)})"


def _too_few(count: int, what: str, moments: int) -> str:
    return f"There are {count} {what} for {moments} moments, so the moments' covariance is singular"


def check_counts(
    labels: Labels, record: DataRecord | None = None, settings: Settings | None = None, allow_few_clusters: bool = False
) -> None:
    """Refuse too few or too many moments, and warn of too few clusters for them."""
    moments, parameters = len(labels.moments), len(labels.theta) - len(labels.fixed)
    if not labels.params:
        raise SpecificationError("The model has no parameters left to estimate. Add a regressor that varies.")
    if moments < parameters:
        raise SpecificationError(
            f"The model has {moments} moments ({listing(labels.moments)}) for {parameters} parameters "
            f"({listing(labels.theta)}). Add instruments or moments, or remove parameters."
        )
    require_moment_count(moments)
    if record is None or settings is None:
        return
    if labels.fixed and record.collinear:
        record.caution(
            "dropped-terms",
            f"fixed= does not bring back {listing(record.collinear)}. If you fixed a term to identify those that are "
            "collinear with it, this is another model. Move that term to the outcome instead, as in I(y - 0.5 * x).",
        )
    count, what = _clusters(record)
    if count < 2:
        raise DataError(
            f"There is only one cluster or row: {count} {what}. Standard errors need many; use a finer "
            "grouping or more data. For aggregate moments, use jg.MinimumDistance."
        )
    if isinstance(settings.weighting, Unadjusted):
        return
    if count == moments > parameters and settings.method == "cue":
        record.caution(
            "many-moments", f"With {count} {what} for as many moments, CUE's objective is flat. {_FEWER_MOMENTS}"
        )
    elif count == moments > parameters:
        record.caution(
            "many-moments", f"With {count} {what} for as many moments, J hardly depends on the data. {_FEWER_MOMENTS}"
        )
    if count < moments:
        few = _too_few(count, what, moments)
        if settings.method in ("one-step", LIML) or moments == parameters or allow_few_clusters:
            record.caution(
                "many-moments",
                f"{few}, and joint tests are unreliable. Use fewer moments or more clusters.",
                mild=moments == parameters,
            )
        elif count <= moments - parameters + 1 or record.informative_clusters is not None:
            # Short of that, dummies for single clusters may account for the excess.
            raise DataError(f"{few}. {_FEWER_MOMENTS}")


def unidentified_error(fit: Fit, labels: Labels, advice: str = "") -> EstimationError:
    return EstimationError(
        f"The moments do not identify {listing(np.array(labels.theta, object)[fit.unidentified], 10)}: some change in "
        "them leaves every moment as it is. Remove a collinear term or one that predicts the outcome perfectly, add "
        f"an instrument, or try another start.{advice}"
    )


def _raise_or_warn(fit: Fit, labels: Labels, record: DataRecord) -> None:
    status = Status(int(fit.status))
    if status is Status.NOT_FINITE:
        raise EstimationError(
            "The moments or their derivatives became NaN or infinite. Check the data for extreme values, and "
            "start closer to the solution."
        )
    if status is Status.UNIDENTIFIED:
        raise unidentified_error(fit, labels)
    if status is Status.SINGULAR_WEIGHT:
        count, what = _clusters(record)
        if count < len(labels.moments):
            raise DataError(f"{_too_few(count, what, len(labels.moments))}. {_FEWER_MOMENTS}")
        raise EstimationError(
            "The covariance of the moments is singular, so it gives no efficient weight. Too few clusters, or moments "
            f"that only a few of them inform, do this. {_FEWER_MOMENTS}"
        )
    if status is Status.EMPTY_HULL:
        record.caution(
            "not-converged",
            "No probabilities on the observations make these moments hold (zero is outside their convex hull), so the "
            "numbers shown are not estimates. Use fewer moments, other starts, or method='two-step' and read its J.",
        )
    if status is Status.RUNAWAY:
        record.caution(
            "not-converged",
            "The estimate ran away towards infinity, so no numbers are reported. The model is barely identified in "
            "these data: simplify it, or add instruments.",
        )
    if status is Status.NOT_CONVERGED and fit.unidentified.any():
        record.caution(
            "not-converged",
            "The solver did not converge: it got lost where the moments no longer depend on "
            f"{listing(np.array(labels.theta, object)[fit.unidentified], 10)}, and the numbers shown are not "
            "estimates. Give other starts= or bounds=, and check that a finite solution exists.",
        )
    elif status is Status.NOT_CONVERGED:
        record.caution(
            "not-converged",
            f"The solver did not converge in {fit.iterations} iterations, and the numbers shown are not estimates. "
            "Try other starting values or jg.GaussNewton(max_iterations=...), and check that a finite solution exists.",
        )
    if status is Status.NOT_SMOOTH:
        record.caution(
            "no-standard-error",
            f"The moments jump as the parameters move, so there are no standard errors. {SMOOTH_IT}",
        )
    if status is Status.NO_VARIANCE and np.isnan(fit.cov).all():
        record.caution(
            "no-standard-error",
            "A variance came out negative, so there are no standard errors. Use se='sandwich', no bias correction, "
            "fewer instruments, or a kernel that is positive definite.",
        )
    elif status is Status.NO_VARIANCE:
        zero = (np.diag(fit.cov) == 0) & (True if fit.free is None else fit.free)
        record.caution(
            "no-standard-error",
            f"There is no sampling variance in {listing(np.array(labels.theta, object)[zero], 8)}, "
            "or less than rounding, so no standard error. Check for a perfect fit, a term that rests on one row or "
            "cluster, groups of vastly different scale, or aggregate moments that are the same in every row "
            "(for those, use jg.MinimumDistance).",
            np.array(labels.theta, object)[zero],
        )


def _cluster_counts(record: DataRecord, settings: Settings) -> dict[str, int]:
    """How many clusters each way of clustering has."""
    clusters = record.counted_clusters
    if clusters is None or isinstance(settings.covariance, Serial | Unadjusted | Dependence):
        return {}
    return record.ways or {str(clusters.name): len(clusters)}


def _covariance_words(fit: Fit, record: DataRecord, settings: Settings) -> str:
    kind = settings.covariance
    if isinstance(kind, Serial):
        words = f"{kind.kernel} kernel, {float(fit.lags):g} lags"  # type: ignore[arg-type]
        words += ", prewhitened" if isinstance(kind, HAC) and kind.prewhiten else ""
        words = (
            f"HAC, {words}" if isinstance(kind, HAC) else f"Driscoll-Kraay, {words} ({_clusters(record)[0]:,} periods)"
        )
    elif isinstance(kind, Unadjusted):
        words = "unadjusted"
    elif isinstance(kind, Dependence):
        return shortened(" ".join(str(kind).replace("center=False, ", "").replace("center=False", "").split()))
    elif ways := _cluster_counts(record, settings):
        words = "clustered by " + " and ".join(f"{name} ({count:,} clusters)" for name, count in ways.items())
    else:
        words = "robust"
    return words + (", centred" if kind.center else "")


def _explained(test: Statistic, fitted: FittedModel) -> HypothesisTest:
    """A J that is missing for want of clusters says so."""
    result, (count, what), moments = test.result(), _clusters(fitted.record), int(fitted.fit.distinct.sum())
    if test.null != ALL_HOLD or result.reason is None or result.df <= 0 or not 0 < count <= moments:
        return result
    remedy = fitted.bound.fewer_instruments if fitted.record.periods else "Use fewer moments"
    return replace(
        result, reason=f"it needs more {what.partition(' (')[0]} ({count}) than moments ({moments}). {remedy}"
    )


def _base_levels(record: DataRecord, params: Sequence[str]) -> dict[str, list[str]]:
    bases: dict[str, list[str]] = {}
    for step, own in record.steps:
        names = [name for name in params if name.startswith(f"{step}: ")]
        bases |= {f"{step}: {term}": levels for term, levels in _base_levels(own, names).items()}
    names = [name for name in params if "[T." in name]
    recipes = (recipe for key, recipe in record.recipes.items() if recipe and key.partition(" ")[0] == "x")
    for term, levels in (each for recipe in recipes for each in recipe.levels.items()):
        shown = {part.partition("]")[0] for name in names for part in name.split(f"{term}[T.")[1:]}
        if shown:
            bases[term] = sorted(text for text in map(str, levels) if text.partition("]")[0] not in shown)
    return bases


def summary_header(title: str, facts: dict[str, object], fitted: FittedModel) -> dict[str, object]:
    labels, clusters = fitted.labels, fitted.record.clusters
    order = [*labels.shown, *range(len(labels.params), len(labels.params + labels.nuisance))]
    cov = fitted.fit.cov[np.ix_(order, order)] + (np.nan if fitted.fit.status == Status.RUNAWAY else 0.0)
    ways = " + ".join(fitted.record.ways or ()) or (None if clusters is None else clusters.name)
    return {"title": title, "facts": facts, "clusters": ways, "cov": cov}


def common_fields(fitted: FittedModel, origin: ResultsSource, tests: dict[str, Statistic]) -> CommonFields:
    """Raises or warns as the status demands."""
    fit, labels, record, settings = fitted.fit, fitted.labels, fitted.record, fitted.bound.settings
    _raise_or_warn(fit, labels, record)
    moments = np.array(labels.moments, object)
    redundant = list(moments[~fit.distinct])
    if redundant:
        record.caution(
            "dropped-moments",
            f"Dropped redundant moments, which the others already imply: {listing(redundant, 8)}. "
            "J's degrees of freedom leave them out.",
            mild=labels.chose_instruments,
        )
    unused = list(moments[fit.distinct & ~fit.used])
    estimated, pinned = len(labels.theta) - len(labels.fixed), pinned_names(fitted)
    if unused and len(moments) > estimated and np.isfinite(fit.j):
        record.caution(
            "dropped-moments",
            f"The covariance of the moments is singular, so the efficient weight and J leave out {listing(unused, 8)}. "
            "Use fewer instruments or moments.",
        )
    rivals = remark_on_the_search(fitted)
    weighted = settings.method not in ("one-step", LIML) and len(moments) > int(fit.free_count)
    remark_on_repairs(fitted, weighted)
    effective, strengths = effective_clusters(fitted), identification_table(fitted)
    if fit.held is not None and fit.held.any() and fit.status == Status.OK:
        record.caution(
            "no-standard-error",
            f"{fit.held.sum()} moment(s) rest on one row or cluster that a dummy fits, and are held exactly. The "
            "standard error of such a dummy leaves out the noise of its own row or cluster, so do not test it.",
            mild=True,
        )
    names, count, shown = np.array(labels.params + labels.nuisance, object), len(labels.params), labels.shown
    blank = np.nan if fit.status == Status.RUNAWAY else 0.0
    values = pd.Series(fit.values[: len(names)] + blank, list(names), name="estimate")
    cov = pd.DataFrame(fit.cov[: len(names), : len(names)] + blank, list(names), list(names))
    se = {"windmeijer": "Newey-Windmeijer" if settings.method == "cue" else "Windmeijer"}.get(settings.se, settings.se)
    dropped = f" ({record.dropped:,} rows dropped as incomplete)" if record.dropped > 0 else ""
    facts = {
        "Outcome": labels.outcome,
        "Observations": f"{record.nobs:,}{dropped}" if record.nobs else None,
        "Entities": record.entities and f"{record.entities:,}",
        **record.facts,
        "Moments": f"{fit.distinct.sum():,} for {estimated:,} parameters",
        **{name: listing(names, 8) for name, names in pinned.items() if names},
        "Method": settings.method + _FAILURES.get(Status(int(fit.status)), " (NOT CONVERGED)"),
        "Covariance": _covariance_words(fit, record, settings),
        "Standard errors": se if weighted or settings.se in ("misspecification", JACKKNIFE) else "sandwich",
        **dict(labels.facts),
    }
    return CommonFields(
        params=values.iloc[shown],
        cov=cov.iloc[shown, shown],
        nobs=record.nobs,
        n_dropped=record.dropped + record.exactly_fitted,
        n_entities=record.entities,
        n_moments=int(fit.distinct.sum()),
        converged=bool(fit.status == Status.OK),
        iterations=int(fit.iterations),
        j_stat=_explained(j_test(fit, settings), fitted),
        tests={key: _explained(test, fitted) for key, test in tests.items() if test.applies},
        nuisance=coefficient_table(values.iloc[count:], np.where(cov.to_numpy() == 0, np.nan, cov)[count:, count:]),
        redundant_moments=redundant,
        df_resid=None if fit.df_resid is None else int(fit.df_resid),
        cautions=record.cautions,
        inference=pd.Series(USUAL, labels.shown_params, name="inference"),
        outcome=labels.outcome,
        moment_names=list(labels.moments),
        _head=summary_header(labels.title, {name: value for name, value in facts.items() if value is not None}, fitted)
        | {"pinned": pinned, "rivals": rivals, "effective_clusters": effective, "identification": strengths}
        | {"cluster_counts": _cluster_counts(record, settings), "base_levels": _base_levels(record, labels.params)},
        _origin=origin,
    )
