"""Moments that solve something inside, each against the same model in closed form."""

import functools
import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
import pytest
from helpers import close, same_fit, warns

import jaxgmm as jg
from jaxgmm.runtime import equations, is_tuned, traced_simply

pytestmark = pytest.mark.x64

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(2, 200))
DATA = {"x": X, "x2": X**2, "y": np.exp(0.2 + 0.5 * X) + 0.3 * NOISE}


def closed_form(index):
    return jnp.exp(index)


def by_loop(index):
    def step(state):
        return state[0] * jnp.exp((index - jnp.log(state[0])) / 2), state[0]

    return jax.lax.while_loop(lambda state: abs(state[0] - state[1]) > 1e-14, step, (3.0 + 0 * index, 0 * index))[0]


def by_iteration(index):
    solver = optx.FixedPointIteration(1e-13, 1e-13)
    return optx.fixed_point(lambda value, _: jnp.sqrt(value * jnp.exp(index)), solver, jnp.ones(())).value


def by_newton(index):
    return optx.root_find(lambda value, _: value - jnp.exp(index), optx.Newton(1e-12, 1e-12), jnp.ones(())).value


def by_lineax(index):
    matrix = jnp.array([[jnp.exp(-index), 0.0], [index, 1.0]])
    return lineax.linear_solve(lineax.MatrixLinearOperator(matrix), jnp.ones(2)).value[0]


def by_diffrax(index):
    term = diffrax.ODETerm(lambda time, value, _: index * value)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.02, jnp.ones(())).ys[0]


def model(solve, **options):
    return jg.GMM(
        lambda params, row: row["y"] - solve(params[0] + params[1] * row["x"]), np.zeros(2), "x + x2", **options
    )


def draw(key):
    x, noise = jax.random.normal(key, (2, 100))
    return {"x": x, "x2": x**2, "y": jnp.exp(0.2 + 0.5 * x) + 0.3 * noise}


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_loop, by_iteration, by_newton, by_lineax, by_diffrax])
def test_windmeijers_errors(solve):
    same_fit(*(model(each, se="windmeijer").fit(DATA) for each in (solve, closed_form)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_loop, by_iteration, by_lineax, by_diffrax])
def test_misspecification_and_influence(solve):
    ours, plain = (model(each, se="misspecification").fit(DATA) for each in (solve, closed_form))
    same_fit(ours, plain, 1e-6)
    close(ours.influence(), plain.influence(), 1e-5, 1e-10)


@functools.cache
def gradient(solve):
    return jax.jit(jax.grad(lambda y: model(solve).estimate(DATA | {"y": y}).params[1]))(DATA["y"])


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_loop, by_iteration, by_newton, by_lineax, by_diffrax])
def test_gradients_and_studies(solve):
    close(gradient(solve), gradient(closed_form), 1e-5, 1e-9)
    close(*(jg.monte_carlo(draw, model(each), 8).params for each in (solve, closed_form)), 1e-6)


def guarded(most):
    def moments(params, row):
        return jnp.exp(eqx.error_if(params["log"], params["log"] > most, "too far")) - row["y"]

    return moments


def test_a_failure_at_a_trial_step_shortens_it():
    """From −3, Newton's first step would end near 26."""
    close(jg.GMM(guarded(1.0), {"log": -3.0}).fit(DATA).params["log"], np.log(DATA["y"].mean()))


def test_a_failure_at_the_estimate_is_an_error():
    with pytest.raises(jg.EstimationError, match="fails where the estimate would be"):
        jg.GMM(guarded(0.0), {"log": -1.0}).fit(DATA)


def test_a_failure_at_the_start_names_its_rows_and_message():
    def moments(params, row):
        return eqx.error_if(row["y"], row["y"] > 4, "y is large") - params["mean"]

    with pytest.raises(jg.EstimationError, match=f"in {(DATA['y'] > 4).sum()} rows.*y is large"):
        jg.GMM(moments, {"mean": 0.0}).fit(DATA)


@pytest.mark.slow
def test_a_failure_in_a_study_is_that_replications_status():
    plain = jg.monte_carlo(draw, jg.GMM(lambda params, row: jnp.exp(params["log"]) - row["y"], {"log": -1.0}), 24)
    most = plain.params["log"].median()
    with warns("failed-fits", "12 of 24"):
        study = jg.monte_carlo(draw, jg.GMM(guarded(most), {"log": -1.0}), 24)
    assert study.converged.equals((plain.params["log"] < most).rename("converged"))
    close(study.params[study.converged], plain.params[study.converged])


def test_a_solver_that_runs_out_of_steps_says_so():
    def hurried(index):
        solver = optx.FixedPointIteration(1e-13, 1e-13)
        return optx.fixed_point(lambda value, _: value / 2 + index + 1, solver, jnp.zeros(()), max_steps=3).value

    with pytest.raises(jg.EstimationError, match="maximum number of steps.*more steps"):
        model(hurried).fit(DATA)


@pytest.mark.slow
def test_reverse_mode_through_a_loop_is_refused_where_it_is_needed():
    def estimate(shifts):
        return model(lambda index: by_loop(index + shifts.mean())).estimate(DATA).params[0]

    close(jax.grad(estimate)(jnp.zeros(4)), -0.25, 1e-6)
    with pytest.raises(jg.SpecificationError, match="custom_root"):
        jax.grad(estimate)(jnp.zeros(1_000))


def test_a_reverse_rule_with_a_complex_output():
    turn = jax.custom_vjp(lambda angle: jnp.exp(1j * angle))
    turn.defvjp(lambda angle: (turn(angle), angle), lambda angle, back: ((back * 1j * turn(angle)).real,))
    results = jg.GMM(lambda params, row: turn(row["x"] - params["mean"]).imag, {"mean": 0.0}).fit(DATA)
    close(results.params["mean"], mean := np.angle(np.exp(1j * X).mean()))
    close(results.std_errors["mean"], np.linalg.norm(np.sin(X - mean)) / np.cos(X - mean).sum())


@pytest.mark.slow
def test_a_study_of_large_linear_solves_does_not_deadlock():
    """jaxlib would spread each batch of them over the pool from which it is called."""

    def matrices(key):
        return {"matrices": 30 * jnp.eye(150)[None] + jax.random.normal(key, (4, 150, 150))}

    def solved(sample, linalg=jnp.linalg):
        return {f"x{k}": linalg.solve(each, np.ones(150))[0] for k, each in enumerate(sample["matrices"])}

    study = jg.monte_carlo(matrices, solved, 64)
    close(study.params.iloc[63], list(solved(matrices(jg.random.keys(0, 64)[63]), np.linalg).values()))
    found = jax.vmap(lambda key: solved(matrices(key))["x0"])
    program = traced_simply(found, [jg.random.keys(0, 4)], {})[0]
    batches = [each.invars[0].aval.shape[:-2] for each in equations(program.jaxpr) if each.primitive.name == "lu"]
    assert batches == [(1,) if is_tuned() else (4,)]


@pytest.mark.skipif(not is_tuned(), reason="Only a CPU can deadlock.")
@pytest.mark.x64
def test_estimate_slices_a_solve_for_each_row():
    def moments(params, row):
        return jnp.linalg.solve(row["matrix"], jnp.ones(10))[0] - params

    rows = {"matrix": np.random.default_rng(0).normal(size=(2_000, 10, 10)) + 9 * np.eye(10)}
    lowered = jax.jit(jg.GMM(moments, 0.0).estimate).lower(rows)
    batches = re.findall(r"lapack_dgetrf.*: \(tensor<(\d+)x10x10", lowered.as_text())
    assert batches and max(map(int, batches)) <= 100
    close(lowered.compile()(rows).params, np.linalg.solve(rows["matrix"], np.ones(10))[:, 0].mean())
