"""`start` as any pytree. The model is a regression, so NumPy's least squares has the right values."""

import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxgmm as jg

pytestmark = pytest.mark.x64

X, NOISE = np.random.default_rng(0).normal(size=(2, 150))
DATA = {"x": X, "y": 1 + 2 * np.tanh(X) ** 3 + NOISE}
SLOPE, INTERCEPT = np.polyfit(np.tanh(X) ** 3, DATA["y"], 1)


class Curve(eqx.Module):
    slope: jax.Array
    intercept: float
    link: object = jnp.tanh
    power: int = 3
    places: np.ndarray = eqx.field(default_factory=lambda: np.arange(2))
    name: str = "curve"

    def terms(self, x):
        return jnp.array([1.0, self.link(x) ** self.power])[self.places]


def moments(curve, row):
    terms = curve.terms(row["x"])
    return terms * (row["y"] - curve.intercept - curve.slope * terms[1])


def model(**options):
    return jg.GMM(moments, Curve(jnp.zeros(()), 0.0), **options)


@pytest.mark.slow
def test_a_module_keeps_what_is_no_parameter():
    results = model().fit(DATA)
    close(results.params[["slope", "intercept"]], [SLOPE, INTERCEPT])
    found = jax.jit(model().estimate)(DATA).params
    assert type(found) is Curve and (found.link, found.power, found.name) == (jnp.tanh, 3, "curve")
    assert found.places.tolist() == [0, 1]
    close([found.slope, found.intercept], [SLOPE, INTERCEPT])
    close(results.delta_method(lambda curve: curve.power * curve.slope)["estimate"], 3 * SLOPE)
    close(pickle.loads(pickle.dumps(results)).influence(), results.influence())


def test_a_module_as_truth_and_in_statistics(tmp_path):
    def draw(key):
        x, noise = jax.random.normal(key, (2, 150))
        return {"x": x, "y": 1 + 2 * jnp.tanh(x) ** 3 + noise}

    options = {
        "truth": Curve(2.0, 1.0),
        "statistics": lambda found, _: {"scaled": found.params.power * found.params.slope},
    }
    jg.monte_carlo(draw, model(starts=[Curve(1.0, 1.0)]), 4, checkpoint=tmp_path, **options)
    study = jg.monte_carlo(draw, model(starts=[Curve(1.0, 1.0)]), 8, checkpoint=tmp_path, **options)
    sample = draw(jg.random.keys(0, 8)[7])
    close(study.params.iloc[7], np.polyfit(np.tanh(sample["x"]) ** 3, sample["y"], 1))
    close(study.statistics["scaled"], 3 * study.params["slope"])
    assert study.truth.to_dict() == {"slope": 2.0, "intercept": 1.0}


class Pair(NamedTuple):
    first: object
    second: object


def test_containers_inside_each_other():
    start = {"terms": [{"b": 0, "a": 0.0}], "rest": Pair("cube", None), "on": True}

    def residual(params, row):
        assert params["rest"].first == "cube" and params["on"] is True
        return row["y"] - params["terms"][0]["a"] - params["terms"][0]["b"] * row["cubed"]

    found = jg.GMM(residual, start, "cubed").estimate(DATA | {"cubed": np.tanh(X) ** 3}).params
    close([found["terms"][0]["b"], found["terms"][0]["a"]], [SLOPE, INTERCEPT])
    assert found["rest"] == Pair("cube", None)


def test_the_s_statistic_is_a_differentiable_function_of_a_module():
    def by_hand(slope):
        terms = np.stack([np.ones(len(X)), np.tanh(X) ** 3])
        scores = terms * (DATA["y"] - 1 - slope * terms[1])
        return scores.sum(1) @ np.linalg.solve(scores @ scores.T, scores.sum(1))

    value, slopes = eqx.filter_value_and_grad(lambda curve: model().weak_statistics(DATA, curve).s)(
        Curve(jnp.array(1.5), 1.0)
    )
    close([value, slopes.slope], [by_hand(1.5), (by_hand(1.5 + 1e-5) - by_hand(1.5 - 1e-5)) / 2e-5], 1e-6)


@pytest.mark.slow
def test_minimum_distance_takes_a_module():
    found = jg.MinimumDistance(lambda curve: [curve.slope * curve.power, curve.intercept], Curve(0.0, 0.0))
    close(found.fit([6.0, 1.0], [1.0, 1.0]).params, [2, 1])


def test_a_start_with_no_number_is_refused():
    with pytest.raises(jg.SpecificationError, match="start holds"):
        jg.GMM(moments, {"name": "curve"})
