"""Minimising a sum of squares by Gauss-Newton, optionally after an optax optimiser.

From a user's guess, steps are steered by a trust region. From a start that is near, a failed step is only cut short,
which keeps what the search has learnt of the curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import SpecificationError, require_count
from ..runtime import PyTreeNode, Tree, inverse_cholesky
from .bounds import Bounds
from .linalg import column_lengths, orthogonalise

# The first step from a user's start changes the parameters by at most this share.
_FIRST_RADIUS = 0.5
_MAX_DAMPINGS = 20
_EARLY_ITERATIONS = 30
_UNDAMPED_CUTS, _MOST_CUTS = 2, 40
_OPTAX_STEPS = 2_000
# As a share of the objective. Where that is a χ² of 100, it is a tenth of a standard error.
_SAME_MINIMUM = 1e-4
# A minimum this near to the best, in a χ² objective, may be reported as its rival.
_RIVAL_MARGIN = 4.0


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
        require_count("max_iterations", self.max_iterations, most=10**9)
        if not 0 < self.tolerance <= 1e-6:
            raise SpecificationError(f"tolerance={self.tolerance!r} is not allowed. Use 1e-6 or less.")


class Optimiser(Protocol):
    """An optax optimiser."""

    def update(self, *arguments: object, **options: object) -> Any: ...


Solver = GaussNewton | Optimiser


class Solution(PyTreeNode):
    theta: Array
    # Columns are directions along which the objective's curvature is close to the identity.
    basis: Array
    objective: Array
    iterations: Array
    done: Array
    # Every search's solution, along a first axis, if there were several.
    searches: "Solution | None" = None


class QuadraticModel(NamedTuple):
    """An objective near one point. For a `residual` r and its `jacobian` J, the gradient is 2J'r and the Hessian about
    2J'J.
    """

    value: Array
    residual: Array
    jacobian: Array

    @classmethod
    def of_squares(cls, residual: Array, jacobian: Array) -> "QuadraticModel":
        return cls(residual @ residual, residual, jacobian)


class KnownMinima(NamedTuple):
    """Where earlier searches converged, (searches, K), and the objective there. It is infinite for an empty place."""

    theta: Array
    objective: Array

    def reached(self, theta: Array, local: QuadraticModel) -> Array:
        """For each, whether a search at θ is so near that it would only find the same minimum again."""
        moves = ((self.theta - theta[None, :]) * column_lengths(local.jacobian)[None, :]) ** 2
        above = local.value - self.objective
        return (moves.sum(1) < _SAME_MINIMUM * local.value) & (above >= 0) & (above < _SAME_MINIMUM * local.value)


class _SearchState(PyTreeNode):
    theta: Array
    local: QuadraticModel
    curvature: Array
    # A step may be `radius` long, with each parameter measured in its `scale`.
    scale: Array
    radius: Array
    # If the trust region does not steer, the step is cut to a quarter this many times.
    steered: Array
    cuts: Array
    trial: Array
    basis: Array
    damped: Array
    # A moving average of the objective's fall in an iteration.
    pace: Array
    iterations: Array
    done: Array


class _DampedStep(NamedTuple):
    step: Array
    basis: Array
    free: Array
    ridge: Array
    stationary: Array
    attempts: Array
    again: Array


def only_if(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """As `lax.cond`, which under `vmap` would always compute. This loop runs once if any replication needs it."""
    return jax.lax.while_loop(lambda carry: carry[0], lambda carry: (~carry[0], compute()), (needed, otherwise))[1]


def _secant_curvature(state: _SearchState, new: QuadraticModel) -> Array:
    """A damped BFGS update of the part A of the Hessian that Gauss-Newton leaves out, as (K, K):

        A + yy' / y's − pp' / p's,

    for the step s, the change y that it made in the gradient, and the change p that was predicted (Nocedal and Wright
    2006, Procedure 18.2). Without it, convergence is slow when the moments cannot be brought near zero.
    """
    step, old = state.trial - state.theta, state.local
    normal = new.jacobian.T @ (new.jacobian @ step)
    predicted = normal + state.curvature @ step
    # The change in the gradient, moved from the middle of the step to its end.
    observed = new.jacobian.T @ new.residual - old.jacobian.T @ (old.residual + old.jacobian @ step / 2) + normal / 2
    expected, found = predicted @ step, observed @ step
    # Powell's damping keeps the Hessian positive, and lets steps grow on a plateau.
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    observed = share * observed + (1 - share) * predicted
    update = jnp.outer(observed, observed) / (observed @ step) - jnp.outer(predicted, predicted) / expected
    return jnp.where(
        (new.value > 0.8 * old.value) & (expected > 0) & ~(state.steered & state.damped), state.curvature + update, 0.0
    )


def _with_next_trial(state: _SearchState, bounds: Bounds | None, tolerance: float, cautious: bool) -> _SearchState:
    """With Levenberg and Marquardt's next step, −(J'J + A + μΔ⁻²)⁻¹J'r.

    A is the `curvature` and Δ has the parameters' scales. The ridge μ keeps the step in the trust region (Nocedal and
    Wright 2006, Algorithm 4.3).
    """
    theta, (_, residual, jacobian), lengths = state.theta, state.local, column_lengths(state.local.jacobian)
    slack = tolerance * jnp.abs(residual) + 1e-14 * jnp.abs(jacobian) @ jnp.abs(theta)
    cuts = state.cuts * ~state.steered
    least = jnp.where(cuts > _UNDAMPED_CUTS, 10.0 ** (jnp.minimum(cuts, 9) / 2 - 4.5), 0.0)

    def attempt(proposal: _DampedStep) -> _DampedStep:
        damping = least + jnp.sqrt(proposal.ridge) / (state.scale * lengths) if cautious else least
        orthonormal, basis = orthogonalise(jacobian, damping, None if bounds is None else proposal.free)
        movable = orthonormal.T @ residual
        step = -basis @ movable
        small = (jnp.abs(movable) <= jnp.abs(orthonormal).T @ slack).all()
        small |= (jnp.abs(step) <= tolerance * jnp.abs(theta) / 100).all()
        stationary = jnp.where(proposal.attempts == 0, small & (least == 0), proposal.stationary)
        blocked = jnp.zeros_like(proposal.free) if bounds is None else proposal.free & bounds.blocks(theta, step)
        # Hebden's Newton step towards the ridge at which the length is the radius.
        length = jnp.linalg.norm(step / state.scale)
        rise = (length / state.radius - 1) * length**2 / jnp.sum((basis.T @ (step / state.scale**2)) ** 2)
        too_long = state.steered & (length > 1.1 * state.radius) & ~blocked.any() & ~stationary
        again = (too_long | blocked.any() & ~stationary) & (proposal.attempts < _MAX_DAMPINGS)
        ridge = jnp.where(too_long, proposal.ridge + rise, proposal.ridge)
        return _DampedStep(step, basis, proposal.free & ~blocked, ridge, stationary, proposal.attempts + 1, again)

    free = jnp.ones(len(theta), bool) if bounds is None else ~bounds.blocks(theta, -jacobian.T @ residual)
    proposal = _DampedStep(theta, state.basis, free, jnp.zeros(()), state.done, 0 * state.iterations, ~state.done)
    once = not cautious and bounds is None
    proposal = attempt(proposal) if once else jax.lax.while_loop(lambda proposal: proposal.again, attempt, proposal)
    step, basis, _, ridge, stationary, _, _ = proposal

    root = inverse_cholesky(jnp.eye(len(theta)) + basis.T @ state.curvature @ basis)
    corrected = -basis @ (root.T @ (root @ (basis.T @ (jacobian.T @ residual))))
    corrected *= jnp.where(
        state.steered, jnp.minimum(1, 1.1 * state.radius / jnp.linalg.norm(corrected / state.scale)), 1
    )
    usable = jnp.isfinite(corrected).all() & state.curvature.any()
    trial = theta + jnp.where(usable, corrected, step) * 0.25**cuts
    trial = trial if bounds is None else bounds.clip(trial)
    curvature = jnp.where(usable, state.curvature, 0.0)
    return state.updated(
        trial=trial, basis=basis, curvature=curvature, damped=(ridge > 0) | (cuts > 0), done=stationary
    )


def _at_known_minimum(state: _SearchState, known: KnownMinima) -> _SearchState:
    reached = known.reached(state.theta, state.local)
    own = (state.trial, state.local.value)
    trial, value = jax.tree.map(lambda each, own: jnp.where(reached.any(), each[reached.argmax()], own), (*known,), own)
    return state.updated(trial=trial, local=QuadraticModel(value, *state.local[1:]), done=state.done | reached.any())


def _cannot_catch_up(state: _SearchState, known: KnownMinima, limit: int) -> Array:
    """Whether a long search creeps too slowly to rival the best known minimum within the `limit` of iterations."""
    reachable = state.local.value - state.pace * (limit - state.iterations)
    return (state.iterations > 2 * _EARLY_ITERATIONS) & (reachable > known.objective.min() + _RIVAL_MARGIN)


def _first_scale(theta: Array, local: QuadraticModel) -> tuple[Array, Array]:
    """The parameters' scales and the radius. Neither depends on any units."""
    lengths = column_lengths(local.jacobian)
    reach, peers = jnp.linalg.norm(local.residual) / lengths, (lengths * jnp.abs(theta)).max() / lengths
    # A parameter that starts at zero may move the moments as far as the others do.
    own, relative = jnp.where(theta != 0, jnp.abs(theta), jnp.minimum(reach, peers)), theta.any()
    scale = jnp.where(relative, own, reach)
    return jnp.where(scale > 0, scale, 1.0), jnp.where(relative, _FIRST_RADIUS, jnp.inf)


def gauss_newton(
    linearise: Callable[[Array], QuadraticModel],
    start: Array,
    options: GaussNewton,
    bounds: Bounds | None,
    runaway: Callable[[Array], Array],
    cautious: bool,
    known: KnownMinima | None = None,
) -> Solution:
    """Minimise from a start, which is `cautious` unless it is known to be near. The caller judges convergence.

    The search ends early at any `known` minimum, and is given up if it cannot rival them.
    """

    def unfinished(state: _SearchState) -> Array:
        moving = (state.iterations == 0) | (jnp.abs(state.trial - state.theta) > 1e-16 * state.scale).any()
        return (
            ~state.done
            & jnp.where(state.steered, moving, state.cuts < _MOST_CUTS)
            & (state.iterations <= options.max_iterations)
        )

    def iterate(state: _SearchState) -> _SearchState:
        first, old, new, step = state.iterations == 0, state.local, linearise(state.trial), state.trial - state.theta
        finite = jnp.isfinite(new.value) & jnp.isfinite((new.jacobian**2).sum())
        change = old.jacobian @ step
        promised = -change @ (2 * old.residual + change) - step @ state.curvature @ step
        # Near the minimum the objective changes by less than its rounding error.
        flat = ~state.damped & (jnp.abs(promised) <= 1e-9 * old.value) & (new.value <= old.value * (1 + 1e-9))
        # An early step towards infinity is more likely a bad step than the truth.
        lost = ~first & runaway(state.trial)
        sound = finite & (promised > 0) & ~(lost & (state.iterations < _EARLY_ITERATIONS))
        gain = jnp.where(flat & finite, 1.0, jnp.where(sound, (old.value - new.value) / promised, -1.0))
        scale, radius = state.scale, state.radius
        if cautious:
            length = jnp.linalg.norm(step / scale)
            radius = jnp.where(gain < 0.25, length / 4, jnp.maximum(radius, (gain > 0.75) * 2 * length))
            scale, radius = jax.tree.map(partial(jnp.where, first), _first_scale(start, new), (scale, radius))
        accept = first | (gain > 0)
        theta, local = jax.tree.map(partial(jnp.where, accept), (state.trial, new), (state.theta, old))
        kept = state.curvature * (~state.steered & (state.cuts < _UNDAMPED_CUTS))
        state = state.updated(
            theta=theta,
            local=local,
            curvature=jnp.where(accept & ~first, _secant_curvature(state, new), kept),
            scale=jnp.maximum(scale, jnp.abs(theta)),
            radius=radius,
            # A start of zeros gives the region no scale until the search has moved.
            steered=cautious & (start.any() | (state.iterations > _EARLY_ITERATIONS)),
            cuts=jnp.where(accept, jnp.maximum(state.cuts - 2, 0), state.cuts + 1),
            iterations=state.iterations + 1,
        )
        state = _with_next_trial(state, bounds, options.tolerance, cautious)
        hopeless = jnp.asarray(False)
        if known is not None:
            state = _at_known_minimum(state, known)
            state = state.updated(pace=0.9 * state.pace + 0.1 * jnp.where(first, 0.0, old.value - local.value))
            hopeless = ~state.done & _cannot_catch_up(state, known, options.max_iterations)
        # A search that cannot go on is left with nowhere to move.
        stuck = (first & ~finite) | (accept & lost) | hopeless
        trial, cuts = jnp.where(stuck, theta, state.trial), jnp.where(stuck, _MOST_CUTS, state.cuts)
        return state.updated(trial=trial, cuts=cuts, done=state.done & ~stuck)

    # The first pass through the loop evaluates the start, so the moments are compiled once.
    local = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise, start))
    square, zero = jnp.zeros((len(start), len(start))), jnp.zeros((), int)
    no = zero > 0
    state = _SearchState(
        theta=start,
        local=local,
        curvature=square,
        scale=jnp.ones_like(start),
        radius=1.0 * zero,
        steered=no,
        cuts=zero,
        trial=start,
        basis=square,
        damped=no,
        pace=jnp.zeros(()),
        iterations=zero,
        done=no,
    )
    state = jax.lax.while_loop(unfinished, iterate, state)
    theta = jnp.where(state.done & jnp.isfinite(state.trial).all(), state.trial, state.theta)
    return Solution(theta, state.basis, state.local.value, state.iterations, state.done)


def descend(given: Optimiser, objective: Callable[[Array], Array], start: Array, bounds: Bounds | None) -> Array:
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
        theta = theta + update if bounds is None else bounds.clip(theta + update)
        return theta, memory, best, lowest, count + 1, moving & jnp.isfinite(value)

    carry = (start, optimiser.init(start), start, jnp.inf, 0, True)
    return jax.lax.while_loop(lambda carry: carry[-1] & (carry[-2] < _OPTAX_STEPS), iterate, carry)[2]
