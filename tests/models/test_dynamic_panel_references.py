"""jg.DynamicPanel against xtabond2, xtabond and plm."""

import warnings

import numpy as np
import pytest
from helpers import allow, close, reference

import jaxgmm as jg
from jaxgmm import Lags

ONE = {"method": "one-step"}
SYSTEM, ORTHOGONAL = {"system": True}, {"transform": "orthogonal"}
AR, FULL, ALL = "n ~ lag(n)", "n ~ lag(n) + w + k", [Lags("n", 2), "w", "k"]
XTABOND2 = {
    "A7_minlag3": (AR, [Lags("n", 3)], ONE),
    "D1_x2_diff_1step": (AR, [Lags("lag(n)", 1)], ONE),
    "D2_x2_diff_collapse": (AR, [Lags("n", 2, collapse=True)], ONE),
    "D3_x2_diff_ivwk": (FULL, None, ONE),
    "D4_x2_sys_1step": (FULL, ALL, ONE | SYSTEM),
    "D5_x2_sys_2step_wc": (FULL, ALL, SYSTEM),
    "D6_x2_sys_collapse": (FULL, [Lags("n", 2, None, True), "w + k"], SYSTEM),
    "D7_x2_fod_diff": (FULL, ALL, ONE | ORTHOGONAL),
    "D8_x2_fod_sys_2step": (FULL, ALL, SYSTEM | ORTHOGONAL),
    "D9_x2_fod_sys_1step": (FULL, ALL, ONE | SYSTEM | ORTHOGONAL),
    "D10_x2_fod_diff_2step": (FULL, ALL, ORTHOGONAL),
    "F1_x2_diff_cluster_ind": (FULL, ALL, ONE | {"covariance": jg.Cluster("ind")}),
    "F2_x2_sys_cluster_ind": (FULL, ALL, ONE | SYSTEM | {"covariance": jg.Cluster("ind")}),
    "F4_x2_diff_cluster_id": (FULL, ALL, ONE | {"covariance": jg.Cluster("id")}),
    "G1_ah_levels": (AR, [Lags("n", 2, 2, True)], ONE),
    "G2_ah_differences": (AR, ["lag(n, 2)"], ONE),
    "G3_ah_levels_wk": (FULL, [Lags("n", 2, 2, True), "w", "k"], ONE),
    "G4_ah_differences_wk": (FULL, ["lag(n, 2)", "w", "k"], ONE),
}


def in_stata_order(series):
    return series[sorted(series.index, key=lambda name: name == "Intercept")]


@allow("many-moments", "dropped-moments")
@pytest.mark.parametrize("run", XTABOND2)
@allow("weak")
def test_xtabond2(run):
    frame, runs = reference("xtabond2_abdata")
    (formula, instruments, options), logged, stats = XTABOND2[run], runs[run], runs[run]["stats"]
    if "covariance" in options:  # Nine industries.
        warnings.filterwarnings("ignore", r".*\[few-clusters\]$")
    results = jg.DynamicPanel(formula, "id", "year", instruments=instruments, **options).fit(frame)
    close(in_stata_order(results.params), logged["coef"], 1e-6)
    close(in_stata_order(results.std_errors), logged["se"], 1e-6)
    assert (results.nobs, results.n_entities, results.n_instruments) == (stats["N"], stats["N_g"], stats["j"])
    for name in ["ar1", "ar2", "sargan", "hansen"] if stats["hansen_df"] else ["ar1", "ar2"]:
        close(
            [results.tests[name].stat, results.tests[name].pval],
            [stats[name], stats[f"{name}p"]],
            1e-5 if name == "sargan" else 1e-6,
        )
    assert results.j_stat.df == stats["hansen_df"]
    # xtabond2's Wald statistic takes in the constant too.
    close(results.wald_test([f"{name} = 0" for name in results.params.index]).stat, stats["chi2"], 1e-6)


@pytest.mark.parametrize(
    ("run", "instruments", "system", "groups"),
    [
        (
            "diff_predetermined_w",
            [Lags("n", 2, 4), Lags("w", 1, 3), "k"],
            False,
            ["Lags('n', 2, 4)", "Lags('w', 1, 3)", "k"],
        ),
        ("diff", [Lags("n", 2, 4), "w + k"], False, ["w + k"]),
        ("system", [Lags("n", 2, 4), "w", "k"], True, ["GMM instruments for levels", "all ordinary instruments"]),
    ],
)
@allow("few-clusters", "weak")
def test_difference_in_hansen(run, instruments, system, groups):
    frame, runs = reference("xtabond2_diff_hansen")
    logged, stats = runs[run], runs[run]["stats"]
    results = jg.DynamicPanel(
        "n ~ lag(n) + lag(n, 2) + w + k", "id", "year", instruments=instruments, system=system
    ).fit(frame)
    close(in_stata_order(results.params), logged["coef"], 1e-6, 5e-8)
    close(in_stata_order(results.std_errors), logged["se"], 1e-6, 5e-8)
    for name in ("ar1", "ar2", "sargan", "hansen"):
        close(results.tests[name].stat, stats[name], 0, 0.005)
    for group, expected in zip(groups, stats["diff_in_hansen"], strict=True):
        columns = ["excluding", "excluding_df", "difference", "difference_df"]
        close(results.difference_in_hansen.loc[group, columns], [expected[name] for name in columns], 0, 0.005)


MANUAL = (
    "n ~ lag(n) + lag(n, 2) + w + lag(w) + k + lag(k) + lag(k, 2) + ys + lag(ys) + lag(ys, 2)"
    " + yr1980 + yr1981 + yr1982 + yr1983 + yr1984 + year"
)


@pytest.mark.parametrize(
    ("run", "options"),
    [
        ("ex1_onestep", ONE | {"covariance": jg.Unadjusted(), "small": True}),
        ("ex2_onestep_robust", ONE),
        ("ex4_twostep_windmeijer", {}),
    ],
)
@allow("weak")
def test_xtabond_manual(run, options):
    frame, runs = reference("xtabond_manual")
    logged, stats, results = (
        runs[run],
        runs[run]["stats"],
        jg.DynamicPanel(MANUAL, "id", "year", **options).fit(frame),
    )
    close(results.params, logged["coef"], 1e-6, 5e-8)
    close(results.std_errors, logged["se"], 1e-6, 5e-8)
    assert results.n_instruments == stats["n_instruments"]
    # Without vce(robust), xtabond divides the error variance in its tests by n − k, and xtabond2 by n.
    ratio = (611 - 16) / 611 if run == "ex1_onestep" else 1
    close([results.tests[name].stat * ratio**0.5 for name in ("ar1", "ar2")], [stats["ar1"], stats["ar2"]], 2e-5)
    if "sargan" in stats:
        close(results.tests["sargan"].stat * ratio, stats["sargan"], 1e-6)
    if "wald_chi2" in stats:
        close(results.tests["model"].stat, stats["wald_chi2"], 0, 0.005)


SHORT = "log(emp) ~ lag(log(emp)) + lag(log(emp), 2) + log(wage) + lag(log(wage)) + log(capital)"
SHORT += " + log(output) + lag(log(output))"
LONG = (
    SHORT.replace("log(capital)", "log(capital) + lag(log(capital)) + lag(log(capital), 2)") + " + lag(log(output), 2)"
)


@pytest.mark.parametrize(
    ("run", "formula", "options"),
    [
        ("b_onestep_robust", SHORT, ONE),
        ("a2_twostep_uncorrected", LONG, {"se": "efficient"}),
        ("b_twostep_uncorrected", SHORT, {"se": "efficient"}),
        ("b_twostep_windmeijer", SHORT, {}),
    ],
)
@pytest.mark.x64
@allow("weak")
def test_plm(run, formula, options):
    frame, runs = reference("plm_ab1991_windmeijer2005")
    logged, stats = runs[run], runs[run]["stats"]
    results = jg.DynamicPanel(formula, "firm", "year", time_effects=True, **options).fit(frame)
    close(results.params, logged["coef"], 0, 5e-7)
    close(results.std_errors, logged["se"], 0, 5e-7)
    close([results.tests["ar1"].stat, results.tests["ar2"].stat], [stats["ar1"], stats["ar2"]], 1e-6)
    assert (results.nobs, results.j_stat.df) == (logged["n"], stats["sargan_df"])
    total = results.params["log(wage)"] + results.params["lag(log(wage))"]
    close(results.long_run.loc["log(wage)", "estimate"], total / (1 - np.sum(results.params.iloc[:2])))
    if options != ONE:
        close(results.j_stat.stat, stats["sargan"], 1e-6)
    else:
        # After one step, plm evaluates the two-step objective at the one-step estimate without minimising it.
        problem = results.model.problem(results.model.prepare(frame))
        scores = np.asarray(problem.contributions(results._origin.fitted.fit.theta, problem.sample))
        close(scores.sum(1) @ np.linalg.solve(scores @ scores.T, scores.sum(1)), stats["sargan"], 1e-6)
