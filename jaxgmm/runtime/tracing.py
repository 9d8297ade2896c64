"""Users' functions, traced afresh at each use.

`jax.jit` alone would keep the first value of a variable that a function closes over. Here every use runs the
Python again, the numbers that it read become arguments, and only the program's content is used to save compiling.
"""

import hashlib
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from .contexts import count_kept, fresh_traces
from .derivatives import evaluate_in_forward_mode
from .guards import guard_message
from .inner_solvers import with_inner_solver
from .node import PyTree, PyTreeNode, Tree, static
from .program import (
    Program,
    array_bytes,
    by_vmap,
    calls_the_engine,
    is_key,
    program_of,
    with_constants,
    without_numbers,
)
from .switch import over_rows

# What can be pickled of a traced function: its program's digest, and the numbers that it read.
Fingerprint = tuple[str, list[PyTree]]


class TracedFunction(PyTreeNode):
    """A function of arrays of fixed shapes, with the numbers that it closed over as leaves."""

    constants: list[PyTree]
    program: Program = static()

    def __call__(self, *arguments: object) -> PyTree:
        outputs = evaluate_in_forward_mode(self.program.jaxpr, self.constants, jax.tree.leaves(arguments))
        return self.program.structure.unflatten(outputs)

    @property
    def names(self) -> tuple[str, ...]:
        """Of a function that returns its values in a dict, under one key that lists their names."""
        return next(iter(self.program.structure.node_data()[1]))

    def over_rows(self, count: int, *arguments: object) -> list[Array]:
        """The result for `count` rows, in (values, rows) pieces. Arguments that have rows have them last."""
        jaxpr, leaves = self.program.jaxpr, jax.tree.leaves(arguments)
        if (function := with_inner_solver(self.program)) is None:
            return over_rows(jaxpr, self.constants, leaves, count)
        return by_vmap(partial(function, *self.constants), jaxpr, leaves, count)

    def guarded(self, *arguments: object) -> PyTree:
        """As a call, but NaN where a guard or an inner solver fails. The function must return floats."""
        if (function := with_inner_solver(self.program)) is None:
            return self(*arguments)
        return self.program.structure.unflatten(function(*self.constants, *jax.tree.leaves(arguments)))

    def guard_message(self, *arguments: object) -> str | None:
        return guard_message(self.program.jaxpr, self.constants, jax.tree.leaves(arguments))

    def closed_over(self, *values: Array) -> "TracedFunction":
        """As a function of its first argument alone. `values` are the others, and become its last constants."""
        jaxpr = self.program.jaxpr
        closed = with_constants(
            jaxpr, [*jaxpr.constvars, *jaxpr.invars[1:]], jaxpr.outvars, jaxpr.eqns, jaxpr.invars[:1]
        )
        program = Program(closed, self.program.structure, self.program.has_engine)
        return TracedFunction([*self.constants, *values], program)

    def digest(self) -> str:
        """Of the program and its numbers."""
        return hashlib.sha256(self.program.digest.encode() + b"".join(map(array_bytes, self.constants))).hexdigest()

    def fingerprint(self) -> Fingerprint:
        # A JAX array would be cut to 32 bits when it is unpickled in the default mode.
        variables = zip(self.program.jaxpr.constvars, self.constants, strict=True)
        return self.program.digest, [value if is_key(variable) else np.asarray(value) for variable, value in variables]


def _is_traced(node: object) -> bool:
    return isinstance(node, TracedFunction)


def fingerprints_of(tree: object) -> list[Fingerprint]:
    return [node.fingerprint() for node in jax.tree.leaves(tree, _is_traced) if _is_traced(node)]


def with_fingerprinted_numbers(tree: Tree, fingerprints: list[Fingerprint]) -> Tree | None:
    """The tree with the imprints' numbers in its functions, or None if they differ in more than numbers."""
    if [digest for digest, _ in fingerprints_of(tree)] != [digest for digest, _ in fingerprints]:
        return None
    numbers = (constants for _, constants in fingerprints)
    return jax.tree.map(
        lambda node: node.updated(constants=next(numbers)) if _is_traced(node) else node, tree, is_leaf=_is_traced
    )


def trace(function: Callable[..., object], *examples: object, differentiated: bool = True) -> TracedFunction:
    with jax.enable_x64(True), fresh_traces():
        closed, structure = program_of(function, examples)
        count_kept(closed.jaxpr)
        jaxpr, constants = without_numbers(closed)
        return TracedFunction(constants, Program(jaxpr, structure, calls_the_engine(closed.jaxpr), differentiated))
