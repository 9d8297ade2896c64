"""A study's own functions, `draw` and `statistics`: tracing them, and refusing those that cannot work."""

import dis
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import nullcontext, suppress
from numbers import Real
from types import CodeType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import JaxGMMError, SpecificationError, listing, warn
from ..estimator.parameters import flatten_named
from ..runtime.inspection import inputs_used, steps_on_numbers_alone
from ..runtime.program import Program
from ..runtime.tracing import Traced, outside_randomness, trace, watching
from .draws import replication_key
from .points import Settings, keywords, label, labelled

_TELLING_NAMES = frozenset({"isinstance", "type", "isscalar", "hasattr", "getattr", "str", "repr", "format", "round"})
# An except, an f-string and a match.
_TELLING_OPERATIONS = frozenset({"CHECK_EXC_MATCH", "FORMAT_VALUE", "FORMAT_SIMPLE", "FORMAT_WITH_SPEC", "MATCH_CLASS"})


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | Array):
        return value.dtype.kind in "if"
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 2**53


def _identity(value: Any) -> tuple[Any, Any]:
    """Two functions or tables can have one label, and 1 equals True."""
    return type(value), value if isinstance(value, str | Real | None) else id(value)


def _numbers(point: Settings, names: Iterable[str]) -> list[np.ndarray]:
    """As floats, because JAX's whole numbers are not Python's: 2 ** -1 is 0 in them."""
    return [np.array(point[name], float) for name in names]


def _pure(what: str, error: Exception) -> SpecificationError:
    return SpecificationError(
        f"{what}. Use jax.random and jax.numpy, with no NumPy, pandas or Python branch on a drawn value. It raised: "
        f"{(str(error) or repr(error)).splitlines()[0]}"
    )


def _check_randomness(traced: Traced, again: Callable[[], Traced], seen: set[CodeType]) -> None:
    randomness = outside_randomness(traced, again, seen)
    if randomness == "fresh":
        raise SpecificationError(
            "draw(key) uses NumPy's or Python's random numbers, or something else that changes from call to call. It "
            "runs once, so every replication would get the same ones. Draw with jax.random from key; make values that "
            "should stay fixed outside the function."
        )
    if not inputs_used(traced.program.jaxpr)[0]:
        raise SpecificationError(
            "draw(key) does not use key, so every replication would be the same sample. Draw with jax.random from key."
        )
    if randomness == "seeded":
        warn(
            "draw(key) seeds a NumPy generator, so every replication gets the same numbers from it. Draw with "
            "jax.random from key; if they are meant to stay fixed, make them outside the function."
        )


def _can_tell(code: CodeType) -> bool:
    """Whether a user's code might notice that a number is JAX's, and do something else with no error."""
    operations = {instruction.opname for instruction in dis.get_instructions(code)}
    return not (_TELLING_NAMES.isdisjoint(code.co_names) and _TELLING_OPERATIONS.isdisjoint(operations))


class Draws:
    """`draw(key, **point)` at many points. Each number that it treats as JAX would is an argument of one program."""

    def __init__(self, draw: Callable[..., Any]) -> None:
        self._draw, self._key = draw, jax.eval_shape(replication_key, 0, 0)
        # The names that were last arguments, for each value of what is not a number.
        self._arguments: dict[Hashable, tuple[str, ...]] = {}
        self._traced: dict[Hashable, Traced] = {}
        self._checked: set[Program] = set()
        self._used: set[str] = set()

    def _trace(self, point: Settings, names: tuple[str, ...]) -> Traced:
        def draw(key: Array, *numbers: Array) -> Any:
            return self._draw(key, **point | dict(zip(names, numbers, strict=True)))

        return trace(draw, self._key, *(each if each.ndim else float(each) for each in _numbers(point, names)))

    def _alike(self, point: Settings, names: tuple[str, ...]) -> tuple[Traced, set[CodeType]]:
        """With the code seen. It raises unless `draw` means by these arguments what it would by Python's numbers."""
        with watching() if names else nullcontext(set[CodeType]()) as codes:
            traced = self._trace(point, names)
        if codes is None or any(map(_can_tell, codes)) or steps_on_numbers_alone(traced.program.jaxpr, 1):
            raise TypeError("draw needs Python's numbers.")
        return traced, codes

    def _with_arguments(self, point: Settings, names: tuple[str, ...]) -> Traced:
        numbers = _numbers(point, names)
        key = (names, *(np.shape(value) if name in names else _identity(value) for name, value in point.items()))
        if key not in self._traced:
            traced, seen = self._alike(point, names)
            if traced.program not in self._checked:
                _check_randomness(traced, functools.partial(self._trace, point, names), seen)
                self._checked.add(traced.program)
            used = inputs_used(traced.program.jaxpr)[1:]
            self._used |= point.keys() - {name for name, own in zip(names, used, strict=True) if not own}
            self._traced[key] = traced.closed_over(*numbers) if names else traced
        known = self._traced[key]
        return known.updated(constants=[*known.constants[: len(known.constants) - len(names)], *numbers])

    def _plain(self, point: Settings) -> Traced:
        where = f" at {labelled(point)}" * bool(point)
        try:
            return self._with_arguments(point, ())
        except JaxGMMError:
            raise
        except (TypeError, ValueError) as error:
            what = f"draw failed{where}. Check that sizes are whole numbers. " * bool(point)
            what += "draw(key) must be a pure JAX function that returns a dict of arrays or a jg.Panel"
            raise _pure(what, error) from error
        except KeyError as error:
            if not point:
                raise
            raise SpecificationError(f"draw looks for {error}{where}. Check the names in grid.") from error

    def at(self, point: Settings) -> Traced:
        numeric = tuple(name for name, value in point.items() if _is_number(value))
        options = tuple((name, label(value)) for name, value in point.items() if name not in numeric)
        # A size, a branch or a NumPy call fails in one of many ways on a number that has no value yet.
        with suppress(Exception):
            return self._with_arguments(point, self._arguments.get(options, numeric)) if numeric else self._plain(point)
        used, names = set(self._used), tuple[str, ...]()
        self._plain(point)
        for name in numeric:
            with suppress(Exception):
                self._alike(point, (*names, name))
                names += (name,)
        self._arguments[options], self._used = names, used | point.keys() - set(names)
        return self._with_arguments(point, names)

    def require_use(self, names: Iterable[str]) -> None:
        """A misspelt name is silently taken by `**values`."""
        if unused := [name for name in names if name not in self._used]:
            message = f"draw does not use {listing(unused)}, so its samples are the same at each value"
            if not set(unused) <= keywords(self._draw, 1)[0].keys():
                raise SpecificationError(f"{message}. Check the names in grid.")
            warn(f"{message}. Use it in draw, or take it out of grid.")


def traced_statistics(statistics: Callable[[Any, Any], Any], estimate: Any, sample: Any) -> tuple[Traced, list[str]]:
    """The function as one that returns a vector, and the name of each element."""
    names: list[str] = []

    def as_vector(estimate: Any, sample: Any) -> Array:
        found = statistics(estimate, sample)
        if not (isinstance(found, Mapping) and found and all(isinstance(name, str) for name in found)):
            raise SpecificationError(
                f"statistics returned {type(found).__name__}. Return a dict of numbers by name, as in "
                "lambda estimate, sample: {'ratio': estimate.params[0] / estimate.params[1]}."
            )
        names[:] = [name for stem, value in found.items() for name in flatten_named({stem: value})]
        leaves = [leaf for value in found.values() for leaf in jax.tree.leaves(value)]
        if any(map(jnp.iscomplexobj, leaves)):
            raise SpecificationError("statistics returned complex numbers. Return their two parts under two names.")
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])

    try:
        traced = trace(as_vector, estimate, sample)
    except JaxGMMError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        what = (
            "statistics(estimate, sample) must be a pure JAX function of an Estimate, whose params are a vector "
            "unless the model is a GMM, and of what the design returns"
        )
        raise _pure(what, error) from error
    if outside_randomness(traced, lambda: trace(as_vector, estimate, sample)) == "fresh":
        raise SpecificationError(
            "statistics uses NumPy's or Python's random numbers. It runs once, so every replication would get the "
            "same ones. Draw them in the design, and return them with the sample."
        )
    return traced, names
