"""Searches under `vmap` that do not wait for the slowest replication.

JAX repeats a loop for the whole batch until the last replication is done, so one that never converges costs everyone
500 iterations. Here the whole batch iterates only until most are done, and the rest finish in a small batch.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import while_p

from ..platform import new_primitive
from ..program import equations, replacing

# The whole batch stops when one in four is still searching. The small batch has a place for one in 32.
STRAGGLERS, SMALL_BATCH = 4, 32
# For fewer replications, or a loop of fewer equations, compiling the loop a second time costs more than it saves.
_FEWEST_REPLICATIONS, _SHORTEST_SEARCH = 256, 200

Arrays = list[Array]


def _along(running: Array, state: Array) -> Array:
    return jnp.expand_dims(running, tuple(range(running.ndim, state.ndim)))


class _Loop:
    """One loop for a batch. Its `inputs` never change, and have the batch on their first axis where `axes` is 0."""

    def __init__(self, axes: list[int | None], loop: dict[str, Any]) -> None:
        test, body, split = jaxpr_as_fun(loop["cond_jaxpr"]), jaxpr_as_fun(loop["body_jaxpr"]), loop["cond_nconsts"]
        # One replication may itself hold many loops, for its rows or its resamples, on the state's leading axes.
        is_batched = loop["cond_jaxpr"].out_avals[0].ndim > 0

        def unfinished(inputs: Arrays, state: Arrays) -> Array:
            (running,) = test(*inputs[:split], *state)
            return running.any() if is_batched else running

        def step(inputs: Arrays, state: Arrays, running: Array) -> Arrays:
            running = test(*inputs[:split], *state)[0] if is_batched else running
            pairs = zip(body(*inputs[split:], *state), state, strict=True)
            return [jnp.where(_along(running, new) if is_batched else running, new, old) for new, old in pairs]

        self._axes = axes
        self.unfinished, self._step = jax.vmap(unfinished, (axes, 0)), jax.vmap(step, (axes, 0, 0))

    def until(self, left: Array | int, inputs: Arrays, state: Arrays, running: Array) -> tuple[Arrays, Array]:
        """Iterate until at most `left` replications are running."""

        def iterate(carry: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
            state = self._step(inputs, *carry)
            return state, self.unfinished(inputs, state)

        return jax.lax.while_loop(lambda carry: carry[1].sum() > left, iterate, (state, running))

    def in_turns(self, places: int, inputs: Arrays, state: Arrays, running: Array) -> Arrays:
        """Finish, `places` at a time. Whenever half of those are done, others that wait take their places."""

        def turn(carry: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
            state, running = carry
            chosen = jnp.argsort(~running, stable=True)[:places]
            own = [each if axis is None else each[chosen] for each, axis in zip(inputs, self._axes, strict=True)]
            left = jnp.where(running.sum() > places, places // 2, 0)
            found = self.until(left, own, [each[chosen] for each in state], running[chosen])
            return jax.tree.map(lambda whole, part: whole.at[chosen].set(part, unique_indices=True), carry, found)

        return jax.lax.while_loop(lambda carry: carry[1].any(), turn, (state, running))[0]


def _batched(operands: Sequence[Any], axes: Sequence[Any], **loop: Any) -> tuple[Arrays, list[int]]:
    size = next(each.shape[axis] for each, axis in zip(operands, axes, strict=True) if axis is not None)
    count = loop["cond_nconsts"] + loop["body_nconsts"]
    inputs = [each if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in zip(operands, axes, strict=True)]
    state = [
        jnp.broadcast_to(each, (size, *jnp.shape(each))) if axis is None else each
        for each, axis in zip(inputs[count:], axes[count:], strict=True)
    ]
    inputs, batch = inputs[:count], _Loop([None if axis is None else 0 for axis in axes[:count]], loop)

    left = size // STRAGGLERS if size >= _FEWEST_REPLICATIONS else 0
    state, running = batch.until(left, inputs, state, batch.unfinished(inputs, state))
    if left:
        state = batch.in_turns(size // SMALL_BATCH, inputs, state, running)
    return state, [0] * len(state)


_search = new_primitive("search", lambda *_, **loop: loop["body_jaxpr"].out_avals, _batched, while_p.bind, while_p.bind)


def _is_search(equation: JaxprEqn) -> bool:
    is_loop = equation.primitive.name == "while"
    return is_loop and sum(1 for _ in equations(equation.params["body_jaxpr"].jaxpr)) >= _SHORTEST_SEARCH


def with_stragglers_apart(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, of a simplified program. It may be batched once, and then compiled."""
    return closed if closed.effects else replacing(closed, _is_search, lambda loop: loop.replace(primitive=_search))
