"""A traced moment function as a problem for the engine."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from ..core import Instrumented, Problem, Sample, Traits, centring_map, with_constant
from ..runtime import Program, TracedFunction, is_affine, may_jump, variables
from .function import IMAGINARY, REAL


@dataclass(frozen=True)
class FunctionLayout:
    """What a user's moment function reads and returns."""

    # Every column that the function may look up, whether or not its result depends on it.
    row: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
    used: tuple[str, ...]
    returned: tuple[str, ...]
    instruments: tuple[tuple[str, ...], ...]

    @property
    def sets(self) -> list[int]:
        """Each residual's set of instruments. The two parts of a complex one share theirs."""
        if len(self.instruments) == 1:
            return [0] * len(self.returned)
        return [self.returned.index(name.replace(IMAGINARY, REAL)) for name in self.returned]


def in_order_of_use(function: TracedFunction, part: Sample) -> Sample:
    """JAX sorts a dict by its keys, and so would make another program for columns of other names."""
    jaxpr, row = function.program.jaxpr, part.layout.row
    names = dict(zip(jaxpr.invars[::-1], (name for name, _ in row[::-1]), strict=False))
    read = [names.get(each) for each in variables(atom for equation in jaxpr.eqns for atom in equation.invars)]
    order = [name for name in (*read, *sorted(part.values)) if name in part.values]
    return part.updated(values=OrderedDict((name, part[name]) for name in order))


@lru_cache(maxsize=64)
def traits_of(program: Program, leaves: int) -> Traits:
    """Of a function whose first `leaves` inputs are the parameters."""
    return Traits(linear=is_affine(program.jaxpr, leaves), users_start=True, may_jump=may_jump(program.jaxpr, leaves))


class UserMoments(Problem):
    """The problem of a traced function that returns one row's moments."""

    function: TracedFunction
    start: object
    weight: Array | None

    @property
    def traits(self) -> Traits:
        return traits_of(self.function.program, len(jax.tree.leaves(self.start)))

    def starts(self) -> Array:
        return ravel_pytree(self.start)[0][None]

    def initial_weight(self) -> Array | None:
        return self.weight

    def pieces(self, theta: Array, part: Sample) -> list[Array]:
        """What the function gives for each row, in (values, N) pieces. They are summed before they are joined."""
        params, layout = ravel_pytree(self.start)[1](theta), part.layout
        unused = {name: np.zeros(column.shape, column.dtype) for name, column in layout.row}
        rows = {name: part[name] for name in layout.used}
        return self.function.over_rows(len(part.present), params, unused | rows)

    def returned(self, theta: Array, part: Sample) -> Array:
        return jnp.concatenate(self.pieces(theta, part))

    contributions = returned

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return jnp.concatenate([(piece * weights[None]).sum(1) for piece in self.pieces(theta, part)])


class UserResiduals(Instrumented, UserMoments):
    """The problem of a traced function that returns one row's residuals."""

    centres: list[Array | None]

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return list(self.returned(theta, part))

    def instruments(self, part: Sample) -> list[Array]:
        return [with_constant(part[f"instruments {e}"], self.centres[e]) for e in part.layout.sets]

    def moment_map(self) -> Array:
        layout = self.sample.layout
        return block_diag(*(centring_map(self.centres[e], len(layout.instruments[e])) for e in layout.sets))
