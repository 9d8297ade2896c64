"""The tests of a fit, and those of them that `estimate` or a study is asked for."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import EstimationState, Fit, Sample, all_starts
from ..errors import SpecificationError, listing
from ..inference import (
    IDENTIFICATION,
    Labels,
    Statistic,
    identification_tests,
    j_test,
    likelihood_tests,
    wald_test,
    weak,
)
from ..runtime import PyTreeNode, static
from .contract import Contract, Diagnostics
from .estimate import has_estimates

AT_THE_TRUTH = ("wald", *weak.TESTS)


class NullHypothesis(PyTreeNode):
    """The true values of the parameters in these places."""

    values: Array | np.ndarray
    places: tuple[int, ...] = static()


class RequestedTests(PyTreeNode):
    """The tests that were asked for and that a model has, and the names of all that it has."""

    statistics: list[Statistic]
    names: tuple[str, ...] = static()
    offered: tuple[str, ...] = static()

    def pvalues(self) -> dict[str, Array]:
        return {name: test.pvalue for name, test in zip(self.names, self.statistics, strict=True)}


def checked_names(tests: object) -> tuple[str, ...]:
    names = () if tests is None else (tests,) if isinstance(tests, str) or not isinstance(tests, Iterable) else tests
    names = tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"tests={tests!r} is not allowed. Use a list of names, as in results.tests.")
    return tuple(dict.fromkeys(map(str, names)))


def _meant_by(name: str, offered: Iterable[str]) -> list[str]:
    """ "first_stage" stands for each of "first_stage: x", "first_stage: w" and so on."""
    return [each for each in offered if name in (each, each.partition(": ")[0])]


def require_known_tests(names: Sequence[str], offered: Sequence[str]) -> None:
    if unknown := [name for name in names if not _meant_by(name, offered)]:
        needs_truth = any(name in AT_THE_TRUTH for name in unknown)
        advice = " Only a study has a truth to test: see weak_statistics." if needs_truth else ""
        raise SpecificationError(
            f"tests names {listing(unknown)}, which no model here has. Use some of "
            f"{listing(dict.fromkeys(offered), 30)}.{advice}"
        )


def tests_of(
    model: Contract[Diagnostics], fit: Fit, found: Diagnostics, sample: Sample, labels: Labels
) -> dict[str, Statistic]:
    return likelihood_tests(fit, model.settings) | model.own_tests(fit, found, sample, labels)


def _weak_tests(bound: Contract, sample: Sample, fit: Fit, null: NullHypothesis) -> dict[str, Statistic]:
    """They need no estimate, and matter most where there is none."""
    start = jnp.where(has_estimates(fit.status), fit.theta, all_starts(bound.constrained_problem(sample))[0])
    found = weak.statistics(
        bound, sample.updated(skip_zero_variance_check=False), start, jnp.array(null.places), jnp.asarray(null.values)
    )
    pairs = {"S": (found.s, found.s_df), "K": (found.k, found.k_df)}
    return {key: Statistic(weak.TESTS[key], "the truth", *pair) for key, pair in pairs.items()}


def requested_tests(
    bound: Contract,
    sample: Sample,
    fit: Fit,
    state: EstimationState,
    names: Sequence[str],
    null: NullHypothesis | None = None,
) -> RequestedTests:
    """In a program. What is not asked for is dropped from it before it is compiled."""
    tests = {"j": j_test(fit, bound.settings)}
    if not set(names) <= {"j", *(() if null is None else AT_THE_TRUTH)}:
        found, labels = bound.diagnose(fit, state), bound.labels_with_fixed(sample)
        tests |= tests_of(bound, fit, found, sample, labels)
        if any(name.partition(": ")[0] == IDENTIFICATION for name in names):
            tests |= identification_tests(bound.identification(fit, state, found, labels), labels)
    if null is not None and "wald" in names:
        tests["wald"] = wald_test("Wald test", "the truth", fit, np.array(null.places), null.values)
    tests = {key: test.unless("the fit failed", ~has_estimates(fit.status)) for key, test in tests.items()}
    if null is not None and set(names) & set(weak.TESTS):
        tests |= _weak_tests(bound, sample, fit, null)
    chosen = tuple(dict.fromkeys(each for name in names for each in _meant_by(name, tests)))
    return RequestedTests([tests[key] for key in chosen], chosen, (*tests, IDENTIFICATION))
