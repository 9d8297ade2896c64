"""The selection bandwidth that minimises a Monte Carlo RMSE: by gradient descent, and by a search over a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgmm as jg

jax.config.update("jax_enable_x64", True)


def corrected(bandwidth):
    return jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year", error="additive", bandwidth=bandwidth)


def rmse(log_bandwidth, design, keys):
    estimates = jg.simulate(design, corrected(jnp.exp(log_bandwidth)), keys)
    errors = jnp.where(estimates.converged, estimates.params[:, 1] - design.truth["L"], 0.0)
    return jnp.sqrt((errors**2).sum() / estimates.converged.sum())


def descend(design, keys, bandwidth, steps):
    with_slope = jax.jit(jax.value_and_grad(lambda point: jnp.log(rmse(point, design, keys))))
    optimiser, point = optax.sgd(0.7), jnp.log(bandwidth)
    state = optimiser.init(point)
    for _ in range(steps):
        value, slope = with_slope(point)
        print(f"bandwidth {np.exp(point):.4f}: RMSE of L {np.exp(value):.5f}, elasticity {slope:+.3f}")
        update, state = optimiser.update(slope, state)
        point = optax.apply_updates(point, update)
    return float(np.exp(point))


def search(design, reps, bandwidths):
    studies = jg.monte_carlo(design, {each: corrected(each) for each in bandwidths}, reps)
    return studies.summary()["rmse"].xs("L", level="parameter")


def main(reps=200, firms=2_000, steps=12):
    design = jg.designs.AnnualSelection(firms)
    found = descend(design, jg.random.keys(0, reps), 0.2, steps)
    curve = search(design, reps, np.geomspace(0.02, 0.2, 25).round(4))
    print(f"Gradient descent ends at {found:.4f}. The best of {len(curve)} bandwidths is {curve.idxmin():.4f}.")
    return found, curve


if __name__ == "__main__":
    main()
