"""The user's `draw`, `statistics` and rivals: tracing them, and refusing those that cannot work."""

import functools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..cautions import caution
from ..core import Status, zero_derivatives_unless
from ..errors import JaxGMMError, SpecificationError, listing
from ..estimator import Estimate, flatten_named, parameter_names
from ..inference import Labels
from ..runtime import (
    PyTree,
    PyTreeNode,
    TracedFunction,
    has_fresh_randomness,
    inputs_used,
    seeds_a_generator,
    sharing_programs,
    static,
    trace,
)
from .draws import Draw, replication_key
from .points import Settings, keywords, label, labelled

_RETURN = "Return a dict of estimates, as in {'mean': sample['y'].mean()}, or a pair of dicts: estimates and errors."


def _pure(what: str, error: Exception) -> SpecificationError:
    return SpecificationError(
        f"{what}. Use jax.random and jax.numpy, with no NumPy, pandas or Python branch on a drawn value. It raised: "
        + f"{type(error).__name__}: {error}".splitlines()[0]
    )


def _check_randomness(traced: TracedFunction, again: Callable[[], TracedFunction]) -> None:
    if has_fresh_randomness(traced, again):
        raise SpecificationError(
            "draw(key) uses NumPy's or Python's random numbers, or something else that changes from call to call. It "
            "runs once, so every replication would get the same ones. Draw with jax.random from key; make values that "
            "should stay fixed outside the function."
        )
    if not inputs_used(traced.program.jaxpr)[0]:
        raise SpecificationError(
            "draw(key) does not use key, so every replication would be the same sample. Draw with jax.random from key."
        )


def _traced_at(draw: Draw, point: Settings) -> TracedFunction:
    """`draw` gets the values as they are, so it means by them what it would in a single study."""
    where = f" at {labelled(point)}" if point else ""
    try:
        return trace(lambda key: draw(key, **point), _key())
    except JaxGMMError:
        raise
    except (TypeError, ValueError) as error:
        what = f"draw failed{where}. Check that sizes are whole numbers. " if point else ""
        what += "draw(key) must be a pure JAX function that returns a dict of arrays or a jg.Panel"
        raise _pure(what, error) from error
    except KeyError as error:
        if not point:
            raise
        raise SpecificationError(f"draw looks for {error}{where}. Check the names in grid.") from error


def _key() -> Any:
    return jax.eval_shape(replication_key, 0, 0)


class Draws:
    """`draw(key, **point)` at each of the points. It refuses a draw that is not random, or not by its key."""

    def __init__(self, draw: Draw, points: Sequence[Settings]) -> None:
        self._draw, self._points = draw, points
        self.traced = [_traced_at(draw, point) for point in points]
        for traced, point in {each.program: (each, at) for each, at in zip(self.traced, points, strict=True)}.values():
            _check_randomness(traced, functools.partial(_traced_at, draw, point))
        if seeds_a_generator(functools.partial(_traced_at, draw, points[0])):
            caution(
                "own-function",
                "draw(key) seeds a NumPy generator, so every replication gets the same numbers from it. Draw with "
                "jax.random from key; if they are meant to stay fixed, make them outside the function.",
            )

    def shared(self) -> list[TracedFunction]:
        """With one program for all the points that differ only in numbers."""
        return sharing_programs(self.traced, _key())

    def _draws_otherwise(self, number: int, changed: Settings) -> bool:
        try:
            return _traced_at(self._draw, changed).digest() != self.traced[number].digest()
        except Exception:  # Whatever went wrong, the change mattered.
            return True

    def _uses(self, name: str, is_keyword: bool) -> bool:
        values = list({label(point[name]): point[name] for point in self._points}.values())
        if len(values) == 1 and (is_keyword or not isinstance(values[0], Real)):
            return True
        for number, point in enumerate(self._points):
            own = point[name]
            other = own + 1 if len(values) == 1 else values[label(own) == label(values[0])]
            without = {key: value for key, value in point.items() if key != name}
            changes = [point | {name: other}] if is_keyword else [point | {name: other}, without]
            if any(self._draws_otherwise(number, changed) for changed in changes):
                return True
        return False

    def require_use(self) -> None:
        """A misspelt name is silently taken by `**values`."""
        named = keywords(self._draw, 1)[0].keys()
        if unused := [name for name in self._points[0] if not self._uses(name, name in named)]:
            message = f"draw does not use {listing(unused)}, so its samples are the same at each value"
            if not set(unused) <= named:
                raise SpecificationError(f"{message}. Check the names in grid.")
            caution("unused", f"{message}. Use it in draw, or take it out of grid.")


def traced_on_sample(name: str, what: str, function: Callable[..., object], *examples: object) -> TracedFunction:
    """A user's function of a drawn sample. An error calls it `name`, and says `what` it must be."""
    try:
        traced = trace(function, *examples)
    except JaxGMMError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        raise _pure(f"{name} must be {what}", error) from error
    if has_fresh_randomness(traced, lambda: trace(function, *examples)):
        raise SpecificationError(
            f"{name} uses NumPy's or Python's random numbers. It runs once, so every replication would get the same "
            "ones. Draw them in the design, and return them with the sample."
        )
    return traced


def traced_statistics(
    statistics: Callable[[Estimate, PyTree], object], estimate: Estimate, sample: object
) -> tuple[TracedFunction, list[str]]:
    """The function as one that returns a vector, and the name of each element."""
    names: list[str] = []

    def as_vector(estimate: Estimate, sample: object) -> Array:
        found = statistics(estimate, sample)
        if not (_is_named(found) and found):
            raise SpecificationError(
                f"statistics returned {type(found).__name__}. Return a dict of numbers by name, as in "
                "lambda estimate, sample: {'ratio': estimate.params[0] / estimate.params[1]}."
            )
        names[:] = [name for stem, value in found.items() for name in flatten_named({stem: value})]
        leaves = [leaf for value in found.values() for leaf in jax.tree.leaves(value)]
        if any(map(jnp.iscomplexobj, leaves)):
            raise SpecificationError("statistics returned complex numbers. Return their two parts under two names.")
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])

    what = (
        "a pure JAX function of an Estimate, whose params are a vector unless the model is a GMM, and of what the "
        "design returns"
    )
    traced = traced_on_sample("statistics(estimate, sample)", what, as_vector, estimate, sample)
    return traced, names


def _is_named(found: object) -> TypeGuard[Mapping[str, PyTree]]:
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
    """An estimator that is a plain function of the sample, and need not be GMM. It is traced for one shape."""

    function: TracedFunction
    params: tuple[str, ...] = static()
    # The order in which the estimates were written, which JAX does not keep.
    order: tuple[int, ...] = static()

    @classmethod
    def of(cls, function: Callable[[PyTree], object], sample: PyTree) -> "Rival":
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
