"""Derivatives of estimates against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import COUNT_START, close, count_moments, count_residual, counts, same_fit, sample_of, slow
from jax.flatten_util import ravel_pytree

import jaxgmm as jg

METHODS = ["one-step", "two-step", "iterated", "cue"]
STEP = 1e-4


def outputs(estimate):
    return ravel_pytree([estimate.params, estimate.cov, estimate.j])[0]


def central(function, move):
    """A five-point difference at zero."""
    return (8 * (function(move) - function(-move)) - function(2 * move) + function(-2 * move)) / (12 * STEP)


def arrays(seed=0):
    return {name: column.to_numpy() for name, column in counts(seed).items()}


@pytest.mark.x64
@pytest.mark.parametrize(
    ("method", "se"),
    [
        ("two-step", "windmeijer"),
        *(slow(method, "windmeijer") for method in METHODS if method != "two-step"),
        slow("two-step", "misspecification"),
    ],
)
def test_data_weights_and_closed_over_values(method, se):
    data, noise = arrays(), np.random.default_rng(0).normal(size=(3, 400))

    def function(moves):
        def residual(params, row):
            return row["y"] - jnp.exp(params["a"] + params["b"] * row["x"] + moves[0] * row["z1"] ** 2 / 10)

        model = jg.GMM(residual, COUNT_START, "z1 + z2 + I(z1**2)", method=method, se=se, covariance=jg.Cluster("g"))
        moved = data | {"y": data["y"] + moves[1] * noise[0], "z1": data["z1"] + moves[2] * noise[1]}
        return outputs(model.estimate(moved, weights=data["w"] + moves[3] * noise[2]))

    # One program gives the values and their slopes, as compiling is all that this costs.
    forward = jax.jit(jax.jacfwd(lambda moves: (function(moves),) * 2, has_aux=True))
    expected = np.stack([central(lambda moves: forward(moves)[1], move) for move in STEP * np.eye(4)], axis=1)
    close(forward(np.zeros(4))[0], expected, 1e-5, 1e-9)
    close(jax.jit(jax.jacrev(function))(np.zeros(4)), expected, 1e-5, 1e-9)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("method", METHODS)
def test_second_derivatives(method):
    data = arrays(1)

    def function(move):
        model = jg.GMM(count_moments, COUNT_START, method=method)
        return outputs(model.estimate(data | {"x": data["x"] + move * data["z1"] ** 2}))

    with_values = jax.jit(jax.hessian(lambda move: (function(move),) * 2, has_aux=True))
    curvatures, values = np.array([with_values(move) for move in 1e-3 * np.arange(-2, 3)]).swapaxes(0, 1)
    close(curvatures[2], np.array([-1, 16, -30, 16, -1]) @ values / 12e-6, 1e-5, 1e-7)


def with_holes(frame):
    return frame.sample(frac=0.9, random_state=0).assign(x=lambda frame: frame.x.mask(frame.index % 37 == 0))


def built_in(name):
    panel = with_holes(jg.designs.TimeVaryingEffects(units=600, periods=5).frame(1))
    keys = {"entity": "id", "time": "year"}
    if name == "selection":
        selected, annual = jg.designs.AnnualSelection(firms=600, years=4).frame()
        model = jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", **keys)
        return model, sample_of(model, selected[selected.sales > 0], annual)
    model, frame = {
        "iv": (jg.IV("y ~ [x ~ z1 + z2]", covariance=jg.HAC()), counts()),
        "exponential iv": (jg.ExponentialIV("abs(y) ~ [x ~ z1 + z2]"), counts()),
        "singletons": (jg.SingletonFE("y ~ x", entity="id"), with_holes(jg.designs.Singletons().frame())),
        "quasi-difference": (jg.QuasiDifference("y ~ lag(y) + lag(x) + z", **keys), panel),
        "dynamic": (jg.DynamicPanel("y ~ lag(y) + x", **keys, system=True, transform="orthogonal"), panel),
        "exponential panel": (jg.ExponentialPanel("exp(y / 2) ~ x", **keys), panel),
    }[name]
    return model, sample_of(model, frame)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    "name", ["iv", "exponential iv", "singletons", "quasi-difference", "dynamic", "exponential panel", "selection"]
)
def test_built_in_models(name):
    model, sample = built_in(name)
    random = np.random.default_rng(0)
    noise = jax.tree.map(lambda leaf: random.normal(size=leaf.shape), sample)
    weights = random.uniform(0.5, 1.5, sample.present.shape)

    def function(move):
        moved = jax.tree.map(
            lambda leaf, by: leaf * (1 + move * by / 20) if leaf.dtype == float else leaf, sample, noise
        )
        return outputs(model.estimate(moved, weights=1 + move * weights))

    # The values and the pullback are two halves of one derivative, so neither is compiled twice.
    forward = jax.jit(lambda move: jax.vjp(function, move))
    values, pull = forward(0.0)
    expected, size = central(lambda move: forward(move)[0], STEP), np.abs(values)
    # With these signs the terms cannot cancel down to the noise of the differences.
    mixture = np.abs(random.normal(size=len(size))) * np.sign(expected) / size
    close(jax.jit(lambda pull: pull(mixture)[0])(pull), mixture @ expected, 1e-5)


@pytest.mark.slow
@pytest.mark.x64
def test_masked_cells_put_no_nan_in_a_gradient():
    panel = jg.designs.TimeVaryingEffects(units=200, periods=5)(jax.random.key(0))
    mask = np.random.default_rng(0).random((200, 5)) < 0.85
    columns = {name: jnp.where(mask, jnp.exp(panel.columns[name]), jnp.nan) for name in ("y", "x")}
    model = jg.DynamicPanel("log(y) ~ lag(log(y)) + log(x)", "id", "year")
    gradient = jax.grad(lambda columns: model.estimate(jg.Panel(columns, mask)).params[0])(columns)
    for cells in gradient.values():
        assert np.isfinite(cells).all()
        assert not cells[~mask].any()
        assert cells[mask].any()


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_a_failed_replication_leaves_the_gradient_of_the_others(differentiate):
    batch = jax.tree.map(lambda *columns: np.stack(columns), *map(arrays, range(3)))
    batch["x"][1, 0] = np.nan

    def total(shift, batch):
        model = jg.GMM(lambda params, row: count_residual(params, row) + shift * row["x"] ** 2, COUNT_START, "z1 + z2")
        estimates = jax.vmap(model.estimate)(batch)
        return jnp.where(estimates.converged, estimates.params["b"] ** 2 + estimates.j, 0).sum()

    good = jax.tree.map(lambda column: column[::2], batch)
    close(differentiate(total)(0.0, batch), central(jax.jit(lambda shift: total(shift, good)), STEP), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "method"), [(optax.lbfgs(), "two-step"), (optax.adam(0.05), "two-step"), (optax.lbfgs(), "cue")]
)
def test_optax_solvers_reach_the_same_estimate(solver, method):
    expected = jg.GMM(count_residual, COUNT_START, "z1 + z2", method=method).fit(counts())
    results = jg.GMM(count_residual, COUNT_START, "z1 + z2", method=method, solver=solver).fit(counts())
    same_fit(results, expected)
    assert results.iterations < expected.iterations


@pytest.mark.slow
@pytest.mark.x64
def test_the_hessian_of_a_study():
    def draw(key, strength):
        z, u = jax.random.normal(key, (2, 50))
        return {"y": strength * z + 2 * u, "x": strength * z + u, "z": z}

    def by_hand(strength):
        drawn = jax.vmap(draw, (0, None))(keys, strength)
        return (((drawn["z"] * drawn["y"]).sum(1) / (drawn["z"] * drawn["x"]).sum(1)) ** 2).mean()

    def study(strength):
        return (jg.simulate(draw, jg.IV("y ~ 0 + [x ~ z]"), keys, {"strength": strength}).params ** 2).mean()

    keys = jg.random.keys(0, 8)
    close(jax.jit(jax.hessian(study))(1.0), jax.hessian(by_hand)(1.0))
