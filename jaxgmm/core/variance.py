"""Variances of the estimate that allow for the estimated weight."""

import jax
import jax.numpy as jnp
from jax import Array

from .covariance import Robust, Unadjusted
from .implicit import local_slope
from .lapack import inverse
from .linalg import orthogonalise
from .minimise import cue_condition, decorrelated_jacobian
from .problem import Affine, value_and_jacobian
from .steps import Path


def _weight_derivative(path: Path, weighted_at: Array) -> Array:
    """How the last step's estimate moves with the estimate that its weight was made from."""
    last = path.last
    multiplier = last.weight.times(last.total)
    _, change = value_and_jacobian(lambda theta: path.spread.times(theta, theta, multiplier), weighted_at)
    push = last.orthonormal.T @ last.weight.whiten(change)
    if not isinstance(path.moments, Affine):
        zeros = jnp.zeros_like(last.theta)
        gradient = jax.grad(lambda step: multiplier @ path.moments.total(last.theta + last.basis @ step))
        _, curvature = value_and_jacobian(gradient, zeros)
        push = inverse(jnp.eye(len(zeros)) + curvature) @ push
    return last.basis @ push


def _two_step(path: Path) -> Array:
    """Windmeijer (2005)."""
    derivative, plain = _weight_derivative(path, path.first.theta), path.last.efficient
    return plain + derivative @ plain + plain @ derivative.T + derivative @ path.first.sandwich @ derivative.T


def _iterated(path: Path) -> Array:
    """The limit of Windmeijer's correction as the steps go on."""
    last = path.last
    # In the coordinates of the basis, the derivative is free of the parameters' units.
    local = last.orthonormal.T @ last.weight.whiten(last.jacobian) @ _weight_derivative(path, last.theta) @ last.basis
    root = last.basis @ inverse(jnp.eye(len(local)) - local)
    return last.squared(root, last.orthonormal)


def _continuously_updated(path: Path) -> Array:
    """Newey and Windmeijer (2009). Under a homoskedastic weight the middle stays robust."""
    theta, weight, spread = path.last.theta, path.last.weight, path.spread
    arguments = (path.moments, spread, weight)
    orthonormal, basis = orthogonalise(weight.whiten(decorrelated_jacobian(theta, *arguments)))
    root = basis @ inverse(local_slope(cue_condition, theta, basis, arguments))
    if not isinstance(spread.kind, Unadjusted):
        return path.last.squared(root, orthonormal)
    bread = root @ orthonormal.T @ weight.root
    return bread @ spread._replace(kind=Robust(center=spread.kind.center)).matrix(theta) @ bread.T


CORRECTED = {"two-step": _two_step, "iterated": _iterated, "cue": _continuously_updated}
