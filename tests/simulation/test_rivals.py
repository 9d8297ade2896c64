"""Estimators in a study that are plain functions of the sample."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import close, warns
from scipy import stats

import jaxgmm as jg

MEAN = jg.GMM(lambda params, row: row["y"] - params["mean"], {"mean": 0.0})


def draw(key, centre=1.0):
    return {"y": centre + jax.random.normal(key, (41,))}


def samples(reps):
    with jax.enable_x64(True):
        return np.asarray(jax.vmap(draw)(jg.random.keys(0, reps))["y"])


def median(sample):
    return {"mean": jnp.median(sample["y"])}


def textbook(sample):
    return {"spread": sample["y"].std(), "mean": sample["y"].mean()}, {"mean": sample["y"].std() / 41**0.5}


def test_rivals_see_the_same_samples():
    studies = jg.monte_carlo(draw, {"gmm": MEAN, "median": median, "textbook": textbook}, 60, truth={"mean": 1})
    close(studies["median"].params["mean"], np.median(samples(60), axis=1))
    close(studies["textbook"].params, np.column_stack([samples(60).std(1), samples(60).mean(1)]))
    summary = studies.summary()
    covered = np.abs(samples(60).mean(1) - 1) < stats.norm.isf(0.025) * samples(60).std(1) / 41**0.5
    close(summary.loc[[("gmm", "mean"), ("textbook", "mean")], "coverage"], covered.mean())
    assert summary.loc[("median", "mean"), ["coverage", "j_rejection"]].isna().all()
    assert studies.compare().loc[("median", "mean"), "difference"] > 0
    assert "median" in studies.table().to_latex()
    assert pickle.loads(pickle.dumps(studies)).summary().equals(summary)


def test_an_estimate_that_is_not_finite_is_a_failure():
    def rooted(sample):
        """Its iteration converges only if the first draw is small."""
        solver, rate = optx.FixedPointIteration(1e-10, 1e-10), jnp.where(sample["y"][0] < 1, 0.5, 1.0)
        return {"root": optx.fixed_point(lambda value, _: rate * value + 1, solver, jnp.zeros(())).value}

    with warns("failed-fits"):
        studies = jg.monte_carlo(draw, {"log": lambda sample: {"log": jnp.log(1 - sample["y"][0])}, "root": rooted}, 20)
    assert ((samples(20)[:, 0] < 1) == studies.converged.T).all(axis=None)
    close(studies["root"].params.dropna(), 2)


def test_grids_workers_and_checkpoints(tmp_path):
    options = {"grid": {"centre": [1.0, 3.0]}, "truth": lambda centre: {"mean": centre}, "checkpoint": tmp_path}
    jg.monte_carlo(draw, median, 5, **options)
    with ThreadPoolExecutor(2) as pool:
        grid = jg.monte_carlo(draw, median, 10, executor=pool, **options)
    close(grid.summary()["bias"], np.median(samples(10), axis=1).mean() - 1)
    assert jg.load_study(tmp_path).summary().equals(grid.summary())
    with pytest.raises(jg.CheckpointError, match="another model"):
        jg.monte_carlo(draw, lambda sample: {"mean": sample["y"].mean()}, 10, **options)


def test_statistics_that_do_not_suit_a_rival_are_left_out():
    models = {"iv": jg.IV("y ~ 1"), "median": median}
    studies = jg.monte_carlo(draw, models, 4, statistics=lambda found, _: {"twice": 2 * found.params[0]})
    close(studies["iv"].statistics["twice"], 2 * samples(4).mean(1))
    assert studies["median"].statistics.empty


@pytest.mark.x64
def test_a_gradient_passes_through_a_rival():
    def mean_estimate(centre):
        return jg.simulate(draw, median, jg.random.keys(0, 4), {"centre": centre**2}).params["mean"].mean()

    close(jax.grad(mean_estimate)(1.5), 3)


@pytest.mark.parametrize(
    ("rival", "message"),
    [
        (jg.IV, "not an estimator"),
        (lambda sample: sample["y"].mean(), "dict of estimates"),
        (lambda sample: {"mean": "one"}, "not a number"),
        (lambda sample: {"mean": np.median(sample["y"])}, "pure JAX"),
        (lambda sample: {"mean": sample["x"].mean()}, "KeyError: 'x'"),
        (lambda sample: ({"mean": 1.0}, {"maen": 1.0}), "'maen', but no estimate"),
        (lambda sample: {"mean": sample["y"][0] + np.random.normal()}, "random numbers"),
    ],
)
def test_bad_rivals(rival, message):
    with pytest.raises(jg.SpecificationError, match=message):
        jg.monte_carlo(draw, {"rival": rival}, 2)


def test_a_table_keeps_the_parameters_that_are_named():
    def pair(sample):
        return {"first": sample[0], "second": sample[1]}

    study = jg.monte_carlo(lambda key: jax.random.normal(key, (2,)), {"pair": pair}, 10)
    assert "second" in study.table(names="second") and "first" not in study.table(names="second")
    with pytest.raises(jg.SpecificationError, match="third"):
        study.table(names="third")
