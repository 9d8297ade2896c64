"""Min's design at M = 500. The peer is handed its samples and three starts for free, and searches from no mirror."""

import jax
import numpy as np
from scipy.linalg import cholesky, helmert, solve_triangular
from scipy.optimize import minimize

import jaxgmm as jg

from .timing import Peer, compare_study, require_same, samples, seconds

CONTRASTS = helmert(9)
# In a balanced panel everything is a linear form in ten years of y and of x, and z.
Y, X, Z = np.split(np.eye(21), [10, 20])
PAST = [np.vstack([Y[: t + 1], X[: t + 1], Z]) for t in range(8)]
EQUATION = np.concatenate([np.repeat(range(8), [len(each) for each in PAST]), np.arange(7), 8 + np.arange(8)])
POOL = np.eye(88)[np.minimum(np.arange(95), 87)].T
BOUNDS = [(None, None)] * 11 + [(0, None)]


def scipy_fit(panel, starts):
    data = np.vstack([panel.columns["y"].T, panel.columns["x"].T, panel.columns["z"]])
    cov, past = np.cov(data, ddof=0), np.vstack(PAST)
    net = np.array([np.eye(21) - cov @ each.T @ np.linalg.solve(each @ cov @ each.T, each) for each in PAST])

    def objective(theta):
        psi = (1 - theta[3:11] @ theta[3:11]) / 3 + 2 * theta[3:11] @ CONTRASTS
        v, pairs = Y[1:] - theta[0] * Y[:-1] - theta[1] * X[:-1] - theta[2] * Z, psi[:-1] * psi[1:]
        now, before = (np.einsum("td,tde->te", each, net) for each in (v[1:], v[:-1]))
        a = np.vstack([past, v[2:], before])
        b = np.vstack([psi[:-1, None] * v[1:] - psi[1:, None] * v[:-1], now * pairs[:, None] / np.linalg.norm(pairs)])
        crossed = (a @ cov @ b.T)[:, EQUATION]
        spread = a @ cov @ a.T * (b @ cov @ b.T)[np.ix_(EQUATION, EQUATION)] + crossed * crossed.T
        total = POOL @ np.diag(crossed) - 0.01 * theta[11] * POOL[:, -1]
        factor = cholesky(POOL @ spread @ POOL.T + 1e-14 * np.eye(88), True, True, False)
        whitened = solve_triangular(factor, total, lower=True, check_finite=False)
        return data.shape[1] * whitened @ whitened

    found = (minimize(objective, start, method="L-BFGS-B", bounds=BOUNDS) for start in starts)
    return min(found, key=lambda each: each.fun).x[:3]


def run():
    design = jg.designs.TimeVaryingEffects(units=500)
    model = jg.QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year")

    @jax.jit
    def starts(panel):
        problem = model.problem(model.prepare(panel))
        return problem.starts()[:, :3], jax.vmap(problem.psi)(problem.starts())[0][..., 0]

    def in_own_terms(beta, psi):
        psi = psi / np.linalg.norm(psi, axis=1, keepdims=True)
        return np.column_stack([beta, psi @ CONTRASTS.T / (1 + psi.sum(1, keepdims=True) / 3), np.ones(len(psi))])

    with jax.enable_x64(True):
        cases = [(panel, in_own_terms(*map(np.asarray, starts(panel)))) for panel in samples(design, 6)]

    def check(study):
        # Two different searches do not always end in the same local minimum.
        require_same(study.params[:6], [scipy_fit(*case) for case in cases], 1e-3, share=0.8)

    peers = [Peer("SciPy loop", lambda: seconds(lambda: [scipy_fit(*case) for case in cases]) / 6)]
    return compare_study("Min's design, M = 500", design, model, 100, check, peers)
