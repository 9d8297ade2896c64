"""Observations' clusters, in one way or several, and their periods."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...core import Codes, Groups, Levels, MultiwayClusters, Values


def traced_codes(labels: Values) -> Codes:
    return Codes(jnp.unique(labels, return_inverse=True, size=len(labels))[1].ravel())


def combined(codes: Sequence[Values]) -> Values:
    """A code for each combination that occurs."""

    def pair(first: Values, second: Values) -> Values:
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0].astype(np.int32)
        return traced_codes(jnp.asarray(first, jnp.int64) * (second.max() + 1) + second).codes

    return functools.reduce(pair, codes)


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each code of `inner` goes with one of `outer`."""
    single = np.zeros(inner.max() + 1, outer.dtype)
    single[inner] = outer
    return bool((single[inner] == outer).all())


def clustered(ways: Sequence[Values]) -> Groups:
    """From each way's codes."""
    if len(ways) == 1:
        return Codes(ways[0])
    subsets = [each for size in range(2, len(ways) + 1) for each in itertools.combinations(ways, size)]
    overlaps: list[Groups] = [Codes(combined(each)) for each in subsets]
    return MultiwayClusters([Codes(each) for each in ways], overlaps, tuple(-((-1) ** len(each)) for each in subsets))


def entity_labels(labels: Values, mask: Values) -> tuple[Values, Values]:
    """From (period, unit) labels, one for each unit. And whether each unit has no other where `mask` holds."""
    highest = jnp.where(mask, labels, -jnp.inf).max(0)
    return highest, ((labels == highest[None, :]) | ~mask).all()


def failing_unless(sound: Values, count: int) -> Values:
    """Weights of one, or of NaN. Where a frame would be refused, traced arrays can only make the fit fail."""
    return jnp.full(count, jnp.where(sound, 1.0, jnp.nan))


def traced_periods(times: Values) -> tuple[Levels, Values]:
    """Counted in the shortest step between them. And whether they all fall on that step, with room for the gaps."""
    gaps = jnp.diff(jnp.sort(times))
    numbers = (times - times.min()) / jnp.where(gaps > 0, gaps, jnp.inf).min()
    sound = ((jnp.abs(numbers - numbers.round()) < 1e-3) & (numbers < len(times))).all()
    return Levels(jnp.where(sound, numbers.round(), 0).astype(int), len(times)), sound
