"""Bounds and fixed values, against SciPy, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COUNT_START, allow, close, count_residual, counts, same_chi2, same_fit, series, slope, warns
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxgmm as jg


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-step", "cue", "el"])
def test_a_fixed_value_or_a_binding_bound_is_the_model_without_that_parameter(method):
    frame, options = counts(), {"method": method, "se": "sandwich" if method == "el" else "windmeijer"}
    without = jg.GMM(lambda p, row: count_residual(p | {"b": 0.2}, row), {"a": 0.0}, "z1 + z2", **options).fit(frame)
    restriction = {"fixed": {"b": 0.2}} if method == "cue" else {"bounds": {"b": (None, 0.2)}}
    results = jg.GMM(count_residual, COUNT_START, "z1 + z2", **restriction, **options).fit(frame)
    close(results.params, [without.params["a"], 0.2], 1e-6)
    close(results.std_errors["a"], without.std_errors["a"], 1e-6)
    same_chi2(results.j_stat, without.j_stat.stat, 2, 1e-5)
    assert results.converged and results.conf_int().loc["b"].isna().all()
    assert ("Fixed" if method == "cue" else "A bound binds on 'b'") in str(results)


@pytest.mark.slow
def test_bounds_that_do_not_bind_change_nothing():
    formula, frame = "y ~ [x ~ z1 + z2]", counts().eval("y = abs(y)")
    bounded = jg.ExponentialIV(formula, bounds={"x": (0, 5), "Intercept": (-3, 3)}).fit(frame)
    same_fit(bounded, jg.ExponentialIV(formula).fit(frame), 1e-6)


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_bounded_least_squares_equals_scipys(seed):
    frame, lower = series(seed), np.random.default_rng(seed).normal([1, 2, 0, 0], 0.3)
    names, x = ["Intercept", "x", "z1", "z2"], np.column_stack([np.ones(len(frame)), frame[["x", "z1", "z2"]]])
    bounds = {name: (low, low + 0.3) for name, low in zip(names, lower, strict=True)}
    results = jg.IV("y ~ x + z1 + z2", method="one-step", bounds=bounds).fit(frame)
    expected = lsq_linear(x, frame.y, (lower, lower + 0.3), method="bvls")
    close(results.params, expected.x, 1e-7, 1e-9)
    free, squares = expected.active_mask == 0, expected.fun**2
    bread = np.linalg.pinv(x[:, free])
    close(results.std_errors[free], np.sqrt(bread**2 @ squares), 1e-6)
    assert results.std_errors[~free].isna().all()


@pytest.mark.slow
def test_a_fixed_slope_and_constant_in_a_system_move_to_the_left_side():
    random = np.random.default_rng(0)
    x, w, noise = random.normal(size=(3, 150, 5)) + 3
    frame = jg.Panel({"x": x, "w": w, "y": x + w + noise, "rest": x + 0.3 * w + noise}).frame()
    options = {"entity": "id", "time": "year", "instruments": [jg.Lags("x", 0, 1), "w"], "system": True}
    moved = jg.DynamicPanel("rest ~ x", **options).fit(frame)
    results = jg.DynamicPanel("y ~ x + w", fixed={"w": 0.7}, bounds={"Intercept": (0, 9)}, **options).fit(frame)
    close(results.params[moved.params.index], moved.params)
    close(results.std_errors[moved.params.index], moved.std_errors)
    for name in ("hansen", "sargan", "ar1"):
        close(results.tests[name].pval, moved.tests[name].pval, 1e-6)
    assert jg.FixedEffects("y ~ x + w", "id", fixed={"Intercept": 1.5}).fit(frame).params["Intercept"] == 1.5


@pytest.mark.slow
@pytest.mark.x64
def test_derivatives_through_a_bound_that_binds_and_one_that_does_not():
    arrays = {name: column.to_numpy() for name, column in counts().items()}

    @jax.jit
    def estimate(point):
        model = jg.GMM(count_residual, COUNT_START, "z1 + z2", bounds={"b": (None, point[0])})
        found = model.estimate(arrays | {"y": arrays["y"] + point[1] * arrays["z1"] ** 2})
        return jnp.stack([found.params["a"], found.params["b"], found.std_errors["a"]])

    derivative = jax.jit(jax.jacrev(estimate))
    for bound, binds in ((0.2, 1), (2.0, 0)):
        found = derivative(np.array([bound, 0.1]))
        close(found, slope(estimate, [bound, 0.1]), 1e-5, 1e-7)
        close(found[1, 0], binds)


@pytest.mark.slow
def test_the_weak_tests_keep_a_fixed_value():
    frame = series()
    results = jg.IV("y ~ z3 + [x ~ z1 + z2]", fixed={"z3": 0.1, "Intercept": 1.0}).fit(frame)
    scores = (
        np.column_stack([np.ones(300), frame[["z3", "z1", "z2"]]])
        * frame.eval("y - 1 - z3 / 10 - 2 * x").values[:, None]
    )
    same_chi2(results.weak_test({"x": 2.0}), scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)), 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"w": 1}}, "fixed names 'w', which is no parameter"),
        ({"starts": [{"w": 1}]}, "starts names 'w'"),
        ({"fixed": {"x": np.nan}}, "finite number"),
        ({"fixed": {"x": [1, 2]}}, "2 values for 'x'"),
        ({"bounds": {"x": (1, 0)}}, "lower bound first"),
        ({"bounds": [(0, 1)]}, "dict by name"),
        ({"bounds": {"x": (0, 1)}, "fixed": {"x": 2}}, "outside its bounds"),
        ({"method": "el", "covariance": jg.HAC()}, "takes no HAC"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jg.SpecificationError, match=message):
        jg.IV("y ~ x", **options).fit(series())


@pytest.mark.parametrize(("start", "target", "expected"), [(0.0, 2.0, 1.0), (-1.0, 2.0, 1.0), (3.0, 1.0001, 0.01)])
@allow("weak")
def test_a_bound_with_no_slope_traps_no_search(start, target, expected):
    model = jg.MinimumDistance(lambda p: [p[0] ** 2 + p[1], p[1], p[1]], np.array([start, 5]), bounds={"theta": (0, 9)})
    results = model.fit([target, 1, 1], np.ones(3))
    close(results.params, [expected, 1], 1e-6)
    assert results.converged


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_minimum_on_a_bound_where_the_slope_is_zero_or_infinite(power):
    model = jg.MinimumDistance(lambda p: [p[0] ** power + p[1], p[1], p[1]], np.ones(2), bounds={"theta[0]": (0, 9)})
    results = model.fit([0.4, 1, 1], np.ones(3))
    close([*results.params, results.std_errors.iloc[1]], [0, 0.8, 3**-0.5])
    assert results.converged


@pytest.mark.slow
def test_inference_minds_a_bound_that_binds():
    frame = series()
    free = jg.IV("y ~ [x ~ z1 + z2]").fit(frame)
    ((_, highest),), bound = free.confidence_set("x").intervals, free.params["x"] + 0.01
    results = jg.IV("y ~ [x ~ z1 + z2]", bounds={"x": (bound, None)}).fit(frame)
    close(results.confidence_set("x").intervals, [(bound, highest)], 1e-3)
    assert "on a bound" in results.wald_test("x + Intercept = 0").reason
    with warns("no-standard-error", "rests on 'x', on a bound"):
        assert results.delta_method(lambda p: p["x"] + p["Intercept"])["std_error"].isna().all()
    with warns("bound"):
        assert results.bootstrap(20).conf_int().loc["x"].isna().all()


@pytest.mark.slow
def test_the_singletons_baseline_keeps_a_fixed_value(nlswork):
    frame = nlswork[nlswork.idcode < 400].dropna(subset="age").eval("rest = ln_wage - 0.008 * age")
    results = jg.SingletonFE("ln_wage ~ age + tenure", "idcode", fixed={"age": 0.008}).fit(frame)
    moved = jg.FixedEffects("rest ~ tenure", "idcode").fit(frame)
    close(results.baseline.params["tenure"], moved.params["tenure"])
    close(results.baseline.std_errors["tenure"], moved.std_errors["tenure"], 1e-3)
