"""jg.GMM against figures that Stata and R printed."""

import jax.numpy as jnp
import pytest
from helpers import COUNT_START, close, count_moments, counts, line_residual, reference, series

import jaxgmm as jg


@pytest.mark.parametrize(("run", "method"), [("onestep", "one-step"), ("twostep", "two-step"), ("igmm", "iterated")])
def test_griliches_matches_stata(run, method):
    frame, runs = reference("gmm_griliches")
    logged = runs[run]
    regressors = logged["names"][:-1]

    def residual(params, row):
        return row["lw"] - params["b0"] - sum(params[name] * row[name] for name in regressors)

    instruments = " + ".join([*regressors[2:], "med", "kww", "age", "mrt"])
    results = jg.GMM(residual, dict.fromkeys(logged["names"], 0), instruments, method=method).fit(frame)
    assert list(results.params.index) == logged["names"]
    close(results.params, logged["coef"], 1e-6)
    close(results.std_errors, logged["se"], 1e-6)
    # After one step Stata prints Sargan's statistic as J.
    test = results.tests["sargan"] if run == "onestep" else results.j_stat
    close(test.stat, logged["stats"]["J"], 1e-6)
    assert (test.df, results.nobs, results.iterations) == (2, 758, 0)


def test_docvisits_matches_stata():
    frame, runs = reference("gmm_docvisits")
    logged = runs["twostep"]

    def residual(params, row):
        return row["docvis"] - jnp.exp(params["b0"] + sum(params[name] * row[name] for name in logged["names"][:-1]))

    instruments = "private + chronic + female + age + black + hispanic"
    results = jg.GMM(residual, dict.fromkeys(logged["names"], 0), instruments).fit(frame)
    close(results.params, logged["coef"], 1e-4)
    close(results.std_errors, logged["se"], 1e-4)
    close(results.j_stat.stat, logged["stats"]["J"], 1e-4)


@pytest.mark.parametrize(("run", "method", "rtol"), [("3sls", "two-step", 1e-6), ("3sls ireg3", "iterated", 1e-5)])
def test_three_stage_least_squares_matches_stata(run, method, rtol):
    frame, runs = reference("reg3_simulated")
    logged = runs[run]

    def residuals(params, row):
        gaps = {f"dependent_{e}": row[f"dependent_{e}"] for e in range(3)}
        for name, value in params.items():
            outcome, regressor = name.split(":")
            gaps[outcome] -= value * (1 if regressor == "_cons" else row[regressor])
        return list(gaps.values())

    instruments = [" + ".join(f"exog_{number}" for number in range(1, 10))] * 3
    start = dict.fromkeys(logged["names"], 0)
    model = jg.GMM(residuals, start, instruments, method=method, covariance=jg.Unadjusted(), se="efficient")
    results = model.fit(frame)
    close(results.params, logged["coef"], rtol, 1e-8)
    close(results.std_errors, logged["se"], rtol)


# R's gmm 1.7: gmm(y ~ x, ~ z1 + z2 + z3, kernel=, bw=5, prewhite=FALSE), which centres the moments.
# Each has the two-step coefficients and J, then the iterated coefficients, standard errors and J.
R_HAC = {
    "bartlett": (
        [1.21094005734, 1.88262269867, 0.0441284533798],
        [1.21090146316, 1.88263342786, 0.111599529886, 0.0842611747377, 0.0442021502586],
    ),
    "parzen": (
        [1.21096959954, 1.88203545848, 0.0447475133977],
        [1.21093662623, 1.88204754758, 0.111024119276, 0.083371270341, 0.0448221139999],
    ),
    "quadratic-spectral": (
        [1.21107856644, 1.88300214813, 0.0405626760318],
        [1.21103656645, 1.88301405249, 0.117718877403, 0.0869319087467, 0.0406285137423],
    ),
}


def line_model(covariance, method="two-step"):
    return jg.GMM(line_residual, {"a": 0, "b": 0}, "z1 + z2 + z3", covariance=covariance, method=method)


@pytest.mark.parametrize("kernel", R_HAC)
def test_hac_kernels_match_r(kernel):
    covariance = jg.HAC(4, kernel, center=True)
    two_step, iterated = (line_model(covariance, method).fit(series()) for method in ("two-step", "iterated"))
    close([*two_step.params, two_step.j_stat.stat], R_HAC[kernel][0], 1e-8)
    close([*iterated.params, *iterated.std_errors, iterated.j_stat.stat], R_HAC[kernel][1], 1e-8)


# sandwich::bwNeweyWest(prewhite=0) on the scaled first-step moments gives 3.55, 3.32 and 1.65.
@pytest.mark.parametrize(("kernel", "lags"), [("bartlett", 3), ("parzen", 3), ("quadratic-spectral", 1)])
def test_automatic_lags_match_r(kernel, lags):
    automatic = line_model(jg.HAC(kernel=kernel)).fit(series())
    assert f"{lags} lags" in automatic.summary()
    close(automatic.std_errors, line_model(jg.HAC(lags, kernel)).fit(series()).std_errors)


@pytest.mark.parametrize(("center", "j"), [(True, 0.0707491704208), (False, 0.070736659021)])
def test_cue_matches_r(center, j):
    # gmm(g, type="cue", vcov="iid", centeredVcov=)
    results = jg.GMM(count_moments, COUNT_START, method="cue", covariance=jg.Robust(center=center)).fit(counts())
    close([*results.params, *results.std_errors], [0.596280763, 0.335358626, 0.0369752442, 0.0534099895], 1e-6)
    close(results.j_stat.stat, j)


def test_cue_with_hac_matches_r():
    results = line_model(jg.HAC(4, "parzen", center=True), "cue").fit(series())
    expected = [1.21093793031, 1.88198589082, 0.111026377528, 0.083373405293, 0.0448215143703]
    close([*results.params, *results.std_errors, results.j_stat.stat], expected, 1e-6)
