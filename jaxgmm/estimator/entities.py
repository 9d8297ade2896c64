"""Moments that are written for one whole entity."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core import Problem, Sample
from ..data import mask_key


class Entity(NamedTuple):
    """One entity's variables in every period of the calendar. jaxgmm makes it.

    y: The outcome, as (period,).
    x: The regressors, as (period, regressor), with no constant.
    present: 1 in the periods in which it has a complete row. In the others it is 0, and so are `y` and `x`.
    """

    y: Array
    x: Array
    present: Array


def _over_entities(function: Callable[[Entity], ArrayLike], part: Sample) -> Array:
    """With the entities on the last axis."""
    every = Entity(part["y"][0], jnp.swapaxes(part["x"], 0, 1), 1.0 * part[mask_key("y")])
    # An entity with no rows has no weight. It takes another's values, at which the function is finite.
    sources = jnp.where(part.present, jnp.arange(len(part.present)), part.present.argmax())
    every = jax.tree.map(lambda values: jnp.asarray(values)[..., sources], every)
    return jax.vmap(lambda entity: jnp.asarray(function(entity), float), -1, -1)(every)


class EntityMoments(Problem):
    """The problem of a `PanelModel` whose subclass writes `moments` and `starts`."""

    def moments(self, theta: Array, entity: Entity) -> ArrayLike:
        """The vector of one `entity`'s moments at the vector `theta`."""
        raise NotImplementedError

    def summed(self, function: Callable[[Entity], ArrayLike]) -> Array:
        """The weighted sum over the entities of `function(entity)`, for a weight or a start."""
        return self.sample.sum(lambda part: _over_entities(function, part) @ part.row_weights)

    def contributions(self, theta: Array, part: Sample) -> Array:
        return _over_entities(lambda entity: self.moments(theta, entity), part)
