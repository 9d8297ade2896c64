"""A study's coverage under `small=True`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close
from scipy import stats

import jaxgmm as jg


def draw(key):
    x, error = jax.random.normal(key, (2, 6))
    return {"y": jnp.ones(6) + x + error, "x": x}


def run(reps, **options):
    model = jg.IV("y ~ x", covariance=jg.Unadjusted(), small=True)
    return jg.monte_carlo(draw, model, reps, truth={"x": 1}, **options)


def test_intervals_of_a_normal_regression_on_six_rows_are_exact(tmp_path):
    study = run(10_000, checkpoint=tmp_path)
    for each in (study, pickle.loads(pickle.dumps(study)), jg.load_study(tmp_path)):
        assert (each.df_resid == 4).all()
        close([each.summary(level).coverage["x"] for level in (0.8, 0.95)], [0.8, 0.95], 0, 0.012)


def test_a_checkpoint_without_degrees_of_freedom_loads_and_resumes(tmp_path):
    run(2_000, checkpoint=tmp_path)
    for path in tmp_path.glob("part-*.npz"):
        with np.load(path) as stored:
            arrays = {name: stored[name] for name in ("replications", "model_0")}
        np.savez(path, **arrays)
    close(jg.load_study(tmp_path).summary().coverage["x"], 2 * stats.t.cdf(1.96, 4) - 1, 0, 0.025)
    assert run(3_000, checkpoint=tmp_path).summary().equals(run(3_000).summary())
