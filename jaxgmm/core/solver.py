"""Minimising a sum of squares: damped Gauss-Newton, optionally after an optax optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import SpecificationError, require_count
from ..runtime.lapack import inverse_cholesky
from ..runtime.node import Node
from .linalg import column_lengths, orthogonalise

# Each rejected step raises the caution by one, which quarters the next step and soon damps it too.
_UNDAMPED_CAUTION = 2
_STALLED_CAUTION = 40
_PATIENCE = 30
_OPTAX_STEPS = 2_000


@dataclass(frozen=True)
class GaussNewton:
    """The built-in solver.

    max_iterations: The most evaluations of the moments in one minimisation.
    tolerance: It stops when the part of the weighted moments that the parameters can still move is under
        this share of their length, which is the first-order condition free of all units.
    """

    max_iterations: int = 500
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations)
        if not 0 < self.tolerance <= 1e-6:
            raise SpecificationError(f"tolerance={self.tolerance!r} is not allowed. Use 1e-6 or less.")


class Optimiser(Protocol):
    """An optax optimiser."""

    def update(self, *arguments: Any, **options: Any) -> Any: ...


Solver = GaussNewton | Optimiser


class Solution(Node):
    theta: Array
    # Columns are directions along which the objective's curvature is close to the identity.
    basis: Array
    objective: Array
    iterations: Array


class _State(Node):
    theta: Array
    residual: Array
    jacobian: Array
    curvature: Array
    step: Array
    basis: Array
    orthonormal: Array
    caution: Array
    leaps: Array
    iterations: Array
    done: Array


def _secant_curvature(state: _State, residual: Array, jacobian: Array) -> Array:
    """A damped BFGS update of the part of the Hessian that Gauss-Newton leaves out.

    Without it, convergence is slow when the moments cannot be brought near zero.
    """
    step, old = state.step, state.jacobian
    normal = jacobian.T @ (jacobian @ step)
    predicted = normal + state.curvature @ step
    # The change in the gradient, moved from the middle of the step to its end.
    observed = jacobian.T @ residual - old.T @ state.residual + (normal - old.T @ (old @ step)) / 2
    expected, found = predicted @ step, observed @ step
    # Powell's damping keeps the Hessian positive, and lets steps grow on a plateau.
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    observed = share * observed + (1 - share) * predicted
    update = jnp.outer(observed, observed) / (observed @ step) - jnp.outer(predicted, predicted) / expected
    slow = residual @ residual > 0.8 * (state.residual @ state.residual)
    return jnp.where(slow & (expected > 0), state.curvature + update, 0.0)


def _plan_step(state: _State, tolerance: float) -> _State:
    damping = jnp.where(state.caution > _UNDAMPED_CAUTION, 10.0 ** (jnp.minimum(state.caution, 9) / 2 - 4.5), 0)
    orthonormal, basis = orthogonalise(state.jacobian, damping)
    movable = orthonormal.T @ state.residual
    root = inverse_cholesky(jnp.eye(len(movable)) + basis.T @ state.curvature @ basis)
    corrected = root.T @ (root @ movable)
    positive = jnp.isfinite(corrected).all()
    step = -basis @ jnp.where(positive, corrected, movable)
    state = state.updated(curvature=jnp.where(positive, state.curvature, 0.0))
    slack = tolerance * jnp.abs(state.residual) + 1e-14 * jnp.abs(state.jacobian) @ jnp.abs(state.theta)
    stationary = (jnp.abs(movable) <= jnp.abs(orthonormal).T @ slack).all()
    negligible = (jnp.abs(step) <= tolerance * jnp.abs(state.theta) / 100).all()
    done = (state.caution <= _UNDAMPED_CAUTION) & (stationary | negligible)
    return state.updated(step=step * 0.25**state.caution, basis=basis, orthonormal=orthonormal, done=done)


def gauss_newton(
    linearise: Callable[[Array], tuple[Array, Array]],
    start: Array,
    options: GaussNewton,
    runaway: Callable[[Array], Array],
    leaps: Array | int = 0,
) -> Solution:
    """Minimise |r|², given theta -> (r, dr/dtheta). The caller judges convergence.

    `leaps` allows that many uphill steps that Deuflhard's natural monotonicity test approves. They
    cross the narrow valleys of a weight that ignores the moments' units.
    """

    def unfinished(state: _State) -> Array:
        return ~state.done & (state.iterations <= options.max_iterations) & (state.caution < _STALLED_CAUTION)

    def iterate(state: _State) -> _State:
        first = state.iterations == 0
        theta = state.theta + state.step
        residual, jacobian = linearise(theta)
        before, after = state.residual @ state.residual, residual @ residual
        finite = jnp.isfinite(after) & jnp.isfinite((jacobian**2).sum())
        # Near the minimum the objective changes by less than its rounding error.
        flat = (jnp.sum((state.jacobian @ state.step) ** 2) <= 1e-9 * before) & (after <= before * (1 + 1e-9))
        downhill = first | (after < before) | (flat & (state.caution == 0))
        lengths = column_lengths(state.jacobian)
        left = jnp.linalg.norm(lengths * (state.basis @ (state.orthonormal.T @ residual)))
        leap = (state.leaps > 0) & (state.caution == 0) & (left < jnp.linalg.norm(lengths * state.step) / 2)
        moved = state.updated(
            theta=theta,
            residual=residual,
            jacobian=jacobian,
            curvature=jnp.where(first | ~downhill, 0.0, _secant_curvature(state, residual, jacobian)),
            caution=jnp.maximum(state.caution - 2, 0),
            leaps=state.leaps - ~downhill,
        )
        stayed = state.updated(
            curvature=(state.caution < _UNDAMPED_CAUTION) * state.curvature, caution=state.caution + 1
        )
        # An early step towards infinity is more likely a bad step than the truth.
        lost = ~first & runaway(theta)
        accept = first | (finite & (downhill | leap) & ~(lost & (state.iterations < _PATIENCE)))
        state = jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, stayed)
        state = _plan_step(state.updated(iterations=state.iterations + 1), options.tolerance)
        return state.updated(done=state.done | (first & ~finite) | (accept & lost))

    # The first pass through the loop evaluates the start, so the moments are compiled once.
    residual, jacobian = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise, start))
    square, zero = jnp.zeros((len(start), len(start))), jnp.zeros((), int)
    state = _State(start, residual, jacobian, square, 0 * start, square, jacobian, zero, zero + leaps, zero, zero > 0)
    state = jax.lax.while_loop(unfinished, iterate, state)
    last = jnp.where(state.done & jnp.isfinite(state.step).all(), state.step, 0.0)
    return Solution(state.theta + last, state.basis, state.residual @ state.residual, state.iterations)


def descend(given: Optimiser, objective: Callable[[Array], Array], start: Array) -> Array:
    """The best point that an optax optimiser reaches, on the objective relative to its starting value."""
    import optax  # Importing it takes as long as a small fit.

    optimiser = optax.with_extra_args_support(given)
    initial = objective(start)

    def relative(theta: Array) -> Array:
        return objective(theta) / jnp.where(initial > 0, initial, 1.0)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        theta, memory, best, lowest, count, _ = carry
        value, gradient = jax.value_and_grad(relative)(theta)
        update, memory = optimiser.update(gradient, memory, theta, value=value, grad=gradient, value_fn=relative)
        best, lowest = jnp.where(value < lowest, theta, best), jnp.fmin(value, lowest)
        # A warm-up schedule starts with steps of zero, so early stillness is not the end.
        moving = (count < 10) | (jnp.abs(update) > 1e-10 * jnp.abs(theta)).any()
        return theta + update, memory, best, lowest, count + 1, moving & jnp.isfinite(value)

    carry = (start, optimiser.init(start), start, jnp.inf, 0, True)
    return jax.lax.while_loop(lambda carry: carry[-1] & (carry[-2] < _OPTAX_STEPS), iterate, carry)[2]
