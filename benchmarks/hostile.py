"""Whether the default intervals cover: `python -m benchmarks.hostile [replications] [part ...]`.

Every figure comes from `fit` and `conf_int`, as a user would see them. A warning earns no credit, and a parameter with
no interval counts as missed.
"""

import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxgmm as jg
from jaxgmm.runtime import compile, cores
from jaxgmm.runtime.rewrites import order

from .hostile_designs import (
    EMPLOYMENT,
    counts,
    employment,
    few_clusters,
    few_treated,
    persistent,
    selected,
    singletons,
    weak_regressor,
)


class Case(NamedTuple):
    draw: object
    model: object
    truth: dict


def own(design):
    def draw(random):
        frames = design.frame(int(random.integers(2**31)))
        return frames if isinstance(frames, tuple) else [frames]

    return draw


quasi, ALL = partial(jg.QuasiDifference, "y ~ lag(y) + x + z", "id", "year"), {"lag(y)": 0.5, "x": 0.5, "z": 0.3}
exponential = partial(jg.ExponentialPanel, "y ~ x", "id", "year")
WEAK = {"AR 0.6": {}, "AR 0.6, heteroskedastic": {"spread": 0.5}, "AR 0": {"rho": 0.0}}
COUNTS = {
    "between 0.5, within 1": {"between": 0.5, "within": 1},
    "between 2, within 0.3": {"between": 2, "within": 0.3, "level": -1},
    "between 2, overdispersed": {"between": 2, "within": 0.5, "shape": 0.5},
    "between 3, within 1": {"between": 3, "within": 1},
}
FEW = {"12 units repeat": {"repeated": 12}, "6 units switch": {"switchers": 6}, "heavy tails": {"tails": 2.5}}
SELECTED = {"annual counts": {"annual_counts": True, "between": 1.0}, "200 firms": {"firms": 200}}
MIN = jg.QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year")
SELECTION = jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year")
SLOPES = {"L": 0.6, "K": 0.3}
blundell_bond = partial(
    jg.DynamicPanel,
    "n ~ lag(n) + w + lag(w) + k + lag(k)",
    "firm",
    "year",
    instruments=[jg.Lags(each, 2) for each in "nwk"],
    time_effects=True,
)

PARTS = {
    "weak": {name: Case(partial(weak_regressor, **each), quasi(), ALL) for name, each in WEAK.items()},
    "exogenous": {
        name: Case(partial(weak_regressor, **each), quasi(exogenous="x"), ALL)
        for name, each in (WEAK | {"feedback 0.3": {"feedback": 0.3}, "feedback 0.5": {"feedback": 0.5}}).items()
    },
    "more-quasi": {
        "psi nearly constant": Case(partial(weak_regressor, ratio=0.97), quasi(exogenous="x"), ALL),
        "100 entities": Case(partial(weak_regressor, units=100), quasi(exogenous="x"), ALL),
    },
    "counts": {
        f"{transform}, {name}": Case(partial(counts, **each), exponential(transform=transform), {"x": 0.5})
        for transform in ("wooldridge", "poisson")
        for name, each in COUNTS.items()
    },
    "more-counts": {
        "predetermined, between 2": Case(
            partial(counts, between=2, within=0.3, level=-1), exponential(predetermined="x"), {"x": 0.5}
        ),
        "a few giant firms": Case(partial(counts, between=0.5, within=1, sizes=3), exponential(), {"x": 0.5}),
    },
    "singletons": {
        f"{model.__name__}, {name}": Case(partial(singletons, **each), model("y ~ x", "id"), {"x": 1.0})
        for model in (jg.SingletonFE, jg.FixedEffects)
        for name, each in FEW.items()
    },
    "selection": {
        name: Case(
            partial(selected, **each), jg.SelectionCorrected("sales ~ L", "annual ~ L", "id", "year"), {"L": 0.6}
        )
        for name, each in SELECTED.items()
    },
    "clusters": {
        "6 clusters": Case(few_clusters, jg.IV("y ~ x", covariance=jg.Cluster("g")), {"x": 1.0}),
        "6 clusters, instruments": Case(
            few_clusters, jg.IV("v ~ [w ~ z1 + z2]", covariance=jg.Cluster("g")), {"w": 1.0}
        ),
        "4 treated of 30": Case(few_treated, jg.IV("y ~ x", absorb="id + year", entity="id"), {"x": 1.0}),
    },
    "dynamic": {
        "Employment, system": Case(employment, blundell_bond(system=True), EMPLOYMENT),
        "Employment, differences": Case(employment, blundell_bond(), EMPLOYMENT),
        "AR 0.8, differences": Case(persistent, jg.DynamicPanel("y ~ lag(y)", "id", "year"), {"lag(y)": 0.8}),
    },
    "papers": {
        "Singletons": Case(own(jg.designs.Singletons()), jg.SingletonFE("y ~ x", "id"), {"x": 1.0}),
        "Min, 200": Case(own(jg.designs.TimeVaryingEffects(200)), MIN, {"lag(y)": 0.5}),
        "Min, 500": Case(own(jg.designs.TimeVaryingEffects(500)), MIN, {"lag(y)": 0.5}),
        "Selection": Case(own(jg.designs.AnnualSelection()), SELECTION, SLOPES),
        "Selection, last year's": Case(
            own(jg.designs.AnnualSelection(selection_lag=1, effect_lag=0)), SELECTION, SLOPES
        ),
        "Selection, shared effect": Case(
            own(jg.designs.AnnualSelection(shared_effect=True, error="multiplicative")), SELECTION, SLOPES
        ),
    },
}


def covered(intervals, truth):
    return (intervals["lower"][truth.index] <= truth) & (truth <= intervals["upper"][truth.index])


def replication(part, name, number):
    case = PARTS[part][name]
    with warnings.catch_warnings(action="ignore", category=jg.JaxGMMWarning):
        try:
            results = case.model.fit(*case.draw(np.random.default_rng(number)))
        except jg.EstimationError:
            return {"failed": True}
    if not results.converged:
        return {"failed": True}
    truth, default, usual = pd.Series(case.truth), results.conf_int(), results.conf_int(robust=False)
    lengths = ((default.upper - default.lower) / (usual.upper - usual.lower))[truth.index]
    row = {"failed": False, "called weak": results.identification["weak"].any(), "length": lengths.max()}
    for kind, intervals in (("default", default), ("usual", usual)):
        row |= covered(intervals, truth).add_prefix(f"{kind} ").to_dict()
    return row | (
        {"exogeneity rejects": results.tests["exogeneity"].pval < 0.05} if "exogeneity" in results.tests else {}
    )


def summarised(rows):
    """Coverage is that of the worst parameter, and length is the median of the default's over the usual one's."""
    table = pd.DataFrame(rows).astype(float)
    shares = table.mean()
    worst = {kind: shares.filter(like=f"{kind} ").min() for kind in ("default", "usual")}
    return worst | {"length": table["length"].median()} | dict(shares.filter(regex="weak|failed|rejects"))


def optimise():
    """`fit` compiles a small problem without optimising, which suits one fit and not thousands."""
    compile._SMALL = order._LARGE = 0


def main(reps=500, *parts):
    # Each core has a process, and BLAS's own threads would wait on one another.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"), optimise) as pool:
        for part in parts or PARTS:
            shares = {}
            for name in PARTS[part]:
                rows = pool.map(partial(replication, part, name), range(int(reps)), chunksize=10)
                shares[name] = summarised(rows)
                # A run that is stopped then loses only one design.
                print(name, *(f"{key} {value:.3f}" for key, value in shares[name].items()), sep=" | ", file=sys.stderr)
            print(f"\n{part}: shares of {reps} replications\n{pd.DataFrame(shares).T.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
