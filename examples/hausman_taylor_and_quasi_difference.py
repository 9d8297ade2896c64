"""Two estimators of a time-invariant regressor's coefficient, when the entity's effect is constant and when it varies.

Hausman-Taylor needs a constant effect, and an x that is unrelated to it. Quasi-differencing needs a varying one.
"""

import warnings

import jax.numpy as jnp

import jaxgmm as jg

FORMULA = "y ~ x1 + x2 + z"
MODELS = {
    "Hausman-Taylor": jg.HausmanTaylor(FORMULA, "id", endogenous="x2 + z", covariance=jg.Robust()),
    "quasi-difference": jg.QuasiDifference(FORMULA, "id", "year"),
}
PATH = jnp.array([1.0, -1.0, 0.5, -0.5, 1.0, -1.0])


def draw(key, variation, units):
    normals = jg.random.normal(key, (units, 3 + 3 * len(PATH)))
    (effect, trait, own), (a, b, error) = normals[:, :3].T, jnp.split(normals[:, 3:], 3, axis=1)
    loaded = jnp.outer(effect, 1 + variation * PATH)
    x1, x2, z = trait[:, None] + a.cumsum(1), loaded + b.cumsum(1), trait + effect / 2 + own / 2
    return jg.Panel({"y": x1 + x2 + z[:, None] + loaded + error, "x1": x1, "x2": x2, "z": z})


def main(reps=200, units=1_000):
    with warnings.catch_warnings(action="ignore", category=jg.JaxGMMWarning):  # The table counts the failures.
        points, truth = {"variation": [0, 0.8], "units": [units]}, dict.fromkeys(("x1", "x2", "z"), 1.0)
        grid = jg.monte_carlo(draw, MODELS, reps, grid=points, truth=truth)
    print(grid.table(["truth", "median", "median_abs_error", "coverage", "j_rejection", "failed"]))
    return grid


if __name__ == "__main__":
    main()
