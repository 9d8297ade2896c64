"""Absorbed effects, crossing covariances, LIML and the tests of identification, against logged runs."""

import re
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from helpers import allow, close, codes, reference, slow
from scipy.stats import ncx2

import jaxgmm as jg

FIRST_STAGE = {"F": "F", "sw_F": "SWF", "p-value": "pvalue", "sw_p-value": "SWFp", "partial_r2": "pr2"}
DPD_INSTRUMENTS = [jg.Lags("y", 2, 4), jg.Lags("x", 1, 3, collapse=True), jg.Lags("w", 0, 0, collapse=True)]


def model_of(command, **options):
    """The model of an ivreg2 or ivreghdfe command."""
    outcome, exogenous, endogenous, excluded, given = re.match(
        r"\w+ (\w+) (.*?) ?\((.*) = (.*?)\),(.*)", command
    ).groups()
    exogenous, endogenous, excluded = (" + ".join(each.split()) for each in (exogenous, endogenous, excluded))
    given = dict(re.findall(r"(\w+)(?:\((.*?)\))?", given))
    covariance = jg.Robust() if "robust" in given else jg.Unadjusted()
    if "cluster" in given:
        covariance = jg.Cluster(given["cluster"].split())
    if "dkraay" in given:
        covariance = jg.DriscollKraay(int(given["dkraay"]) - 1, "year", kernel=given.get("kernel", "bartlett"))
    return jg.IV(
        f"{outcome} ~ {exogenous} + [{endogenous} ~ {excluded}]",
        method="liml" if {"liml", "fuller"} & given.keys() else "one-step",
        fuller=int(given.get("fuller", 0)),
        covariance=covariance,
        small="small" in given,
        absorb=given.get("absorb", "").split(),
        **options,
    )


def same_estimates(results, logged, rtol=1e-6):
    names = [name.replace("_cons", "Intercept") for name in logged["names"]]
    close([results.params[names], results.std_errors[names]], [logged["coef"], logged["se"]], rtol)


@pytest.mark.parametrize("case", ["ivreg2_twoway", slow("ivreg2_driscoll_kraay"), slow("ivreg2_liml_fuller")])
@allow("few-clusters")
def test_ivreg2(case):
    frame, runs = reference(case)
    for logged in runs.values():
        results, stats = model_of(logged["command"]).fit(frame.astype("float32")), logged["stats"]
        same_estimates(results, logged)
        tests = {"j": results.j_stat, "id": results.tests["underidentification"], "e": results.tests["endogeneity"]}
        for stat, p, test in (("j", "jp", tests["j"]), ("idstat", "idp", tests["id"]), ("estat", "estatp", tests["e"])):
            close([test.stat, test.pval], [stats.get(stat, test.stat), stats.get(p, test.pval)], 1e-5)
        close(results.tests["weak_identification"].stat, stats["widstat"], 1e-6)
        close(results.kappa or 1, stats.get("kclass", 1), 1e-9)
        for ours, theirs in FIRST_STAGE.items():
            close(results.first_stage[ours], logged.get("first_stage", {}).get(theirs, results.first_stage[ours]), 1e-5)


@pytest.mark.slow
@allow("weak", "few-clusters")
def test_ivreghdfe_counts_the_absorbed_effects():
    frame, runs = reference("ivreghdfe_sanderson_windmeijer")
    for run in runs.values():
        results, logged = model_of(run["command"]).fit(frame), run["first_stage"]
        close(results.first_stage[["F", "sw_F"]].T, [logged["F"], logged["SWF"]], 1e-6)
        test = results.tests["sanderson_windmeijer: d1"]
        assert (test.df, test.df_denom) == (logged["SWFdf1"], logged["SWFdf2"])
        assert "weak" in codes(results)


@allow("weak")
def test_weakivtest():
    frame, runs = reference("weakivtest_mroz")
    logged, formula = runs["nagar"], "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"
    fits = [jg.IV(formula, method=method).fit(frame) for method in ("one-step", "liml")]
    close(
        [[fit.params["educ"] for fit in fits], [fit.std_errors["educ"] for fit in fits]],
        [logged["coef"][:2], logged["se"][:2]],
        0,
        5e-5,
    )
    close(
        [fits[1].kappa, fits[0].first_stage["F"].item()], [logged["stats"]["kappa"], logged["stats"]["F_robust"]], 1e-4
    )
    close(fits[0].tests["effective_f"].stat, 4.552226, 1e-6)
    # Montiel Olea and Pflueger's simplified test, by hand.
    v = sm.OLS(*model_matrix("educ ~ exper + expersq + age + kidslt6 + kidsge6", frame)).fit().resid.to_numpy()
    z = np.linalg.qr(model_matrix("exper + expersq + age + kidslt6 + kidsge6", frame).to_numpy())[0][:, 3:]
    values = np.linalg.eigvalsh((z.T * v**2) @ z)
    df = values.sum() ** 2 * 21 / (values @ values + 20 * values.sum() * values.max())
    close(1 - fits[0].tests["effective_f"].pval, ncx2.cdf(4.552226 * df, df, 10 * df), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "options", "factor"),
    [
        ("pyfixest_iid", {"covariance": jg.Unadjusted(), "small": True}, 1),
        ("pyfixest_robust", {"small": True}, 1),
        # pyfixest counts a constant beside the effects that are not nested, and ivreghdfe does not.
        ("pyfixest_county", {"covariance": jg.Cluster("county"), "small": True}, 619 / 620),
        ("pyfixest_twoway", {"covariance": jg.Cluster(["county", "year"]), "small": True}, 1),
        # These logs have dummies and no factor. Of the 630 rows, 90 counties and 6 years take a degree of freedom each.
        ("linearmodels_liml", {"covariance": jg.Unadjusted(), "method": "liml"}, 630 / 534),
        ("linearmodels_fuller1", {"covariance": jg.Unadjusted(), "method": "liml", "fuller": 1}, 630 / 534),
        ("sandwich_twoway", {"covariance": jg.Cluster(["county", "year"])}, 1),
        # The years are the clusters here, and take in the constant.
        ("sandwich_dk", {"covariance": jg.DriscollKraay(2, time="year")}, 630 / (630 - 88)),
    ],
)
def test_crime(run, options, factor):
    frame, runs = reference("panel_iv_crime")
    formula, logged = "lcrmrte ~ lprbconv + lprbpris + ldensity + [lprbarr ~ ltaxpc + lmix]", runs[run]
    with warnings.catch_warnings(action="error"):
        # Robust first stages are under 10 here, and there are seven years.
        warnings.filterwarnings("ignore", r".*\[(weak|few-clusters)\]$")
        results = jg.IV(formula, absorb="county + year", **{"method": "one-step"} | options).fit(frame)
    same_estimates(results, logged | {"se": np.sqrt(factor) * np.array(logged["se"])})
    close(results.kappa or 1, logged["stats"].get("kappa", 1), 1e-9)
    if "first_stage_F" in logged["stats"]:
        # The logs' own effective F has no factor. pyfixest's leaves the exogenous regressors in the instruments.
        robust = run == "pyfixest_robust"
        close(results.first_stage["F"] * (1 if robust else 618 / 619), logged["stats"]["first_stage_F"], 1e-6)
        effective = 11.23643 * 529 / 630 if robust else 7.94839 * 619 / 629 * 89 / 90
        close(results.first_stage["effective_F"], effective, 1e-6)


def test_xtivreg():
    frame, runs = reference("xtivreg_sim")
    model = jg.IV("y ~ x1 + [x2 ~ z]", absorb="id", method="one-step", covariance=jg.Unadjusted(), small=True)
    results, logged = model.fit(frame), runs["fe"]
    found = [[*results.params[["x2", "x1"]], results.constant["estimate"].item()]]
    found += [[*results.std_errors[["x2", "x1"]], results.constant["std_error"].item()]]
    close(found, [logged["coef"], logged["se"]], 2e-6)
    assert results.df_resid == 418


@pytest.mark.parametrize(
    ("run", "options"),
    [
        ("noserial_weight0_twostep", {"nonlinear": "noserial"}),
        slow("noserial_twostep", {"nonlinear": "noserial", "nonlinear_weight": 1}),
        slow("noserial_onestep", {"nonlinear": "noserial", "nonlinear_weight": 1, "method": "one-step"}),
        slow("iid_twostep", {"nonlinear": "iid", "nonlinear_weight": 1}),
    ],
)
@allow("weak")
def test_xtdpdgmm(run, options):
    frame, runs = reference("xtdpdgmm_ahn_schmidt_balanced")
    results = jg.DynamicPanel("y ~ lag(y) + x + w", "id", "year", instruments=DPD_INSTRUMENTS, **options).fit(frame)
    logged, stats = runs[run], runs[run]["stats"]
    close([results.params, results.std_errors], [logged["coef"], logged["se"]], 2e-5)
    close([results.objective, results.n_moments], [stats["f"], stats["zrank"] + stats["zrank_nl"]], 2e-5)
    if "twostep" in run:
        spare = results.n_moments - 3
        close(
            results.selection_criteria,
            stats["chi2_J"] - spare * np.array([2, np.log(300), 2.02 * np.log(np.log(300))]),
            1e-5,
        )


@pytest.mark.slow
def test_xtdpdgmm_without_the_correction():
    frame, runs = reference("xtdpdgmm_ahn_schmidt_balanced")
    options = {"instruments": DPD_INSTRUMENTS, "nonlinear": "noserial", "se": "efficient"}
    results = jg.DynamicPanel("y ~ lag(y) + x + w", "id", "year", **options).fit(frame)
    close(results.cov, runs["noserial_weight0_twostep"]["cov_modelbased"], 2e-5)


@pytest.mark.parametrize(("run", "instruments"), [("ht", "hausman-taylor"), ("amacurdy", "amemiya-macurdy")])
def test_xthtaylor(run, instruments):
    frame, runs = reference("xthtaylor_sim")
    results = jg.HausmanTaylor("y ~ x1 + x2 + w", "id", "x2", instruments=instruments).fit(frame)
    same_estimates(results, runs[run], 2e-6)
    stats = runs[run]["stats"]
    close([results.sigma_u, results.sigma_e], [stats["sigma_u"], stats["sigma_e"]], 1e-6)
    close(results.tests["model"].stat, stats["wald_chi2"], 0, 0.005)


@pytest.mark.parametrize("instruments", ["hausman-taylor", "amemiya-macurdy"])
def test_plm_hausman_taylor(instruments):
    frame, runs = reference("plm_hausman_taylor_wages")
    for logged in (run for name, run in runs.items() if name.endswith("am" if "macurdy" in instruments else "baltagi")):
        terms, exogenous = (each.split("+") for each in re.search(r"~ (\S+) \| (\S+)", logged["command"]).groups())
        endogenous = " + ".join(term for term in terms if term not in exogenous)
        model = jg.HausmanTaylor(f"lwage ~ {' + '.join(terms)}", "id", endogenous, instruments=instruments, time="t")
        results = model.fit(frame.sample(frac=1, random_state=0))
        close([results.params, results.std_errors], [logged["coef"], logged["se"]], 1e-7)
        close([results.sigma_u**2, results.sigma_e**2], [logged["stats"][name] for name in ("sigma2_u", "sigma2_e")])
