"""The objective, weight, Jacobian and moments of a fit, against NumPy."""

import numpy as np
import pytest
from helpers import close, series

import jaxgmm as jg


@pytest.mark.parametrize("method", ["one-step", "two-step"])
def test_they_are_of_the_moments_as_named(method):
    frame = series() + 5
    results = jg.IV("y ~ [x ~ z1 + z2 + z3]", method=method).fit(frame)
    z, x = (np.column_stack([np.ones(300), frame[names]]) for names in (["z1", "z2", "z3"], ["x"]))
    jacobian, weight = -z.T @ x / 300, np.linalg.inv(z.T @ z / 300)

    def step(weight):
        bread = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
        return bread, z * (frame.y + x @ bread @ z.T @ frame.y / 300).to_numpy()[:, None]

    bread, scores = step(weight)
    if method == "two-step":
        bread, scores = step(weight := np.linalg.inv(scores.T @ scores / 300))
    means, left = scores.mean(0), np.eye(4) - jacobian @ bread
    errors = np.linalg.norm(scores @ left.T, axis=0) / 300
    close(results.jacobian, jacobian)
    close(results.weight, weight, 1e-6)
    close(results.minima, [[means @ weight @ means, *results.params]], 1e-6)
    shown = slice(method == "one-step", None)
    close(results.moment_table.to_numpy()[shown].T, np.array([means, errors, means / errors])[:, shown], 1e-5)
