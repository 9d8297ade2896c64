"""Where there is a right number it is given. Otherwise there is none, and the true cause is named."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, warned, warns
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxgmm as jg
from jaxgmm.data import RecoveredEffects, Table
from jaxgmm.data.reading.separation import _separated

FEW = [jg.Lags("a + b", 2, 2, collapse=True)]


def test_a_variable_that_all_entities_share():
    noise, oil = np.random.default_rng(0).normal(size=(2, 50, 6))
    panel = jg.Panel({"a": noise, "b": (oil[:1] + oil[:, :1]).astype("float32")})
    for model in (jg.PanelVAR(["a", "b"], "id", "year", instruments=FEW), jg.DynamicPanel("b ~ lag(b)", "id", "year")):
        with pytest.raises(jg.DataError, match="'b' does not vary between entities"), warned():
            model.fit(panel)


@pytest.mark.slow
@pytest.mark.x64
def test_in_arrays_such_a_variable_makes_the_fit_fail():
    noise, oil = np.random.default_rng(0).normal(size=(2, 50, 6))
    model = jg.PanelVAR(["a", "b"], "id", "year", instruments=FEW)
    statuses = [model.estimate(jg.Panel({"a": noise, "b": b})).status for b in (oil[:1] + 0 * oil, oil)]
    assert statuses == [jg.Status.UNIDENTIFIED, jg.Status.OK]


@pytest.mark.slow
def test_a_stock_and_its_flow_have_one_shock():
    shocks, paths = np.random.default_rng(0).normal(size=(12, 300)), [np.zeros((2, 300))]
    for shock in shocks:
        flow = [0.4, -0.2] @ paths[-1] + shock
        paths.append(np.array([flow, paths[-1][1] + flow]))
    flows, stocks = np.transpose(paths[5:], (1, 2, 0))
    lags = [jg.Lags("`new debt` + `R&D_%`", 2, 2, collapse=True)]
    with warned() as texts:
        results = jg.PanelVAR(["new debt", "R&D_%"], "id", "year", instruments=lags).fit(
            jg.Panel({"new debt": flows, "R&D_%": stocks})
        )
    assert any("'R&D_%' are an exact combination" in text for text in texts)
    slopes, first = results.params.to_numpy().reshape(2, 2), np.full(2, results.error_cov.iloc[0, 0] ** 0.5)
    found = results.impulse_responses(2)
    close(
        found.loc["new debt", "R&D_%"]["estimate"], [(np.linalg.matrix_power(slopes, h) @ first)[1] for h in range(3)]
    )
    close(found.loc["R&D_%"]["estimate"], 0)
    assert r"R\&D\_\%" in found.to_latex() and r"std\_error" in found.round(2).to_latex()


@pytest.mark.slow
def test_a_failed_search_does_not_widen_a_controls_interval():
    z, c, u, v = np.random.default_rng(0).normal(size=(4, 300))
    x = 0.2 * z + 0.8 * u + 0.6 * v
    y, instruments = x + c + u, np.column_stack([np.ones(300), c, z])

    def margin(slope):
        def s(others):
            scores = instruments * (y - slope * c - others[0] - others[1] * x)[:, None]
            return scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0))

        starts = [[(y - slope * c - each * x).mean(), each] for each in np.tan(np.linspace(-1.56, 1.56, 201))]
        return optimize.minimize(s, min(starts, key=s), method="Nelder-Mead").fun - stats.chi2.ppf(0.95, 1)

    with warned():
        results = jg.IV("y ~ c + [x ~ z]").fit({"y": y, "x": x, "z": z, "c": c})
        found, pieces = results.conf_int(robust=True).loc["c"], results.confidence_set("c").intervals
    estimate, error = results.params["c"], results.std_errors["c"]
    expected = [optimize.brentq(margin, estimate, estimate + side * 5 * error) for side in (-1, 1)]
    close([found, *pieces], [expected] * 2, 1e-3)


@given(st.integers(0, 999), st.integers(8, 30))
def test_a_sum_of_three_effects_is_known_just_where_the_rank_says(seed, rows):
    frame = pd.DataFrame(np.random.default_rng(seed).integers(6, size=(60, 3)), columns=list("abc"))
    dummies = pd.get_dummies(frame.astype(str)).to_numpy(float)
    sums = dummies @ np.arange(dummies.shape[1])
    effects = RecoveredEffects.of([("a",), ("b",), ("c",)], Table(frame), np.arange(rows), sums[:rows], np.ones(rows))
    rank = np.linalg.matrix_rank(dummies[:rows])
    known = np.array([np.linalg.matrix_rank(np.vstack([dummies[:rows], row])) == rank for row in dummies])
    found = effects.total_on(Table(frame))
    np.testing.assert_array_equal(np.isfinite(found), known)
    close(found[known], sums[known] - sums[:rows].mean(), 0, 1e-7)


def counts(separated):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(240) // 4, "t": np.arange(240) % 4, "x": random.normal(size=240)})
    return frame.assign(y=(1 + random.poisson(np.exp(0.4 * frame["x"]))) * (frame["t"] != separated))


@pytest.mark.parametrize("period", [0, 2])
@pytest.mark.parametrize("panel", [True, False])
def test_separated_counts_are_dropped_and_named(period, panel):
    frame = counts(period)
    model = (
        jg.ExponentialPanel("y ~ x + C(t)", "id", "t", transform="poisson")
        if panel
        else jg.ExponentialIV("y ~ x + C(t)")
    )
    with warns("dropped-rows", r"Dropped 60 separated rows.*C\(t\)\[T.2\]"):
        results = model.fit(frame)
    peer = smf.glm("y ~ x + C(t)" + " + C(id)" * panel, frame[frame["t"] != period], family=sm.families.Poisson()).fit()
    close(results.params, peer.params[results.params.index], 1e-6)
    assert (results.nobs, results.n_dropped) == (180, 60) and results.resids.isna().sum() == 60


@pytest.mark.parametrize("period", [None, 2])
def test_entities_with_no_count_hide_no_term(period):
    frame = counts(period).eval("y = y * (id >= 5)").eval("odd = (id == 0) * x")
    with warned() as texts:
        results = jg.ExponentialPanel("y ~ x + odd + C(t)", "id", "t", transform="poisson").fit(frame)
    peer = smf.glm("y ~ x + C(t) + C(id)", frame[frame["y"] > 0], family=sm.families.Poisson()).fit()
    close(results.params, peer.params[results.params.index], 1e-6)
    assert results.n_dropped == (frame["y"] == 0).sum() and "'odd'" in texts[0]


@pytest.mark.parametrize("panel", [True, False])
def test_a_skewed_regressor_separates_all_its_rows_and_predicts_none(panel):
    frame = counts(2).assign(c=lambda frame: (frame["y"] == 0) * np.exp(5 * frame["x"]))
    model = jg.ExponentialPanel("y ~ x + c", "id", "t", transform="poisson") if panel else jg.ExponentialIV("y ~ x + c")
    with warned() as texts:
        predicted = (results := model.fit(frame)).predict(frame)
    assert results.n_dropped == 60 and predicted.isna().equals(frame["y"] == 0) and "are NaN" in texts[-1]


def test_only_a_direction_of_one_sign_separates():
    positive = np.arange(8) < 4
    level, both_signs, one_sign = (
        np.arange(8.0),
        np.array([0, 0, 0, 0, 1, -1, 0, 0]),
        np.array([0, 0, 0, 0, 0, 0, 3, 0]),
    )
    assert not _separated(np.array([level, both_signs]), positive)[0].any()
    rows, columns = _separated(np.array([level, both_signs, level + one_sign]), positive)
    assert list(np.flatnonzero(rows)) == [6] and list(columns) == [True, False, True]


@pytest.mark.slow
def test_the_bootstrap_with_a_dummy_for_each_cluster():
    x, noise = np.random.default_rng(0).normal(size=(2, 12, 8))
    frame = pd.DataFrame({"y": (x + noise).ravel(), "x": x.ravel(), "g": np.arange(96) // 8})
    with warned():
        draws = jg.IV("y ~ x + C(g)", covariance=jg.Cluster("g")).fit(frame).bootstrap(39)
    x, random = x - x.mean(1, keepdims=True), np.random.default_rng(0)
    chosen = [random.integers(12, size=12) for _ in range(39)]
    close(draws.params["x"], [1 + (x * noise)[each].sum() / (x**2)[each].sum() for each in chosen], 1e-5)
    assert draws.failed == 0 and draws.params["C(g)[T.3]"].isna().all()


def test_a_bootstrap_interval_needs_a_draw_in_its_tail():
    results = jg.IV("y ~ 1").fit({"y": np.random.default_rng(0).normal(size=50)})
    draws = results.bootstrap(19)
    close(draws.conf_int()["upper"], results.params + draws.tstats.abs().max() * results.std_errors)
    for options, needed in (({"level": 0.99}, 99), ({"method": "percentile"}, 39)):
        with pytest.raises(jg.SpecificationError, match=f"at least {needed} draws"):
            draws.conf_int(**options)
    assert "Bootstrap of 5 draws" in repr(results.bootstrap(5))


def test_a_rival_has_no_tests_and_says_so():
    def draw(key):
        return {"y": jax.random.normal(key, (9,))}

    models = {"rival": lambda sample: {"Intercept": sample["y"].mean()}}
    with pytest.raises(jg.SpecificationError, match="a rival has no tests"):
        jg.monte_carlo(draw, models, 2, truth={"Intercept": 0}, tests=["wald"])
    with warns("unused", "leave out 'rival'"):
        jg.monte_carlo(draw, models | {"IV": jg.IV("y ~ 1")}, 2, truth={"Intercept": 0}, tests=["wald"])
