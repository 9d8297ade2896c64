"""Rivals: estimators and procedures that are plain functions of a sample, and need not be GMM."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core import Status, zero_derivatives_unless
from ..errors import SpecificationError, listing
from ..estimator import Estimate, Model, parameter_names
from ..inference import Labels
from ..runtime import PyTree, PyTreeNode, TracedFunction, static
from .points import Settings, keywords
from .user_functions import flattened, is_named, traced_on_sample

_RETURN = (
    "Return an Estimate, a dict of estimates such as {'mean': sample['y'].mean()}, or a pair of dicts: estimates and "
    "errors. A dict of side outputs may follow the Estimate or the pair, whose errors may be {}."
)
_WHAT = (
    "a pure JAX function of what the design returns, and of names in the grid. It may call estimate but not fit, and "
    "may choose between two Estimates only if their parameters have the same names and order"
)


def values_for(entrant: Any, point: Settings) -> Settings:
    """Those of a grid's values that a rival takes as keywords."""
    if isinstance(entrant, Model):
        return {}
    named, takes_any = keywords(entrant, 1)
    return {name: value for name, value in point.items() if takes_any or name in named}


def at_point(entrant: Any, point: Settings) -> Any:
    return functools.partial(entrant, **values) if (values := values_for(entrant, point)) else entrant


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
    if not (is_named(estimates) and is_named(errors) and jax.tree.leaves(dict(estimates))):
        raise SpecificationError(f"A rival returned a {type(found).__name__} with no numbers by name. {_RETURN}")
    estimates, errors = ({name: _floats(value) for name, value in each.items()} for each in (estimates, errors))
    shapes = [{name: jax.tree.map(jnp.shape, value) for name, value in each.items()} for each in (estimates, errors)]
    if odd := [name for name in errors if shapes[1][name] != shapes[0].get(name)]:
        raise SpecificationError(
            f"A rival returned a standard error for {listing(odd)}, but no estimate of that name and shape. {_RETURN}"
        )
    return estimates, jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), estimates) | errors


def _without_side_outputs(found: Any) -> tuple[Any, Any]:
    if not isinstance(found, tuple | list) or len(found) != (2 if found and isinstance(found[0], Estimate) else 3):
        return found, None
    *main, side = found
    if not (is_named(side) and jax.tree.leaves(dict(side))):
        raise SpecificationError(
            f"A rival's side outputs are a {type(side).__name__} with no numbers by name. {_RETURN}"
        )
    return main[0] if len(main) == 1 else main, {name: _floats(value) for name, value in side.items()}


class Rival(PyTreeNode):
    """It is traced for one shape of sample. Its function gives an Estimate and None, or estimates and errors, and then
    a vector of any side outputs."""

    function: TracedFunction
    params: tuple[str, ...] = static()
    # The order in which the estimates were written, which JAX does not keep.
    order: tuple[int, ...] = static()
    side_outputs: tuple[str, ...] = static(default=())

    @classmethod
    def of(cls, function: Callable[[PyTree], object], sample: PyTree, differentiated: bool = False) -> "Rival":
        names: list[Any] = []

        def checked(sample: PyTree) -> PyTree:
            found, side = _without_side_outputs(function(sample))
            if not isinstance(found, Estimate):
                pair: tuple[Any, Any] = _estimates_and_errors(found)
                names[:] = parameter_names(pair[0])
            else:
                pair = _floats(found.updated(tests=None)), None
                own = found.names
                names[:] = parameter_names(vars(found)["params"]) if own is None else (own, tuple(range(len(own))))
            if side is None:
                return pair
            side_names, values = flattened("A rival", side)
            names.append(tuple(side_names))
            return *pair, values

        traced = traced_on_sample("A rival", _WHAT, checked, sample, differentiated=differentiated)
        return cls(traced, *names)

    @property
    def labels(self) -> Labels:
        return Labels("Rival", None, self.params, (), order=self.order)

    def run(self, sample: PyTree) -> tuple[Estimate, Array | None]:
        """With its side outputs. It fails if any estimate is not finite."""
        found, *side = zero_derivatives_unless(_evaluated, lambda found: _is_finite(found[0]))((self, sample))
        # These two were floats, as a guard can blank only those.
        own = {name: jnp.nan_to_num(getattr(found, name), nan=0).astype(int) for name in ("status", "j_df")}
        own["status"] = jnp.where(
            (own["status"] == Status.OK) & ~_is_finite(found), int(Status.NOT_FINITE), own["status"]
        )
        return found.updated(**own), side[0] if side else None


def _is_finite(found: Estimate) -> Array:
    return jnp.isfinite(ravel_pytree(vars(found)["params"])[0]).all()


def _of_pair(estimates: PyTree, errors: PyTree) -> Estimate:
    """It has no J, and `cov` is NaN off the diagonal."""
    errors = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf) & (leaf >= 0), leaf, jnp.nan), errors)
    known = jnp.isfinite(flat := ravel_pytree(errors)[0])
    cov = jnp.where(jnp.diag(known), jnp.where(known, flat, 0.0)[None, :] ** 2, jnp.nan)
    return Estimate(estimates, errors, cov, jnp.asarray(jnp.nan), jnp.zeros(()), jnp.zeros(()), jnp.zeros(0))


def _evaluated(given: tuple[Rival, PyTree]) -> tuple[Any, ...]:
    """The numbers are all NaN if one estimate is not finite."""
    first, errors, *side = given[0].function.guarded(given[1])
    found = first if isinstance(first, Estimate) else _of_pair(first, errors)
    succeeded = _is_finite(found)
    # Every output must depend on the sample, or JAX cannot batch the derivative's rule.
    found, side = jax.tree.map(lambda leaf: jnp.where(succeeded, leaf, leaf), (found, side))
    numbers = {name: vars(found)[name] for name in ("params", "std_errors", "cov")}
    return found.updated(**jax.tree.map(lambda leaf: jnp.where(succeeded, leaf, jnp.nan), numbers)), *side
