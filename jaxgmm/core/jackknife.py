"""The jackknife: how the estimate moves when each cluster, or each row, is left out.

Without cluster c the moments are g − g_c and their Jacobian is G − G_c. With the last weight held, one Gauss-Newton
step, which is exact for linear moments, gives

    δ_c = θ_(c) − θ̂ = −[(G − G_c)'W(G − G_c)]⁻¹ (G − G_c)'W(g − g_c),

and the variance is Σ δ_c δ_c' (Hansen 2025). In least squares that is CR3, or HC3 without clusters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime import diagonal, inverse_cholesky
from .problem import Problem
from .sample import Codes, Groups, MultiwayClusters, Sample
from .state import EstimationState
from .step import Step

# A parameter that only cluster c identifies stays where it is without c.
_RIDGE = 1e-12
# The clusters' Jacobians are made a few at a time, so that together they have about this many values.
_MOST_VALUES = 2**24
_MANY_PARAMETERS = 16


def _changes(problem: Problem, step: Step, part: Sample, groups: Groups) -> Array:
    """The δ_c of the `groups` in one part of the sample, as (K, C)."""
    count, root, orthonormal = len(step.theta), step.weight.root, step.orthonormal
    # CUE and LIML solve other conditions than G'Wg = 0, and must not move when nothing is left out.
    residual = root @ step.total
    residual -= orthonormal @ (orthonormal.T @ residual)
    weights = part.sampling * problem.leaving_factors(part, groups)
    sums, push = jax.linearize(
        lambda theta: groups.sum(problem.contributions(theta, part) * weights[None, :]), step.theta
    )

    def change(own: Array, slopes: Array) -> Array:
        """In the coordinates of the basis, where the whole Jacobian is orthonormal."""
        rest = orthonormal - root @ slopes.T
        half = inverse_cholesky(rest.T @ rest + _RIDGE * jnp.eye(count))
        return -half.T @ (half @ (rest.T @ (residual - root @ own)))

    def of_some(pick: Callable[[Array], Array]) -> Array:
        slopes = jax.lax.map(lambda direction: pick(push(direction)), step.basis.T)
        return step.basis @ jax.vmap(change, -1, -1)(pick(sums), slopes)

    places, size = sums.shape[1], max(_MOST_VALUES // (len(root) * count), 1)
    if type(groups) is Codes and count > _MANY_PARAMETERS:
        # There is a place for each row, and most are empty. A chunk of this size costs about as much as its slopes.
        size = min(size, max(places // count, 1))
    if places <= size:
        return of_some(lambda values: values)
    chunks = jnp.minimum(jnp.arange(places + -places % size), places - 1).reshape(-1, size)
    occupied = groups.sum(part.sampling) > 0

    def of_chunk(chunk: Array) -> Array:
        return jax.lax.cond(
            occupied[chunk].any(), lambda: of_some(lambda values: values[:, chunk]), lambda: jnp.zeros((count, size))
        )

    return jnp.concatenate(jax.lax.map(of_chunk, chunks), 1)[:, :places]


def _variance(state: EstimationState, step: Step, way: Groups | None = None) -> Array:
    """Σ δ_c δ_c' over the clusters, or over one `way` of several."""

    def of_part(part: Sample) -> Array:
        groups = part.clusters if way is None else way
        # One copy of a cluster is left out at a time.
        rows = jnp.maximum(groups.sum(1.0 * (part.sampling > 0)), 1.0)
        roots = groups.sum(part.updated(weights=None, present=part.sampling > 0).score_weights) / rows
        changes = _changes(state.problem, step, part, groups) * roots[None, :]
        return state.moment_covariance.outer(changes) if way is None else jnp.inner(changes, changes)

    return state.problem.sample.sum(of_part)


def _over_ways(ways: list[Array], overlaps: list[Array], signs: tuple[int, ...]) -> Array:
    """The ways less their overlaps, and no less than any one way (MacKinnon, Nielsen and Webb 2024)."""
    variance = jnp.stack([*ways, *(sign * each for sign, each in zip(signs, overlaps, strict=True))]).sum(0)
    largest = jnp.stack(list(map(diagonal, ways))).max(0)
    return variance + jnp.diag(jnp.maximum(largest - diagonal(variance), 0.0))


def jackknife(state: EstimationState, slope: Array, corrected: Array, updating: bool) -> tuple[Array, Array]:
    """The variance of the values that have this `slope` in θ, and that of θ̂ itself.

    Holding the weight hides that it was estimated. So each standard error is widened by as much as a `corrected`
    variance, such as Windmeijer's, exceeds the sandwich. A weight that is `updating` also takes a degree of freedom
    from the C clusters for each spare moment, which no such correction sees: the factor C / (C − M + K) (Bekker 1994).
    """
    last, clusters = state.last, state.problem.sample.clusters
    # LIML keeps a basis of its own.
    step = last.under(last.weight)
    if isinstance(clusters, MultiwayClusters):
        found = [_variance(state, step, each) for each in (*clusters.ways, *clusters.overlaps)]
    else:
        found = [_variance(state, step)]
    count, spare = state.problem.sample.count_clusters(), updating * (state.used.sum() - state.free_count)

    def of_values(slope: Array) -> Array:
        *parts, wider, sandwich = (slope @ each @ slope.T for each in (*found, corrected, step.sandwich))
        variance = parts[0]
        if isinstance(clusters, MultiwayClusters):
            variance = _over_ways(parts[: len(clusters.ways)], parts[len(clusters.ways) :], clusters.signs)
        if not state.overidentified:
            return variance
        ratio = diagonal(wider) / jnp.where(diagonal(sandwich) > 0, diagonal(sandwich), 1.0)
        widening = jnp.sqrt(jnp.maximum(ratio, 1.0))
        return variance * jnp.outer(widening, widening) * count / jnp.maximum(count - spare, 1)

    return of_values(slope), of_values(jnp.eye(len(last.theta)))
