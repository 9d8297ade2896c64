"""What each parameter's interval and p-value rest on by default, and the cautions that say why."""

import numpy as np
import pandas as pd

from ..cautions import FAILURE, NOTE
from ..core import JACKKNIFE, ONE_CLUSTER, TOO_FEW_CLUSTERS, DriscollKraay, Status
from ..errors import listing
from .fitted import FittedModel
from .identification import strengths_and_thresholds

USUAL, ROBUST, BOUND, NONE = "usual", "robust", "bound", "none"
# With fewer effective clusters or rows than this, the usual 95% interval covers under about 0.93.
_FEW = 50
# With fewer clusters than this for each parameter or moment, they fit too much of their own noise. Standard errors that
# allow for the estimated weight bear twice the moments.
_FOR_EACH = 10
# With this many spare moments, K needs so many clusters for each moment to rule anything out.
_MANY_SPARE, _FOR_POWER = 10, 5


def _units(fitted: FittedModel) -> tuple[int, str]:
    """How many independent ones there are, and what to call them."""
    if (clusters := fitted.record.counted_clusters) is None:
        return fitted.record.nobs, "rows"
    return len(clusters), "periods" if isinstance(fitted.bound.settings.covariance, DriscollKraay) else "clusters"


def _robust_test_has_power(fitted: FittedModel) -> bool:
    """Nonlinear moments may have false roots, which only the test can find. So it serves them while it can be made."""
    count, moments = _units(fitted)[0], int(fitted.fit.distinct.sum())
    if fitted.record.rows is None:
        return True
    crowded = fitted.fit.j_df >= _MANY_SPARE and count < _FOR_POWER * moments
    return count > moments and not (crowded and fitted.fit.internals.linear)


def rest_on_few(fitted: FittedModel) -> np.ndarray:
    """For each parameter, whether too few clusters or rows stand behind it for the sandwich."""
    fit, shown = fitted.fit, fitted.labels.shown
    if fit.effective_clusters is None:
        return np.zeros(len(shown), bool)
    # A dummy for a cluster takes nothing from the other clusters.
    dummies = 0 if fit.hidden is None else fit.hidden.sum()
    moments = (fit.distinct.sum() - dummies) / (2 if fitted.bound.settings.se == "windmeijer" else 1)
    crowded = _units(fitted)[0] < _FOR_EACH * max(moments, fit.free_count - dummies)
    return np.asarray(crowded | (fit.effective_clusters[shown] < _FEW))


def _names(fitted: FittedModel, among: np.ndarray, order: np.ndarray | None = None) -> list[str]:
    """Of the parameters in a mask, from the least value of any `order` up."""
    places = np.arange(len(among)) if order is None else np.argsort(order, kind="stable")
    return np.array(fitted.labels.shown_params, object)[places[among[places]]].tolist()


def _by_the_data(fitted: FittedModel, weak: np.ndarray) -> np.ndarray:
    """Each cause overrides those before it."""
    methods = np.where(rest_on_few(fitted), JACKKNIFE, USUAL).astype(object)
    if fitted.on_a_bound.any():
        methods[:] = BOUND
    if _robust_test_has_power(fitted):
        # A model's own bound is there to keep it from false roots, so one that binds shows that they are near.
        near = fitted.on_a_bound[len(fitted.labels.params) :].any()
        rivalled = any(each.code == "other-minimum" and each.severity != NOTE for each in fitted.record.cautions)
        methods[weak | near | rivalled] = ROBUST
    elif fitted.fit.effective_clusters is not None:
        methods[weak] = JACKKNIFE
    methods[_rest_on_one_row(fitted)] = NONE
    return methods


def _rest_on_one_row(fitted: FittedModel) -> np.ndarray:
    """Such an estimate fits that row's error, which no residual and no jackknife can then show."""
    fit, labels = fitted.fit, fitted.labels
    if fit.effective_clusters is None or fit.hidden is not None:
        return np.zeros(len(labels.params), bool)
    alone = np.asarray(fit.effective_clusters[labels.shown] < ONE_CLUSTER)
    if names := _names(fitted, alone):
        fitted.record.caution(
            "no-standard-error",
            f"Each of {listing(names, 8)} rests on one row, and its standard error leaves out that row's noise. So it "
            "has no interval or p-value.",
            names,
            mild=True,
        )
    return alone


def _explain_weakness(fitted: FittedModel, strength: np.ndarray, threshold: np.ndarray, methods: np.ndarray) -> None:
    weak = strength < threshold
    if not (names := _names(fitted, weak, strength)):
        return
    least, used = fitted.labels.shown_params.index(names[0]), set(methods[weak])
    if ROBUST in used:
        intervals = "Their intervals and p-values are robust to that."
    elif JACKKNIFE in used and not fitted.bound.names_a_convention:
        intervals = (
            "A robust test has little power with so many moments, so their intervals and p-values are the "
            "jackknife's, which do not allow for a large bias."
        )
    elif used == {NONE}:
        intervals = "They have no intervals."
    else:
        intervals = "The usual intervals may miss: report results.conf_int(robust=True)."
    fitted.record.caution(
        "weak",
        f"The moments identify {listing(names, 12)} only weakly (strength {strength[least]:.1f}, under "
        f"{threshold[least]:.3g}), so the estimates may be biased. {intervals} {fitted.bound.stronger_moments}",
        names,
    )


def _explain_few_units(fitted: FittedModel, methods: np.ndarray, weak: np.ndarray) -> None:
    fit, (count, units), is_named = fitted.fit, _units(fitted), fitted.bound.names_a_convention
    if fit.effective_clusters is None or fitted.bound.settings.se == JACKKNIFE:
        return
    effective = np.asarray(fit.effective_clusters[fitted.labels.shown])
    # The standard errors are published too, so these warn even if their intervals are mended.
    too_few = (effective.round(1) < TOO_FEW_CLUSTERS) & (methods != NONE) & (fit.hidden is not None)
    if names := _names(fitted, too_few, effective):
        mended = "" if is_named else "Their intervals and p-values allow for that. "
        fitted.record.caution(
            "few-clusters",
            f"Too few {units} stand behind {listing(names, 8)} (in effect {effective[too_few].min():.1f} at the "
            f"least), so the standard errors are unreliable, and often far too small. {mended}For better standard "
            "errors, use se='jackknife'.",
            names,
        )
    widened = (methods == JACKKNIFE) & ~weak & ~too_few
    if names := _names(fitted, widened, effective):
        cause = f"In effect, as few as {effective[widened].min():.1f} {units} stand behind an estimate"
        if effective[widened].min() >= _FEW:
            cause = f"There are only {count:,} {units} for {fit.distinct.sum():,} moments"
        fitted.record.caution(
            "adjusted-interval",
            f"{cause}, so the standard errors of {listing(names, 8)} may be too small. Their intervals and p-values "
            "are the jackknife's, with t.",
            names,
        )


def _explain_bounds(fitted: FittedModel, methods: np.ndarray) -> None:
    if not (names := np.compress(fitted.on_a_bound, fitted.labels.theta).tolist()):
        return
    is_mended = {BOUND, ROBUST} & set(methods)
    intervals = "The intervals and p-values do not." if is_mended else "Use results.confidence_set()."
    fitted.record.caution(
        "bound",
        f"A bound binds on {listing(names, 8)}, where an estimate is not normal, so it has no standard error. The "
        f"other standard errors and J take it as fixed there. {intervals}",
        fitted.labels.shown_params,
        mild=True,
    )


def choose_inference(fitted: FittedModel) -> pd.Series:
    """It adds its cautions to the record, and heeds the failures that are there."""
    fit, shown, names = fitted.fit, fitted.labels.shown, fitted.labels.shown_params
    if fit.status not in (Status.OK, Status.NO_VARIANCE):
        return pd.Series(NONE, names, name="inference")
    strength, threshold = strengths_and_thresholds(fitted)
    if fitted.bound.names_a_convention:
        methods = np.full(len(names), JACKKNIFE if fitted.bound.settings.se == JACKKNIFE else USUAL, object)
    else:
        methods = _by_the_data(fitted, strength < threshold)
    has_variance = (np.diag(fit.cov) > 0)[shown]
    methods[~(has_variance | fitted.on_a_bound[shown] & (methods == BOUND))] = NONE
    for failure in (each for each in fitted.record.cautions if each.severity == FAILURE):
        methods[np.isin(names, failure.parameters or names)] = NONE
    _explain_weakness(fitted, strength, threshold, methods)
    _explain_few_units(fitted, methods, strength < threshold)
    _explain_bounds(fitted, methods)
    return pd.Series(methods, names, name="inference")
