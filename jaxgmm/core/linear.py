"""Linear equations with instruments, stated once and estimated from rows or from cross-products."""

from collections.abc import Sequence
from dataclasses import field
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime import static
from .centring import with_constant
from .problem import Instrumented, Traits
from .products import CrossProducts, LinearEquation, products_of
from .sample import PanelCells, Sample

_MOST_PRODUCTS = 36


class LinearProblem(Instrumented):
    """A subclass states its `equations`. The residuals, instruments and starts follow from them."""

    products: CrossProducts | None = field(default=None, kw_only=True)
    # Each equation's first parameter, and its numbers of parameters and of moments.
    outline: tuple[tuple[int, int, int], ...] = static(default=(), init=False)

    def __post_init__(self) -> None:
        def note(problem: LinearProblem, part: Sample) -> None:
            outline = tuple((each.first, len(each.x) + 1, len(each.z) + 1) for each in problem.equations(part))
            object.__setattr__(self, "outline", outline)

        jax.eval_shape(note, self, self.sample.first_part())

    def equations(self, part: Sample) -> Sequence[LinearEquation]:
        raise NotImplementedError

    traits = Traits(linear=True)

    def starts(self) -> Array:
        return jnp.zeros((1, max(first + width for first, width, _ in self.outline)))

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        """y − (1, x)'β for each equation, as (N,)."""
        return [y - theta[first] - theta[first + 1 :][: len(x)] @ x for y, x, _, first, _ in self.equations(part)]

    def instruments(self, part: Sample) -> list[Array]:
        equations = self.equations(part)
        sets = [with_constant(jnp.asarray(each.z), jnp.zeros(len(each.z))) for each in equations]
        return [z if each.rows is None else z * each.rows[None, :] for z, each in zip(sets, equations, strict=True)]

    def compressed(self) -> Self:
        """Products pay where passes over the rows are the whole cost: small simulated panels that need a weight.

        They are less accurate than rows, so data from a frame never use them.
        """
        if not isinstance(self.sample.clusters, PanelCells):
            return self
        _, widths, sizes = zip(*self.outline, strict=True)
        few = len(set(widths)) == 1 and sum(sizes) * (widths[0] + 1) <= _MOST_PRODUCTS
        if not few or sum(sizes) == self.starts().shape[1]:
            return self
        return self.updated(products=self.sample.sum(lambda part: products_of(part, self.equations(part))))

    def _coefficients(self, theta: Array) -> Array:
        """Each moment's residual as a combination of (y, 1, x)."""
        rows = [(jnp.append(1.0, -theta[first : first + width]), size) for first, width, size in self.outline]
        return jnp.concatenate([jnp.broadcast_to(row, (size, len(row))) for row, size in rows])

    def total(self, theta: Array) -> Array:
        return (
            super().total(theta) if self.products is None else (self.products.sums * self._coefficients(theta)).sum(1)
        )

    def score_products(self, left: Array, right: Array) -> Array | None:
        """Σ_c s_c(left) s_c(right)', where each score is its cross-products times (1, −β)."""
        if self.products is None:
            return None
        first, second = self._coefficients(left), self._coefficients(right)
        squares = self.products.squares.reshape(first.shape + second.shape)
        return ((squares * second[None, None]).sum(3) * first[:, :, None]).sum(1)

    def gram(self) -> Array:
        return super().gram() if self.products is None else self.products.gram
