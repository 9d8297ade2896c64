"""Centring, which keeps sums accurate when a variable lies far from zero and changes no estimate."""

import jax.numpy as jnp
from jax import Array


def with_constant(values: Array, centre: Array | None) -> Array:
    """(1, x − x̄) from (K, N) values x, as (1 + K, N). With no centre, there is no constant."""
    if centre is None:
        return values
    if len(values) == 1:
        return jnp.where(jnp.arange(2)[:, None] == 0, 1.0, values - centre[:, None])
    return jnp.concatenate([jnp.ones((1, values.shape[1])), values - centre[:, None]])


def centring_map(centre: Array | None, count: int) -> Array:
    """The matrix that takes (1, values) to `with_constant(values, centre)`."""
    return jnp.eye(count) if centre is None else jnp.eye(count + 1).at[1:, 0].set(-centre)


def linear_index(coefficients: Array, values: Array, centre: Array | None) -> Array:
    """β₀ + (x − x̄)'β for (K, N) values x, as (N,). With no centre it is x'β."""
    if centre is None:
        return coefficients @ values
    return coefficients[0] + coefficients[1:] @ (values - centre[:, None])


def uncentred(coefficients: Array, centre: Array | None, level: Array | float = 0.0) -> Array:
    """Coefficients on the variables as they were: the constant becomes β₀ + ȳ − x̄'β, where ȳ is the `level`."""
    return coefficients if centre is None else coefficients.at[0].add(level - coefficients[1:] @ centre)
