"""A gradient with respect to all the data, beside the fit alone."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

from .timing import Row, alternate, seconds


def residual(params, row):
    return row["y"] - jnp.exp(params[0] + params[1] * row["x"])


def run():
    random = np.random.default_rng(0)
    z1, z2, noise = random.standard_normal((3, 50_000))
    data = {"x": (z1 + z2 + noise) / 2, "z1": z1, "z2": z2}
    data["y"] = 1.0 * random.poisson(np.exp(0.5 + 0.4 * data["x"]))
    rows = []
    for method, start in [("two-step", 0.5), ("two-step", 30.0), ("iterated", 0.5), ("cue", 0.5)]:
        model = jg.GMM(residual, np.array([start, 0.4]), "z1 + z2", method=method)
        iterations = model.fit(data).iterations
        with jax.enable_x64(True):
            arrays = jax.device_put(data)

            def slope(data, model=model):
                return model.estimate(data).params[1]

            def timer(program, arrays=arrays):
                jax.block_until_ready(program(arrays))
                return lambda: seconds(lambda: jax.block_until_ready(program(arrays)))

            ours, fit = alternate([timer(jax.jit(jax.grad(slope))), timer(jax.jit(slope))], rounds=25)
        workload = f"Gradient, 50,000 rows, {method}, {iterations} iterations"
        rows.append(
            Row(workload, "the fit alone", f"{ours * 1e3:.1f} ms", f"{fit * 1e3:.1f} ms", f"{ours / fit:.1f}x as long")
        )
    return rows
