"""A jaxpr with its numbers taken out, so that functions which differ only in those share compiled code."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.tree_util import PyTreeDef

# The engine differentiates moments twice.
_RULE_DEPTH = 2
# XLA turns these constant powers into a product and a root, many times faster than a general power.
_CHEAP_POWERS = (2.0, 0.5)

Wrap = Callable[[Jaxpr, Callable[..., list[Any]]], Callable[..., list[Any]]]


class Program:
    """A jaxpr that equals any other with the same content, derivative rules included."""

    def __init__(self, jaxpr: Jaxpr, structure: PyTreeDef, has_engine: bool, differentiated: bool = True) -> None:
        self.jaxpr, self.structure, self.has_engine = jaxpr, structure, has_engine
        # The engine's rules take several times as long to trace as it does, and matter only if they are used.
        self.rule_depth = 0 if has_engine and not differentiated else _RULE_DEPTH
        digest = hashlib.sha256(str(structure).encode())
        # Another library's rules are slow to trace, and such a program is shared with no other.
        for part in _content(jaxpr, 0 if any(map(is_foreign, equations(jaxpr))) else self.rule_depth):
            digest.update(part)
        # Another process with the same release of JAX finds the same digest.
        self.digest = digest.hexdigest()
        self.hides_python = any(map(_hides_python, equations(jaxpr)))
        self.identity = (self.digest, object() if self.hides_python else None)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        # Two structures may print alike, as when a class is defined a second time.
        return isinstance(other, Program) and self.identity == other.identity and self.structure == other.structure


def program_of(function: Callable[..., object], arguments: Sequence[object]) -> tuple[ClosedJaxpr, Any]:
    """The program of a call, and the structure of its result."""
    # JAX's caches are keyed by the function, so what they keep for a new wrapper goes when it does.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return closed, jax.tree.structure(shapes)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those in loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def as_engine(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, under a name that `jit` leaves in the program of whoever calls it."""

    def jaxgmm_engine(*arguments: Any) -> Any:
        return function(*arguments)

    return jaxgmm_engine


def calls_the_engine(jaxpr: Jaxpr) -> bool:
    return any(equation.params.get("name") == "jaxgmm_engine" for equation in equations(jaxpr))


def holds_arrays(jaxpr: Jaxpr, depth: int = _RULE_DEPTH) -> bool:
    """Whether a loop, a call or a derivative rule in it has arrays built in, which no caller can give as arguments."""
    bodies = (body for equation in equations(jaxpr) for body in jaxprs_in_params(equation.params))
    custom = (equation for equation in equations(jaxpr) if depth and equation.primitive.name == "custom_jvp_call")
    rules = filter(None, (_rule(jaxpr, equation) for equation in custom))
    return any(body.constvars for body in bodies) or any(
        rule.consts or holds_arrays(rule.jaxpr, depth - 1) for rule in rules
    )


def variables(atoms: Iterable[Var | Literal]) -> list[Var]:
    """In the order of their first use."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def draws_partitionably(equation: JaxprEqn) -> bool:
    """The flag that decides which bits a key gives is kept beside an equation, not among its parameters."""
    if not equation.primitive.name.startswith("random_"):
        return False
    with equation.ctx.manager:
        return jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]


def is_key(variable: Var | Literal) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), jax.dtypes.prng_key)


def array_bytes(array: object) -> bytes:
    if isinstance(array, jax.core.Tracer):
        return str(array.aval).encode()
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def single_equation(jaxpr: Jaxpr, equation: JaxprEqn) -> Jaxpr:
    """One equation as a function of its distinct variables."""
    inputs = variables(equation.invars)
    return jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])


def walk(jaxpr: Jaxpr, constants: Sequence[object], arguments: Sequence[object], wrap: Wrap) -> list[Array]:
    """Evaluate a jaxpr, with each equation's function replaced by `wrap(equation alone, function)`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for single in (single_equation(jaxpr, equation) for equation in jaxpr.eqns):
        call = wrap(single, functools.partial(jax.core.eval_jaxpr, single, []))
        values.update(zip(single.eqns[0].outvars, call(*read(single.invars)), strict=True))
    return read(jaxpr.outvars)


def by_vmap(function: Callable[..., list[Array]], jaxpr: Jaxpr, arguments: Sequence[Any], count: int) -> list[Array]:
    """A function of one row's inputs to `jaxpr`, for `count` rows. Arguments and results have their rows last."""
    axes = [
        -1 if np.ndim(each) > len(shape_of(own)) else None for each, own in zip(arguments, jaxpr.invars, strict=True)
    ]
    return [output.reshape(-1, count) for output in jax.vmap(function, tuple(axes), -1, axis_size=count)(*arguments)]


def scan_sizes(scan: JaxprEqn) -> tuple[int, int]:
    """How many of its inputs never change, and how many it carries. Releases of JAX record them differently."""
    if "num_consts" in scan.params:
        return scan.params["num_consts"], scan.params["num_carry"]
    fixed, carried, _ = scan.params["ft_in"].update(scan.invars).unpack()
    return len(list(fixed)), len(list(carried))


def scanned(scan: JaxprEqn, body: Callable[..., list[Array]], inputs: Sequence[Any]) -> list[Array]:
    """The scan with another body, which closes over what never changes. `inputs` are the rest."""
    carried, options = scan_sizes(scan)[1], {name: scan.params[name] for name in ("length", "reverse", "unroll")}

    def step(carry: list[Array], sliced: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = body(*carry, *sliced)
        return outputs[:carried], outputs[carried:]

    carry, stacked = jax.lax.scan(step, list(inputs[:carried]), list(inputs[carried:]), **options)
    return [*carry, *stacked]


def solver_of(linear_solve: JaxprEqn, inputs: list[Any]) -> tuple[ClosedJaxpr, list[Any]]:
    """The program that a `custom_linear_solve` runs, and those of its `inputs` that it takes."""
    lengths = linear_solve.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    return linear_solve.params["jaxprs"].solve, [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]


def replacing(value: Any, is_wanted: Callable[[JaxprEqn], bool], change: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """A program, or any parameter of an equation, with a `change` to each wanted equation, however deep it lies."""
    if type(value) is tuple:
        return tuple(replacing(each, is_wanted, change) for each in value)
    jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
    if not (isinstance(jaxpr, Jaxpr) and any(map(is_wanted, equations(jaxpr)))):
        return value
    body = []
    for equation in jaxpr.eqns:
        inner = equation.replace(
            params={name: replacing(each, is_wanted, change) for name, each in equation.params.items()}
        )
        body.append(change(inner) if is_wanted(equation) else inner)
    jaxpr = jaxpr.replace(eqns=body)
    return ClosedJaxpr(jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else jaxpr


def _is_single_product(equation: JaxprEqn) -> bool:
    """Whether it multiplies float32 or complex64 matrices, at a precision that nobody chose."""
    if equation.primitive.name not in ("dot_general", "conv_general_dilated") or equation.params["precision"]:
        return False
    return equation.outvars[0].aval.dtype in (np.float32, np.complex64)  # type: ignore[attr-defined]


def in_full_precision(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Unless told, a GPU rounds a float32 product's terms to 11 bits (TF32).

    JAX's own flag would change what users' functions trace to, and checkpoints know them by that.
    """
    highest = {"precision": (jax.lax.Precision.HIGHEST,) * 2}
    return replacing(closed, _is_single_product, lambda product: product.replace(params=product.params | highest))


def without_numbers(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Array]]:
    """A jaxpr with no nested `jit`, whose arrays and floats are all constants, and private copies of those."""
    constants: dict[Var, Any] = {}
    flat: list[JaxprEqn] = []

    def constant(value: Any, aval: Any) -> Var:
        # JAX keeps a view of a NumPy array, which its owner may go on to edit.
        constants[variable := Var(aval)] = value if isinstance(value, jax.Array) else np.array(value, aval.dtype)
        return variable

    def inline(body: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = body.jaxpr
        known = {own: constant(value, own.aval) for own, value in zip(jaxpr.constvars, body.consts, strict=True)}
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Var | Literal, stays: Sequence[float] = ()) -> Any:
            if not isinstance(atom, Literal):
                return known[atom]
            moves = jnp.issubdtype(atom.aval.dtype, jnp.inexact) and atom.val not in stays  # type: ignore[attr-defined]
            return constant(atom.val, atom.aval) if moves else atom

        for equation in jaxpr.eqns:
            inputs = [read(atom, _CHEAP_POWERS if equation.primitive.name == "pow" else ()) for atom in equation.invars]
            # A call that takes a key stays whole. Its numbers are JAX's own, and stored digests have it so.
            if equation.primitive.name == "jit" and not any(map(is_key, inputs)):
                outputs = inline(equation.params["jaxpr"], inputs)
            else:
                outputs = [Var(variable.aval) for variable in equation.outvars]
                flat.append(equation.replace(invars=inputs, outvars=outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    outputs = inline(closed, closed.jaxpr.invars)
    return with_constants(closed.jaxpr, constants, outputs, flat), list(constants.values())


def with_constants(
    jaxpr: Jaxpr, constants: Iterable[Var], outputs: list[Any], body: list[JaxprEqn], inputs: list[Var] | None = None
) -> Jaxpr:
    # Newer JAX counts a variable as a constant only if a value is attached. Its type stands in, and cannot go stale.
    changes: dict[str, Any] = {"consts": [variable.aval for variable in constants]} if hasattr(Jaxpr, "consts") else {}
    if inputs is not None:
        changes |= {"invars": inputs, "debug_info": jaxpr.debug_info.with_unknown_names()}
    return jaxpr.replace(constvars=list(constants), outvars=outputs, eqns=body, **changes)


def is_foreign(equation: JaxprEqn) -> bool:
    """Whether another library than JAX, or this one, has defined its operation."""
    function = getattr(equation.primitive.impl, "func", equation.primitive.impl)
    return (getattr(function, "__module__", None) or "jax").partition(".")[0] not in ("jax", "jaxgmm")


def _hides_python(equation: JaxprEqn) -> bool:
    """Whether it holds a function that no digest can see into."""
    name = equation.primitive.name
    has_own_rule = name.startswith("custom_") and name not in ("custom_jvp_call", "custom_linear_solve")
    return has_own_rule or "callback" in name or is_foreign(equation)


def _content(jaxpr: Jaxpr, depth: int) -> Iterator[bytes]:
    """The text, then the values and the derivative rules that the text leaves out."""
    yield re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode()
    for equation in equations(jaxpr):
        yield from (array_bytes(atom.val) for atom in equation.invars if isinstance(atom, Literal))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from map(array_bytes, getattr(inner, "consts", ()))
        if depth and equation.primitive.name == "custom_jvp_call" and (rule := _rule(jaxpr, equation)):
            yield from map(array_bytes, rule.consts)
            yield from _content(rule.jaxpr, depth - 1)


def _rule(jaxpr: Jaxpr, equation: JaxprEqn) -> ClosedJaxpr | None:
    """Trace a custom derivative now. JAX would wait until it is used, when what it reads may have changed."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    call, closed_over = single_equation(jaxpr, equation.replace(invars=inputs)), equation.params.get("num_consts", 0)

    def pushed(*values: Array) -> Any:
        fixed, moving = values[:closed_over], values[closed_over:]
        tangents = tuple(
            -value if jnp.issubdtype(value.dtype, jnp.inexact) else np.zeros(value.shape, jax.dtypes.float0)
            for value in moving
        )
        return jax.jvp(lambda *moving: jax.core.eval_jaxpr(call, [], *fixed, *moving), moving, tangents)

    try:
        return jax.make_jaxpr(pushed)(*(variable.aval for variable in inputs))
    except Exception:  # A rule that fails here fails again, and is reported, if a fit needs it.
        return None
