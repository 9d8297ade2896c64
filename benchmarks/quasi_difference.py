"""Min's design at M = 500. The peer is handed its samples and its five starts for free."""

import jax
import numpy as np
from scipy.linalg import cholesky, helmert, solve_triangular
from scipy.optimize import minimize

import jaxgmm as jg

from .timing import compare_study, require_same, samples, seconds

CONTRASTS = helmert(9)
EQUATION = np.array([t for t in range(8) for _ in range(2 * t + 3)])


def scipy_fit(panel, starts):
    y, x, z = (panel.columns[name].T - panel.columns[name].T.mean(-1, keepdims=True) for name in ("y", "x", "z"))
    levels = np.stack([y[1:], y[:-1], x[:-1], np.tile(z, (9, 1))], axis=1)
    variables = np.concatenate([levels[1:], levels[:-1]], axis=1)
    blocks = [np.vstack([y[: t + 1], x[: t + 1], z]) for t in range(8)]
    cross = np.vstack([block @ own.T for block, own in zip(blocks, variables, strict=True)])
    gram, products = np.vstack(blocks) @ np.vstack(blocks).T, variables @ variables.mT / (8 * len(z))

    def objective(theta):
        psi = (1 - theta[3:] @ theta[3:]) / 3 + 2 * theta[3:] @ CONTRASTS
        length = np.hypot(psi[:-1], psi[1:])
        now, before, residual = psi[:-1] / length, psi[1:] / length, np.append(1, -theta[:3])
        loadings = np.hstack([np.outer(now, residual), -np.outer(before, residual)])
        neighbours = np.diag(-now[:-1] * before[1:], 1)
        factor = cholesky(gram * (np.eye(8) + neighbours + neighbours.T)[EQUATION][:, EQUATION], True, True, False)
        whitened = solve_triangular(factor, (cross * loadings[EQUATION]).sum(1), lower=True, check_finite=False)
        return whitened @ whitened / np.einsum("rv,rvw,rw->", loadings, products, loadings)

    return min(
        (minimize(objective, start, method="BFGS", tol=1e-3) for start in starts), key=lambda found: found.fun
    ).x[:3]


def run():
    design, model = (
        jg.designs.TimeVaryingEffects(units=500),
        jg.QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year"),
    )
    with jax.enable_x64(True):
        starts = jax.jit(lambda panel: model.problem(model.prepare(panel)).starts())
        cases = [(panel, np.asarray(starts(panel))) for panel in samples(design, 6)]

    def check(study):
        # Two different searches do not always end in the same local minimum.
        require_same(study.params[:6], [scipy_fit(*case) for case in cases], 1e-3, share=0.8)

    peers = {"SciPy BFGS loop": lambda: seconds(lambda: [scipy_fit(*case) for case in cases]) / 6}
    return compare_study("Min's design, M = 500", design, model, 200, check, peers)
