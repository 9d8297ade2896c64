"""The user's `draw`, `statistics` and rivals: tracing them, and refusing those that cannot work."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from ..cautions import caution
from ..errors import JaxGMMError, SpecificationError, listing
from ..estimator import Estimate, flatten_named
from ..runtime import (
    PyTree,
    TracedFunction,
    has_fresh_randomness,
    inputs_used,
    seeds_a_generator,
    sharing_programs,
    trace,
)
from .draws import Draw, replication_key
from .points import Settings, keywords, label, labelled


def _pure(what: str, error: Exception) -> SpecificationError:
    return SpecificationError(
        f"{what}. Use jax.random and jax.numpy, with no NumPy, pandas or Python branch on a drawn value. It raised: "
        + f"{type(error).__name__}: {error}".splitlines()[0][:300]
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

    def require_use(self, spared: Collection[str]) -> None:
        """A misspelt name is silently taken by `**values`. The names that are `spared` have another use."""
        named = keywords(self._draw, 1)[0].keys()
        if unused := [name for name in self._points[0] if name not in spared and not self._uses(name, name in named)]:
            message = f"draw does not use {listing(unused)}, so its samples are the same at each value"
            if not set(unused) <= named:
                raise SpecificationError(f"{message}. Check the names in grid.")
            caution("unused", f"{message}. Use it in draw, or take it out of grid.")


def traced_on_sample(
    name: str, what: str, function: Callable[..., object], *examples: object, differentiated: bool = False
) -> TracedFunction:
    """A user's function of a drawn sample. An error calls it `name`, and says `what` it must be."""
    afresh = functools.partial(trace, function, *examples, differentiated=differentiated)
    try:
        traced = afresh()
    except JaxGMMError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        raise _pure(f"{name} must be {what}", error) from error
    if has_fresh_randomness(traced, afresh):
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
        if not (is_named(found) and found):
            raise SpecificationError(
                f"statistics returned {type(found).__name__}. Return a dict of numbers by name, as in "
                "lambda estimate, sample: {'ratio': estimate.params[0] / estimate.params[1]}."
            )
        names[:], values = flattened("statistics", found)
        return values

    what = (
        "a pure JAX function of an Estimate, whose params are a vector unless the model is a GMM, and of what the "
        "design returns"
    )
    traced = traced_on_sample("statistics(estimate, sample)", what, as_vector, estimate, sample)
    return traced, names


def is_named(found: object) -> TypeGuard[Mapping[str, PyTree]]:
    return isinstance(found, Mapping) and all(isinstance(name, str) for name in found)


def flattened(source: str, named: Mapping[str, PyTree]) -> tuple[list[str], Array]:
    """The name of each element of some statistics, and all as one vector."""
    leaves = [leaf for value in named.values() for leaf in jax.tree.leaves(value)]
    if any(map(jnp.iscomplexobj, leaves)):
        raise SpecificationError(f"{source} returned complex numbers. Return their two parts under two names.")
    names = [name for stem, value in named.items() for name in flatten_named({stem: value})]
    return names, jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
