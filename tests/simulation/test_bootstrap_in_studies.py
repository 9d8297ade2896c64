"""`monte_carlo(..., bootstrap=B)`."""

import itertools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, optimised, warns
from scipy import stats

import jaxgmm as jg

MEAN = jg.IV("y ~ 1")


def skewed(key):
    return {"y": jax.random.exponential(key, (12,)) - 1}


def test_the_resamples_of_three_clusters_have_their_exact_distribution():
    """A fourth cluster is masked out. All 27 draws of the others are equally likely."""
    y = np.array([[0.0, 1, 0], [3, 0, 0], [7, 2, 9], [50, 60, 70]])
    mask = np.arange(3)[None, :] < np.array([2, 1, 3, 0])[:, None]

    def draw(key):
        return jg.Panel({"y": y + jax.random.normal(key)}, mask)

    with warns("failed-fits", "of 5,400 bootstrap resamples failed"):
        study = jg.monte_carlo(draw, jg.IV("y ~ 1", covariance=jg.Cluster("id")), 2, bootstrap=2_700)
    sums, sizes, exact = y.sum(1), mask.sum(1), []
    for picks in map(list, itertools.product(range(3), repeat=3)):
        mean = sums[picks].sum() / sizes[picks].sum()
        error = np.linalg.norm(sums[picks] - mean * sizes[picks]) / sizes[picks].sum()
        exact += [round((mean - y[mask].mean()) / error, 6)] if len(set(picks)) > 1 else []
    drawn = study.bootstrap_tstats["Intercept"].round(6)
    drawn, (values, counts) = drawn[drawn.abs() < 1e6].value_counts().sort_index(), np.unique(exact, return_counts=True)
    close(drawn.index, values, 0, 1e-5)
    assert stats.chisquare(drawn, counts / counts.sum() * drawn.sum()).pvalue > 1e-3


@pytest.mark.parametrize(("level", "rank"), [(0.95, 19), (0.9, 18), (0.5, 10)])
def test_an_interval_ends_at_the_order_statistic_that_makes_a_pivot_exact(level, rank):
    """A pivot is as likely to take any of the 20 places among its 19 resamples, so 20 × level of them must cover."""
    study = jg.monte_carlo(skewed, MEAN, 400, truth={"Intercept": 0}, bootstrap=19)
    sizes = (study.params / study.std_errors).abs().to_numpy()
    ordered = np.sort(study.bootstrap_tstats.abs().to_numpy().reshape(400, 19))
    covered = (sizes <= ordered).mean(0)
    # The samples tell this rank from the one below it.
    assert covered[rank - 2] < covered[rank - 1] == study.summary(level)["bootstrap_coverage"].item()


@pytest.mark.slow
def test_coverage_is_that_of_a_bootstrap_in_numpy():
    y = np.random.default_rng(0).exponential(size=(40_000, 12)) - 1
    again = np.take_along_axis(y[:, None], np.random.default_rng(1).integers(12, size=(40_000, 19, 12)), 2)
    resampled = np.abs(again.mean(2) - y.mean(1)[:, None]) / again.std(2)
    for count, critical in {19: resampled.max(1), 1: np.quantile(resampled, 0.95)}.items():
        expected = (np.abs(y.mean(1)) / y.std(1) <= critical).mean()
        summary = jg.monte_carlo(skewed, MEAN, 40_000, truth={"Intercept": 0}, bootstrap=count).summary().iloc[0]
        close(summary["bootstrap_coverage"], expected, 0, 0.006)
        assert summary["coverage"] < expected - 0.03 and 0.001 < summary["mcse_bootstrap_coverage"] < 0.002


@pytest.mark.slow
def test_the_moments_are_recentred():
    """The two means differ, so without recentring t* would not be centred at zero."""

    def draw(key):
        y, x = jax.random.normal(key, (2, 200))
        return {"y": y, "x": 3 + 2 * x}

    model = jg.GMM(lambda params, row: jnp.array([row["y"], row["x"]]) - params["mean"], {"mean": 0.0})
    drawn = jg.monte_carlo(draw, model, 2, bootstrap=999).bootstrap_tstats["mean"]
    close([drawn.mean(), drawn.std()], [0, 1], 0, 0.08)


@pytest.mark.slow
def test_it_changes_nothing_else_and_is_stored(tmp_path):
    models = {"mean": MEAN, "median": lambda sample: {"Intercept": jnp.median(sample["y"])}}
    options = {"truth": {"Intercept": 0}, "checkpoint": tmp_path}
    jg.monte_carlo(skewed, models, 5, bootstrap=39, chunk_size=2, **options)
    resumed = jg.monte_carlo(skewed, models, 9, bootstrap=39, **options)
    close(resumed.params, jg.monte_carlo(skewed, models, 9).params, 1e-12)
    close(resumed["mean"].bootstrap_tstats, jg.monte_carlo(skewed, MEAN, 9, bootstrap=39).bootstrap_tstats)
    for stored in (jg.load_study(tmp_path), pickle.loads(pickle.dumps(resumed))):
        assert stored.summary().equals(resumed.summary())
    assert "bootstrap_coverage" in str(resumed.table()) and resumed["median"].bootstrap_tstats.empty
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 3
    with pytest.raises(jg.CheckpointError, match="another bootstrap"):
        jg.monte_carlo(skewed, models, 9, **options)


def serial(key):
    shocks = jax.random.normal(key, (401,))
    return {"y": shocks[1:] + shocks[:-1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "model"),
    [
        (jg.designs.Singletons(), jg.SingletonFE("y ~ x", "id")),
        (serial, jg.IV("y ~ 1", covariance=jg.HAC(8))),
        (jg.designs.TimeVaryingEffects(units=1_000, psi_variation=0), jg.DynamicPanel("y ~ lag(y) + x", "id", "year")),
    ],
)
@optimised()
def test_the_resamples_are_like_those_of_a_fit(design, model):
    with jax.enable_x64(True):
        frame = design.frame() if hasattr(design, "frame") else design(jg.random.keys(0, 1)[0])
    drawn = jg.monte_carlo(design, model, 1, bootstrap=1_500).bootstrap_tstats
    for name, own in model.fit(frame).bootstrap(1_500).tstats.items():
        assert stats.ks_2samp(own, drawn[name]).pvalue > 1e-3 and 0.85 < own.std() < 1.2


@pytest.mark.parametrize(
    ("model", "count", "message"),
    [
        (MEAN, 0, "bootstrap"),
        (lambda sample: {"mean": 1.0}, 9, "a rival has none"),
        (jg.IV("y ~ 1", covariance=jg.Cluster(["g", "h"])), 9, "independent clusters"),
        (jg.MinimumDistance(lambda params: params, [0.0]), 9, "no observations"),
    ],
)
def test_what_cannot_be_resampled(model, count, message):
    with pytest.raises(jg.SpecificationError, match=message):
        jg.monte_carlo(skewed, model, 2, bootstrap=count)
