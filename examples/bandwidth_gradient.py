"""The gradient of a Monte Carlo RMSE with respect to the selection bandwidth."""

import jax
import jax.numpy as jnp

import jaxgmm as jg

jax.config.update("jax_enable_x64", True)


def main(reps=100, firms=2_000, bandwidths=(0.01, 0.02, 0.04, 0.08, 0.16)):
    samples = jax.jit(jax.vmap(jg.designs.AnnualSelection(firms)))(jax.random.split(jax.random.key(0), reps))

    def rmse(bandwidth, samples):
        model = jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year", bandwidth=bandwidth)
        estimates = jax.vmap(model.estimate)(samples)
        errors = jnp.where(estimates.converged, estimates.params[:, 1] - 0.6, 0.0)
        return jnp.sqrt((errors**2).sum() / estimates.converged.sum())

    with_slope = jax.jit(jax.value_and_grad(rmse))
    found = {bandwidth: with_slope(bandwidth, samples) for bandwidth in bandwidths}
    for bandwidth, (value, slope) in found.items():
        print(f"bandwidth {bandwidth:.3f}: RMSE of L {value:.4f}, slope {slope:+.3f}")
    return found


if __name__ == "__main__":
    main()
