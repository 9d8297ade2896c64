"""A two-step panel VAR in forward deviations, with Windmeijer's errors, on Dahlberg and Johansson's municipalities."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgmm as jg

from .timing import ALL_CORES, Row, alternate, require_same, seconds

# R's panelvar ships these data as Dahlberg.
DATA = Path(__file__).resolve().parents[2] / "shared" / "references" / "data" / "dahlberg.csv"
VARIABLES = ["expenditures", "revenues", "grants"]


def forward_deviations(values):
    later = np.arange(values.shape[1] - 1, 0, -1)[:, None]
    means = (values.sum(1, keepdims=True) - values.cumsum(1))[:, :-1] / later
    return (values[:, :-1] - means) * np.sqrt(later / (later + 1))


def in_numpy(levels):
    """Estimates and standard errors of a VAR(1) from a balanced (entity, period, variable) array, with every lag."""
    count, periods, width = levels.shape
    y, x = forward_deviations(levels[:, 1:]), forward_deviations(levels[:, :-1])
    dates = np.repeat(np.arange(periods - 2), width * np.arange(1, periods - 1))
    z = np.concatenate([levels[:, : date + 1].reshape(count, -1) for date in range(periods - 2)], axis=1)
    zy, zx = (z[:, :, None] * each[:, dates] for each in (y, x))
    jacobian, totals = np.kron(np.eye(width), zx.sum(0)), zy.sum(0).T.ravel()

    def step(weight):
        bread = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
        return bread @ totals, bread

    first, bread = step(np.kron(np.eye(width), np.linalg.inv(z.T @ z * np.equal.outer(dates, dates))))
    scores = (zy - zx @ first.reshape(width, width).T).swapaxes(1, 2).reshape(count, -1)
    first_cov, weight = bread @ scores.T @ scores @ bread.T, np.linalg.inv(scores.T @ scores)
    second, bread = step(weight)
    # How the second estimate moves with the first, through the weight.
    pull = weight @ (totals - jacobian @ second)
    slopes_along = np.einsum("imk,jm->ijk", zx, pull.reshape(width, -1)).reshape(count, -1)
    moved = bread @ (np.kron(np.eye(width), np.tensordot(scores @ pull, zx, 1)) + scores.T @ slopes_along)
    cov = np.linalg.inv(jacobian.T @ weight @ jacobian)
    return second, np.sqrt(np.diag(cov + moved @ cov + cov @ moved.T + moved @ first_cov @ moved.T))


def run():
    if not DATA.exists():
        print("dahlberg.csv is not in ../shared/references/data, so its row is left out.")
        return []
    warnings.simplefilter("ignore", jg.JaxGMMWarning)
    frame, model = pd.read_csv(DATA), jg.PanelVAR(VARIABLES, "municipality", "year", transform="orthogonal")

    def peer():
        ordered = frame.sort_values(["municipality", "year"])
        return in_numpy(ordered[VARIABLES].to_numpy().reshape(frame["municipality"].nunique(), -1, len(VARIABLES)))

    cold, results = seconds(model.fit, frame), model.fit(frame)
    require_same(np.append(results.params, results.std_errors), np.ravel(peer()), 1e-5)
    ours, theirs = alternate([lambda: seconds(model.fit, frame), lambda: seconds(peer)])
    times = (f"{ours * 1e3:.0f} ms", f"{theirs * 1e3:.0f} ms", f"{theirs / ours:.2f}x", f"{cold - ours:.1f} s")
    return [Row("Panel VAR, 252 moments, one fit", f"NumPy with no tests, {ALL_CORES}", *times)]
