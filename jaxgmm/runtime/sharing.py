"""One program for traced functions that differ only in their numbers, wherever those stand.

`trace` makes arguments of the floats in a function's own body. Whole numbers, exponents and the numbers inside loops
stay in its program, which compiles to faster code. Here those that differ among some functions become arguments too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .platform import PLAIN
from .program import Program, array_bytes, is_key, scan_sizes, scanned, single_equation
from .tracing import TracedFunction, trace

# Where a number is used: the equation's position in each enclosing body, and then the operand's.
# Negative positions mark an equation's bodies, and a body's results.
Place = tuple[int, ...]


class _Number(NamedTuple):
    """A value that is known while tracing."""

    value: Any


def _known(value: Any, variable: Any) -> Any:
    return value if is_key(variable) else _Number(np.asarray(value, variable.aval.dtype))


class _Replay:
    """Runs a program again. Where it uses a number, it gets what `substitute` makes of that number and its place."""

    def __init__(self, substitute: Callable[[Place, Any], Any]) -> None:
        self._substitute = substitute

    def _used(self, place: Place, values: Sequence[Any], first: int = 0) -> list[Array]:
        return [
            self._substitute((*place, position), each.value) if isinstance(each, _Number) else each
            for position, each in enumerate(values, first)
        ]

    def _run(self, place: Place, jaxpr: Jaxpr, constants: Sequence[object], arguments: Sequence[object]) -> list[Array]:
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= {own: _known(value, own) for own, value in zip(jaxpr.constvars, constants, strict=True)}

        def read(atoms: Sequence[Var | Literal]) -> list[Any]:
            return [_known(atom.val, atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for position, equation in enumerate(jaxpr.eqns):
            with equation.ctx.manager:
                outputs = self._apply((*place, position), jaxpr, equation, read(equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def function(self, place: Place, jaxpr: Jaxpr, constants: Sequence[Any], *fixed: Any) -> Callable[..., list[Any]]:
        """Of the program's inputs after the `fixed` ones."""
        return lambda *rest: self._used((*place, -1), self._run(place, jaxpr, constants, [*fixed, *rest]))

    def _body(self, place: Place, closed: ClosedJaxpr, fixed: Sequence[Any]) -> Callable[..., list[Array]]:
        return self.function(place, closed.jaxpr, closed.consts, *fixed)

    def _apply(self, place: Place, jaxpr: Jaxpr, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        name, params = equation.primitive.name, equation.params
        if name == "convert_element_type" and isinstance(inputs[0], _Number):
            return [_known(inputs[0].value, equation.outvars[0])]  # So 1 and 1.0 are alike once they meet a float.
        if name == "integer_pow" and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            base, power = self._used(place, [inputs[0], _known(params["y"], equation.outvars[0])])
            varies = isinstance(power, jax.core.Tracer)
            return [jax.lax.pow(base, power) if varies else jax.lax.integer_pow(base, params["y"])]
        if name == "jit":
            return self._call(place, equation, inputs)
        if name == "scan":
            count = scan_sizes(equation)[0]
            body = self._body((*place, -2), params["jaxpr"], inputs[:count])
            return scanned(equation, body, self._used(place, inputs[count:], count))
        if name == "while":
            return self._loop(place, params, inputs)
        if name == "cond" and params.get("branches_platforms") is None:
            branches = [self._body((*place, -2, at), each, inputs[1:]) for at, each in enumerate(params["branches"])]
            return jax.lax.switch(self._used(place, inputs[:1])[0], branches)
        single = single_equation(jaxpr, equation.replace(invars=[Var(atom.aval) for atom in equation.invars]))
        return jax.core.eval_jaxpr(single, [], *self._used(place, inputs))

    def _call(self, place: Place, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        closed = equation.params["jaxpr"]
        if not any(map(is_key, equation.invars)):
            return self._run((*place, -2), closed.jaxpr, closed.consts, inputs)

        # A call that takes a key stays whole, as in `without_numbers`.
        def call() -> list[Array]:
            return self._body((*place, -2), closed, inputs)()

        call.__name__ = equation.params["name"]
        return jax.jit(call)()

    def _loop(self, place: Place, params: dict[str, Any], inputs: list[Array]) -> list[Array]:
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        goes_on = self._body((*place, -2), params["cond_jaxpr"], inputs[:tested])
        body = self._body((*place, -3), params["body_jaxpr"], inputs[tested:fixed])
        start = self._used(place, inputs[fixed:], fixed)
        return jax.lax.while_loop(lambda carry: goes_on(*carry)[0], lambda carry: body(*carry), start)


def _replayed(traced: TracedFunction, substitute: Callable[[Place, object], object], argument: object) -> Any:
    function = _Replay(substitute).function((), traced.program.jaxpr, traced.constants)
    return traced.program.structure.unflatten(function(argument))


class _Parts(NamedTuple):
    """A function's program with a blank for each number, and those numbers in the order of their use."""

    outline: tuple[Program, bytes]
    numbers: dict[Place, Any]

    @classmethod
    def of(cls, traced: TracedFunction, example: Any) -> "_Parts":
        numbers: dict[Place, Any] = {}

        def blank(place: Place, value: object) -> Any:
            numbers[place] = value
            return jax.lax.optimization_barrier(np.zeros_like(value))

        outline = trace(lambda argument: _replayed(traced, blank, argument), example)
        return cls((outline.program, b"".join(map(array_bytes, outline.constants))), numbers)


def _one_program(functions: list[TracedFunction], parts: list[_Parts], example: Any) -> list[TracedFunction]:
    tables = [list(each.numbers.values()) for each in parts]
    varying = [at for at, values in enumerate(zip(*tables, strict=True)) if len(set(map(array_bytes, values))) > 1]
    places = [place for at, place in enumerate(parts[0].numbers) if at in varying]

    def general(argument: object, *numbers: object) -> Any:
        given = dict(zip(places, numbers, strict=True))
        return _replayed(functions[0], given.get, argument)

    shared = trace(general, example, *(tables[0][at] for at in varying))
    program = shared.closed_over(*(tables[0][at] for at in varying)).program
    return [TracedFunction([*shared.constants, *(table[at] for at in varying)], program) for table in tables]


def sharing_programs(functions: Sequence[TracedFunction], example: object) -> list[TracedFunction]:
    """The same functions of one argument like `example`, with as few distinct programs as they allow."""
    firsts = {each.program: each for each in reversed(functions)}
    if len(firsts) == 1 or PLAIN:
        return list(functions)
    known = {id(each): _Parts.of(each, example) for each in firsts.values()}
    groups: dict[object, list[int]] = {}
    for number, each in enumerate(functions):
        groups.setdefault(known[id(firsts[each.program])].outline, []).append(number)
    shared = dict(enumerate(functions))
    for numbers in groups.values():
        members = [functions[number] for number in numbers]
        if len({each.program for each in members}) > 1:
            parts = [known.get(id(each)) or _Parts.of(each, example) for each in members]
            shared.update(zip(numbers, _one_program(members, parts, example), strict=True))
    return list(shared.values())
