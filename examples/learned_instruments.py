"""A small network learns the instrument that minimises the estimator's variance, on half the sample."""

import jax
import jax.numpy as jnp
import optax

import jaxgmm as jg

jax.config.update("jax_enable_x64", True)


def first_stage(z):
    return jnp.sin(2 * z) + 0.3 * z


def error_sd(z):
    return 0.4 + z**2 / 4


def draw(key, rows):
    z, u, v = jax.random.normal(key, (3, rows))
    x = first_stage(z) + 0.5 * (u + v)
    return {"y": x + error_sd(z) * u, "x": x, "z": z}


def network(layers, z):
    return jnp.tanh(z * layers["slopes"] + layers["shifts"]) @ layers["output"]


def estimate(instrument, data):
    return jg.GMM(lambda beta, row: instrument(row["z"]) * (row["y"] - beta * row["x"]), 0.0).estimate(data)


def main(rows=40_000, steps=300):
    keys = jax.random.split(jax.random.key(0), 3)
    training, held_out = draw(keys[0], rows // 2), draw(keys[1], rows // 2)
    layers = dict(zip(["slopes", "shifts", "output"], jax.random.normal(keys[2], (3, 8)), strict=True))
    optimiser = optax.adam(0.05)

    def log_variance(layers):
        return jnp.log(estimate(lambda z: network(layers, z), training).cov[0, 0])

    @jax.jit
    def step(layers, state):
        update, state = optimiser.update(jax.grad(log_variance)(layers), state)
        return optax.apply_updates(layers, update), state

    state = optimiser.init(layers)
    for _ in range(steps):
        layers, state = step(layers, state)

    # Chamberlain's bound, 1 / E[E(x | z)² / Var(u | z)], by quadrature.
    grid = jnp.linspace(-8, 8, 4_001)
    bound = 1 / jnp.trapezoid(jax.scipy.stats.norm.pdf(grid) * (first_stage(grid) / error_sd(grid)) ** 2, grid)
    instruments = {"z itself": lambda z: z, "learned": lambda z: network(layers, z)}
    ratios = {
        name: float(estimate(each, held_out).cov[0, 0] * (rows // 2) / bound) for name, each in instruments.items()
    }
    print("Variance on the other half, over the optimal variance:", ratios)
    return ratios


if __name__ == "__main__":
    main()
