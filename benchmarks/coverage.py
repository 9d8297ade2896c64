"""Coverage of 95% intervals in well-identified designs: `python -m benchmarks.coverage [replications] [names]`."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxgmm as jg

SLOPES, ROOT = np.array([[0.4, 0.2], [0.0, 0.3]]), np.array([[1.0, 0.0], [0.5, 0.8]])
FEW_LAGS = [jg.Lags("b + a", 2, 4, collapse=True)]
HOLES = 0.05


def quantile_sample(key, rows=1_000):
    """The τ-quantile of y, for any d, is q + (1 + q / 10) d, where q is that of the standard normal."""
    z, v, other = jax.random.normal(key, (3, rows))
    rank, d = 0.6 * v + 0.8 * other, 4 * jax.scipy.stats.norm.cdf((z + v) / 2**0.5)
    return {"y": rank + (1 + rank / 10) * d, "d": d, "z": z}


# Each as a function of a standard normal rank, and of three more normals for t's denominator.
ERRORS = {
    "normal": (lambda rank, _: rank, stats.norm()),
    "lognormal": (lambda rank, _: jnp.exp(rank), stats.lognorm(1)),
    "t(3)": (lambda rank, others: rank / jnp.sqrt((others**2).mean(0)), stats.t(3)),
}


def shifted_sample(key, errors, endogeneity, rows=2_000):
    """y = d + u, where the correlation of u's rank with the shock in d is the `endogeneity`."""
    z, v, other, *others = jax.random.normal(key, (6, rows))
    d, rank = z + 0.5 * v, endogeneity * v + (1 - endogeneity**2) ** 0.5 * other
    return {"y": d + ERRORS[errors][0](rank, jnp.stack(others)), "d": d, "z": z}


def var_panel(key, units=300, periods=8, slopes=SLOPES):
    """x has no part in the model."""
    of_effects, of_shocks, of_x, of_holes = jax.random.split(key, 4)
    effects = 0.5 * jax.random.normal(of_effects, (2, units))

    def period(last, shocks):
        return (slopes @ last + effects + ROOT @ shocks,) * 2

    y = jax.lax.scan(period, effects, jax.random.normal(of_shocks, (periods + 10, 2, units)))[1][10:]
    columns = {"b": y[:, 0].T, "a": y[:, 1].T, "x": jax.random.normal(of_x, (units, periods))}
    return jg.Panel(columns, jax.random.uniform(of_holes, (units, periods)) > HOLES)


def count_panel(key, units, periods):
    """E[y] = 0.4 lag(y) + α exp(x / 2). A lognormal variable is rounded up or down at random, which keeps its mean."""
    of_effects, of_shocks, of_rounding, of_holes = jax.random.split(key, 4)
    effects = 0.5 * jax.random.normal(of_effects, (units,))

    def period(last, drawn):
        (shock, noise), rounding = drawn
        x = 0.5 * last["x"] + 0.1 * effects + 0.7 * shock
        mean = 0.4 * last["y"] + jnp.exp(1 + effects + x / 2)
        return ({"y": jnp.floor(mean * jnp.exp(0.3 * noise - 0.3**2 / 2) + rounding), "x": x},) * 2

    drawn = (
        jax.random.normal(of_shocks, (periods + 10, 2, units)),
        jax.random.uniform(of_rounding, (periods + 10, units)),
    )
    paths = jax.lax.scan(period, {"y": jnp.exp(effects), "x": 0.2 * effects}, drawn)[1]
    return jg.Panel(
        {name: each[10:].T for name, each in paths.items()}, jax.random.uniform(of_holes, (units, periods)) > HOLES
    )


def quantiles(reps):
    for quantile in (0.25, 0.5, 0.75):
        truth = {"Intercept": stats.norm.ppf(quantile), "d": 1 + stats.norm.ppf(quantile) / 10}
        yield jg.monte_carlo(quantile_sample, {quantile: jg.QuantileIV("y ~ [d ~ z]", quantile)}, reps, truth=truth)


def tails(reps):
    for formula, endogeneity in (("y ~ d", 0.0), ("y ~ [d ~ z]", 0.6)):
        for errors, (_, distribution) in ERRORS.items():
            draw = functools.partial(shifted_sample, errors=errors, endogeneity=endogeneity)
            for quantile in (0.05, 0.1, 0.5, 0.9):
                model = {f"{formula}, {errors}, {quantile}": jg.QuantileIV(formula, quantile)}
                yield jg.monte_carlo(draw, model, reps, truth={"Intercept": distribution.ppf(quantile), "d": 1.0})


def feedback(reps):
    truth, instruments = (
        {"lag(y)": 0.4, "x": 0.5},
        [jg.Lags("y", 2, 3, collapse=True), jg.Lags("x", 0, 2, collapse=True)],
    )
    models = {
        name: jg.ExponentialPanel("y ~ x", "id", "year", feedback=1, transform=name, instruments=instruments)
        for name in ("wooldridge", "chamberlain")
    }
    yield jg.monte_carlo(lambda key: count_panel(key, 1_000, 8), models, reps, truth=truth)
    for length in (8, 400):
        model = jg.ExponentialPanel("y ~ x", "id", "year", feedback=1, transform="presample", presample=length)
        name = f"pre-sample of {length}"
        yield jg.monte_carlo(
            lambda key, length=length: count_panel(key, 300, length + 8), {name: model}, reps, truth=truth
        )


def panel_var(reps):
    truth = {f"{own}: lag({other})": SLOPES[i, j] for i, own in enumerate("ba") for j, other in enumerate("ba")}
    for horizon in range(4):
        responses = np.linalg.matrix_power(SLOPES, horizon) @ ROOT
        truth |= {
            f"{shock} -> {own}[{horizon}]": responses[i, j]
            for i, own in enumerate("ba")
            for j, shock in enumerate("ba")
        }
    for transform in ("difference", "orthogonal"):
        model = jg.PanelVAR(["b", "a"], "id", "year", transform=transform, instruments=FEW_LAGS)
        models = {transform: model, "responses": lambda panel, model=model: model.impulse_responses(panel, 3)}
        yield jg.monte_carlo(lambda key: var_panel(key, 2_000), models, reps, truth=truth, tests=["granger"])


STUDIES = {each.__name__: each for each in (quantiles, tails, feedback, panel_var)}

if __name__ == "__main__":
    for name in sys.argv[2:] or STUDIES:
        for studies in STUDIES[name](int(sys.argv[1]) if sys.argv[1:] else 2_000):
            print(studies.table(), end="\n\n", flush=True)
