"""A grid of 20 values of one shape, against as many replications of one study."""

import functools

import jax
import numpy as np

import jaxgmm as jg

from .timing import Row, alternate, seconds

VALUES = np.linspace(0.1, 0.9, 20)


def autoregression(key, rho):
    effect, *shocks = jax.random.normal(key, (7, 200))
    step = lambda last, shock: (rho * last + effect + shock,) * 2  # noqa: E731
    return jg.Panel({"y": jax.lax.scan(step, effect / (1 - rho), jax.numpy.stack(shocks))[1].T})


def compare(workload, design, name, single, model, reps):
    compiled = []

    def count(event, _, **labels):
        compiled.extend([event] * (event.endswith("backend_compile_duration") and "stage" in labels["fun_name"]))

    grid = functools.partial(jg.monte_carlo, design, model, reps, grid={name: VALUES}, progress=False)
    study = functools.partial(jg.monte_carlo, single, model, reps * len(VALUES), progress=False)
    jax.monitoring.register_event_duration_secs_listener(count)
    first = seconds(grid)
    jax.monitoring.unregister_event_duration_listener(count)
    study()
    ours, theirs = alternate([functools.partial(seconds, grid), functools.partial(seconds, study)], 21)
    return Row(
        f"{workload}, 20 points of {reps:,}",
        "one study",
        f"{ours:.2f} s",
        f"{theirs:.2f} s",
        f"{ours / theirs:.2f} of its time",
        f"{first - ours:.1f} s, {len(compiled)} programs",
    )


def run():
    built_in, dynamic = jg.designs.Singletons(), jg.DynamicPanel("y ~ lag(y)", "id", "year")
    return [
        compare("Singletons", built_in, "var_e", built_in, jg.SingletonFE("y ~ x", "id"), 1_000),
        compare("Arellano-Bond", autoregression, "rho", functools.partial(autoregression, rho=0.5), dynamic, 300),
    ]
