"""What a fit showed beyond the estimate: other minima, and variances that are in doubt."""

import numpy as np
import pandas as pd

from ..core import DriscollKraay, Status
from ..errors import listing
from ..inference import FitTables, FittedModel


def pinned_names(fitted: FittedModel) -> dict[str, list[str]]:
    labels, free = fitted.labels, fitted.fit.free
    places = [] if free is None else [place for place in labels.shown if not free[place]]
    return {
        "Fixed": [labels.params[place] for place in places if place in labels.fixed],
        "On a bound": [labels.params[place] for place in places if place not in labels.fixed],
    }


def remark_on_the_search(fitted: FittedModel) -> pd.DataFrame | None:
    """It returns the estimate and its rivals, if it has any."""
    record, internals = fitted.record, fitted.fit.internals
    if internals is None or internals.searches is None or fitted.fit.status != Status.OK:
        return None
    view = FitTables(fitted)
    if fitted.bound.settings.method != "iterated" and (better := view.better_at_infinity()):
        record.caution(
            "other-minimum",
            f"A search that was running away, at {better}, fits better than this estimate. Some coefficient is barely "
            "identified, and the others may be at a false root. Drop that term, or add instruments.",
        )
    if len(table := view.with_rivals()) == 1:
        return None
    values, errors = table.iloc[:, 1:], np.sqrt(np.diag(fitted.fit.cov))[fitted.labels.shown]
    far = (np.abs(values - values.iloc[0]) > 1.96 * errors).any(axis=1)
    # A model's own starts are meant to find its other minima, and those inside the intervals do little harm.
    record.caution(
        "other-minimum",
        f"Another minimum fits about as well, at {values.iloc[max(far.argmax(), 1)].round(6).to_dict()}. The standard "
        "errors do not show this: report both, or rule one out with bounds= or further moments. See results.minima.",
        mild=not (far.any() or getattr(fitted.bound, "starts", None)),
    )
    return table


def effective_clusters(fitted: FittedModel) -> pd.Series | None:
    """Of the parameters, with a warning for those whose variance the clusters hide."""
    fit, labels, record = fitted.fit, fitted.labels, fitted.record
    if fit.effective_clusters is None or fit.hidden is None:
        return None
    numbers = pd.Series(fit.effective_clusters[labels.shown], labels.shown_params, name="effective_clusters")
    hidden = fit.hidden[labels.shown]
    clusters = "periods" if isinstance(fitted.bound.settings.covariance, DriscollKraay) else "clusters"
    remedy = "See results.effective_clusters, and cluster so that many groups inform each term"
    if hidden.any():
        record.caution(
            "no-standard-error",
            f"There is no standard error for {listing(numbers.index[hidden], 8)}. Each rests on one or a few "
            f"{clusters} and fits their noise, so its clustered variance is about zero by construction. {remedy}, or "
            "absorb the terms that are only controls.",
            numbers.index[hidden],
        )
    if len(others := np.compress(fit.hidden[len(labels.params) :][: len(labels.nuisance)], labels.nuisance)):
        record.caution(
            "no-standard-error",
            f"The {clusters} cannot show the variance of {listing(others.tolist(), 8)}, so it has none.",
            mild=True,
        )
    return numbers


def remark_on_repairs(fitted: FittedModel, weighted: bool) -> None:
    """`weighted` says that the estimate rests on the moments' covariance."""
    if fitted.fit.repaired is None:
        return
    (moments, estimates), record = fitted.fit.repaired, fitted.record
    remedy = "Few clusters in one way, or dummies for them, do this: absorb those, or cluster in one way."
    if estimates:
        record.caution(
            "repaired-covariance",
            "The sum over ways of clustering was not positive semi-definite, so it was made positive: the negative "
            f"eigenvalues of the estimates' covariance, relative to the unclustered one, were set to zero. {remedy}",
        )
    if moments and (weighted or fitted.fit.j_df > 0):
        record.caution(
            "repaired-covariance",
            "The moments' covariance over the ways of clustering was not positive semi-definite. It was made positive "
            "by adding the ways without taking out their overlap, so J is too small"
            + (" and the standard errors too large" if weighted else "")
            + f". {remedy}",
            mild=not weighted,
        )
