"""A new estimator, Newey and Powell's expectile regression, with fitting, inference and Monte Carlo for free."""

import jax
import jax.numpy as jnp

import jaxgmm as jg


def expectile(level):
    def residual(params, row):
        error = row["y"] - params["intercept"] - params["slope"] * row["x"]
        return jnp.where(error > 0, level, 1 - level) * error

    return jg.GMM(residual, {"intercept": 0.0, "slope": 0.0}, instruments="x")


def draw(key):
    x, noise = jax.random.normal(key, (2, 500))
    return {"y": 2 * x + noise, "x": x}


def main(reps=5_000):
    print(expectile(0.8).fit(draw(jax.random.key(0))).summary())
    print(summary := jg.monte_carlo(draw, expectile(0.8), reps, truth={"slope": 2}).summary().T)
    return summary


if __name__ == "__main__":
    main()
