import warnings

import numpy as np
import pytest
from helpers import allow, close, near_rate, optimised, same_chi2, same_fit, same_table
from quasi_difference_by_hand import Default, Paper
from scipy import stats

import jaxgmm as jg
from examples import municipalities

FORMULA = "y ~ lag(y) + lag(x) + z"
MODEL = jg.QuasiDifference(FORMULA, entity="id", time="year")
PAPER = jg.QuasiDifference(FORMULA, entity="id", time="year", procedure="paper")
Design = jg.designs.TimeVaryingEffects
Smooth = jg.designs.SmoothEffects


@pytest.fixture(scope="module")
def frame():
    return Design(units=20_000).frame(3)


def same_numbers(results, hand):
    """Everything that the results show."""
    count, rtol = len(results.params), 1e-5
    hand.fit(0.99 * results.params, 0.99 * results.nuisance.estimate)
    close(results.params, hand.theta[:count], 0, 1e-7)
    close(results.cov, hand.cov[:count, :count], rtol)
    same_table(results.nuisance, *hand.delta(hand.ratios), rtol)
    same_table(results.psi, *hand.delta(hand.psi), rtol)
    same_table(results.time_effects, *hand.time_effects(), rtol)
    same_table(results.long_run, *hand.delta(lambda t: t[count - 2 : count] / (1 - t[: count - 2].sum())), rtol)
    assert list(results.psi.index) == list(results.time_effects.index) == list(hand.years)
    df = len(hand.total(hand.theta)) - len(hand.theta)
    same_chi2(results.j_stat, hand.j, df, rtol)
    same_chi2(results.tests["hansen"], hand.hansen, df, rtol)
    close(results.tests["serial_correlation"].stat, hand.serial_correlation(), 1e-4)
    same_chi2(results.tests["constant_psi"], hand.constant_psi(), len(hand.dates), rtol)
    assert (results.nobs, results.n_entities) == (hand.present.sum(), len(hand.w))


@pytest.mark.slow
def test_large_sample_recovers_coefficients_psi_and_time_effects(frame):
    results = MODEL.fit(frame)
    assert (abs(results.params - [0.5, 0.3, 0.3]) < 4 * results.std_errors).all()
    psi = (frame.effect / frame.f).groupby(frame.year).mean()[1:]
    assert (abs(results.psi.estimate - psi / np.sqrt((psi**2).mean())) < 4 * results.psi.std_error).all()
    close(results.resids.groupby(frame.year).mean().dropna(), 0, atol=1e-10)
    assert results.tests["constant_psi"].pval < 0.001
    assert (results.n_moments, results.j_stat.df) == (88, 76)
    same_numbers(results, Default(frame))
    points, _, (bars,) = results.plot_psi().containers[0].lines
    close(points.get_ydata(), results.psi.estimate)
    close(np.array(bars.get_segments())[..., 1], results.psi[["lower", "upper"]])


@pytest.mark.slow
@allow("overidentification")
def test_the_papers_procedure(frame):
    results = PAPER.fit(frame)
    assert (results.n_moments, results.j_stat.df) == (80, 69)
    close(results.params, [0.5, 0.3, 0.3], 0, 0.03)
    same_numbers(results, Paper(frame))


@pytest.mark.slow
@allow("failed-fits")
def test_default_meets_its_figures_on_the_papers_design():
    with optimised():
        summary = jg.monte_carlo(Design(), MODEL, 500).summary()
    # For normal estimates, a median's Monte Carlo error is 1.25 σ / √reps, and σ is 1.48 median absolute errors.
    assert (abs(summary["median"] - summary["truth"]) < 3 * 1.25 * 1.48 * summary["median_abs_error"] / 500**0.5).all()
    assert (summary["median_abs_error"] < [0.025, 0.02, 0.04]).all()
    near_rate(summary["coverage"], 500, 0.95)
    assert (summary["failed"] <= 10).all()


@pytest.mark.slow
def test_small_heteroskedastic_samples_on_and_off_the_bound_of_the_variance():
    """Where the effect's variance would be negative, the estimate is the one that makes it zero."""
    by_df = {}
    for replication in range(6):
        frame = Smooth(1_000, alpha=0.8, ratio=0.6, beta=0.3, heteroskedasticity=1).frame(0, replication)
        with warnings.catch_warnings(action="ignore", category=jg.JaxGMMWarning):
            results = MODEL.fit(frame)
        by_df[results.j_stat.df] = results, frame
    assert len(by_df) == 2
    for results, frame in by_df.values():
        same_numbers(results, Default(frame))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.JaxGMMWarning")
def test_the_weak_identification_tests_are_robust_too():
    frame = Smooth(1_000, alpha=0.8, ratio=0.6, beta=0.3, heteroskedasticity=1).frame()
    results = MODEL.fit(frame)
    hand = Default(frame).fit(results.params, results.nuisance.estimate)
    close([results.weak_test({"lag(y)": 0.79}, test).stat for test in "SK"], hand.weak_statistics(0.79), 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.JaxGMMWarning")
def test_no_start_of_scipys_finds_a_lower_minimum_on_the_municipalities():
    with optimised():
        results, frame = municipalities.main(), municipalities.load()
    assert any("J rejects" in note for note in results.notes)
    frame = frame.assign(id=frame.municipality, y=frame.spending * 100, x=frame.revenue * 100)
    frame["z"] = frame.groupby("id").grants.transform("first") * 100
    results, hand, random = MODEL.fit(frame), Default(frame), np.random.default_rng(0)
    starts = np.hstack([random.uniform(-0.5, 0.5, (6, 3)), random.uniform(0.3, 1.2, (6, 7))])
    admissible = [(hand.whitened(hand.admissible_minimum(start)) ** 2).sum() for start in starts]
    close(min(admissible), results.objective * results.n_entities, 1e-6)


@pytest.mark.slow
@allow("other-minimum")
def test_holes_an_absent_year_weights_row_order_and_units():
    frame = Design(units=8_000, periods=12).frame(1).sample(frac=0.9, random_state=0).query("year != 7")
    frame = frame.assign(w=np.random.default_rng(0).uniform(0.5, 2, 8_001)[frame.id])
    model = jg.QuasiDifference("y ~ lag(y) + lag(y, 2) + lag(x / 10) + z", entity="id", time="year", time_step=1)
    results = model.fit(frame, weights="w")
    assert (abs(results.params - [0.5, 0, 3, 0.3]) < 4 * results.std_errors).all()
    assert "break the path" in " ".join(results.notes)
    same_numbers(results, Default(frame.assign(x=frame.x / 10), lags=2))
    moved = frame.sort_values("year").assign(y=frame.y + frame.year**2, x=frame.x + 1e6)
    # A broken path has several minima of nearly one height, and rounding decides whether a far search finds one more.
    with warnings.catch_warnings(action="ignore"):
        minima = model.fit(moved, weights="w").minima
        unbroken = [model.fit(each.query("year < 7"), weights="w") for each in (moved, frame)]
    assert np.isclose(minima, results.minima.iloc[0], 1e-5, 0).all(1).any()
    same_fit(*unbroken, 1e-5)


@pytest.mark.slow
@optimised()
def test_constant_psi_is_said_to_leave_gamma_unidentified():
    """The warning needs two tests at 5% to pass, so it comes in nine samples of ten at least."""
    with warnings.catch_warnings(action="ignore", category=jg.JaxGMMWarning):
        fits = [MODEL.fit(Design(units=2_000, psi_variation=0).frame(seed)) for seed in range(40)]
    said = [any("'z' is not identified" in note for note in fit.notes) for fit in fits if fit.converged]
    assert len(said) >= 30 and stats.binom.cdf(sum(said), len(said), 0.9) > 0.01


def test_too_few_periods_says_how_many_are_needed():
    with pytest.raises(jg.SpecificationError, match="at least 4 consecutive periods"):
        MODEL.fit(Design(periods=3).frame())
    with pytest.raises(jg.SpecificationError, match="at least 5 consecutive periods"):
        jg.QuasiDifference(FORMULA + " + lag(y, 2)", "id", "year").fit(Design(periods=3).frame())


def test_lags_set_the_instruments():
    frame = Design(periods=6).frame()
    instruments = [jg.Lags("y", 2, 3), jg.Lags("x", 2, None, collapse=True), jg.Lags("z", 0, 0)]
    model = jg.QuasiDifference(FORMULA, "id", "year", instruments=instruments)
    assert len(model.prepare(frame).layout.columns) == (1 + 2 + 2 + 2) + 4 + 4


def test_warns_when_instruments_outnumber_entities():
    # The suite turns warnings into errors, and this one comes before anything compiles.
    with pytest.raises(jg.JaxGMMWarning, match="88 instruments outnumber the 60 entities"):
        MODEL.fit(Design(units=60).frame())
