"""The exponential study as five users might write it, beside Numba. Its speed should not depend on which."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

from . import exponential, with_numba
from .exponential import PERIODS, REPS, UNITS, entities_last
from .timing import compare_study, require_same, samples

one_array = functools.partial(exponential.draw, normal=jg.random.normal)


def by_column(key):
    for_effect, for_labour, for_capital, for_error = jax.random.split(key, 4)
    effect = jax.random.normal(for_effect, (UNITS, 1))
    labour = 0.5 * effect + 0.5 * jax.random.normal(for_labour, (UNITS, PERIODS))
    capital = 0.5 * effect + 0.5 * jax.random.normal(for_capital, (UNITS, PERIODS))
    error = 0.4 * jax.random.normal(for_error, (UNITS, PERIODS))
    return {"y": jnp.exp(0.3 * effect + 0.6 * labour + 0.3 * capital + error), "L": labour, "K": capital}


def with_a_product(beta, row):
    residuals = row["y"] * jnp.exp(-beta @ row["x"])
    return (jnp.diff(row["x"]) * jnp.diff(residuals)).ravel()


def changes(beta, row):
    return jnp.diff(row["y"] * jnp.exp(-beta[0] * row["L"] - beta[1] * row["K"]))


def concatenated(beta, row):
    return jnp.concatenate([jnp.diff(row["L"]) * changes(beta, row), jnp.diff(row["K"]) * changes(beta, row)])


def stacked(beta, row):
    instruments = jnp.diff(jnp.stack([row["L"], row["K"]]))
    return (instruments * changes(beta, row)).ravel()


def listed(beta, row):
    return [(x[t] - x[t - 1]) * changes(beta, row)[t - 1] for x in (row["L"], row["K"]) for t in range(1, PERIODS)]


SPELLINGS = {
    name: (draw, jg.GMM(moments, np.zeros(2)))
    for name, draw, moments in [
        ("arrays", one_array, exponential.moments),
        ("product", one_array, with_a_product),
        ("concatenate", by_column, concatenated),
        ("stack", by_column, stacked),
        ("list", by_column, listed),
    ]
}


def run():
    peer, rows = with_numba.peer(with_numba.exponential_study, REPS, UNITS, PERIODS, 0.5, 0.5), []
    for name, (draw, model) in SPELLINGS.items():

        def check(study, draw=draw):
            drawn = [
                {"x": np.stack([each["L"], each["K"]], 1)} | each if "L" in each else each for each in samples(draw, 5)
            ]
            theirs = [with_numba.exponential_fit(*entities_last(each)) for each in drawn]
            require_same(np.hstack([study.params[:5], study.std_errors[:5]]), theirs, 1e-7)

        rows += compare_study(f"Own exponential model, spelt as {name}", draw, model, REPS, check, [peer])
    return rows
