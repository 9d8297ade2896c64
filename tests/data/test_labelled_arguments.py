"""Whatever has labels is matched by them, and names reach tables as they were written."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, series, warned, warns
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg
from jaxgmm.data import Terms, term_texts

FRAME, NAMES = series(), ["z3", "z1", "z2"]
Z, X, Y = FRAME[NAMES].to_numpy(), FRAME[["x"]].assign(one=1).to_numpy(), FRAME["y"].to_numpy()
WEIGHT = pd.DataFrame([[9.0, 1, 0], [1, 2, 0], [0, 0, 0.1]], NAMES, NAMES)
OLS = np.linalg.lstsq(X, Y)[0]


def named(params, row):
    return {name: row[name] * (row["y"] - params * row["x"]) for name in NAMES}


@given(st.permutations(NAMES), st.permutations(NAMES))
def test_a_labelled_weight_in_any_order(down, across):
    bread = X[:, 0] @ Z @ WEIGHT.to_numpy()
    model = jg.GMM(named, 0.0, initial_weight=WEIGHT.loc[down, across], method="one-step")
    close(pickle.loads(pickle.dumps(model)).fit(FRAME).params, bread @ (Y @ Z) / (bread @ (X[:, 0] @ Z)))


@pytest.mark.parametrize("moments", [named, lambda params, row: list(named(params, row).values())])
def test_a_weight_with_other_labels_is_refused(moments):
    with pytest.raises(jg.SpecificationError, match="initial_weight is labelled.*to_numpy"):
        jg.GMM(moments, 0.0, initial_weight=WEIGHT.rename(index=str.upper, columns=str.upper)).fit(FRAME)


START = pd.Series([0.0, 0.0], ["slope", "constant"])


@pytest.mark.parametrize(
    "line",
    [
        lambda b, x: b["slope"] * x + b["constant"],
        lambda b, x: b[0] * x + b[-1],
        lambda b, x: b @ jnp.array([x, 1]),
        lambda b, x: jnp.array([x, 1]) @ b,
        lambda b, x: jnp.dot(b, jnp.array([x, 1])),
    ],
)
def test_a_series_in_start_is_a_dict_and_a_vector(line):
    model = jg.GMM(lambda params, row: row["y"] - line(params["b"], row["x"]), {"b": START}, "x")
    results = pickle.loads(pickle.dumps(model.fit(FRAME)))
    assert list(results.params.index) == ["b.slope", "b.constant"]
    close(results.params, OLS)
    close(results.model.fit(FRAME).params, OLS)


@pytest.mark.slow
def test_labelled_fixed_values_and_bounds():
    def model(**options):
        return jg.GMM(lambda p, row: row["y"] - p["b"] @ jnp.array([row["x"], 1]), {"b": START}, "x", **options)

    close(model(fixed={"b": pd.Series({"constant": 0.0})}).fit(FRAME).params["b.constant"], 0)
    upper = pd.Series({"constant": 9.0, "slope": 1.0})
    with warned():
        close(model(bounds={"b": (None, upper)}).fit(FRAME).params["b.slope"], 1)
    with pytest.raises(jg.SpecificationError, match="b.other"):
        model(starts=[{"b": pd.Series({"other": 1.0, "slope": 0.0})}]).fit(FRAME)


def test_labelled_values_of_tests():
    results = jg.IV("y ~ x").fit(FRAME)
    matrix, values = pd.DataFrame(np.eye(2), ["a", "b"], results.params.index), pd.Series({"b": 2.0, "a": 1.0})
    close(results.wald_test(matrix, values).stat, results.wald_test({"Intercept": 1, "x": 2}).stat)
    for restrictions, value in [(matrix, values.rename({"a": "c"})), (np.eye(2), results.params[::-1])]:
        with pytest.raises(jg.SpecificationError, match="value"):
            results.wald_test(restrictions, value)
    with pytest.raises(jg.SpecificationError, match="grid has values for 'w'"):
        results.confidence_set(["x"], {"w": [1, 2]})


def test_bandwidths_by_lag():
    model = jg.SelectionCorrected("y ~ x", "y ~ x", "id", "year", bandwidth=pd.Series({2: 0.2, 1: 0.1}))
    close(model.bandwidth, [0.1, 0.2])


def test_a_panel_of_wide_frames():
    y = pd.DataFrame(np.arange(6.0).reshape(3, 2), list("abc"), [2001, 2002])
    frame = jg.Panel({"y": y, "x": y.iloc[::-1, ::-1], "z": y[2001][::-1]}, y[::-1] < 5).frame()
    close(frame[["y", "x", "z"]].T, [range(5), range(5), [0, 0, 2, 2, 4]])
    close(jg.Panel({"y": y.iloc[:, ::-1]}).columns["y"], y)
    with pytest.raises(jg.DataError, match="consecutive"):
        jg.Panel({"y": y.reindex(columns=[2001, 2002, 2004])})
    with pytest.raises(jg.DataError, match="'x' has other periods"):
        jg.Panel({"y": y, "x": y.rename(columns={2001: 2000})})


def test_a_number_with_a_label_on_its_missing_code(tmp_path):
    FRAME.assign(n=np.arange(300, dtype="int16") % 40).to_stata(tmp_path / "a.dta", value_labels={"n": {99: "refused"}})
    read = pd.read_stata(tmp_path / "a.dta")
    with pytest.raises(jg.DataError, match=r"'n' holds 40 numbers as categories.*convert_categoricals=False.*C\(n\)"):
        jg.IV("y ~ [x ~ z1 + n]").fit(read)
    for formula, frame in {"y ~ C(n)": read, "y ~ n": read.astype({"n": int}).astype({"n": "category"})}.items():
        assert len(jg.IV(formula).prepare(frame).layout.regressors) == 39


def test_a_level_whose_text_is_like_an_alias():
    frame = FRAME.assign(id=FRAME.index // 6, g=np.array(["no_vote", "other", "yes"])[FRAME.index % 3])
    frame["z"] = frame.groupby("id")["z1"].transform("first")
    with warned():
        names = jg.FixedEffects("y ~ z:C(g, contr.treatment('no_vote'))", "id").prepare(frame).layout.regressors
    assert [name.rpartition("[")[2] for name in names] == ["other]", "yes]"]
    assert term_texts(Terms("I(g == '_vote')"), ["g"]) == ["I(g == '_vote')"]


@pytest.mark.parametrize(("stars", "most"), [(False, 0), (None, 0), (True, 3), (0.05, 1), ([0.05, 0.01], 2)])
def test_the_ways_to_ask_for_stars(stars, most):
    assert jg.compare(jg.IV("y ~ x").fit(FRAME), stars=stars).to_frame().loc["x"].item().count("*") == most


def test_a_level_keeps_its_digits_and_a_name_its_symbols():
    results = jg.IV("y ~ `R&D %`").fit(FRAME.rename(columns={"x": "R&D %"}))
    assert "99.5% interval" in results.plot(level=0.995).get_xlabel()
    assert r"R\&D \%" in results.conf_int().round(2).to_latex(columns=["lower"])
    assert "R&D %" in results.conf_int().to_latex(escape=False)
    with pytest.raises(jg.SpecificationError, match="stars"):
        jg.compare(results, stars="yes")
    with pytest.raises(jg.SpecificationError, match="backticks"):
        jg.IV("gdp growth ~ x")


def test_prepare_says_what_it_leaves_out():
    with warns("dropped-rows", "left out 2 of 300 rows"):
        jg.IV("y ~ x").prepare(FRAME.assign(y=FRAME["y"].where(FRAME.index > 1)))
