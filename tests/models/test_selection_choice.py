"""error="auto", the test of the correction, and a survey of everyone."""

import jax
import numpy as np
import pytest
from helpers import allow, close, optimised, same_fit

import jaxgmm as jg

ARGUMENTS = ("sales ~ L + K", "annual ~ L + K", "id", "year")
MODEL, Design = jg.SelectionCorrected(*ARGUMENTS), jg.designs.AnnualSelection
DESIGNS = {"additive": Design(2_000), "multiplicative": Design(2_000, shared_effect=True, error="multiplicative")}
pytestmark = allow("doubtful-values")


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("form", DESIGNS)
def test_the_default_takes_the_true_form_in_fit_and_in_estimate(form):
    frames = DESIGNS[form].frame()
    results = MODEL.fit(*frames)
    assert results.error == form and f"took the {form} form" in results.notes[-1]
    same_fit(results, jg.SelectionCorrected(*ARGUMENTS, error=form).fit(*frames))
    assert abs(results.params["L"] - 0.6) < 3 * results.std_errors["L"] and results.tests["correction"].pval < 1e-6
    found = MODEL.estimate(MODEL.prepare(*frames), tests=["correction", "additive"])
    close(found.params[1:], results.params[["L", "K"]], 1e-6)
    close(found.std_errors[1:], results.std_errors[["L", "K"]], 1e-6)
    close(found.tests["additive"], results.tests["additive"].pval, 1e-4)
    assert np.isnan(found.params[0]) == (form == "multiplicative")


@pytest.mark.slow
@pytest.mark.x64
def test_there_is_no_estimate_if_both_forms_are_rejected():
    frames = Design(2_000, shared_effect=True).frame()
    with pytest.raises(jg.EstimationError, match="reject each form"):
        MODEL.fit(*frames)
    found = MODEL.estimate(MODEL.prepare(*frames), tests=["correction", "additive"])
    assert found.status == jg.Status.REJECTED and np.isnan(found.params).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", DESIGNS)
def test_the_test_of_the_correction_has_its_size_with_no_selection_effect(form):
    design = Design(1_500, selection_effect=0.0, error=form)
    with optimised():
        study = jg.monte_carlo(design, jg.SelectionCorrected(*ARGUMENTS, error=form), 1_500, tests=["correction"])
    assert 0.035 < (study.tests["correction"] < 0.05).mean() < 0.07


@pytest.mark.parametrize("options", [{}, {"correction": "control"}])
def test_with_nobody_selected_out_nothing_is_corrected(options):
    """Only the annual slope is larger in large firms."""
    random = np.random.default_rng(0)
    size, (k, error, noise) = random.normal(size=(1_000, 1)), random.normal(0, 0.3, (3, 1_000, 6))
    columns = {"annual": size + np.where(size > 0.5, 0.4, 0.1) * k + error, "y": size + 0.1 * k + 0.6 * error + noise}
    frame = jg.Panel({"k": k} | jax.tree.map(np.exp, columns)).frame()
    results = jg.SelectionCorrected("y ~ k", "annual ~ k", "id", "year", **options).fit(frame, frame)
    assert abs(results.params["k"] - 0.1) < 2 * results.std_errors["k"] and results.tests["correction"].pval == 1
    assert results.comparison["C"].equals(results.comparison["U"].rename("C"))
