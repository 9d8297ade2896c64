"""One study of each design, with the estimator that it was made for. `make test-plain` runs them on both paths."""

from dataclasses import replace

import pytest

import jaxgmm as jg
from jaxgmm import check, designs

pytestmark = pytest.mark.slow
# With the default tolerance, long searches stop up to 1e-6 apart.
MIN = jg.QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year", solver=jg.GaussNewton(tolerance=1e-12))
OWN, SELECTION = (check.CASES[name] for name in ("Own exponential model", "Selection"))
# The kernel's smoothing alone biases the slopes by half a standard deviation.
UNBIASED = replace(SELECTION.model, bias_correction=True)
STUDIES = {
    "singletons": (designs.Singletons(), jg.SingletonFE("y ~ x", "id"), 300, {"x": 1.0}),
    # Enough for stragglers to finish apart.
    "own": (OWN.design, OWN.model, 300, {"theta[0]": 0.6, "theta[1]": 0.3}),
    "time-varying": (designs.TimeVaryingEffects(2_000, periods=6), MIN, 40, {"lag(x)": 0.3}),
    "smooth": (designs.SmoothEffects(ratio=1.0), jg.DynamicPanel("y ~ lag(y) + x", "id", "year"), 100, {"lag(y)": 0.5}),
    "selection": (SELECTION.design, UNBIASED, 40, {name: SELECTION.design.truth[name] for name in "LK"}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_bias_is_within_three_monte_carlo_errors(name):
    design, model, reps, truth = STUDIES[name]
    study = jg.monte_carlo(design, model, reps)
    assert study.converged.all()
    for parameter, value in truth.items():
        assert abs(study.params[parameter].mean() - value) < 3 * study.params[parameter].sem()
