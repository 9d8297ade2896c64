"""`PanelVAR`, against R's panelvar, `DynamicPanel`, statsmodels and a version in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import allow, close, optimised, reference, same_chi2, same_fit, slope, slow, warned, warns
from statsmodels.tsa.vector_ar.var_model import VARProcess

import jaxgmm as jg
from benchmarks.coverage import FEW_LAGS, ROOT, panel_var, var_panel
from benchmarks.panel_var import in_numpy

BUDGET = ["expenditures", "revenues", "grants"]


def drawn(**sizes):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, var_panel(jax.random.key(0), **sizes))


def model(variables=("b", "a"), **options):
    return jg.PanelVAR(variables, "id", "year", **{"instruments": FEW_LAGS} | options)


@pytest.fixture(scope="module")
def frame():
    return drawn().frame()


@pytest.fixture(scope="module")
def results(frame):
    return model(lags=2, exogenous="x", time_effects=True).fit(frame)


def dahlberg(collapse, **options):
    data, runs = reference("panelvar_dahlberg")
    instruments = [jg.Lags(name, 2, collapse=collapse) for name in BUDGET]
    with warned():
        results = jg.PanelVAR(
            BUDGET, "municipality", "year", transform="orthogonal", instruments=instruments, **options
        ).fit(data)
    return results, runs["fod_lags1_collapsed" if collapse else "shipped_fod_twostep"]


def test_dahlberg_matches_r():
    results, run = dahlberg(True)
    close(results.params, np.ravel(run["coef"]), 1e-9)
    close(results.std_errors, np.ravel(run["se"]), 1e-7)
    same_chi2(results.j_stat, run["stats"]["J"], run["stats"]["J_df"])
    close(results.moduli, run["stats"]["moduli"])
    assert (results.nobs, results.n_moments, results.stable) == (run["n"], 63, True)
    # panelvar takes three degrees of freedom off the errors' covariance.
    responses = results.impulse_responses(3)["estimate"] * (run["n"] / (run["n"] - 3)) ** 0.5
    close(responses, np.ravel([np.transpose(run["oirf_4"][name]) for name in BUDGET]), 1e-7, 1e-15)


@pytest.mark.slow
def test_dahlberg_with_all_instruments():
    first, run = dahlberg(False, method="one-step")
    close(first.params, np.ravel(run["first_step_coef"]), 1e-8)
    close(first.std_errors, np.ravel(run["first_step_se"]), 1e-7)
    same_chi2(dahlberg(False)[0].j_stat, run["rebuilt_in_numpy"]["exact_inverse"]["J"], 243)


@pytest.mark.parametrize("transform", ["difference", slow("orthogonal")])
def test_one_variable_is_a_dynamic_panel(frame, transform):
    options = {"transform": transform, "time_effects": True}
    ours = model(["b"], lags=2, exogenous="x", instruments=None, **options).fit(frame)
    single = jg.DynamicPanel("b ~ lag(b) + lag(b, 2) + x", "id", "year", **options).fit(frame)
    same_fit(ours, single)
    close(ours.nuisance, single.nuisance)
    close([ours.tests[f"ar{order}: b"].stat for order in (1, 2)], [single.tests[f"ar{order}"].stat for order in (1, 2)])
    close(ours.predict(frame).dropna(), single.predict(frame).dropna())


@pytest.mark.slow
@allow("weak")
def test_a_predetermined_regressor(frame):
    ours = model(["b"], predetermined="x", instruments=None).fit(frame)
    same_fit(ours, jg.DynamicPanel("b ~ lag(b) + x", "id", "year", predetermined="x").fit(frame))


@pytest.mark.slow
def test_the_first_step_fits_each_equation_by_itself(frame):
    options = {"method": "one-step", "time_effects": True, "exogenous": "x", "instruments": FEW_LAGS}
    ours = model(**options).fit(frame)
    single = jg.DynamicPanel("a ~ lag(b) + lag(a) + x", "id", "year", **options).fit(frame)
    close([ours.params[3:], ours.std_errors[3:]], [single.params, single.std_errors])
    close(
        [ours.tests["ar2: a"].stat, *ours.identification["strength"][3:]],
        [single.tests["ar2"].stat, *single.identification["strength"]],
    )
    close(ours.resids["a"].dropna(), single.resids.dropna())


@pytest.mark.slow
def test_numpy_gives_the_same_in_a_balanced_panel():
    panel = jg.Panel(drawn().columns)
    results = model(transform="orthogonal", instruments=None).fit(panel.frame())
    close([results.params, results.std_errors], in_numpy(np.stack([panel.columns[name] for name in "ba"], 2)))


@pytest.mark.slow
def test_responses_and_shares_are_those_of_statsmodels(results):
    matrices = results.params.to_numpy().reshape(2, 5)[:, :4].reshape(2, 2, 2).swapaxes(0, 1)
    peer = VARProcess(matrices, None, results.error_cov.to_numpy())
    orthogonal = peer.orth_ma_rep(6)
    close(results.impulse_responses(6)["estimate"], orthogonal.T.ravel(), 1e-9, 1e-14)
    close(results.impulse_responses(6, False, True)["estimate"], peer.ma_rep(6).cumsum(0).T.ravel(), 1e-9, 1e-14)
    shares = (orthogonal[:6] ** 2).cumsum(0) / np.diagonal(peer.mse(6), axis1=1, axis2=2)[:, :, None]
    close(results.variance_decomposition(6)["estimate"], shares.T.ravel(), 1e-9, 1e-14)
    close(results.impulse_responses(1, False).loc[("a", "b", 1), "std_error"], results.std_errors["b: lag(a)"])
    assert results.stable == peer.is_stable()
    close(results.error_cov, ROOT @ ROOT.T, 0, 0.1)


def test_granger_tests(results):
    wald = results.wald_test({"a: lag(b)": 0, "a: lag(b, 2)": 0})
    same_chi2(results.tests["granger: b -> a"], wald.stat, 2)
    assert results.tests["granger: a -> b"].pval < 0.05 and "Granger, a -> b" in results.summary()


def test_it_is_stored_plotted_and_compared(results, frame):
    restored = pickle.loads(pickle.dumps(results))
    assert restored.impulse_responses(2).equals(results.impulse_responses(2))
    close((restored.predict(frame) + results.resids).dropna(), frame[["b", "a"]][results.resids["a"].notna()], 0, 1e-12)
    panel = results.plot_impulse_responses(4)[0, 1]
    assert panel.get_title() == "a → b"
    close(panel.lines[-1].get_ydata(), results.impulse_responses(4).loc[("a", "b"), "estimate"])
    assert jg.compare(results).to_frame().loc["AR(2) p-value: a"].item() == f"{results.tests['ar2: a'].pval:.3f}"


@pytest.mark.slow
def test_the_criteria_choose_the_true_lag():
    frame = drawn(units=2_000).frame()
    table = model().select_lags(frame, 2)
    assert table["bic"].idxmin() == 1 and table["df"].tolist() == [8, 4]
    close(table["bic"], table["J"] - table["df"] * np.log(model(lags=2).fit(frame).n_entities))
    same = model(lags=2, fixed={f"{own}: lag({other}, 2)": 0 for own in "ab" for other in "ab"}).fit(frame)
    close(table.loc[1, "J"], same.j_stat.stat)


@pytest.mark.slow
@optimised()
def test_standard_errors_are_the_spread_of_the_estimates():
    summary = next(panel_var(400)).summary().dropna(subset="mean_se")
    assert len(summary) == 19
    close(summary["mean_se"], summary["sd"], 0.12)
    close(summary["bias"] / summary["sd"], 0, 0, 0.25)


@pytest.mark.slow
@pytest.mark.x64
def test_arrays_give_what_a_frame_does(results):
    found = results.model.estimate(drawn(), tests=["granger"])
    close([found.params, found.std_errors], [results.params, results.std_errors])
    close(found.tests["granger: a -> b"], results.tests["granger: a -> b"].pval, 1e-6)
    errors = results.model.impulse_responses(drawn(), 3)[1]
    close(errors["b -> a"], results.impulse_responses(3).loc[("b", "a"), "std_error"])


def test_an_unstable_var_is_warned_of():
    with warns("unstable"):
        results = model(lags=2, exogenous="x", time_effects=True).fit(
            drawn(slopes=jnp.diag(jnp.array([1.2, 0.3]))).frame()
        )
    assert not results.stable and "NOT STABLE" in results.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "b"}, "Use a list"),
        ({"variables": ["b", "a", "b"]}, "'b' twice"),
        ({"variables": ["b", "a", "I(a)"]}, "twice"),
        ({"variables": ["b", "a + x"]}, "a \\+ x"),
        ({"variables": ["b", "a", "sum"]}, "add nothing"),
        ({"variables": ["b", "kind"]}, "kind"),
        ({"lags": 0}, "lags"),
        ({"lags": 7}, "No rows are left"),
        ({"exogenous": "lag(a, 3)"}, "made from 'a'"),
        ({"transform": "fod"}, "orthogonal"),
        ({"covariance": jg.Unadjusted()}, "Unadjusted"),
    ],
)
def test_refusals(frame, options, message):
    with warned(), pytest.raises(jg.JaxGMMError, match=message):
        model(**options).fit(frame.assign(sum=frame["a"] + frame["b"], kind=np.where(frame["x"] > 0, "up", "down")))


@pytest.mark.slow
def test_the_bands_are_those_of_each_entitys_influence():
    """After one step the variance is Σ_i ψ_i², where ψ_i is the response's slope in the entity's weight."""
    frame = drawn(units=30).frame()
    estimator = model(method="one-step", instruments=[jg.Lags("b + a", 2, 2, collapse=True)])

    def responses(weights):
        return estimator.fit(frame.assign(w=weights[frame["id"] - 1]), "w").impulse_responses(2)

    with warned():
        influence = slope(lambda weights: responses(weights)["estimate"].to_numpy(), np.ones(30))
        close(responses(np.ones(30))["std_error"], np.linalg.norm(influence, axis=1), 1e-5, 1e-9)
