"""The pytree that `estimate` returns."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .errors import PrecisionError
from .linalg import diagonal
from .node import Node
from .steps import Status


class Estimate(Node):
    """One estimate. If `status` is not `Status.OK`, its numbers are NaN and its derivatives zero.

    `NO_VARIANCE` and `NOT_SMOOTH` keep their `params`, and the first also its derivatives.

    `cov` follows the order of `jax.flatten_util.ravel_pytree(params)`, which sorts a dict's keys.
    """

    params: Any
    std_errors: Any
    cov: Array
    j: Array
    j_df: Array
    status: Array
    nuisance: Array

    @property
    def converged(self) -> Array:
        return self.status == int(Status.OK)

    @property
    def _differentiable(self) -> Array:
        return self.converged | (self.status == int(Status.NO_VARIANCE))

    @classmethod
    def of(cls, fit: Any, template: Any) -> "Estimate":
        """`template` has the structure of the parameters; later values are nuisance parameters."""
        flat, unravel = ravel_pytree(template)
        count = len(flat)
        blank = jnp.where((fit.status == Status.OK) | (fit.status >= Status.NO_VARIANCE), 0.0, jnp.nan)
        values, cov = fit.values + blank, fit.cov[:count, :count] + blank
        errors = jnp.sqrt(jnp.where(diagonal(cov) > 0, diagonal(cov), jnp.nan))
        return cls(unravel(values[:count]), unravel(errors), cov, fit.j + blank, fit.j_df, fit.status, values[count:])


def require_float64() -> None:
    if not jax.enable_x64.value:
        raise PrecisionError(
            "Estimation needs JAX's 64-bit mode. Add this line at the top of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )
