"""A logit with instruments on a cross-section: 1,000 rows, 3 parameters, 5 moments."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

from . import with_numba
from .timing import compare_study, require_same, samples
from .with_numba import compiled, two_steps

ROWS, REPS = 1_000, 10_000
TRUTH = np.array([0.2, 0.5, -0.5])


def draw(key):
    for_z, for_x, for_y = jax.random.split(key, 3)
    z = jax.random.normal(for_z, (ROWS, 4))
    x = jnp.column_stack([jnp.ones(ROWS), z[:, 0], 0.5 * z[:, 1:].sum(1) + jax.random.normal(for_x, (ROWS,))])
    y = jax.random.bernoulli(for_y, jax.nn.sigmoid(x @ TRUTH))
    return {"y": y, "x": x, "z": jnp.column_stack([jnp.ones(ROWS), z])}


def moments(beta, row):
    return row["z"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))


MODEL = jg.GMM(moments, np.zeros(3))


@compiled
def residuals(beta, data, errors, slopes):
    y, x = data
    for i in range(len(y)):
        mean = 1 / (1 + np.exp(-beta[0] * x[0, i] - beta[1] * x[1, i] - beta[2] * x[2, i]))
        errors[i] = y[i] - mean
        for k in range(3):
            slopes[k, i] = -mean * (1 - mean) * x[k, i]


@compiled
def numba_fit(y, x, z):
    return two_steps(residuals, (y, x), z, np.zeros(3), 0)


@compiled
def numba_study(random, reps):
    found, y, x, z = np.empty((reps, 6)), np.empty(ROWS), np.ones((3, ROWS)), np.ones((5, ROWS))
    for rep in range(reps):
        for i in range(ROWS):
            for j in range(1, 5):
                z[j, i] = random.standard_normal()
            x[1, i] = z[1, i]
            x[2, i] = 0.5 * (z[2, i] + z[3, i] + z[4, i]) + random.standard_normal()
            y[i] = random.random() < 1 / (1 + np.exp(-TRUTH[0] - TRUTH[1] * x[1, i] - TRUTH[2] * x[2, i]))
        found[rep] = numba_fit(y, x, z)
    return found


def run():
    peer = with_numba.peer(numba_study, REPS)

    def check(study):
        theirs = [numba_fit(*(np.array(each[key].T, float, order="C") for key in "yxz")) for each in samples(draw, 5)]
        require_same(np.hstack([study.params[:5], study.std_errors[:5]]), theirs, 1e-7)

    return compare_study("Logit with instruments, 1,000 rows", draw, MODEL, REPS, check, [peer])
