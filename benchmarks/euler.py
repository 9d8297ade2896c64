"""A consumption Euler equation with Newey and West's covariance: 500 periods, 2 parameters, 4 moments."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

from . import with_numba
from .timing import compare_study, require_same, samples
from .with_numba import compiled, two_steps

PERIODS, LAGS, REPS = 500, 4, 20_000
DISCOUNT, AVERSION, NOISE = 0.98, 2.0, 0.03


def draw(key):
    """Log consumption growth is an AR(1), and returns make the Euler equation hold."""

    def next_growth(growth, shock):
        growth = 0.01 + 0.5 * growth + 0.02 * shock
        return growth, growth

    shocks = jax.random.normal(key, (PERIODS + 2, 2))
    _, growth = jax.lax.scan(next_growth, 0.02, shocks[:, 0])
    returns = jnp.exp(AVERSION * growth + NOISE * shocks[:, 1] - NOISE**2 / 2) / DISCOUNT
    z = jnp.column_stack([jnp.ones(PERIODS), growth[1:-1], growth[:-2], returns[1:-1] - 1])
    return {"growth": jnp.exp(growth[2:]), "returns": returns[2:], "z": z}


def moments(params, row):
    discount, aversion = params
    return row["z"] * (discount * row["returns"] * row["growth"] ** -aversion - 1)


MODEL = jg.GMM(moments, np.ones(2), covariance=jg.HAC(LAGS))


@compiled
def residuals(params, data, errors, slopes):
    returns, logs = data
    for t in range(len(returns)):
        priced = returns[t] * np.exp(-params[1] * logs[t])
        errors[t], slopes[0, t], slopes[1, t] = params[0] * priced - 1, priced, -params[0] * priced * logs[t]


@compiled
def numba_fit(growth, returns, z):
    return two_steps(residuals, (returns, np.log(growth)), z, np.ones(2), LAGS)


@compiled
def numba_study(random, reps):
    found, z = np.empty((reps, 4)), np.ones((4, PERIODS))
    growth, returns = np.empty(PERIODS + 2), np.empty(PERIODS + 2)
    for rep in range(reps):
        last = 0.02
        for t in range(PERIODS + 2):
            growth[t] = last = 0.01 + 0.5 * last + 0.02 * random.standard_normal()
            returns[t] = np.exp(AVERSION * last + NOISE * random.standard_normal() - NOISE**2 / 2) / DISCOUNT
        for t in range(PERIODS):
            z[1, t], z[2, t], z[3, t] = growth[t + 1], growth[t], returns[t + 1] - 1
        found[rep] = numba_fit(np.exp(growth[2:]), returns[2:], z)
    return found


def run():
    peer = with_numba.peer(numba_study, REPS)

    def check(study):
        arrays = [[np.array(each[key].T, order="C") for key in ("growth", "returns", "z")] for each in samples(draw, 5)]
        require_same(np.hstack([study.params[:5], study.std_errors[:5]]), [numba_fit(*each) for each in arrays], 1e-7)

    return compare_study("Euler equation with HAC, 500 periods", draw, MODEL, REPS, check, [peer])
