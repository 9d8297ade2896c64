"""Lags, leads and panels in a user's own moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, line_residual, reference, same_fit, series

import jaxgmm as jg


def pricing_error(params, row):
    return params["delta"] * row["ewr"] * row["consrat"] ** (params["alpha"] - 1) - 1


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gretl_hall_guide", "gretl_hall_run"])
@allow("weak")
def test_halls_euler_equation_from_shuffled_raw_series(case):
    frame, runs = reference(case)
    frame = frame.assign(month=pd.to_datetime(frame.month)).sample(frac=1, random_state=0)
    for name, run in runs.items():
        results = jg.GMM(
            pricing_error,
            {"alpha": 0.5, "delta": 0.5},
            "lag(consrat) + lag(consrat, 2) + lag(ewr) + lag(ewr, 2)",
            np.eye(5) if "identity" in name else None,
            time="month",
            method="one-step" if "onestep" in name else "two-step" if "twostep" in name else "iterated",
            covariance=jg.HAC(4) if "bartlett" in name else None,
        ).fit(frame)
        assert (results.nobs, results.n_dropped) == (run["n"], 2)
        close((results.params - run["coef"]) / run["se"], 0, atol=1e-3)
        close(results.std_errors, run["se"], 1e-3)
        if "J" in run.get("stats", {}):
            close(results.j_stat.stat, run["stats"]["J"], 1e-4)


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 200, 6)).cumsum(2) / 4
    return jg.Panel({"y": np.exp(x + noise), "x": x}, random.uniform(size=x.shape) < 0.9)


def growth(params, row):
    return jnp.log(row["y / lag(y)"]) - params["a"] * row["lead(x)"] - params["b"] * row["x"]


@pytest.mark.slow
@pytest.mark.x64
@allow("weak")
def test_a_panel_with_holes_equals_lags_made_by_hand_as_a_frame_and_as_arrays(panel):
    frame = panel.frame().sample(frac=1, random_state=0)
    indexed = frame.set_index(["id", "year"])

    def at(name, lag):
        return indexed[name].reindex(zip(frame.id, frame.year - lag, strict=True)).to_numpy()

    made = {f"z{t}{lag}": np.nan_to_num(at("x", lag)) * (frame.year == t) for lag in (1, 2) for t in range(lag + 1, 6)}
    by_hand = frame.assign(g=np.log(frame.y / at("y", 1)), ahead=at("x", -1), **made)
    expected = jg.GMM(
        lambda p, row: row["g"] - p["a"] * row["ahead"] - p["b"] * row["x"],
        {"a": 0.0, "b": 0.0},
        " + ".join(["x", *made]),
        covariance=jg.Cluster("id"),
    ).fit(by_hand)
    model = jg.GMM(growth, {"a": 0.0, "b": 0.0}, [jg.Lags("x", 1, 2), "x"], entity="id", time="year")
    results, estimate = model.fit(frame), jax.jit(model.estimate)(panel)
    same_fit(results, expected)
    assert results.nobs == expected.nobs and "lag(x, 2) in 3" in results.moment_names
    close([*estimate.params.values(), *estimate.std_errors.values()], [*expected.params, *expected.std_errors])


@pytest.mark.slow
@pytest.mark.x64
def test_a_series_of_arrays_must_be_consecutive():
    frame = series().assign(t=np.arange(300))
    model = jg.GMM(line_residual, {"a": 0.0, "b": 0.0}, "z1 + lag(z1)", time="t", covariance=jg.HAC(2))
    arrays, estimate = {name: column.to_numpy() for name, column in frame.items()}, jax.jit(model.estimate)
    close(list(estimate(arrays).std_errors.values()), model.fit(frame[::-1]).std_errors)
    backwards = {name: column[::-1] for name, column in arrays.items()}
    assert not estimate(backwards).converged
    with pytest.raises(jg.DataError, match="consecutive periods"):
        model.estimate(backwards)


def test_one_set_of_instruments_serves_several_residuals():
    def two(params, row):
        return [line_residual(params, row), row["z3"] - params["a"] / 9]

    shared, each = (jg.GMM(two, {"a": 0.0, "b": 0.0}, z).fit(series()) for z in ("z1 + z2", ["z1 + z2"] * 2))
    same_fit(shared, each)
    assert shared.moment_names == each.moment_names


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("lag(y)", {}, "Give it time="),
        ("lag(q)", {"entity": "id", "time": "year"}, "no column 'q'"),
        ("lag(y)", {"time": "year"}, "give entity="),
        ("C(year)", {}, "one number in each row"),
        ("y", {"instruments": [jg.Lags("x")]}, "Give time="),
        ("y", {"instruments": ["x", "x"]}, "1 values for 2 set"),
        ("y", {"entity": "id", "covariance": jg.HAC()}, "one time series"),
    ],
)
def test_refusals(panel, term, options, message):
    with pytest.raises(jg.JaxGMMError, match=message):
        jg.GMM(lambda p, row: row[term] - p, 0.0, **options).fit(panel.frame())
