"""Simulated method of moments through a differentiable simulator: a mean-reverting wage with a soft floor."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

TRUTH = {"persistence": 0.7, "volatility": 0.4}


def simulate(params, shocks):
    def step(wage, shock):
        wage = jax.nn.softplus(3 * (params["persistence"] * wage + params["volatility"] * shock)) / 3
        return wage, wage

    return jax.lax.scan(step, 0.0, shocks)[1]


def features(path):
    return jnp.array([path.mean(), (path**2).mean(), (path[1:] * path[:-1]).mean()])


def moments(params, row):
    # Each row carries its own simulation shocks, so the standard errors include the simulation noise.
    return features(row["wages"]) - jax.vmap(lambda shocks: features(simulate(params, shocks)))(row["shocks"]).mean(0)


def main(workers=5_000):
    random = np.random.default_rng(0)
    wages = jax.vmap(simulate, (None, 0))(TRUTH, random.normal(size=(workers, 12)))
    results = jg.GMM(moments, {"persistence": 0.3, "volatility": 1.0}).fit(
        {"wages": wages, "shocks": random.normal(size=(workers, 5, 12))}
    )
    print(results.summary())
    return results


if __name__ == "__main__":
    main()
