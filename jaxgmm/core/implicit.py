"""Derivatives of estimates, from the first-order condition instead of the solver's path."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime import PyTree, Tree, eigenvectors, inverse, perturbed_only

# condition(theta, arguments) is zero at the estimate and has the shape of theta.
Condition = Callable[[Array, PyTree], Array]


def local_slope(condition: Condition, theta: Array, basis: Array, arguments: object) -> Array:
    """B'(∂c/∂θ')B, as (K, K): the Jacobian of the condition c in coordinates where it is well conditioned."""
    slope = jax.jacfwd(lambda step: basis.T @ condition(theta + basis @ step, arguments))(jnp.zeros_like(theta))
    # A basis has a column of zeros for what cannot move.
    return slope + jnp.diag(~basis.any(0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(condition: Condition, theta: Array, basis: Array, arguments: object) -> Array:
    """θ, which solves c(θ, a) = 0, as a differentiable function of the `arguments` a.

    By the implicit function theorem, dθ = −(∂c/∂θ')⁻¹ (∂c/∂a') da.
    """
    return theta


def _implicit_root_jvp(condition: Condition, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    theta, basis, arguments = primals
    # Going through implicit_root again is what makes higher derivatives right.
    root = implicit_root(condition, theta, basis, arguments)
    function, moving, directions = perturbed_only(partial(condition, root), arguments, tangents[2])
    _, push = jax.jvp(function, (moving,), (directions,))
    slope = local_slope(condition, root, basis, arguments)
    return root, -basis @ (inverse(slope) @ (basis.T @ push))


implicit_root.defjvp(_implicit_root_jvp, symbolic_zeros=True)


def zero_derivatives_unless(
    estimate: Callable[[PyTree], Tree], sound: Callable[[Tree], Array]
) -> Callable[[PyTree], Tree]:
    """The same function, with derivatives of zero, and never NaN, wherever its result is not `sound`."""
    isolated = jax.custom_jvp(estimate)

    def jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        function, moving, directions = perturbed_only(estimate, primals[0], tangents[0])
        result, push = jax.linearize(function, moving)

        def gate(tangent: Array) -> Array:
            return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(sound(result), tangent, 0)

        # Reverse mode ends at the inner gate and forward mode at the outer one.
        return result, jax.tree.map(gate, push(jax.tree.map(gate, directions)))

    isolated.defjvp(jvp, symbolic_zeros=True)
    return isolated


def _ratio_condition(step: Array, arguments: tuple[Array, Array]) -> Array:
    """The gradient of Rayleigh's quotient v'Av / v'v, which is zero at an eigenvector v."""
    matrix, vectors = arguments

    def ratio(step: Array) -> Array:
        vector = vectors @ jnp.append(1.0, step)
        return vector @ matrix @ vector / (vector @ vector)

    return jax.grad(ratio)(step)


def least_direction(symmetric: Array) -> tuple[Array, Array]:
    """The unit eigenvector of the smallest eigenvalue, and a basis of the rest, with their derivatives."""
    vectors, others = eigenvectors(symmetric), len(symmetric) - 1
    if not others:
        return jnp.ones(1), jnp.zeros((1, 0))
    least = vectors @ jnp.append(
        1.0, implicit_root(_ratio_condition, jnp.zeros(others), jnp.eye(others), (symmetric, vectors))
    )
    least /= jnp.linalg.norm(least)
    return least, vectors[:, 1:] - jnp.outer(least, least @ vectors[:, 1:])
