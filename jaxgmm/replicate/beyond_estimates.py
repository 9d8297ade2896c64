"""Replications of what `monte_carlo` does not keep, such as a model's own tests."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..runtime.compile import host_program
from ..runtime.threads import one_blas_thread
from ..simulation.designs.base import Design
from ..simulation.draws import replication_key


@host_program
def _mapped(function: Callable[[Any], Any], design: Design, seed: Array, replications: Array) -> Any:
    return jax.lax.map(lambda replication: function(design(replication_key(seed, replication))), replications)


def over_samples(design: Design, reps: int, seed: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments, sample)` for the samples that a study draws, along a first axis."""
    with one_blas_thread():
        partial = jax.tree_util.Partial(function, *arguments)
        return _mapped(partial, design, np.int64(seed), np.arange(reps, dtype=np.uint32), runs=10**9)
