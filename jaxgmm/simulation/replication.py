"""One replication: its sample, its fit, and its row of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Sample
from ..estimator import Estimate, Model, NullHypothesis, RequestedTests, as_row, programs, read_arrays
from ..runtime import PyTree, TracedFunction, Tree
from .draws import replication_key
from .rivals import Rival


class RowFormat(NamedTuple):
    """A row holds the parameters, their standard errors, J, its degrees of freedom and the status. Then come the
    tests' statistics, their p-values, and the user's statistics. Next are the t statistics of any bootstrap,
    one resample after another. Last are the degrees of freedom of t intervals, which are NaN for normal ones."""

    params: Sequence[str]
    # The order in which to show the parameters.
    shown: Sequence[int]
    tests: Sequence[str] = ()
    statistics: Sequence[str] = ()
    resamples: int = 0

    @property
    def width(self) -> int:
        return (2 + self.resamples) * len(self.params) + 4 + 2 * len(self.tests) + len(self.statistics)

    def errors(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, len(self.params) : 2 * len(self.params)]

    def statuses(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, 2 * len(self.params) + 2]


def _moved(drawn: Tree, source: int, destination: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination) if np.ndim(leaf) else leaf, drawn)


def draw_one(shared: tuple[PyTree, Array], replication: Array) -> PyTree:
    """With rows last, as the engine has them. XLA would otherwise keep the design's order all through the fit."""
    draw, seed = shared
    key = replication_key(seed, replication)
    return _moved(draw(key), 0, -1)


def as_returned(drawn: Tree) -> Tree:
    """By the design."""
    return _moved(drawn, -1, 0)


def read(model: Model, drawn: object) -> Sample:
    return read_arrays(model, as_returned(drawn))


class ReplicationResult(NamedTuple):
    # The row up to the status.
    row: Array
    tests: RequestedTests
    df_resid: Array | None
    estimate: Estimate | None
    theta: Array | None


@dataclass(frozen=True)
class FitOne:
    tests: tuple[str, ...]
    # Whether to return the estimate too, for the user's statistics.
    whole: bool
    # Whether to return θ as the engine has it too, for the bootstrap.
    with_theta: bool = False
    skip_zero_variance_check: bool = True

    def __call__(self, shared: tuple[Model | Rival, NullHypothesis | None], drawn: object) -> ReplicationResult:
        model, null = shared
        if isinstance(model, Rival):
            found, chosen, theta = model.estimate(as_returned(drawn)), RequestedTests([], (), ()), None
        else:
            sample = read(model, drawn).updated(skip_zero_variance_check=self.skip_zero_variance_check)
            found, chosen, theta = programs.estimate_and_test(model, sample, self.tests, null)
        row = as_row(found)
        asked = (found if self.whole else None, theta if self.with_theta else None)
        return ReplicationResult(row, jax.tree.map(jnp.asarray, chosen), found.df_resid, *asked)


def statistics_of_one(statistics: TracedFunction, own: tuple[Estimate, object]) -> Array:
    return statistics(own[0], as_returned(own[1]))
