"""The compiled programs: that of `fit`, and that of `estimate` and studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..core import Cluster, DriscollKraay, Groups, Sample, Status, engine, with_effective_clusters
from ..data import padded_or_split
from ..runtime import HostProgram
from .contract import Contract, Diagnostics
from .estimate import Estimate
from .testing import NullHypothesis, RequestedTests, requested_tests


def estimate_and_test(
    bound: Contract, sample: Sample, tests: Sequence[str], null: NullHypothesis | None = None
) -> tuple[Estimate, RequestedTests, Array]:
    """The last is θ as the engine has it, from which a bootstrap starts."""
    parameter_tree, labels = bound.parameter_tree(), bound.labels(sample, ())
    parameter_tree = np.zeros(len(labels.params)) if parameter_tree is None else parameter_tree
    fit, state = bound.run(sample)
    if isinstance(bound.covariance, Cluster | DriscollKraay):
        fit = with_effective_clusters(fit, state)
    found = Estimate.of(fit, parameter_tree, len(labels.nuisance))
    if not tests:
        return found, RequestedTests([], (), ()), fit.theta
    chosen = requested_tests(bound, sample, fit, state, tests, null)
    return found.updated(tests=chosen.pvalues()), chosen, fit.theta


def estimate(bound: Contract, sample: Sample) -> Estimate:
    return estimate_and_test(bound, sample, ())[0]


@HostProgram
def _fit_program(bound: Contract[Diagnostics], sample: Sample) -> tuple[engine.Fit, Diagnostics | None]:
    fit, state = bound.run(sample)
    if bound.panel or type(sample.clusters) is not Groups:
        fit = with_effective_clusters(fit, state)
    found: Any = bound.diagnose(fit, state)
    return fit.updated(identification=bound.identification(fit, state, found, bound.labels(sample, ()))), found


def _as_run(bound: Contract, sample: Sample) -> Sample:
    """The sample as the program of `fit` takes it."""
    labels = bound.labels(sample, ())
    # Any other sample keeps its own dict, in which cutting swaps each column for a view of its blocks.
    if sample.for_reweighting and bound.settings.se != "misspecification":
        sample = sample.updated(values={key: sample[key] for key in sample.values if key not in sample.for_reweighting})
    elif sample.for_reweighting:
        sample = sample.updated(divisible=False)
    return padded_or_split(sample, len(labels.moments) + 3 * len(labels.theta))


def precompile(bound: Contract, sample: Sample) -> None:
    """Begin to compile a fit that is soon to come."""
    _fit_program.precompile(bound, _as_run(bound, sample).updated(skip_zero_variance_check=True))


def solve(bound: Contract[Diagnostics], sample: Sample) -> tuple[engine.Fit, Diagnostics]:
    """What `fit` estimates, as NumPy arrays."""
    if (wider := bound.stand_in(sample)) is None:
        return _solve(bound, sample)
    fit, found = _solve(wider.model, wider.sample)
    return fit.only(wider.parameters, wider.moments), found


def _solve(bound: Contract[Diagnostics], sample: Sample) -> tuple[engine.Fit, Diagnostics]:
    """The short program first, and the one for moments with no variance only if they may be why it failed."""
    sample = _as_run(bound, sample)
    fit, found = _fit_program(bound, sample.updated(skip_zero_variance_check=True))
    return _fit_program(bound, sample) if fit.status == Status.SINGULAR_WEIGHT else (fit, found)
