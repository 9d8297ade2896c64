"""What a study warns of: rivals that it cannot test, and fits that failed."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..cautions import caution
from ..core import Cluster, DriscollKraay, Status
from ..errors import listing
from ..estimator import Model
from .plan import Plan
from .points import labelled
from .records import Part
from .request import INSTEAD_OF_TESTS

_IF_ALL_FAIL = (
    " Try model.fit on one sample. Also check that the design has no NaN outside a mask, that its clusters hold whole"
    " entities, and that its time-invariant columns are (unit,) arrays."
)


def warn_of_untested_rivals(plan: Plan) -> None:
    """Any estimator has the tests of the truth, so one would expect them of a rival too."""
    nulls = plan.points[0].nulls
    if untested := [
        name for name, model in plan.request.models.items() if nulls[name] and not isinstance(model, Model)
    ]:
        caution(
            "unused", f"A rival has no tests, so those of the truth leave out {listing(untested)}. {INSTEAD_OF_TESTS}"
        )


def warn_of_failures(plan: Plan, finished: Sequence[Part]) -> None:
    """`finished` has all of each point's replications. Each warning is given once for a model."""
    for name in plan.request.models:
        records = [part.records[name] for part in finished]
        of_whom = f" of {name!r}" if plan.request.several else ""
        _warn_of_failed_fits(plan, name, records, of_whom)
        succeeded = [own[own["status"] == Status.OK] for own in records]
        _warn_of_hidden_variances(plan, name, succeeded, of_whom)
        _warn_of_failed_resamples(succeeded, of_whom)


def _warn_of_failed_fits(plan: Plan, name: str, records: Sequence[np.ndarray], of_whom: str) -> None:
    failures = [own["status"][own["status"] != Status.OK].astype(int).tolist() for own in records]
    causes = Counter(code for codes in failures for code in sorted(codes))
    if not causes:
        return
    failing = [labelled(point) for point, codes in zip(plan.request.points, failures, strict=True) if codes]
    where = f", at {listing(failing, 3)}" if plan.request.grid else ""
    hint = _IF_ALL_FAIL if isinstance(plan.request.models[name], Model) else " Call the rival on one sample."
    counts, total = {Status(code).name: count for code, count in causes.most_common()}, sum(map(len, records))
    caution(
        "failed-fits",
        f"{causes.total():,} of {total:,} replications{of_whom} failed{where}: {counts}. The summary counts them and "
        f"describes the others; see study.status.{hint if causes.total() == total else ''}",
    )


def _warn_of_hidden_variances(plan: Plan, name: str, succeeded: Sequence[np.ndarray], of_whom: str) -> None:
    """In a fit that succeeded and pinned nothing, only the clusters can leave a standard error out."""
    model, lacking = plan.request.models[name], dict[str, None]()
    if not isinstance(model, Model) or model.fixed or model.bounds:
        return
    for number, own in enumerate(succeeded):
        params = plan.outline(number).columns[name].params
        lacking |= dict.fromkeys(np.compress(np.isnan(own["std_errors"]).any(0), params).tolist())
    if lacking and isinstance(model.settings.covariance, Cluster | DriscollKraay):
        caution(
            "no-standard-error",
            f"Some replications{of_whom} have no standard error for {listing(lacking, 8)}, which rests on one or a few "
            "clusters, so that its clustered variance is about zero by construction. The summary counts them as "
            "no_interval. Cluster so that many groups inform each term.",
        )


def _warn_of_failed_resamples(succeeded: Sequence[np.ndarray], of_whom: str) -> None:
    lacking = [np.isnan(own["bootstrap_tstats"]).all(axis=-1) for own in succeeded]
    if failed := sum(each.sum() for each in lacking):
        caution(
            "failed-fits",
            f"{failed:,} of {sum(each.size for each in lacking):,} bootstrap resamples{of_whom} failed, and "
            "bootstrap_coverage leaves them out. A rare category, few clusters or weak moments can do this. So does a "
            "dummy for each cluster: take those out with absorb=.",
        )
