"""Sums of products from which the static panel moments follow with no further pass over the rows.

Every such moment is an instrument times a combination of (y, 1, x). With one or two regressors there
are few distinct products, and in a part of a sample that holds only singletons there are fewer still.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.linalg import inner
from ..core.sample import Sample

# A product of named factors; the empty one is 1.
Monomial = tuple[str, ...]


def sums_and_squares(part: Sample, factors: Mapping[str, Any], monomials: Sequence[Monomial]) -> tuple[Array, Array]:
    """Each monomial's weighted sum, and the sums of products of its cluster totals.

    A factor is an array, or the whole number 0 or 1 where that is known before the data are.
    """
    known = {name: value for name, value in factors.items() if isinstance(value, int)}
    reduced = [
        None if 0 in map(known.get, names) else tuple(sorted(name for name in names if name not in known))
        for names in monomials
    ]
    distinct = list(dict.fromkeys(names for names in reduced if names is not None))
    place = np.array([len(distinct) if names is None else distinct.index(names) for names in reduced])
    rows = [functools.reduce(jnp.multiply, [factors[name] for name in names], part.root_mass) for names in distinct]
    scores = jax.lax.optimization_barrier(jnp.stack([part.clusters.sum(row) for row in rows]))
    sums = scores.sum(1) if part.frequency is None else inner(jnp.stack(rows), jnp.sqrt(part.frequency))
    return jnp.pad(sums, (0, 1))[place], jnp.pad(inner(scores, scores, fused=True), (0, 1))[place][:, place]
