"""Users' functions as programs: traced once, compared by content, and open to inspection.

`jax.jit` alone would keep using the first value of a variable that a function closes over. Here such
values become arguments, or part of the program's identity, so a changed one is never missed.
"""

import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from .node import Node, static
from .snapshot import snapshot

_KEEPS_DEGREE = frozenset(
    "add add_any sub neg reshape squeeze broadcast_in_dim concatenate stack unstack slice transpose "  # noqa: SIM905
    "reduce_sum cumsum rev pad copy copy_p split tile".split()
)
# The arguments in which each of these is linear; the others must be constant.
_LINEAR_IN = {"div": (0,), "gather": (0,), "dynamic_slice": (0,), "scatter-add": (0, 2), "scatter": (0, 2)}
_TRACES_KEPT = 16


class Program:
    """A jaxpr that equals any other with the same content."""

    def __init__(self, jaxpr: Any, structure: Any) -> None:
        self.jaxpr, self.structure = jaxpr, structure
        digest = hashlib.sha256(f"{jaxpr}{structure}".encode())
        for constant in _inner_constants(jaxpr):
            digest.update(snapshot(constant))
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def portable_digest(self) -> str:
        """A digest that another process with the same release of JAX would also find."""
        text = re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr))
        return hashlib.sha256(text.encode() + b"".join(map(snapshot, _inner_constants(self.jaxpr)))).hexdigest()

    def inputs_used(self) -> list[bool]:
        return _inputs_used(self.jaxpr, [True] * len(self.jaxpr.outvars))

    def is_affine_in(self, inputs: list[bool]) -> bool:
        """Whether the outputs are provably affine in the marked inputs."""
        return max(_degrees(self.jaxpr, [int(marked) for marked in inputs]), default=0) <= 1


class Traced(Node):
    """A function of arrays of fixed shapes, with the arrays that it closed over as leaves."""

    constants: list[Any]
    program: Program = static()

    def __call__(self, *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return self.program.structure.unflatten(outputs)

    def keeping_draws(self, key: jax.Array) -> Any:
        """Call a function of a key, storing its random numbers. XLA would remake them in each reader."""
        jaxpr = self.program.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*self.constants, key], strict=True))

        def read(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            inputs = list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, Literal)))
            single = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
            outputs = jax.core.eval_jaxpr(single, [], *read(inputs))
            if any(map(_is_key, inputs)) and not any(map(_is_key, equation.outvars)):
                outputs = jax.lax.optimization_barrier(outputs)
            values.update(zip(equation.outvars, outputs, strict=True))
        return self.program.structure.unflatten(read(jaxpr.outvars))


def _is_key(variable: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), jax.dtypes.prng_key)


_traces: "weakref.WeakKeyDictionary[Any, dict[Hashable, Traced]]" = weakref.WeakKeyDictionary()


def trace(function: Callable[..., Any], signature: Hashable, call: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `call`, a thin wrapper of the user's `function`, unless nothing that it reads has changed."""
    try:
        known = _traces.setdefault(function, {})
    except TypeError:
        known = {}
    before = (signature, snapshot(function))
    if before in known:
        return known[before]
    closed, shapes = jax.make_jaxpr(lambda *arguments: call(*arguments), return_shape=True)(*examples)
    traced = Traced(list(closed.consts), Program(closed.jaxpr, jax.tree.structure(shapes)))
    if not any(isinstance(constant, jax.core.Tracer) for constant in traced.constants):
        if len(known) >= _TRACES_KEPT:
            known.clear()
        # Tracing may itself change what the function reads, such as a count of its calls.
        known[before] = known[signature, snapshot(function)] = traced
    return traced


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The values that a jaxpr's text leaves out or abbreviates."""
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from getattr(inner, "consts", ())
        for inner in jaxprs_in_params(equation.params):
            yield from _inner_constants(inner)


def _inlined(equation: Any) -> Any:
    """The body of a nested `jit`, or None for any other operation."""
    if equation.primitive.name not in ("jit", "pjit"):
        return None
    return equation.params["jaxpr"].jaxpr


def _inputs_used(jaxpr: Any, outputs: list[bool]) -> list[bool]:
    def marked(atoms: Any, marks: Any) -> set[Any]:
        return {atom for atom, mark in zip(atoms, marks, strict=True) if mark and not isinstance(atom, Literal)}

    live = marked(jaxpr.outvars, outputs)
    for equation in reversed(jaxpr.eqns):
        needed = [variable in live for variable in equation.outvars]
        if any(needed):
            body = _inlined(equation)
            live |= marked(equation.invars, _inputs_used(body, needed) if body else [True] * len(equation.invars))
    return [variable in live for variable in jaxpr.invars]


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    """Each output's polynomial degree in the inputs, where 2 stands for anything beyond affine."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def degree_of(atom: Any) -> int:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for equation in jaxpr.eqns:
        degrees, body = [degree_of(atom) for atom in equation.invars], _inlined(equation)
        results = _degrees(body, degrees) if body else [_degree(equation, degrees)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [degree_of(atom) for atom in jaxpr.outvars]


def _degree(equation: Any, degrees: list[int]) -> int:
    name, highest = equation.primitive.name, max(degrees, default=0)
    if highest == 0 or name in _KEEPS_DEGREE:
        return highest
    if name in ("mul", "dot_general"):
        return min(sum(degrees), 2)
    if name == "convert_element_type":
        return highest if equation.params["new_dtype"] == np.float64 else 2
    linear_in = range(1, len(degrees)) if name == "select_n" else _LINEAR_IN.get(name, ())
    return 2 if any(degree for index, degree in enumerate(degrees) if index not in linear_in) else highest
