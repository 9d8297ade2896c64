"""`ExponentialPanel` with the outcome's lags in the mean, by quasi-differences and by the pre-sample mean."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, logged, slope, warned
from scipy import optimize

import jaxgmm as jg
from examples.patent_feedback import draw

LAGS = [jg.Lags("pat", 2, 3), jg.Lags("logr", 1, 2)]


def model(formula="y ~ x", **options):
    return jg.ExponentialPanel(formula, "id", "year", **{"feedback": 1} | options)


def with_presample(formula="y ~ x", **options):
    return model(formula, **{"transform": "presample", "presample": 4} | options)


@pytest.fixture(scope="module")
def panel():
    """With holes, and with entities that enter late."""
    with jax.enable_x64(True):
        drawn = draw(jax.random.key(0), firms=400, presample=4, periods=6)
        mask = np.random.default_rng(0).uniform(size=drawn.shape) > 0.08
        return jg.Panel({name: np.array(each) for name, each in drawn.columns.items()}, mask)


def wide(frame):
    return (frame.pivot(index="id", columns="year", values=name).to_numpy() for name in "yx")


@allow("weak")
def test_patents_match_r():
    patents, run = logged("lfm_patents")
    one, two = (
        model("pat ~ logr", instruments=LAGS, transform="chamberlain", method=method).fit(patents)
        for method in ("one-step", "two-step")
    )
    assert list(one.params.index) == ["lag(pat)", "logr"] and (one.nobs, one.n_moments) == (run["n"], 27)
    close(one.params, run["coef"], 0, 1e-4)
    close(one.std_errors, run["rebuilt_in_numpy"]["se_by_numpy"], 1e-5)
    close(two.params, [0.03564, -0.29833], 0, 1e-5)


@allow("short-presample", "weak")
def test_the_presample_mean_matches_r():
    patents, run = logged("psm_patents")
    results = with_presample("pat ~ logr").fit(patents)
    assert list(results.params.index) == ["Intercept", "lag(pat)", *run["names"][2:]] and results.nobs == run["n"]
    close(results.params, run["coef"], 1e-7)
    close(results.std_errors, run["se"], 1e-6)
    unknown = with_presample("pat ~ logr").fit(patents.assign(logr=patents["logr"].where(patents["year"] > 1974)))
    close(unknown.params, results.params, 1e-12)
    assert unknown.n_dropped == results.n_dropped == 0


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "lags"), [("wooldridge", 2), ("chamberlain", 2), ("wooldridge", 1)])
def test_quasi_differences_with_holes(panel, transform, lags):
    frame = panel.frame()
    y, x = wide(frame)

    def back(values, lag):
        return pd.DataFrame(values).shift(lag, axis=1).to_numpy()

    complete = np.isfinite(sum(back(y, lag) for lag in range(lags + 1)))
    z = np.nan_to_num([back(y, 2), back(y, 3), back(x, 1), back(x, 2)]) * (complete & (back(1.0 * complete, 1) > 0))

    def moments(theta):
        rest = y - sum(theta[lag] * back(y, lag + 1) for lag in range(lags))
        mean = np.exp(theta[-1] * (x - x[complete & z.any((0, 2))[:, None]].mean()))
        change = rest / mean - back(rest / mean, 1)
        return np.einsum("mit,it->m", z, np.nan_to_num(change * (back(mean, 1) if transform == "chamberlain" else 1)))

    root = np.linalg.cholesky(np.linalg.inv(np.einsum("mit,nit->mn", z, z))).T
    instruments = [jg.Lags("y", 2, 3, collapse=True), jg.Lags("x", 1, 2, collapse=True)]
    results = model(feedback=lags, transform=transform, instruments=instruments, method="one-step").fit(frame)
    close(
        results.params,
        optimize.least_squares(
            lambda theta: root @ moments(theta), np.zeros(lags + 1), jac="3-point", xtol=1e-14, ftol=1e-14
        ).x,
        1e-4,
    )


def test_the_presample_mean_with_holes(panel):
    frame = panel.frame().query("id > 3 or year > 4")
    with warned() as texts:
        results = with_presample().fit(frame)
    assert any("Dropped 3 of 'id' (1, 2, 3)" in text for text in texts)
    y, x = (each[3:] for each in wide(frame))
    means = np.nanmean(y[:, :4], 1)[:, None] + 0 * x[:, 4:]
    z = np.array([1 + 0 * means, y[:, 3:-1], x[:, 4:], np.log(np.where(means == 0, 1, means)), means == 0])

    def scores(theta):
        mean = theta[1] * z[1] + np.exp(np.tensordot(np.delete(theta, 1), np.delete(z, 1, 0), 1))
        return np.nansum(z * (y[:, 4:] - mean), 2)

    theta = optimize.fsolve(lambda theta: scores(theta).sum(1), [0, 0.5, 0.5, 0.5, 0], xtol=1e-12)
    influence = np.linalg.solve(slope(lambda theta: scores(theta).sum(1), theta), scores(theta))
    close(results.params, theta, 1e-6)
    close(results.cov, influence @ influence.T, 1e-5)
    assert results.nobs == results.resids.count() == np.isfinite(z.sum(0)).sum()
    restored = pickle.loads(pickle.dumps(results))
    close(
        (restored.predict(frame.query("id > 3")) + results.resids).dropna(), frame["y"][results.resids.notna()], 0, 1e-9
    )


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    ("estimator", "floor"),
    [(model(), 0), (with_presample(), 0), (with_presample(), 1)],
    ids=["differences", "zeros", "none"],
)
def test_arrays_give_what_a_frame_does(panel, estimator, floor):
    panel = jg.Panel(panel.columns | {"y": panel.columns["y"] + floor}, panel.mask)
    with warned():
        results = estimator.fit(panel.frame())
    found, count = jax.jit(estimator.estimate)(panel), len(results.params)
    close([found.params[:count], found.std_errors[:count]], [results.params, results.std_errors], 1e-6)
    assert (
        found.converged and found.params[count:].tolist() == [0] * floor and jnp.isnan(found.std_errors[count:]).all()
    )


@pytest.mark.slow
def test_entities_that_are_always_zero_are_dropped(panel):
    frame = panel.frame().assign(y=lambda frame: (frame["y"] + 1) * (frame["id"] > 2))
    with warned() as texts:
        results, without = with_presample().fit(frame), with_presample().fit(frame.query("id > 2"))
    assert any("Dropped 2 of 'id' (1, 2), which have only zeros" in text for text in texts)
    close(results.params, without.params)


@pytest.mark.slow
def test_the_presample_mean_takes_instruments(panel):
    with warned():
        close(*(with_presample(instruments=each).fit(panel.frame()).params for each in (None, ["lag(y)", "x"])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feedback": -1}, "feedback"),
        ({"transform": "poisson"}, "feedback rules out"),
        ({"presample": 4}, "go together"),
        ({"transform": "presample"}, "go together"),
        ({"transform": "presample", "presample": 0}, "presample"),
        ({"formula": "y ~ lag(y, 1) + x"}, "Take it out of the formula"),
        ({"formula": "y ~ x | id + year"}, "pyfixest"),
        ({"formula": "I(y - 1) ~ x"}, "negative"),
        ({"feedback": 9}, "No rows are left"),
        ({"transform": "presample", "presample": 10}, "shorter presample"),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(jg.JaxGMMError, match=message):
        model(**options).fit(panel.frame())


def test_a_negative_count_in_the_presample_is_refused(panel):
    frame = panel.frame()
    with pytest.raises(jg.DataError, match="negative"):
        with_presample().fit(frame.assign(y=frame["y"].where(frame["year"] > 1, -1)))


def test_the_default_instruments(panel):
    names = model().prepare(panel.frame()).layout.moment_names(())
    assert {name.rpartition(" in ")[0] for name in names} == {"change in x", "lag(y, 2)", "lag(y, 3)"}


def test_the_presample_begins_with_the_first_outcome(panel):
    frame = panel.frame()
    stray = pd.concat([frame, pd.DataFrame({"id": [1], "year": [-1], "x": [0.0]})], ignore_index=True)
    with warned() as texts:
        results, expected = with_presample().fit(stray), with_presample().fit(frame)
        unknown = results.predict(frame.assign(id=-frame["id"]))
    close(results.params, expected.params)
    assert "1 to 4" in results.summary() and unknown.isna().all() and "no pre-sample mean" in texts[-1]


@pytest.mark.slow
def test_explosive_feedback_is_warned_of(panel):
    frame = panel.frame().assign(y=lambda frame: frame["y"] + frame["id"] * 1.5 ** frame["year"])
    with warned() as texts:
        results = model().fit(frame)
    assert results.params["lag(y)"] > 1 and any("explode" in text for text in texts)
