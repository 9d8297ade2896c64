"""A study's rivals: estimators that are plain functions of the sample, and need not be GMM."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core import Status, zero_derivatives_unless
from ..errors import SpecificationError, listing
from ..estimator import Estimate, parameter_names
from ..inference import Labels
from ..runtime import PyTree, PyTreeNode, TracedFunction, static
from .user_functions import traced_on_sample

# From a sample to a dict of estimates, or to a pair of dicts: estimates and standard errors.
RivalFunction = Callable[[Any], Any]

_RETURN = "Return a dict of estimates, as in {'mean': sample['y'].mean()}, or a pair of dicts: estimates and errors."


def _is_named(found: object) -> bool:
    return isinstance(found, Mapping) and all(isinstance(name, str) for name in found)


def _floats(values: PyTree) -> PyTree:
    try:
        arrays = jax.tree.map(jnp.asarray, values)
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"A rival returned something that is not a number. {_RETURN}") from error
    if any(map(jnp.iscomplexobj, jax.tree.leaves(arrays))):
        raise SpecificationError("A rival returned complex numbers. Return their two parts under two names.")
    return jax.tree.map(lambda leaf: leaf.astype(float), arrays)


def _estimates_and_errors(found: Any) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    """Both with the same names and shapes. An error that is not given is NaN."""
    estimates, errors = found if isinstance(found, tuple | list) and len(found) == 2 else (found, {})
    if not (_is_named(estimates) and _is_named(errors) and jax.tree.leaves(dict(estimates))):
        raise SpecificationError(f"A rival returned a {type(found).__name__} with no numbers by name. {_RETURN}")
    estimates, errors = ({name: _floats(value) for name, value in each.items()} for each in (estimates, errors))
    shapes = [{name: jax.tree.map(jnp.shape, value) for name, value in each.items()} for each in (estimates, errors)]
    if odd := [name for name in errors if shapes[1][name] != shapes[0].get(name)]:
        raise SpecificationError(
            f"A rival returned a standard error for {listing(odd)}, but no estimate of that name and shape. {_RETURN}"
        )
    return estimates, jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), estimates) | errors


class Rival(PyTreeNode):
    """The user's function, traced for samples of one shape."""

    function: TracedFunction
    params: tuple[str, ...] = static()
    # The order in which the estimates were written, which JAX does not keep.
    order: tuple[int, ...] = static()

    @classmethod
    def of(cls, function: RivalFunction, sample: PyTree) -> "Rival":
        names = []

        def checked(sample: PyTree) -> PyTree:
            estimates, errors = _estimates_and_errors(function(sample))
            names.append(parameter_names(estimates))
            return estimates, errors

        traced = traced_on_sample("A rival", "a pure JAX function of what the design returns", checked, sample)
        return cls(traced, *names[0])

    @property
    def labels(self) -> Labels:
        return Labels("Rival", None, self.params, (), order=self.order)

    def estimate(self, sample: PyTree) -> Estimate:
        """It fails if any estimate is not finite. It has no J, and `cov` is NaN off the diagonal."""
        estimates, errors = zero_derivatives_unless(_evaluated, lambda found: _is_finite(found[0]))((self, sample))
        known = jnp.isfinite(flat := ravel_pytree(errors)[0])
        cov = jnp.where(jnp.diag(known), jnp.where(known, flat, 0.0)[None, :] ** 2, jnp.nan)
        status = jnp.where(_is_finite(estimates), int(Status.OK), int(Status.NOT_FINITE))
        return Estimate(estimates, errors, cov, jnp.asarray(jnp.nan), jnp.asarray(0), status, jnp.zeros(0))


def _is_finite(estimates: PyTree) -> Array:
    return jnp.isfinite(ravel_pytree(estimates)[0]).all()


def _evaluated(given: tuple[Rival, PyTree]) -> tuple[PyTree, PyTree]:
    """All NaN if one estimate is not finite."""
    estimates, errors = given[0].function.guarded(given[1])
    succeeded = _is_finite(estimates)
    errors = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf) & (leaf >= 0), leaf, jnp.nan), errors)
    return jax.tree.map(lambda leaf: jnp.where(succeeded, leaf, jnp.nan), (estimates, errors))
