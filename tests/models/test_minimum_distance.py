"""Minimum distance, against SciPy and the textbook's formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, same_chi2, same_fit, slope
from scipy.optimize import least_squares

import jaxgmm as jg
from examples import earnings_process
from examples.earnings_process import START, covariances


@pytest.mark.parametrize("weight", ["optimal", "diagonal", "identity", "matrix"])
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


@pytest.mark.x64
def test_derivatives_in_the_target_the_covariance_and_a_closed_over_value():
    @jax.jit
    def estimate(point):
        model = jg.MinimumDistance(lambda p: named({"m": p}) | {"cube": point[2] * p**3}, 1.0, "diagonal")
        found = model.estimate(TARGET.to_numpy() + point[0], COV.to_numpy() + point[1] * np.eye(3))
        return jnp.stack([found.params, found.std_errors, found.j])

    point = np.array([0.1, 0.02, 0.9])
    close(jax.jit(jax.jacrev(estimate))(point), slope(estimate, point), 1e-5, 1e-7)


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
@pytest.mark.filterwarnings("ignore:Dropped redundant")
def test_refusals(arguments, message):
    with pytest.raises(jg.JaxGMMError, match=message):
        jg.MinimumDistance(named, {"m": 1.0}).fit(*arguments)
