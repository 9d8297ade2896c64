"""The options `starts`, `bounds` and `fixed`: from parameters' names to what the engine takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import Bounds, MultimodalProblem, Problem, Sample
from ..data import INTERCEPT
from ..errors import SpecificationError, listing
from ..inference import Labels
from ..runtime import PyTree
from .parameters import named_values

Named = dict[str, Any]


def _numbers(argument: str, name: str, value: object, infinite: bool = False) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value.astype(float)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise SpecificationError(f"{argument} gives {value!r} for {name!r}. Use a finite number.")
    return array.astype(float)


def _flat(argument: str, given: object, example: str) -> Named:
    """Nested dicts have dotted names, as in `results.params`."""
    if not isinstance(given, Mapping | pd.Series):
        raise SpecificationError(f"{argument}={given!r} is not allowed. Use a dict by name, such as {example}.")
    flat: Named = {}
    for name, value in given.items():
        if argument == "bounds" and isinstance(value, list | tuple) and any(map(_is_labelled, value)):
            value = _bounds_by_label(name, value)
        if isinstance(value, Mapping) or (_is_labelled(value) and argument != "bounds"):
            # The levels of a term have its name in their own.
            inner = _flat(argument, value, example).items()
            flat |= {key if key.startswith((f"{name}[", f"{name}.")) else f"{name}.{key}": each for key, each in inner}
        else:
            flat[str(name)] = value
    return flat


def _is_labelled(value: Any) -> bool:
    return isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value)))


def _bounds_by_label(name: object, ends: Sequence[Any]) -> Named:
    labels = next(filter(_is_labelled, ends)).index
    if not all(_is_labelled(end) and set(end.index) == set(labels) or np.ndim(end) == 0 for end in ends):
        raise SpecificationError(f"The bounds of {name!r} have different labels. Give both ends the same ones.")
    return {label: tuple(end[label] if np.ndim(end) else end for end in ends) for label in labels}


def _values(argument: str, given: object) -> Named:
    return {name: _numbers(argument, name, value) for name, value in _flat(argument, given, "{'rho': 0.9}").items()}


def checked_fixed(fixed: object) -> Named:
    return _values("fixed", fixed)


def checked_starts(starts: Any) -> list[Named]:
    """A start that is no dict has the structure of the parameters."""
    several = [starts] if isinstance(starts, Mapping | pd.Series) else starts
    several = several.to_dict("records") if isinstance(several, pd.DataFrame) else several
    if not (isinstance(several, list | tuple) or np.ndim(several) == 2):
        raise SpecificationError(f"starts={starts!r} is not allowed. Use a list such as [{{'rho': 0.9}}].")

    def named(start: PyTree) -> Any:
        return start if isinstance(start, Mapping | pd.Series) else named_values(start) or {"theta": start}

    return [_values("starts", named(start)) for start in several]


def checked_bounds(bounds: object) -> Named:
    checked = {}
    for name, pair in _flat("bounds", bounds, "{'rho': (0, 1)}").items():
        if not (isinstance(pair, list | tuple) or np.ndim(pair) == 1) or len(pair) != 2:
            raise SpecificationError(f"bounds gives {pair!r} for {name!r}. Use (lower, upper), with None for no limit.")
        ends = zip(pair, (-np.inf, np.inf), strict=True)
        lower, upper = (_numbers("bounds", name, far if end is None else end, True) for end, far in ends)
        if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and (lower >= upper).any():
            raise SpecificationError(
                f"bounds gives {pair!r} for {name!r}. Put the lower bound first; for one value, use fixed=."
            )
        checked[name] = (lower, upper)
    return checked


def places_of(argument: str, name: str, labels: Labels) -> list[int]:
    """A name stands for one parameter, or for all the elements or levels of one."""
    if name in labels.params:
        return [labels.params.index(name)]
    places = [place for place in labels.shown if labels.params[place].startswith((f"{name}[", f"{name}."))]
    if not places:
        raise SpecificationError(
            f"{argument} names {name!r}, which is no parameter. Use some of {listing(labels.shown_params, 12)}."
        )
    return places


def fixed_places(fixed: Named | None, labels: Labels) -> tuple[int, ...]:
    return tuple(sorted({place for name in fixed or () for place in places_of("fixed", name, labels)}))


def _overlaid(theta: Array, argument: str, values: Named, labels: Labels) -> Array:
    # Longer names go last, so that an element overrides its vector.
    for name in sorted(values, key=len):
        places, value = places_of(argument, name, labels), jnp.ravel(values[name])
        if len(value) not in (1, len(places)):
            raise SpecificationError(f"{argument} has {len(value)} values for {name!r}. Give one, or {len(places)}.")
        theta = theta.at[np.array(places)].set(value)
    return theta


def require_fixed_within_bounds(fixed: Named, bounds: Named) -> None:
    for name in fixed.keys() & bounds.keys():
        value, (lower, upper) = fixed[name], bounds[name]
        known = all(isinstance(each, np.ndarray) for each in (value, lower, upper))
        if known and ((value < lower) | (value > upper)).any():
            raise SpecificationError(f"{name!r} is fixed at {value}, outside its bounds. Remove one of the two.")


def with_constraints(
    build: Callable[[Sample], Problem],
    sample: Sample,
    labels: Labels,
    starts: Sequence[Named],
    bounds: Named,
    fixed: Named,
) -> Problem:
    given = [("bounds", bounds), ("fixed", fixed), *(("starts", start) for start in starts)]
    named = [place for argument, values in given for name in values for place in places_of(argument, name, labels)]
    if any(INTERCEPT in labels.params[place] for place in named):
        sample = Sample.chain([link.updated(centred=False) for link in sample.links()])
    problem = build(sample)
    own = problem.starts()[0]

    far = jnp.full(len(own), np.inf)
    base = problem.bounds or Bounds(-far, far, 0, False)

    def limit(end: int) -> Array:
        ends = {name: pair[end] for name, pair in bounds.items()}
        return _overlaid(_overlaid((base.lower, base.upper)[end], "bounds", ends, labels), "fixed", fixed, labels)

    if bounds or fixed:
        region = Bounds(limit(0), limit(1), len(fixed_places(fixed, labels)), bool(bounds) or base.bounded)
        problem = problem.updated(bounds=region)
    if starts:
        further = jnp.stack([_overlaid(own, "starts", start, labels) for start in starts])
        further = jax.lax.stop_gradient(further)
        further = jax.vmap(problem.completed)(further) if isinstance(problem, MultimodalProblem) else further
        problem = problem.updated(further_starts=further)
    return problem
