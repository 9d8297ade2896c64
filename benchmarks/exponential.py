"""A user's own exponential panel model through jg.GMM: 500 entities, 6 periods, 10 moments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxgmm as jg

from . import with_jax
from .timing import Peer, compare_study, require_same, samples, seconds

UNITS, PERIODS, REPS = 500, 6, 10_000
random = np.random.default_rng(0)


def process(effect, normals, xp):
    x = 0.5 * effect[:, None, None] + 0.5 * normals[:, :2]
    return {"y": xp.exp(0.3 * effect[:, None] + 0.6 * x[:, 0] + 0.3 * x[:, 1] + 0.4 * normals[:, 2]), "x": x}


def draw(key, normal=jax.random.normal):
    normals = normal(key, (UNITS, 3 * PERIODS + 1))
    return process(normals[:, 0], normals[:, 1:].reshape(UNITS, 3, PERIODS), jnp)


def moments(beta, row):
    residuals = row["y"] * jnp.exp(-beta[0] * row["x"][0] - beta[1] * row["x"][1])
    return (jnp.diff(row["x"]) * jnp.diff(residuals)).ravel()


MODEL = jg.GMM(moments, np.zeros(2))


def two_steps(rows, jacobian, start, root):
    """Two-step GMM with SciPy: the estimate, its (G'WG)⁻¹G'W, and the moments there."""
    theta = start
    for step in range(2):
        if step:
            scores = rows(theta)
            root = np.linalg.inv(np.linalg.cholesky(scores @ scores.T))
        found = least_squares(
            lambda t, a=root: a @ rows(t).sum(1), theta, lambda t, a=root: a @ jacobian(t), method="lm"
        )
        theta = found.x
    return theta, np.linalg.lstsq(found.jac, root)[0], rows(theta)


def wooldridge(y, x):
    """The moments and their Jacobian, for y as (period, entity) and x as (regressor, period, entity)."""
    changes, flat = np.diff(x, axis=1), x.reshape(len(x), -1)

    def residuals(beta):
        return y * np.exp(-beta @ flat).reshape(y.shape)

    def rows(beta):
        return (changes * np.diff(residuals(beta), axis=0)).reshape(-1, y.shape[1])

    def jacobian(beta):
        return -np.einsum("jtn,ktn->jtk", changes, np.diff(residuals(beta) * x, axis=1)).reshape(-1, len(x))

    return rows, jacobian


def entities_last(sample):
    return np.array(sample["y"].T, order="C"), np.array(sample["x"].transpose(1, 2, 0), order="C")


def scipy_fit(sample):
    beta, bread, scores = two_steps(*wooldridge(*entities_last(sample)), np.zeros(2), np.eye(10))
    return np.append(beta, np.linalg.norm(bread @ scores, axis=1))


def run():
    by_hand = functools.partial(with_jax.two_steps, moments, np.zeros(2))

    def check(study):
        ours, drawn = np.hstack([study.params[:5], study.std_errors[:5]]), samples(draw, 5)
        require_same(ours, [scipy_fit(each) for each in drawn], 1e-4)
        require_same(ours, with_jax.fitted(by_hand, drawn), 1e-7)

    def loop():
        for _ in range(300):
            scipy_fit(process(random.standard_normal(UNITS), random.standard_normal((UNITS, 3, PERIODS)), np))

    peers = [Peer("SciPy loop", lambda: seconds(loop) / 300), with_jax.peer(draw, by_hand, REPS // 4)]
    return compare_study("Own exponential model, jax.random.normal", draw, MODEL, REPS, check, peers)
