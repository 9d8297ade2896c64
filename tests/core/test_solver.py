"""The solver on hard problems, and searches from several starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCES, allow, close, warns
from scipy.optimize import least_squares

import jaxgmm as jg
from benchmarks import reliability
from examples import earnings_process


@pytest.mark.x64
@pytest.mark.parametrize("name", ["BoxBOD", "MGH09", "MGH10", "MGH17", "Eckerle4", "Rat43"])
def test_certified_problems_from_both_starts(name):
    if not REFERENCES.is_dir():
        pytest.skip("NIST's files (../shared/references) are not here")
    problem = reliability.Certified.read(REFERENCES / "nist" / f"{name}.dat")
    for start in problem.starts:
        close(problem.by_jaxgmm(start), problem.solution, 1e-6)


@allow("weak")
def test_the_earnings_process_from_eight_starts():
    (target, cov), start = earnings_process.targets(), earnings_process.START

    def gaps(values):
        return target - earnings_process.covariances(dict(zip(start, values, strict=True)))

    expected = least_squares(gaps, list(start.values()), xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    for rho in np.arange(2, 10) / 10:
        model = jg.MinimumDistance(earnings_process.covariances, start | {"rho": rho}, "identity")
        close(model.fit(target, cov).params, expected, 1e-5)


@pytest.mark.slow
def test_a_lost_search_is_not_called_unidentified():
    model = jg.MinimumDistance(lambda p: jnp.tanh(p["a"]) * jnp.ones(2), {"a": 0.1})
    with warns("not-converged"):
        assert not model.fit([2.0, 2.0], [1.0, 1.0]).converged
    with pytest.raises(jg.EstimationError, match="do not identify 'a', 'b'"):
        jg.MinimumDistance(lambda p: p["a"] * p["b"] * jnp.ones(3), {"a": 1.0, "b": 1.0}).fit([2.0] * 3, [1.0] * 3)


def test_minima_are_distinct_best_first_and_a_rival_is_warned_of():
    model = jg.MinimumDistance(lambda p: [p["a"] ** 2, p["a"]], {"a": -2.0}, starts=[{"a": 2.0}, {"a": 3.0}])

    def stationary(variance):
        """The minima of 100 (1 − a²)² + (0.5 − a)² / variance, with the objective there."""
        low, _, high = np.sort(np.roots([400, 0, 2 / variance - 400, -1 / variance]))
        return [[100 * (1 - a**2) ** 2 + (0.5 - a) ** 2 / variance, a] for a in (high, low)]

    close(model.fit([1.0, 0.5], [0.01, 0.1]).minima, stationary(0.1))
    with warns("other-minimum"):
        results = model.fit([1.0, 0.5], [0.01, 1.0])
    close(results.minima, stationary(1.0))
    close([results.objective, results.params["a"]], stationary(1.0)[0])
