"""Intervals that reach t standard errors beyond a span of estimates: the jackknife's, and those at a bound.

Each parameter has a row: the span's `low` and `high` end, a `std_error`, t's degrees of freedom `df`, and its bounds.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..core import Fit, Status, Values
from .fitted import FittedModel
from .weak import bounds_of


def _spans(fitted: FittedModel, other: Values, variances: np.ndarray) -> pd.DataFrame:
    """From the estimates to these `other` values. No standard error is less than the fit's own."""
    fit, shown = fitted.fit, fitted.labels.shown
    columns = {
        "low": np.minimum(fit.values, other),
        "high": np.maximum(fit.values, other),
        "std_error": np.sqrt(np.maximum(variances, np.diag(fit.cov))),
        "df": _degrees_of_freedom(fit),
    }
    table = pd.DataFrame(columns).iloc[shown].set_axis(fitted.labels.shown_params)
    table["least"], table["most"] = bounds_of(fitted, shown)
    return table


def _degrees_of_freedom(fit: Fit) -> np.ndarray | float:
    """The effective clusters less one."""
    if fit.effective_clusters is None:
        return np.inf
    # A parameter on a bound has no count of its own, and takes the least of the others'.
    effective = np.asarray(fit.effective_clusters)
    return np.maximum(np.where(np.isnan(effective), np.fmin.reduce(effective, initial=np.inf), effective) - 1, 1.0)


def jackknife_spans(fitted: FittedModel, jackknifed: Fit) -> pd.DataFrame:
    """Each is the estimate alone."""
    return _spans(fitted, fitted.fit.values, np.diag(jackknifed.cov))


def spans_without_bounds(fitted: FittedModel, jackknifed: Fit | None) -> pd.DataFrame:
    """A bound that binds by chance pulls every estimate, and hides some of its variance.

    One Gauss-Newton step, −(G'WG)⁻¹G'Wg, leads to the estimate without the bounds, which is normal wherever the truth
    lies. The spans reach to it, and have its standard errors, or those of a fit without the bounds that was
    `jackknifed`, if that succeeded.
    """
    fit, found = fitted.fit, fitted.fit.internals
    whitened = found.root @ found.jacobian * (fit.free | fitted.on_a_bound)[None, :]
    lengths = np.linalg.norm(whitened, axis=0)
    lengths[lengths == 0] = 1.0
    released = found.slope @ (np.linalg.pinv(whitened / lengths) / lengths[:, None]) @ found.root
    free, held = (np.diag(each @ found.covariance @ each.T) for each in (released, found.slope @ found.bread))
    # Whatever correction the fit's own variance has over the sandwich carries over.
    correction = np.divide(np.diag(fit.cov), held, out=np.ones_like(held), where=np.asarray(fit.free) & (held > 0))
    spans = _spans(fitted, fit.values - released @ found.total, free * correction)
    if jackknifed is None or jackknifed.status != Status.OK:
        return spans
    unbounded = jackknife_spans(replace(fitted, fit=jackknifed), jackknifed)
    return spans.assign(std_error=np.fmax(spans["std_error"], unbounded["std_error"]), df=unbounded["df"])


def span_intervals(spans: pd.DataFrame, level: float) -> pd.DataFrame:
    """With the "p-value" of zero, which is the one less level at which an interval just reaches it."""
    margin = special.stdtrit(spans["df"], (1 + level) / 2) * spans["std_error"]
    distance = np.maximum(spans["low"], -spans["high"]).clip(0)
    # An estimate that a bound keeps from zero is no evidence against it.
    kept_away = (spans["least"] > 0) & (spans["low"] <= spans["least"]) | (spans["most"] < 0) & (
        spans["high"] >= spans["most"]
    )
    return pd.DataFrame(
        {
            "p-value": (2 * special.stdtr(spans["df"], -distance / spans["std_error"])).mask(kept_away),
            "lower": np.maximum(spans["low"] - margin, spans["least"]),
            "upper": np.minimum(spans["high"] + margin, spans["most"]),
        }
    )
