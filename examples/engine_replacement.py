"""Dynamic discrete choice in a study: Rust's (1987) bus engines, in the experiment of Su and Judd (2012).

The moments are the scores of the choices' likelihood, and each evaluation solves the Bellman equation. The sizes and
the true values are Su and Judd's. They also estimate how mileage moves, which is known here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import jaxgmm as jg

STATES, DISCOUNT, BUSES, MONTHS = 175, 0.975, 50, 120
TRUTH = {"replacement": 11.7257, "maintenance": 2.4569}
# The chances that a month adds 0 to 4 steps of mileage.
STEPS = np.array([0.0937, 0.4475, 0.4459, 0.0127, 0.0002])
MILEAGE = np.arange(STATES)
TRANSITION = sum(chance * np.eye(STATES)[np.minimum(MILEAGE + step, STATES - 1)] for step, chance in enumerate(STEPS))


def gain_from_replacing(params):
    """At each mileage, the value of a new engine less that of keeping the old one."""

    def values(expected):
        keep = -0.001 * params["maintenance"] * MILEAGE + DISCOUNT * expected
        return keep, keep[0] - params["replacement"]

    def bellman(expected, _):
        return TRANSITION @ jnp.logaddexp(*values(expected))

    keep, replace = values(optx.fixed_point(bellman, optx.Newton(1e-10, 1e-10), jnp.zeros(STATES)).value)
    return replace - keep


def scores(params, row):
    def log_likelihood(params):
        return jax.nn.log_sigmoid((2 * row["replaced"] - 1) * gain_from_replacing(params)[row["mileage"].astype(int)])

    # Forward mode differentiates the Bellman equation once for all rows. Reverse mode would do it for each row.
    return jax.jacfwd(log_likelihood)(params)


def draw(key):
    """Every bus starts with a new engine."""
    chances = jax.nn.sigmoid(gain_from_replacing(TRUTH))

    def month(mileage, key):
        choice, wear = jax.random.split(key)
        replaced = jax.random.bernoulli(choice, chances[mileage])
        driven = jax.random.choice(wear, len(STEPS), (BUSES,), p=STEPS)
        return jnp.minimum(jnp.where(replaced, 0, mileage) + driven, STATES - 1), (mileage, replaced)

    mileage, replaced = jax.lax.scan(month, jnp.zeros(BUSES, int), jax.random.split(key, MONTHS))[1]
    return {"mileage": mileage.ravel(), "replaced": 1.0 * replaced.ravel()}


MODEL = jg.GMM(scores, {"replacement": 8.0, "maintenance": 1.0})


def main(reps=250):
    study = jg.monte_carlo(draw, MODEL, reps, truth=TRUTH)
    print(study.table(["truth", "mean", "sd", "mean_se", "coverage", "failed"], mcse=True))
    return study


if __name__ == "__main__":
    main()
