"""One strand of an array, such as one moment's value for every entity, from strands of the arrays it is made of."""

import functools
import math
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from ..program import shape_of

# So few terms are added one by one, which fuses with whatever makes and reads them.
FEW_TERMS = 8
_COMMUTATIVE = ("add", "add_any", "mul")
_ELEMENTWISE = frozenset(
    "abs add add_any and convert_element_type cos div eq erf exp expm1 ge gt integer_pow is_finite le log log1p "  # noqa: SIM905
    "logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sqrt square sub tanh".split()
)


class Strand(NamedTuple):
    """The block of an array that has these `sizes` from the index `start`, laid out as a vector."""

    start: tuple[int, ...]
    sizes: tuple[int, ...]

    def moved(self, offsets: Iterable[int]) -> "Strand":
        return self._replace(start=tuple(int(a + b) for a, b in zip(self.start, offsets, strict=True)))

    def on_axes(self, axes: Iterable[int]) -> "Strand":
        return Strand(*(tuple(each[axis] for axis in axes) for each in self))

    @property
    def end(self) -> list[int]:
        return np.add(self.start, self.sizes).tolist()

    @property
    def length(self) -> int:
        return math.prod(self.sizes)

    def lies_in(self, shape: Sequence[int]) -> bool:
        return min(self.start) >= 0 and all(np.less_equal(self.end, shape))


def with_axes(index: Sequence[int], axes: Sequence[int], places: Sequence[int]) -> tuple[int, ...]:
    """With `places` put back at the `axes` that a sum removed."""
    given, rest = dict(zip(axes, places, strict=True)), iter(index)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(len(index) + len(axes)))


class Strands:
    """Each distinct strand is computed once. One whose elements are all the same is a number.

    `makers` has the equations to look through. Any other array is `read` whole, and then sliced. The slices of those
    in `stored` are kept in memory as arrays of their own.
    """

    def __init__(self, makers: dict[Any, JaxprEqn], read: Callable[[Any], Any], stored: Container[Any]) -> None:
        self._makers, self._read, self._stored = makers, read, stored
        self._known: dict[Hashable, Any] = {}
        self._inputs: dict[int, frozenset[int]] = {}

    def of(self, atom: Any, strand: Strand) -> Array:
        if isinstance(atom, Literal) or not shape_of(atom):
            return self._read(atom)
        if (atom, strand) not in self._known:
            maker = self._makers.get(atom) if strand.length > 1 else None
            found = RULES[maker.primitive.name](self, maker, strand) if maker else None
            self._known[atom, strand] = self._cut(atom, strand) if found is None else found
        return self._known[atom, strand]

    def inputs(self, parts: Iterable[Array]) -> frozenset[int]:
        """The slices that these strands are made of."""
        return frozenset().union(*(self._inputs.get(id(part), ()) for part in parts))

    def _cut(self, atom: Var | Literal, strand: Strand) -> Array:
        part = jax.lax.slice(self._read(atom), strand.start, strand.end)
        if strand.length == 1:
            return jax.lax.reshape(part, ())
        part = jax.lax.reshape(part, (strand.length,))
        if atom in self._stored and strand.sizes != shape_of(atom):
            part = jax.lax.optimization_barrier(part)
        self._inputs[id(part)] = frozenset([id(part)])
        return part

    def _made(self, key: Hashable, make: Callable[..., Array], parts: Sequence[Array]) -> Array:
        if key not in self._known:
            # The parts are held too, so that no other array takes their ids.
            self._known[key] = make(*parts), parts
            self._inputs[id(self._known[key][0])] = self.inputs(parts)
        return self._known[key][0]

    def _stretched(self, atom: Var | Literal, axes: Sequence[int], strand: Strand) -> Array:
        """Of an array that is broadcast, with its own axes at `axes`."""
        own = {axis for axis, size in zip(axes, shape_of(atom), strict=False) if size > 1}
        start = tuple(place * (axis in own) for axis, place in enumerate(strand.start))
        sizes = tuple(size if axis in own else 1 for axis, size in enumerate(strand.sizes))
        part = self.of(atom, Strand(start, sizes).on_axes(axes))
        if sizes == strand.sizes or not np.ndim(part):
            return part
        key = (id(part), sizes, strand.sizes)
        return self._made(key, lambda part: jnp.broadcast_to(part.reshape(sizes), strand.sizes).ravel(), [part])

    def elementwise(self, equation: JaxprEqn, strand: Strand) -> Array:
        name = equation.primitive.name
        parts = [self._stretched(atom, range(len(strand.start)), strand) for atom in equation.invars]

        def make(*parts: Array) -> Array:
            alike = jnp.broadcast_arrays(*parts) if name in ("select_n", "add_any") else parts
            return equation.primitive.bind(*alike, **equation.params)

        # The two halves of a covariance are then the same strands.
        operands = sorted(map(id, parts)) if name in _COMMUTATIVE else map(id, parts)
        return self._made((name, str(equation.params), *operands), make, parts)

    def broadcast(self, equation: JaxprEqn, strand: Strand) -> Array:
        return self._stretched(equation.invars[0], equation.params["broadcast_dimensions"], strand)

    def transposed(self, equation: JaxprEqn, strand: Strand) -> Array | None:
        order = equation.params["permutation"]
        spanned = [axis for axis, size in zip(order, strand.sizes, strict=True) if size > 1]
        return self.of(equation.invars[0], strand.on_axes(np.argsort(order))) if spanned == sorted(spanned) else None

    def reshaped(self, equation: JaxprEqn, strand: Strand) -> Array | None:
        if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
            return None
        before, after = shape_of(equation.invars[0]), shape_of(equation.outvars[0])
        first = np.ravel_multi_index(strand.start, after)
        last = np.ravel_multi_index([each - 1 for each in strand.end], after)
        start, final = np.array(np.unravel_index([first, last], before)).T
        earlier = Strand(tuple(start.tolist()), tuple((final - start + 1).tolist()))
        # Both must be the same unbroken run of elements.
        unbroken = min(earlier.sizes) > 0 and strand.length == earlier.length == last - first + 1
        return self.of(equation.invars[0], earlier) if unbroken else None

    def sliced(self, equation: JaxprEqn, strand: Strand) -> Array | None:
        if any(stride != 1 for stride in equation.params["strides"] or ()):
            return None
        return self.of(equation.invars[0], strand.moved(equation.params["start_indices"]))

    def concatenated(self, equation: JaxprEqn, strand: Strand) -> Array | None:
        axis = equation.params["dimension"]
        for piece in equation.invars:
            if strand.lies_in(shape_of(piece)):
                return self.of(piece, strand)
            strand = strand.moved(-shape_of(piece)[axis] * (np.arange(len(strand.start)) == axis))
        return None

    def stacked(self, equation: JaxprEqn, strand: Strand) -> Array | None:
        axis = equation.params["axis"]
        others = [each for each in range(len(strand.start)) if each != axis]
        return self.of(equation.invars[strand.start[axis]], strand.on_axes(others)) if strand.sizes[axis] == 1 else None

    def summed(self, equation: JaxprEqn, strand: Strand) -> Array:
        terms, axes = equation.invars[0], equation.params["axes"]
        sizes, places = with_axes(strand.sizes, axes, [1] * len(axes)), np.ndindex(*(shape_of(terms)[a] for a in axes))
        parts = [self.of(terms, Strand(with_axes(strand.start, axes, each), sizes)) for each in places]
        return self._made(("sum", *map(id, parts)), lambda *parts: functools.reduce(jax.lax.add, parts), parts)


# Each gives a strand of an equation's result, or None if it is no strand of the operands.
RULES: dict[str, Callable[[Strands, JaxprEqn, Strand], Array | None]] = {
    **dict.fromkeys(_ELEMENTWISE, Strands.elementwise),
    "broadcast_in_dim": Strands.broadcast,
    "concatenate": Strands.concatenated,
    "reduce_sum": Strands.summed,
    "reshape": Strands.reshaped,
    "slice": Strands.sliced,
    "squeeze": Strands.reshaped,
    "stack": Strands.stacked,
    "transpose": Strands.transposed,
}


def terms_in_each(reduction: JaxprEqn) -> int:
    return math.prod(shape_of(reduction.invars[0])[axis] for axis in reduction.params["axes"])


def has_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return 0 < terms_in_each(equation) <= FEW_TERMS if name == "reduce_sum" else name in RULES


def only_moves(equation: JaxprEqn) -> bool:
    """Whether it has a rule that computes nothing."""
    return RULES.get(equation.primitive.name) not in (None, Strands.elementwise, Strands.summed)
