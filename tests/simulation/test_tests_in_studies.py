"""A study's tests are those of `fit`, and its statistics are the user's."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, compilations, slope, warns
from scipy import stats
from shifted_mean import means, run

import jaxgmm as jg

DYNAMIC = "y ~ lag(y) + lag(x)"


def endogenous(key):
    z1, z2, z3, u, v = jax.random.normal(key, (5, 120))
    x = 0.3 * z1 + 0.2 * z2 + 0.6 * u + v
    return {"y": 1 + x + u * (1 + abs(z3)), "x": x, "z1": z1, "z2": z2, "z3": z3}


def replicated(design, number):
    if hasattr(design, "frame"):
        frames = design.frame(0, number)
        return frames if isinstance(frames, tuple) else (frames,)
    with jax.enable_x64(True):
        return (pd.DataFrame(design(jax.random.fold_in(jax.random.key(0), number))),)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "model"),
    [
        (endogenous, jg.IV("y ~ [x ~ z1 + z2 + z3]", method="one-step", small=True)),
        (jg.designs.Singletons(share=0.5, units=26), jg.SingletonFE("y ~ x", "id")),
        (jg.designs.TimeVaryingEffects(90, 5), jg.DynamicPanel(DYNAMIC, "id", "year", system=True)),
        (endogenous, jg.IV("y ~ [x ~ z1 + z2 + z3]", method="el")),
        (jg.designs.TimeVaryingEffects(400, 6), jg.QuasiDifference(DYNAMIC + " + z", "id", "year")),
        (
            jg.designs.AnnualSelection(600),
            jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year", error="additive"),
        ),
    ],
)
def test_every_test_of_a_fit_is_the_studys(design, model):
    with warnings.catch_warnings(action="ignore", category=jg.JaxGMMWarning):
        fits = [model.fit(*replicated(design, number)) for number in range(6)]
        study = jg.monte_carlo(design, model, 6, tests=[*fits[0].tests, "j"])
    for number, fit in enumerate(fits):
        tests = [*fit.tests.values(), fit.j_stat]
        np.testing.assert_allclose(study.tests.loc[number], [test.pval for test in tests], 1e-5, 1e-9)
        np.testing.assert_allclose(study.test_stats.loc[number], [test.stat for test in tests], 1e-5)
    if "homogeneity" in study.tests:
        assert {fit.tests["homogeneity"].name for fit in fits} == {"Homogeneity F", "Homogeneity score"}


@pytest.mark.slow
@allow("weak")
def test_tests_at_the_truth_are_those_of_a_fit():
    model = jg.IV("y ~ [x ~ z1 + z2]")
    study = jg.monte_carlo(endogenous, model, 40, tests=["S", "K", "wald", "first_stage"], truth={"x": 1.2})
    fit = model.fit(*replicated(endogenous, 3))
    expected = [fit.weak_test({"x": 1.2}, "S"), fit.weak_test({"x": 1.2}, "K"), fit.wald_test("x = 1.2")]
    close(study.tests.loc[3], [test.pval for test in (*expected, fit.tests["first_stage: x"])], 1e-6)
    rejected, row = study.tests["first_stage: x"] < 0.1, study.summary(0.9).loc["x"]
    close(row[["first_stage: x_rejection", "mcse_first_stage: x_rejection"]], [rejected.mean(), rejected.sem(ddof=0)])


def test_s_needs_no_estimate_and_other_tests_do():
    def unidentified(key):
        return endogenous(key) | {"x": jnp.zeros(120)}

    with warns("failed-fits"):
        study = jg.monte_carlo(unidentified, jg.IV("y ~ 0 + [x ~ z1 + z2]"), 2, tests=["S", "j", "model"], truth=[1])
    (frame,) = replicated(unidentified, 1)
    scores = frame[["z1", "z2"]].to_numpy() * frame[["y"]].to_numpy()
    close(study.tests["S"][1], stats.chi2.sf(scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)), 2))
    assert study.tests[["j", "model"]].isna().all(axis=None)


@pytest.mark.slow
def test_a_model_without_the_test_keeps_its_program():
    design, plain = jg.designs.Singletons(units=7), jg.FixedEffects("y ~ x", "id")
    jg.monte_carlo(design, plain, 4)
    jg.monte_carlo(design, jg.SingletonFE("y ~ x", "id"), 4, tests="homogeneity")
    with compilations() as compiled:
        studies = jg.monte_carlo(design, {"FE": plain, "GMM": jg.SingletonFE("y ~ x", "id")}, 4, tests="homogeneity")
    assert sum("stage" in labels["fun_name"] for labels in compiled) == 0
    assert list(studies.summary()["homogeneity_rejection"].isna()) == [True, True, False, False]


@pytest.mark.slow
@pytest.mark.x64
@allow("weak")
def test_estimate_returns_p_values_with_their_slopes():
    model, arrays = jg.IV("y ~ [x ~ z1 + z2]"), endogenous(jax.random.key(1))

    @jax.jit
    def pvalues(shift):
        found = model.estimate(arrays | {"x": arrays["x"] + shift[0] * arrays["z2"]}, tests=["first_stage", "j"])
        return jnp.stack([found.tests["first_stage: x"], found.tests["j"]])

    fit = model.fit(arrays)
    close(pvalues(np.zeros(1)), [fit.tests["first_stage: x"].pval, fit.j_stat.pval])
    close(jax.jacrev(pvalues)(np.zeros(1)), slope(pvalues, [0.0]), 1e-5)
    with pytest.raises(jg.SpecificationError, match="'ar2'.*'first_stage: x'"):
        model.estimate(arrays, tests=["ar2"])


def test_statistics_see_the_estimate_and_the_sample_as_it_was_drawn():
    def draw(key):
        y = jax.random.normal(key, (20,))
        return {"y": y, "pairs": y.reshape(10, 2).repeat(2, 0)}

    def own(estimate, sample):
        mean = estimate.params[0]
        return {"twice": factor * mean, "halves": sample["pairs"].mean(0), "root": jnp.sqrt(mean), "up": mean > 0}

    for factor in (2.0, 3.0):
        study = run(design=draw, statistics=own)
        close(study.statistics["twice"], factor * means()[:, 0])
    close(study.statistics[["halves[0]", "halves[1]"]].mean(axis=1), means()[:, 0])
    row = study.summary().iloc[0]
    expected = [(means() > 0).mean(), 3 * stats.sem(means()[:, 0]), (means() < 0).sum()]
    close(row[["up_mean", "mcse_twice_mean", "root_missing"]], expected)
