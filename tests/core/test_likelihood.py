"""Empirical likelihood, against R's gmm::gel and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, counts, line_residual, reference, same_chi2, same_fit, series, slope, warns

import jaxgmm as jg

KINDS = ("el", "et", "etel")


def same_as_r(results, run):
    logged, probabilities = run["stats"], results.implied_probabilities
    close(results.params, run["coef"], 1e-5)
    close(results.std_errors, run["se"], 1e-5)
    for test, name in ((results.tests["lr"], "LR"), (results.tests["lm"], "LM"), (results.j_stat, "J")):
        same_chi2(test, logged[name], logged["df"], 1e-5)
    close(results.objective * run["n"], logged["LR"], 1e-5)
    close([probabilities.min(), probabilities.max(), probabilities.sum()], [logged["p_min"], logged["p_max"], 1], 1e-5)
    close(probabilities.sort_index()[:3], logged["p_first3"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", KINDS)
def test_wages_as_in_r(method):
    frame, runs = reference("gel_mroz")
    model = jg.IV("lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq", method=method)
    same_as_r(model.fit(frame), runs[method.upper()])


@pytest.mark.slow
@pytest.mark.parametrize("method", KINDS)
@allow("weak")
def test_the_euler_equation_as_in_r(method):
    frame, runs = reference("gel_hall")
    model = jg.GMM(
        lambda p, row: p["delta"] * row["vwr"] * row["consrat"] ** (p["alpha"] - 1) - 1,
        {"alpha": 0.5, "delta": 0.5},
        [jg.Lags("consrat + vwr", 1, 2)],
        time="month",
        method=method,
    )
    same_as_r(
        model.fit(frame.assign(month=pd.to_datetime(frame.month)).sample(frac=1, random_state=0)), runs[method.upper()]
    )


@pytest.mark.slow
def test_a_cluster_is_tilted_as_a_whole():
    frame = counts()
    clustered = jg.IV("y ~ [x ~ z1 + z2]", method="et", covariance=jg.Cluster("g")).fit(frame)
    wide = {name: frame[name].to_numpy().reshape(8, 50).T for name in ("y", "x", "z1", "z2")}

    def summed(params, row):
        return jnp.stack([jnp.ones(8), row["z1"], row["z2"]]) @ line_residual(params, row)

    whole = jg.GMM(summed, {"a": 0.0, "b": 0.0}, method="et").fit(wide)
    same_fit(clustered, whole, 1e-6)
    close(clustered.implied_probabilities, whole.implied_probabilities, 1e-6)


@pytest.mark.parametrize("method", ["el", "et"])
def test_an_empty_hull_is_a_status_with_a_remedy(method):
    model = jg.GMM(lambda p, row: [row["x"] - p["a"], 1 + row["y"] ** 2], {"a": 0.0}, method=method)
    with warns("not-converged"):
        results = model.fit(series())
    assert not results.converged and np.isnan(results.tests["lr"].pval)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("method", ["el", "et", "etel"])
def test_derivatives(method):
    arrays = {name: column.to_numpy() for name, column in series(n=60).items()}

    def estimate(shift):
        found = jg.IV("y ~ 0 + [x ~ z1 + z2]", method=method).estimate(
            arrays | {"y": arrays["y"] + shift * arrays["z2"]}
        )
        return jnp.stack([found.params[0], found.std_errors[0], found.j])

    both = jax.jit(lambda shift: jax.jvp(estimate, (shift,), (1.0,)))
    close(both(0.1)[1], slope(lambda point: both(float(point[0]))[0], [0.1], 1e-4)[:, 0], 1e-5)
