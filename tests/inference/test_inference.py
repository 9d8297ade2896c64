import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import COUNT_START, allow, close, count_residual, counts, series
from scipy import optimize

import jaxgmm as jg
from jaxgmm.inference import weak

FORMULA = "y ~ [x ~ z1 + z2 + z3]"


def matrices(frame):
    ones = np.ones(len(frame))
    return (frame.y.to_numpy(), np.column_stack([ones, frame.x]), np.column_stack([ones, frame.z1, frame.z2, frame.z3]))


@pytest.mark.slow
def test_misspecification_errors_match_the_formula_of_hwang_kang_and_lee():
    frame = series().assign(y=lambda frame: frame.y + frame.z3)
    y, x, z = matrices(frame)
    weight, jacobian = np.linalg.inv(z.T @ z), -z.T @ x
    curvature = np.linalg.inv(jacobian.T @ weight @ jacobian)
    errors = y - x @ (-curvature @ jacobian.T @ weight @ z.T @ y)
    fitted, unexplained = z @ weight @ jacobian, z @ weight @ z.T @ errors
    # G'Wg_i + G_i'Wg − G'W Z_i'Z_i Wg
    scores = fitted * errors[:, None] - x * unexplained[:, None] - fitted * unexplained[:, None]
    results = jg.IV(FORMULA, method="one-step", se="misspecification").fit(frame)
    close(results.cov, curvature @ scores.T @ scores @ curvature)
    close(results.influence(), -scores @ curvature, 1e-6, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-step", "cue"])
def test_influence_is_close_to_leaving_a_cluster_out(method):
    frame = counts(n=4_000).assign(g=lambda frame: "c" + (frame.index % 500).astype(str))
    model = jg.GMM(
        count_residual, {"b": 0, "a": 0}, "z1 + z2", covariance=jg.Cluster("g"), method=method, se="misspecification"
    )
    results = model.fit(frame)
    influence = results.influence()
    close(influence.T @ influence, results.cov)
    for cluster in ("c3", "c77"):
        close(influence.loc[cluster], results.params - model.fit(frame[frame.g != cluster]).params, 0.03)


def test_sensitivity_is_the_response_to_shifting_a_moment():
    frame = series().assign(z1=lambda frame: frame.z1 + 5)
    y, x, z = matrices(frame)
    weight = np.linalg.inv(z.T @ z)
    expected = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight) * len(y)
    results = jg.IV(FORMULA, method="one-step").fit(frame)
    table = results.sensitivity()
    assert (list(table.index), list(table.columns)) == (["Intercept", "x"], ["Intercept", "z1", "z2", "z3"])
    close(table, expected, 1e-7, 1e-12)
    spread = np.linalg.norm(z * results.resids.to_numpy()[:, None], axis=0) / len(y)
    close(
        results.sensitivity(standardized=True), expected * spread / results.std_errors.to_numpy()[:, None], 1e-7, 1e-12
    )


def test_delta_method_and_nonlinear_wald_test():
    results = jg.GMM(count_residual, {"b": 0, "a": 0}, "z1 + z2").fit(counts())
    b, a = results.params
    gradient = np.array([-a / b**2, 1 / b])
    error = np.sqrt(gradient @ results.cov @ gradient)
    table = results.delta_method(lambda params: {"ratio": params["a"] / params["b"], "level": jnp.exp(params["a"])})
    close(table[["estimate", "std_error"]], [[a / b, error], [np.exp(a), np.exp(a) * results.std_errors["a"]]])
    close(results.wald_test(lambda params: params["a"] / params["b"] - 1).stat, ((a / b - 1) / error) ** 2)


@pytest.mark.parametrize(("suspect", "kept"), [("z3", [0, 1, 2]), (["Intercept", 2], [1, 3])])
def test_c_test_matches_its_definition(suspect, kept):
    frame = series().assign(z1=lambda frame: frame.z1 + 1)
    y, x, z = matrices(frame)
    scores = z * jg.IV(FORMULA, method="one-step").fit(frame).resids.to_numpy()[:, None]

    def j(columns):
        root = np.linalg.inv(np.linalg.cholesky(scores[:, columns].T @ scores[:, columns])) @ z[:, columns].T
        return np.sum((root @ y - root @ x @ np.linalg.lstsq(root @ x, root @ y)[0]) ** 2)

    results = jg.IV(FORMULA).fit(frame)
    test = results.c_test(suspect)
    close([test.stat, test.df], [j([0, 1, 2, 3]) - j(kept), 4 - len(kept)])
    assert "do not identify" in results.c_test(["z1", "z2", "z3"]).reason


def test_s_and_k_match_their_definitions():
    frame = series()
    y, x, z = matrices(frame)

    def s(theta):
        scores = z * (y - x @ theta)[:, None]
        return scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0))

    theta = np.array([optimize.minimize_scalar(lambda a: s([a, 2.0]), (1.0, 1.3), tol=1e-12).x, 2.0])
    scores = z * (y - x @ theta)[:, None]
    weight, total = np.linalg.inv(scores.T @ scores), scores.sum(0)
    jacobian = -(z * (1 - scores @ weight @ total)[:, None]).T @ x
    score = jacobian.T @ weight @ total
    results = jg.IV(FORMULA).fit(frame)
    s_test, k_test = (results.weak_test({"x": 2.0}, test) for test in "SK")
    close([s_test.stat, k_test.stat], [s(theta), score @ np.linalg.solve(jacobian.T @ weight @ jacobian, score)], 1e-6)
    assert (s_test.df, k_test.df) == (3, 1)
    close(results.weak_test({"x": 2.0, "Intercept": 1.0}).stat, s([1.0, 2.0]))


def weak_sample(key, strength=0.03):
    z1, z2, z3, u, v = jax.random.normal(key, (5, 400))
    x = strength * (z1 + z2 + z3) + 0.95 * u + 0.3 * v
    return {"y": x + u, "x": x, "z1": z1, "z2": z2, "z3": z3}


@pytest.mark.slow
@pytest.mark.x64
@allow("weak")
def test_confidence_sets_bounded_unbounded_and_empty():
    model = jg.IV(FORMULA)
    results = model.fit(series())
    found = results.confidence_set("x")
    ((lower, upper),) = found.intervals
    close([results.weak_test({"x": end}).pval for end in (lower, upper)], 0.05, 1e-4)
    assert not found.empty and not found.unbounded

    weak = model.fit(pd.DataFrame(weak_sample(jax.random.key(1), strength=0.0))[:300]).confidence_set("x")
    assert weak.unbounded and "unbounded" in repr(weak) and np.isinf(weak.intervals).any()
    wrong = model.fit(series().assign(y=lambda frame: frame.y + 3 * frame.z3)).confidence_set("x")
    assert wrong.empty and "empty" in repr(wrong)
    joint = results.confidence_set(["Intercept", "x"])
    assert joint.pvalues.index.names == ["Intercept", "x"] and not joint.empty and not joint.unbounded


def test_bootstrap_of_a_clustered_mean():
    frame = counts().assign(y=lambda frame: frame.y + frame.g / 10)
    draws = jg.IV("y ~ 1", covariance=jg.Cluster("g")).fit(frame).bootstrap(2_000)
    close(draws.std_errors, frame.groupby("g").y.mean().std(ddof=0) / 50**0.5, 4 / np.sqrt(2 * 2_000))
    assert draws.failed == 0


@pytest.mark.slow
def test_bootstrap_recentres_false_moments():
    results = jg.GMM(count_residual, COUNT_START, "z1 + z2").fit(counts().assign(y=lambda frame: frame.y + frame.z2))
    draws = results.bootstrap(500, seed=1)
    assert results.j_stat.stat > 30
    close(draws.j.mean(), 1, 0, 4 * np.sqrt(2 / 500))
    close(draws.params.mean(), results.params, 0, 0.02)
    assert draws.j_pvalue == 1 / 501
    close(draws.conf_int(), results.conf_int(), 0, 0.03)
    pd.testing.assert_frame_equal(results.bootstrap(20, seed=1).params, draws.params[:20])


def test_a_set_that_holds_only_the_outermost_points_is_two_rays():
    grid = np.linspace(-2, 2, 5)
    rays = weak._intervals(grid, np.abs(grid) == 2, (grid == -2, grid == 2), lambda at: np.abs(at[:, 0]) / 30, 0.05)
    close(rays, [(-np.inf, -1.5), (1.5, np.inf)])


@pytest.mark.slow
def test_the_bootstrap_of_a_fit_with_misspecification_robust_errors():
    usual, robust = (
        jg.IV("y ~ [x ~ z1 + z2]", se=se).fit(counts()).bootstrap(20) for se in ("sandwich", "misspecification")
    )
    close(robust.params, usual.params)
    close(robust.tstats, usual.tstats, 0.2)
