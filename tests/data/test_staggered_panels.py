"""Entities that start at different dates cost no more than their rows, and still follow the calendar."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, same_fit, sample_of, slow, warns

import jaxgmm as jg

pytestmark = allow("weak", "few-clusters", "serial-correlation", "overidentification")
COLLAPSED = [jg.Lags("y", 2, 3, collapse=True), "x"]
dynamic = partial(jg.DynamicPanel, "y ~ lag(y) + x", "id", "t", instruments=COLLAPSED)
exponential = partial(jg.ExponentialPanel, "count ~ x", "id", "t")


def panel(latest, units=300, periods=6):
    """With a few gaps, a shock that all share at each date, and starts up to the `latest`."""
    random = np.random.default_rng(0)
    effect, x, y = random.normal(size=(units, 1)), random.normal(size=(units, periods)), np.zeros((units, periods))
    noise, kept = random.normal(size=x.shape), random.random(x.size) > 0.05
    for t in range(periods):
        y[:, t] = 0.5 * y[:, t - 1] + x[:, t] + effect[:, 0] + noise[:, t]
    columns = {"y": y, "x": x, "count": random.poisson(np.exp(0.3 * effect + 0.5 * x))}
    columns |= {"id": np.indices(x.shape)[0], "t": random.integers(0, latest + 1, (units, 1)) + np.arange(periods)}
    frame = pd.DataFrame({name: each.ravel() for name, each in columns.items()})[kept]
    return frame.assign(oil=np.sin(frame.t**2))


def filled(frame):
    """With a row of missing values in every other cell, so that each entity's own time is the calendar."""
    cells = pd.MultiIndex.from_product([frame.id.unique(), range(frame.t.max() + 1)], names=["id", "t"])
    return frame.set_index(["id", "t"]).reindex(cells).reset_index()


def size(sample):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(sample))


@pytest.mark.parametrize(
    "model",
    [
        dynamic(),
        dynamic(system=True, time_effects=True),
        dynamic(transform="orthogonal"),
        dynamic(instruments=[*COLLAPSED[:1], jg.Lags("x", 2, 3, collapse=True)], predetermined="x"),
        exponential(transform="poisson"),
        exponential(instruments=[jg.Lags("x", 1, 2, collapse=True)]),
        jg.PanelVAR(["y", "x"], "id", "t", instruments=[jg.Lags("y + x", 2, 3, collapse=True)]),
    ],
)
def test_a_sample_is_as_large_as_its_rows(model):
    assert size(sample_of(model, panel(40))) < 1.1 * size(sample_of(model, panel(0)))


def test_a_calendar_past_the_limit_of_cells_matters_only_to_a_model_that_needs_it():
    starts = 3 * np.arange(10_000)[:, None]
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(40_000, 2)), columns=["y", "x"])
    frame = frame.assign(id=np.repeat(np.arange(10_000), 4), t=(starts + np.arange(4)).ravel())
    assert sample_of(dynamic(), frame)["y"].shape == (1, 4, 10_000)
    with pytest.raises(jg.DataError, match="limit of 200,000,000 cells"):
        sample_of(dynamic(instruments=None), frame)


@pytest.mark.parametrize(
    "model",
    [
        dynamic(system=True, time_effects=True),
        slow(dynamic(time_effects=True, transform="orthogonal")),
        slow(dynamic(instruments=[jg.Lags("y", 2, 2), "x"], time_effects=True)),
        slow(dynamic(system=True, transform="orthogonal")),
        slow(exponential(transform="poisson")),
        slow(exponential(instruments=[jg.Lags("x", 1, 2, collapse=True)], exogenous="x")),
        slow(jg.PanelVAR(["y", "x"], "id", "t", instruments=[jg.Lags("y + x", 2, 3, True)], time_effects=True)),
    ],
)
def test_the_fit_is_that_on_the_calendar(model):
    frame = panel(6)
    own, calendar = model.fit(frame), model.fit(filled(frame))
    same_fit(own, calendar, 1e-9)
    assert own.moment_names == calendar.moment_names
    pd.testing.assert_frame_equal(own.nuisance, calendar.nuisance, rtol=1e-8)
    np.testing.assert_allclose(*([test.stat for test in each.tests.values()] for each in (own, calendar)), 1e-7)
    close(own.resids.dropna(), calendar.resids.dropna(), 1e-8, 1e-9)
    close(own.predict(frame).dropna(), calendar.predict(frame).dropna(), 1e-8, 1e-9)


@pytest.mark.slow
def test_dummies_for_neighbouring_dates_are_not_taken_for_lags_of_each_other():
    frame = panel(6).assign(fifth=lambda rows: 1.0 * (rows.t == 5), sixth=lambda rows: 1.0 * (rows.t == 6))
    model = jg.DynamicPanel("y ~ lag(y) + x + fifth + sixth", "id", "t", instruments=[*COLLAPSED, "fifth + sixth"])
    assert list(model.fit(frame).long_run.index) == ["x", "fifth", "sixth"]


@pytest.mark.x64
def test_an_outcome_that_all_entities_share_is_found_by_date():
    frame, instruments = panel(6), [jg.Lags("oil + x", 2, 3, collapse=True)]
    model = jg.PanelVAR(["oil", "x"], "id", "t", instruments=instruments)
    with pytest.raises(jg.DataError, match="'oil' does not vary between entities"):
        model.fit(frame)
    assert model.estimate(sample_of(model, frame)).status == jg.Status.UNIDENTIFIED


def test_a_period_with_no_time_effect_is_predicted_with_a_warning():
    frame = panel(6)
    results = dynamic(system=True, time_effects=True).fit(frame)
    with warns("no-prediction", "no time effect"):
        assert results.predict(frame.assign(t=frame.t + 50)).isna().all()
