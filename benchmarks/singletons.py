"""Singletons, T = 2, λ = 0.9."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from statsmodels.sandbox.regression.gmm import GMM

import jaxgmm as jg

from . import with_jax, with_numba
from .timing import Peer, compare_study, r_has, require_same, run_r, samples, seconds

UNITS, SINGLETONS, DELTA, REPS = 100, 900, 0.707, 10_000
random = np.random.default_rng(0)


def draw(reps):
    """With the same economy as the design's own: two normals for each singleton."""
    alpha, gamma = random.standard_normal((2, reps, 1, UNITS))
    w, e = random.standard_normal((2, reps, 2, UNITS))
    x = DELTA * (alpha + gamma) + w
    x_shock, y_shock = random.standard_normal((2, reps, SINGLETONS))
    x_sd = np.sqrt(2 * DELTA**2 + 1)
    loading = DELTA / x_sd
    return x, x + alpha + e, x_sd * x_shock, (x_sd + loading) * x_shock + np.sqrt(2 - loading**2) * y_shock


def numpy_batch(x, y, lone_x, lone_y):
    """Two-step estimates of a batch, and the within slope, without standard errors."""
    reps, within = len(x), x - x.mean(1, keepdims=True)

    def dot(a, b):
        return np.einsum("rn,rn->r", a.reshape(reps, -1), b.reshape(reps, -1))

    def sums(x, y):
        x, y = x.reshape(reps, -1), y.reshape(reps, -1)
        total = x.sum(1)
        return np.array([[np.full(reps, x.shape[1]), total, y.sum(1)], [total, dot(x, x), dot(x, y)]]).transpose(
            2, 0, 1
        )

    lone = sums(lone_x, lone_y)
    pooled = lone + sums(x, y)
    zx, gram = np.zeros((reps, 6, 4)), np.zeros((reps, 6, 6))
    zx[:, 0, :2], zx[:, 1, 1], zx[:, 2:4, 2:], zx[:, 4:, 2:] = (
        pooled[:, 0, :2],
        dot(within, x),
        pooled[..., :2],
        lone[..., :2],
    )
    gram[:, 0, 0], gram[:, 1, 1], gram[:, 2:4, 2:4], gram[:, 4:, 4:] = (
        zx[:, 0, 0],
        zx[:, 1, 1],
        pooled[..., :2],
        lone[..., :2],
    )
    zy = np.column_stack([pooled[:, 0, 2], dot(within, y), pooled[..., 2], lone[..., 2]])[..., None]

    def step(covariance):
        weighted = np.linalg.solve(covariance, zx).mT
        return np.linalg.solve(weighted @ zx, weighted @ zy)

    a, b, c, d = step(gram).transpose(1, 0, 2)
    fixed, ols = y - a[..., None] - b[..., None] * x, y - c[..., None] - d[..., None] * x
    repeated = np.stack([fixed.sum(1), (within * fixed).sum(1), ols.sum(1), (x * ols).sum(1)], axis=1)
    lone_ols = lone_y - c - d * lone_x
    single = np.stack([lone_y - a - b * lone_x, lone_ols, lone_x * lone_ols], axis=1)
    spread = np.array([[1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1.0]])
    covariance = spread @ (single @ single.mT) @ spread.T
    covariance[:, :4, :4] += repeated @ repeated.mT
    return step(covariance)[:, :2, 0], zy[:, 1, 0] / zx[:, 1, 1]


class SingletonMoments(GMM):
    def momcond(self, theta):
        x, y, within, lone_x, lone_y = self.arrays
        fixed, ols = y - theta[0] - theta[1] * x, y - theta[2] - theta[3] * x
        moments = np.zeros((6, UNITS + SINGLETONS))
        moments[:4, :UNITS] = fixed.sum(0), (within * fixed).sum(0), ols.sum(0), (x * ols).sum(0)
        moments[0, UNITS:] = lone_y - theta[0] - theta[1] * lone_x
        moments[2::2, UNITS:] = lone_ols = lone_y - theta[2] - theta[3] * lone_x
        moments[3::2, UNITS:] = lone_x * lone_ols
        return moments.T


def statsmodels_fit(x, y, lone_x, lone_y):
    model = SingletonMoments(
        np.zeros(UNITS + SINGLETONS), np.zeros((UNITS + SINGLETONS, 4)), None, k_moms=6, k_params=4
    )
    within = x - x.mean(0)
    model.arrays = x, y, within, lone_x, lone_y
    pooled, lone = (np.column_stack([np.ones(len(v)), v]) for v in (np.append(x, lone_x), lone_x))
    gram = block_diag(len(pooled), (within**2).sum(), pooled.T @ pooled, lone.T @ lone) / (UNITS + SINGLETONS)
    fit = model.fit(np.zeros(4), maxiter=2, inv_weights=gram, wargs={"centered": False}, optim_args={"disp": False})
    return fit.params[:2], fit.bse[:2]


def run():
    design, model = jg.designs.Singletons(periods=2, share=0.9), jg.SingletonFE("y ~ x", entity="id")
    with_r, script = r_has("gmm"), Path(__file__).with_suffix(".R")

    def check(study):
        drawn = with_numba.singleton_arrays(samples(design, 5))
        require_same(study.params[:5], numpy_batch(*map(np.array, zip(*drawn, strict=True)))[0], 1e-10)
        require_same(study.params[:5], [with_numba.singletons_fit(*sample)[:2] for sample in drawn], 1e-10)
        require_same(study.params[:5], with_jax.fitted(with_jax.singletons_fit, drawn)[:, :2], 1e-10)
        require_same(study.params[:5], [statsmodels_fit(*sample)[0] for sample in drawn], 1e-3)
        if with_r:
            with tempfile.TemporaryDirectory() as folder:
                np.savetxt(path := Path(folder) / "sample.txt", np.concatenate([array.ravel() for array in drawn[0]]))
                require_same(study.params[:1], run_r(script, path)[None], 1e-3)

    peers = [
        Peer("NumPy by hand", lambda: seconds(lambda: [numpy_batch(*draw(25)) for _ in range(REPS // 25)]) / REPS),
        with_numba.peer(with_numba.singletons_study, REPS, UNITS, SINGLETONS, DELTA),
        with_jax.peer(with_jax.singletons_draw(UNITS, SINGLETONS, DELTA), with_jax.singletons_fit, REPS),
        Peer(
            "statsmodels loop",
            lambda: seconds(lambda: [statsmodels_fit(*(a[0] for a in draw(1))) for _ in range(30)]) / 30,
        ),
    ] + [Peer("R gmm loop", lambda: run_r(script)[0])] * with_r
    return compare_study("Singletons, T = 2, share 0.9", design, model, REPS, check, peers)
