"""Quasi-differences against the pre-sample mean, in the design of Blundell, Griffith and Windmeijer (2002):

    y_it ~ Poisson(γ y_i,t−1 + exp(β x_it + η_i)),    x_it = ρ x_i,t−1 + τ η_i + ε_it.

At ρ = 0.5 this is their first design. For another ρ, τ and the variance of ε change so that x keeps its distribution.
As x grows persistent its lags become weak instruments, and the quasi-differenced estimates are far too low. The
pre-sample mean has a bias of its own, which shrinks as the pre-sample grows.
"""

import jax
import jax.numpy as jnp

import jaxgmm as jg

TRUTH = {"lag(y)": 0.5, "x": 0.5}
# x varies by X_VARIANCE around LOADING times the effect.
EFFECT_VARIANCE, X_VARIANCE, LOADING, BURN_IN = 0.5, 2 / 3, 0.2, 20


def draw(key, firms=500, rho=0.5, presample=50, periods=8):
    """The last `presample` + `periods` periods of the process."""
    of_effects, of_start, of_periods = jax.random.split(key, 3)
    effects = EFFECT_VARIANCE**0.5 * jax.random.normal(of_effects, (firms,))

    def period(last, key):
        of_x, of_y = jax.random.split(key)
        shocks = (X_VARIANCE * (1 - rho**2)) ** 0.5 * jax.random.normal(of_x, (firms,))
        x = rho * last["x"] + (1 - rho) * LOADING * effects + shocks
        y = jax.random.poisson(of_y, TRUTH["lag(y)"] * last["y"] + jnp.exp(TRUTH["x"] * x + effects))
        return ({"y": y.astype(float), "x": x},) * 2

    stationary = LOADING * effects + X_VARIANCE**0.5 * jax.random.normal(of_start, (firms,))
    keys = jax.random.split(of_periods, BURN_IN + presample + periods)
    drawn = jax.lax.scan(period, {"y": jnp.zeros(firms), "x": stationary}, keys)[1]
    return jg.Panel({name: values[BURN_IN:].T for name, values in drawn.items()})


def on_the_last(periods, model):
    """The model on the sample's last periods alone, as a rival that returns the two slopes."""

    def estimates(panel):
        found = model.estimate(jg.Panel({name: values[:, -periods:] for name, values in panel.columns.items()}))
        first = int(model.transform == "presample")
        return [dict(zip(TRUTH, each[first : first + 2], strict=True)) for each in (found.params, found.std_errors)]

    return estimates


def main(reps=500, firms=(100, 500)):
    instruments = [jg.Lags("y", 2, 2), jg.Lags("x", 1, 2)]
    differenced = jg.ExponentialPanel(
        "y ~ x", "id", "year", feedback=1, transform="chamberlain", instruments=instruments
    )
    models = {"quasi-difference": on_the_last(8, differenced)}
    for length in (8, 50):
        model = jg.ExponentialPanel("y ~ x", "id", "year", feedback=1, transform="presample", presample=length)
        models[f"pre-sample of {length}"] = on_the_last(length + 8, model)
    grid = jg.monte_carlo(draw, models, reps, grid={"firms": list(firms), "rho": [0.5, 0.95]}, truth=TRUTH)
    print(grid.table(["bias", "rmse", "coverage", "failed"]))
    return grid


if __name__ == "__main__":
    main()
