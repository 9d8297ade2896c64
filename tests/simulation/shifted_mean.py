"""A study whose settings live in a module, so that a worker imports its own values of them."""

import jax
import numpy as np

import jaxgmm as jg

MU, SHIFT, ROWS = 0.0, 0.0, 20
MEAN = jg.IV("y ~ 1", method="one-step")


def draw(key):
    return {"y": MU + jax.random.normal(key, (ROWS,))}


def located(key, mu=0.0, rows=20):
    return {"y": mu + jax.random.normal(key, (rows,))}


# All but the grid of a study that has everything.
STUDY = {
    "design": located,
    "truth": lambda mu: [mu],
    "tests": ["wald"],
    "statistics": lambda estimate, sample: {"largest": sample["y"].max()},
}


def moment(mean, row):
    return row["y"] + SHIFT - mean


def run(reps=32, design=draw, model=MEAN, **options):
    return jg.monte_carlo(design, model, reps, **{"chunk_size": 8} | options)


def means(reps=32, seed=0):
    """Each replication's mean at MU = 0, by the manual's recipe, in the shape of `study.params`."""
    with jax.enable_x64(True):
        keys = (jax.random.fold_in(jax.random.key(seed), replication) for replication in range(reps))
        return np.array([[np.asarray(jax.random.normal(key, (20,))).mean()] for key in keys])
