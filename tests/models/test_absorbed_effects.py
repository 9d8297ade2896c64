"""`results.effects`, predictions with them, and clusters by a combination of columns."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import allow, close, same_fit, warns
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg


def workers(seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"firm": random.choice(list("dacbe"), 200), "area": random.integers(3, size=200)})
    frame = frame.assign(year=random.integers(2001, 2005, 200), x=random.normal(size=200), w=random.uniform(1, 3, 200))
    return frame.assign(
        y=frame["x"] + (frame["firm"] == "a") + frame["area"] * (frame["year"] - 2000) + random.normal(size=200)
    )


MODEL = jg.IV("y ~ x", absorb="firm + area:year")


@given(seed=st.integers(0, 100))
def test_effects_are_those_of_dummies(seed):
    frame = workers(seed).assign(x=lambda frame: frame["x"].where(frame.index != 7))
    results, peer = (
        MODEL.fit(frame, "w"),
        smf.wls("y ~ x + firm + C(area * 10000 + year)", frame, weights=frame["w"]).fit(),
    )
    firms, used = results.effects["firm"], frame.drop(index=7)
    close((firms - firms["a"])[list("bcde")], peer.params.filter(like="firm"), 0, 1e-8)
    cells = results.effects["area:year"][pd.MultiIndex.from_frame(used[["area", "year"]])]
    close([used["w"] @ firms[used["firm"]].to_numpy(), used["w"] @ cells.to_numpy()], 0, 0, 1e-8)
    close(results.predict(used[::-1]), peer.fittedvalues[::-1], 0, 1e-8)


def test_effects_of_a_stored_fit_with_instruments():
    frame = workers().assign(z=lambda frame: frame["x"] + frame["w"])
    results = pickle.loads(pickle.dumps(jg.IV("y ~ [x ~ z]", absorb="firm").fit(frame)))
    rest = frame["y"] - results.params["x"] * frame["x"]
    close(results.effects["firm"][list("abcde")], rest.groupby(frame["firm"]).mean() - rest.mean(), 0, 1e-9)
    close(results.predict(frame, effects=False), frame["y"] - rest + rest.mean())


def test_rows_whose_effects_are_unknown():
    """Firms a and b are only in area 0, and the others never are."""
    frame = workers().assign(area=lambda frame: np.where(frame["firm"] < "c", 0, 1 + frame["area"] % 2))
    results = jg.IV("y ~ x", absorb="firm + area").fit(frame)
    new = pd.DataFrame({"x": 0.0, "firm": ["a", "a", "new", None], "area": [0.0, 1, 0, 0]})
    with warns("no-prediction", "no effects for 3 rows"):
        assert results.predict(new).notna().tolist() == [True, False, False, False]
    with warns("no-prediction", "no 'area'"):
        close(results.predict(new[["x", "firm"]]), results.constant["estimate"].item())
    assert jg.IV("y ~ x").fit(frame).effects == {}


def clustered(way, **options):
    return jg.IV("y ~ x", covariance=jg.Cluster(way), **options)


@allow("few-clusters")
def test_clusters_by_a_combination():
    frame = workers().assign(area=lambda frame: frame["area"].where(frame.index != 3))
    cells = frame.assign(cell=frame["area"] * 10_000 + frame["year"])
    with warns("dropped-rows", "is missing in 1 rows"):
        results, expected = clustered("area:year").fit(frame), clustered("cell").fit(cells)
    same_fit(results, expected)
    assert "clustered by area:year (12 clusters)" in results.summary() and results.influence().index[1] == "0.0:2002"
    same_fit(
        clustered("area:year").fit(cells.dropna().assign(**{"area:year": cells["firm"]})),
        clustered("firm").fit(cells.dropna()),
    )
    with pytest.raises(jg.DataError, match="no column 'yaer'. Did you mean 'year'"):
        clustered("area:yaer").fit(cells.dropna())


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    "model",
    [
        lambda way: jg.FixedEffects("y ~ x", "id", covariance=jg.Cluster(way)),
        lambda way: jg.DynamicPanel("y ~ x", "id", "year", instruments=["x"], covariance=jg.Cluster(way)),
    ],
    ids=["rows", "grid"],
)
def test_combinations_in_panels(model):
    y, x = np.random.default_rng(0).normal(size=(2, 120, 3))
    a, b = np.arange(120) % 5, np.arange(120) // 20
    panel = jg.Panel({"y": y, "x": x, "a": a, "b": b, "cell": 10 * a + b})
    expected = model("cell").fit(panel.frame())
    same_fit(model("a:b").fit(panel.frame()), expected)
    close(jax.jit(model("a:b").estimate)(panel).std_errors, expected.std_errors)


@pytest.mark.parametrize("options", [{"formula": "y ~ x | firm + year"}, {"formula": "y ~ x", "absorb": "firm + year"}])
def test_poisson_with_absorbed_effects_points_to_pyfixest(options):
    with pytest.raises(jg.SpecificationError, match="pyfixest"):
        jg.ExponentialIV(**options)
