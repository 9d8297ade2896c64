"""Both stages of the selection correction at 4,000 firms. The peer skips Windmeijer's correction."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import jaxgmm as jg

from .exponential import two_steps, wooldridge
from .timing import Peer, compare_study, require_same, samples, seconds

FIRMS, YEARS = 4_000, 6
random = np.random.default_rng(0)


def draw():
    x = (random.standard_normal((2, 1, FIRMS)) + random.standard_normal((2, YEARS, FIRMS))) / 2
    mean, error = np.exp(0.6 * x[0] + 0.3 * x[1]), random.lognormal(-0.08, 0.4, (YEARS, FIRMS))
    annual = random.lognormal(-0.045, 0.3, FIRMS) * mean * error
    sales = random.lognormal(-0.02, 0.2, FIRMS) * mean + error - 1 + 0.2 * random.standard_normal((YEARS, FIRMS))
    return annual, sales, x, annual > np.exp(-0.125)


def whitener(matrix):
    return np.linalg.inv(np.linalg.cholesky(matrix))


def scipy_fit(annual, sales, x, selected):
    changes = np.diff(x, axis=1)
    gram = np.einsum("jtn,ktn,ts->jtks", changes, changes, np.eye(YEARS - 1)).reshape(10, 10)
    gamma, bread, scores = two_steps(*wooldridge(annual, x - x.mean(1, keepdims=True)), np.zeros(2), whitener(gram))
    errors, y = (annual * np.exp(-np.tensordot(gamma, x, 1)))[selected], sales[selected]
    terms, row = np.vstack([np.ones(len(y)), x[:, selected]]), np.cumsum(selected).reshape(selected.shape) - 1
    pairs = []
    for lag in (1, 2):
        period, firm = np.nonzero(selected[lag:] & selected[:-lag])
        now, before = row[period + lag, firm], row[period, firm]
        tau = (errors[now] - errors[before]) / (errors[now] + errors[before])
        width = 0.9 * min(tau.std(ddof=1), np.subtract(*np.quantile(tau, [0.75, 0.25])) / 1.34) * len(tau) ** -0.2
        kernel = np.exp(-((tau / width) ** 2) / 2)
        slope = kernel * tau / width**2 * (1 - tau**2) / 2 * (terms[1:, now] - terms[1:, before])
        pairs.append((now, before, firm, kernel, slope))

    def instruments_at(beta, phi, eta):
        mean, blocks, grams = np.exp(beta @ terms), [], []
        for now, before, _, kernel, _ in pairs:
            variance = phi * (mean[now] + mean[before]) + eta * (mean[now] - mean[before]) ** 2
            blocks.append(((mean * terms)[:, now] - (mean * terms)[:, before]) / variance)
            grams.append((blocks[-1] * kernel**2 * variance) @ blocks[-1].T)
        return blocks, whitener(block_diag(*grams))

    def solve(blocks, root, start):
        weighted = [
            (root[:, 3 * j : 3 * j + 3] @ (z * pair[3]), *pair[:2])
            for j, (z, pair) in enumerate(zip(blocks, pairs, strict=True))
        ]

        def project(values):
            return sum(z @ (values[now] - values[before]) for z, now, before in weighted)

        return least_squares(
            lambda b: project(y - np.exp(b @ terms)),
            start,
            lambda b: -project((np.exp(b @ terms) * terms).T),
            method="lm",
        )

    guess = 0.9 * np.maximum(y, 0) + 0.1 * np.maximum(y, 0).mean()
    start = np.linalg.solve((terms * guess) @ terms.T, terms @ (guess * np.log(guess) + np.maximum(y, 0) - guess))
    preliminary = solve(*instruments_at(start, 1, 0), start).x
    mean, products = np.exp(preliminary @ terms), 0
    for now, before, _, kernel, _ in pairs:
        size, gap = mean[now] + mean[before], mean[now] - mean[before]
        columns = np.stack([1 / size, (gap / size) ** 2, ((y[now] - y[before] - gap) / size) ** 2])
        products = products + (columns[:2] * kernel) @ columns.T
    eta = np.clip(np.linalg.solve(products[:, :2], products[:, 2])[1], 0, 0.99 * products[0, 2] / products[0, 1])
    blocks, root = instruments_at(preliminary, (products[0, 2] - products[0, 1] * eta) / products[0, 0], eta)
    first = solve(blocks, root, preliminary).x

    by_firm, early, late = [], y - mean, y - np.exp(first @ terms)
    for z, (now, before, firm, kernel, slope) in zip(blocks, pairs, strict=True):
        own = [np.bincount(firm, each, FIRMS) for each in z * kernel * (late[now] - late[before])]
        by_firm.append(own - (z * (early[now] - early[before])) @ slope.T @ bread @ scores)
    found = solve(blocks, whitener(np.vstack(by_firm) @ np.vstack(by_firm).T), first)
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def run():
    design, model = (
        jg.designs.AnnualSelection(FIRMS, YEARS),
        jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year", error="additive"),
    )

    def check(study):
        drawn = [
            (a.columns["annual"].T, s.columns["sales"].T, np.stack([a.columns["L"].T, a.columns["K"].T]), s.mask.T)
            for s, a in samples(design, 3)
        ]
        require_same(study.params[:3], [scipy_fit(*sample)[0] for sample in drawn], 1e-4)

    peers = [Peer("SciPy loop", lambda: seconds(lambda: [scipy_fit(*draw()) for _ in range(50)]) / 50)]
    return compare_study("Selection, both stages, 4,000 firms", design, model, 500, check, peers)
