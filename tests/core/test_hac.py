"""Kernel sums, prewhitening, and the bootstrap of a time series."""

import jax
import numpy as np
import pytest
from helpers import close, series, slope, slow

import jaxgmm as jg
from jaxgmm.core import hac

WEIGHTS = {
    "bartlett": lambda x: np.maximum(1 - x, 0),
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3),
}


@pytest.mark.x64
@pytest.mark.parametrize("kernel", WEIGHTS)
@pytest.mark.parametrize("lags", [0, 2.5, 12, 13])
def test_smoothing_is_the_double_sum(kernel, lags):
    """Few lags are added up, and many go through the FFT."""
    scores, periods = np.random.default_rng(0).normal(size=(2, 20)), np.arange(20)
    weights = WEIGHTS[kernel](np.abs(periods[:, None] - periods) / (lags + 1))
    close(hac.smooth(scores, np.float64(lags), kernel, lags), scores @ weights, 1e-12, 1e-14)


# R's sandwich 3.1.3: kernHAC(lm(y ~ x + z1), kernel=, bw=5, prewhite=1, adjust=FALSE, tol=0), on `series()`.
SANDWICH = {
    "bartlett": [0.100305895373, 0.100163000446, 0.130169605338],
    "parzen": [0.1027717163076, 0.0999475840211, 0.1310929868193],
    "quadratic-spectral": [0.100776587560, 0.100124204671, 0.128296871911],
}


@pytest.mark.parametrize("kernel", ["bartlett", slow("parzen"), slow("quadratic-spectral")])
def test_prewhitening_matches_r(kernel):
    results = jg.IV("y ~ x + z1", covariance=jg.HAC(4, kernel, prewhiten=True)).fit(series())
    close(results.std_errors, SANDWICH[kernel], 1e-9)
    assert "4 lags, prewhitened" in results.summary()


@pytest.mark.x64
def test_automatic_lags_after_prewhitening_match_r():
    """bwNeweyWest(prewhite=1), with weights that scale each residual to a length of one, gives 4.496."""
    frame = series()
    x = np.column_stack([np.ones(300), frame[["x", "z1"]] - frame[["x", "z1"]].mean()])
    scores = x.T * (frame["y"] - x @ np.linalg.lstsq(x, frame["y"])[0]).to_numpy()
    residuals = hac.prewhitened(jax.numpy.asarray(scores), np.ones(300, bool))[0]
    assert hac.automatic_lags(residuals, 300, "bartlett", True) == 4 != hac.automatic_lags(residuals, 300, "bartlett")


def test_prewhitened_two_steps_with_a_gap_and_windmeijers_correction():
    frame = series().assign(y=lambda frame: frame["y"].where(frame.index != 100))
    present, (y, x, z) = (
        frame["y"].notna().to_numpy(),
        (frame[each].fillna(0).to_numpy() for each in ("y", "x", ["z1", "z2"])),
    )
    z, paired = z * present[:, None], np.arange(300) > 0
    kernel = WEIGHTS["bartlett"](np.abs(np.subtract.outer(*[np.flatnonzero(paired)] * 2)) / 3)

    def covariance(beta):
        scores = z * (y - x * beta)[:, None]
        now, before = scores[paired], np.roll(scores, 1, 0)[paired]
        slopes = np.linalg.lstsq(before, now)[0]
        recoloured = (now - before @ slopes) @ np.linalg.inv(np.eye(2) - slopes)
        return recoloured.T @ kernel @ recoloured

    def step(weighting):
        bread = np.linalg.solve(weighting, x @ z)
        return bread / (bread @ (x @ z))

    first = step(z.T @ z) @ (y @ z)
    moved = slope(lambda beta: step(covariance(beta)) @ (y @ z), [first]).item()
    variances = [step(each) @ covariance(first) @ step(each) for each in (z.T @ z, covariance(first))]
    results = jg.IV("y ~ 0 + [x ~ z1 + z2]", covariance=jg.HAC(2, prewhiten=True), se="windmeijer").fit(frame)
    close(results.params, step(covariance(first)) @ (y @ z))
    close(results.cov, variances[1] * (1 + 2 * moved) + moved**2 * variances[0], 1e-6)


@pytest.mark.parametrize("monthly", [0, 6, 12])
def test_prewhitening_needs_no_consecutive_periods(monthly):
    """A quarterly series that turns monthly. Its errors are independent, so their variance is known."""
    kept, ratios = (np.arange(360) % 3 == 2) | (np.arange(360) >= 360 - monthly), []
    for x, error in np.random.default_rng(0).normal(size=(30, 2, 360)):
        results = jg.IV("y ~ 0 + x", covariance=jg.HAC(4, prewhiten=True)).fit(
            {"x": x, "y": np.where(kept, error, np.nan)}
        )
        ratios.append(results.std_errors["x"] * np.linalg.norm(x[kept]))
    close(ratios, 1, 0.45)
    close(np.mean(ratios), 1, 0.08)


@pytest.mark.slow
def test_the_block_bootstrap_of_a_mean_has_its_exact_variance():
    y = series()["z1"].to_numpy()
    results = jg.IV("y ~ 1", covariance=jg.HAC(9)).fit({"y": y})
    for length, draws in ((10, results.bootstrap(4_000)), (2, results.bootstrap(4_000, block_length=2))):
        blocks = np.mean([np.roll(y, shift) for shift in range(length)], axis=0)
        close(draws.std_errors, (blocks.var() * length / 300) ** 0.5, 0.04)
        close(draws.params.mean(), y.mean(), 0, 0.006)
        assert draws.block_length == length
    with pytest.raises(jg.SpecificationError, match="more than half"):
        results.bootstrap(block_length=200)
    with pytest.raises(jg.SpecificationError, match="time series"):
        jg.IV("y ~ 1").fit({"y": y}).bootstrap(block_length=2)


@pytest.mark.slow
def test_the_block_bootstrap_recentres_false_moments():
    results = jg.IV("I(y + z2) ~ [x ~ z1 + z2 + z3]", covariance=jg.HAC(5)).fit(series())
    draws = results.bootstrap(500)
    assert results.j_stat.stat > 15 and draws.j_pvalue < 0.01 and 1.5 < draws.j.mean() < 3.5
