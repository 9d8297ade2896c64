"""Minimum distance, against SciPy and the textbook's formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, in_digits, same_chi2, same_fit, slope, warns
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import jaxgmm as jg
from examples import earnings_process
from examples.earnings_process import START, covariances


@pytest.mark.parametrize("weight", ["optimal", "diagonal", "identity", "matrix"])
@allow("weak")
def test_the_constrained_minimum_and_the_textbook_variance(weight):
    target, cov = earnings_process.targets()
    noisy = cov * (1 + 1 / 4)
    matrix = {
        "optimal": np.linalg.inv(noisy),
        "diagonal": np.diag(1 / np.diag(noisy)),
        "identity": np.eye(36),
        "matrix": np.eye(36) + 0.1,
    }[weight]
    model = jg.MinimumDistance(
        covariances, START, matrix if weight == "matrix" else weight, bounds={"permanent": (0, 1)}
    )
    results, root = model.fit(target, cov, simulations=4), np.linalg.cholesky(matrix).T

    def gaps(values):
        return target - covariances(dict(zip(START, values, strict=True)))

    limits = ([0, -np.inf, -np.inf, -np.inf], np.inf)
    expected = least_squares(
        lambda b: root @ gaps(b), list(START.values()), "cs", limits, ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    close(results.params, expected.x, 1e-5, 1e-7)
    free, jacobian, gap = results.params.to_numpy() != 0, slope(gaps, results.params), gaps(results.params)
    moving = jacobian[:, free]
    bread = np.linalg.solve(moving.T @ matrix @ moving, moving.T @ matrix)
    close(results.std_errors[free], np.sqrt(np.diag(bread @ noisy @ bread.T)), 1e-6)
    close(results.sensitivity()[free], -bread, 1e-5, 1e-7)
    left = np.eye(36) - moving @ bread
    spread = left @ noisy @ left.T
    same_chi2(results.j_stat, gap @ np.linalg.pinv(spread, 1e-10) @ gap, 36 - free.sum(), 1e-5)
    close(results.objective, gap @ matrix @ gap)
    close(results.weight, matrix, 1e-7, 1e-7)
    close(results.jacobian, jacobian, 1e-6, 1e-9)
    close(results.moment_table.T, [gap, np.sqrt(np.diag(spread)), gap / np.sqrt(np.diag(spread))], 1e-5)
    close(results.fitted.T, [target, np.sqrt(np.diag(noisy)), target - gap])


def named(params):
    return {"mean": params["m"], "square": params["m"] ** 2, "cube": params["m"] ** 3}


TARGET = pd.Series({"mean": 1.1, "square": 1.3, "cube": 1.2})
COV = pd.DataFrame(np.diag([0.01, 0.02, 0.05]) + 0.005, TARGET.index, TARGET.index)


@pytest.mark.slow
def test_names_are_matched_results_are_stored_and_the_fit_is_drawn():
    model = jg.MinimumDistance(named, {"m": 1.0})
    results = model.fit(TARGET[::-1], COV.iloc[[1, 0, 2], [2, 0, 1]])
    same_fit(results, model.fit(TARGET.to_numpy(), COV.to_numpy()))
    inverse = pd.DataFrame(np.linalg.inv(COV), COV.index, COV.index)
    for weight in (inverse.iloc[[1, 0, 2], [2, 0, 1]], inverse.to_numpy()[::-1, ::-1]):
        same_fit(results, jg.MinimumDistance(named, {"m": 1.0}, weight).fit(TARGET[::-1], COV))
    stored = pickle.loads(pickle.dumps(results))
    close(stored.moment_table, results.moment_table)
    assert str(stored) == str(results)
    close(
        results.plot_fit().lines[1].get_xydata(),
        np.column_stack([TARGET, results.params["m"] ** np.arange(1, 4)])[::-1],
    )
    gap = (TARGET - 1).to_numpy()
    same_chi2(results.weak_test({"m": 1.0}), gap @ np.linalg.solve(COV, gap), 3)
    with pytest.raises(jg.SpecificationError, match="no observations"):
        results.bootstrap()


@pytest.mark.slow
@pytest.mark.x64
def test_derivatives_in_the_target_the_covariance_and_a_closed_over_value():
    @jax.jit
    def estimate(point):
        model = jg.MinimumDistance(lambda p: named({"m": p}) | {"cube": point[2] * p**3}, 1.0, "diagonal")
        found = model.estimate(TARGET.to_numpy() + point[0], COV.to_numpy() + point[1] * np.eye(3))
        return jnp.stack([found.params, found.std_errors, found.j])

    point = np.array([0.1, 0.02, 0.9])
    close(jax.jit(jax.jacrev(estimate))(point), slope(estimate, point), 1e-5, 1e-7)


@pytest.mark.slow
def test_simulated_moments_cover():
    def statistics(y):
        return jnp.stack([y, y**2, jnp.sqrt(y)])

    def draw(key):
        observed, simulated = jax.random.normal(key, (2, 1_000))
        rows = statistics(jnp.exp(0.2 * observed))
        return {"target": rows.mean(1), "cov": jnp.cov(rows) / 1_000, "simulations": 1, "draws": simulated}

    model = jg.MinimumDistance(
        lambda p, draws: statistics(jnp.exp(p["mu"] + p["sigma"] * draws)).mean(1),
        {"mu": 0.1, "sigma": 0.5},
        "diagonal",
    )
    summary = jg.monte_carlo(draw, model, 2_000, truth={"mu": 0.0, "sigma": 0.2}).summary()
    assert summary["coverage"].between(0.93, 0.97).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TARGET[:2], COV.iloc[:2, :2]), "3 moments for 2 targets"),
        ((TARGET.rename({"cube": "third"}), COV.to_numpy()), "same names.*'cube', 'third'"),
        ((TARGET.to_numpy(), COV.iloc[::-1, ::-1]), "target has no names"),
        ((TARGET, [[1, 0, 0], [0, 1, 1], [0, 1, 1]]), "'cube' follow exactly"),
        ((TARGET, np.eye(2)), "cov has shape"),
        ((TARGET, np.ones((3, 3)) - np.eye(3) / 2), "positive semidefinite"),
        ((TARGET.where(TARGET < 1.25), COV), "not finite for moments 'square'"),
        ((TARGET, [1, 0, 1]), "no variance to 'square'"),
        ((TARGET, COV, 0), "simulations=0"),
    ],
)
@allow("dropped-moments")
def test_refusals(arguments, message):
    with pytest.raises(jg.JaxGMMError, match=message):
        jg.MinimumDistance(named, {"m": 1.0}).fit(*arguments)


def shares(params):
    weights = jnp.exp(params["slope"] * jnp.arange(5))
    return weights / weights.sum()


def sampled_shares(seed):
    target = np.random.default_rng(seed).multinomial(997, [0.1, 0.135, 0.185, 0.245, 0.335]) / 997
    return target, (np.diag(target) - np.outer(target, target)) / 997


@pytest.mark.parametrize("form", [".5g", ".6g", ".7g", ".9f", "single"])
@given(st.integers(0, 10**6))
def test_a_singular_covariance_from_a_file_keeps_its_degrees_of_freedom(form, seed):
    target, cov = sampled_shares(seed)
    stored = [each.astype(np.float32) if form == "single" else in_digits(each, form) for each in (target, cov)]
    with warns("dropped-moments"):
        results = jg.MinimumDistance(shares, {"slope": 0.1}).fit(*stored)
    gap = target - results.fitted["fitted"].to_numpy()
    assert results.j_stat.df == 3
    close(results.j_stat.stat, gap @ np.linalg.pinv(cov, 1e-10) @ gap, 2e-3, 1e-3)


@pytest.mark.x64
def test_it_does_so_under_jit_and_is_named_where_its_format_no_longer_shows():
    model, (target, cov) = jg.MinimumDistance(shares, {"slope": 0.1}), sampled_shares(0)
    assert jax.jit(model.estimate)(target, in_digits(cov)).j_df == 3
    for seed in range(4):
        target, cov = sampled_shares(seed)
        with warns("(dropped-moments|rounding)"):
            model.fit(target, in_digits(997 * cov) / 997)


@pytest.mark.parametrize("labels", [range(1990, 1994), range(4), pytest.param(range(8, 0, -2), marks=pytest.mark.slow)])
def test_a_range_of_labels_is_matched_by_name(labels):
    target, variances = pd.Series([1.0, 1.3, 0.8, 2.0], labels), pd.Series([0.01, 0.02, 0.04, 1.0], labels)
    cov, expected = pd.DataFrame(np.diag(variances), labels, labels), np.average(target, weights=1 / variances)
    model = jg.MinimumDistance(lambda params: params["mean"] * jnp.ones(4), {"mean": 0.0})
    for labelled in (cov.iloc[::-1, ::-1], cov.iloc[::-1], cov.iloc[[2, 0, 1, 3], [1, 0, 3, 2]], variances[::-1]):
        close(model.fit(target, labelled).params, expected)
    close(model.fit(target[::-1], cov).params, expected)
    weighted = jg.MinimumDistance(
        model.model, model.start, pd.DataFrame(np.linalg.inv(cov), labels, labels).iloc[::-1, ::-1]
    )
    close(weighted.fit(target, cov).params, expected)
    by_key = jg.MinimumDistance(lambda params: {at: params["mean"] + at for at in reversed(labels)}, {"mean": 0.0})
    close(by_key.fit(target + np.array(labels), cov).params, expected)


def test_ranges_of_other_years_are_refused_and_one_beside_text_goes_by_position():
    model = jg.MinimumDistance(lambda params: {"a": params[0], "b": 2 * params[0]}, np.zeros(1))
    target = pd.Series([1.0, 2.0], range(1990, 1992))
    close(model.fit(target, pd.Series([1.0, 2.0], ["a", "b"])).params, 1)
    with pytest.raises(jg.DataError, match="'1990', '1992'"):
        model.fit(target, pd.Series([1.0, 2.0], range(1991, 1993)))
