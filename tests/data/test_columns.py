"""Masks, indexes, odd columns and odd spaces: none changes a number without a word."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from helpers import allow, close, same_sample, sample_of, warns
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg

ROWS = np.arange(24)
Y, X, Z = np.random.default_rng(0).uniform(1, 2, (3, 24))
BASE = {"y": Y, "x": X, "z": Z, "id": ROWS // 4, "t": ROWS % 4}
HIDDEN = ROWS % 8 == 3
LINE = jg.IV("y ~ x")
MOMENTS = jg.GMM(lambda p, row: row["y"] - p * row["x"], 0.0, "x")


def rows_of(columns, rows):
    return {name: np.asarray(column)[rows] for name, column in columns.items()}


@pytest.mark.parametrize("x", [X, X.astype(">f4"), ROWS, X > 1.5, np.array(list("abc") * 8), np.c_[X, Z]])
@pytest.mark.parametrize("wrap", [lambda array: array, list])
def test_masked_values_are_missing(x, wrap):
    mask = HIDDEN if x.ndim == 1 else np.c_[HIDDEN, 0 * HIDDEN]
    masked = np.ma.array(x.copy(), mask=mask)
    same_sample(sample_of(LINE, BASE | {"x": wrap(masked)}), sample_of(LINE, rows_of(BASE | {"x": x}, ~HIDDEN)))
    np.testing.assert_array_equal(masked.data, x)


def test_masked_ids_times_clusters_and_weights_are_missing():
    full = BASE | {"id": 2**60 + BASE["id"], "t": BASE["t"].astype("M8[Y]").astype("M8[D]"), "g": BASE["id"] // 2}
    model = jg.FixedEffects("y ~ x", "id", time="t", covariance=jg.Cluster("g"))
    expected = model.prepare(rows_of(full, ~HIDDEN), "z")
    same_sample(sample_of(model, full | {"z": np.ma.array(Z, mask=HIDDEN)}, weights="z"), expected)
    for name in ("id", "t", "g"):
        with warns("dropped-rows", f"'{name}' is missing in 3 rows"):
            same_sample(sample_of(model, full | {name: np.ma.array(full[name], mask=HIDDEN)}, weights="z"), expected)


def test_a_nan_in_a_list_of_text_is_missing():
    assert sample_of(LINE, BASE | {"x": [np.nan, "b", "c"] * 8}).present.sum() == 16


@pytest.mark.x64
def test_estimate_refuses_a_mask_that_it_would_lose():
    masked = np.ma.array(X, mask=HIDDEN)
    for call in (
        lambda: LINE.estimate(BASE | {"x": masked}),
        lambda: MOMENTS.estimate(BASE | {"x": masked}),
        lambda: LINE.estimate(BASE, masked),
        lambda: LINE.estimate(BASE | {"w": masked}, "w"),
        lambda: jg.IV("y ~ x", covariance=jg.Cluster("g")).estimate(BASE | {"g": masked}),
    ):
        with pytest.raises(jg.DataError, match="3 masked values"):
            call()


@pytest.mark.x64
def test_a_panel_keeps_its_masks():
    y, x, hidden = (array.reshape(6, 4) for array in (Y, X, HIDDEN))
    model, columns = jg.FixedEffects("y ~ x", "id"), {"y": y, "x": np.ma.array(x, mask=hidden)}
    same_sample(sample_of(model, jg.Panel(columns)), sample_of(model, rows_of(BASE, ~HIDDEN)))
    with pytest.raises(jg.DataError, match="'x' has 3 masked values"):
        model.estimate(jg.Panel(columns))
    kept = pd.DataFrame(BASE)[~HIDDEN]
    within = kept - kept.groupby("id").transform("mean")
    panel = jg.Panel(columns | {"unused": np.ma.masked_all(6)}, np.ma.array(np.ones((6, 4), bool), mask=hidden))
    close(model.estimate(panel).params[1], within.x @ within.y / (within.x @ within.x))


@given(st.permutations(range(24)), st.integers(18, 24))
@allow("doubtful-values")
def test_series_align_as_in_a_frame(order, count):
    labels = pd.Index([f"row {row:02}" for row in ROWS])
    columns = {name: pd.Series(column, labels) for name, column in (BASE | {"id": 2**60 + BASE["id"]}).items()}
    columns |= {"x": columns["x"].iloc[order[:count]], "id": columns["id"].iloc[order], "z": Z}
    model = jg.FixedEffects("y ~ x + z", "id")
    same_sample(sample_of(model, columns), sample_of(model, pd.DataFrame(columns)))


def test_frames_in_a_dict_align_and_results_keep_the_index():
    frame = pd.DataFrame(BASE).set_index(["id", "t"])
    columns = {"y": frame.y, "x": frame[["x", "z"]].sort_values("x")[1:]}
    results = jg.IV("y ~ x + t").fit(columns)
    design, kept = np.c_[np.ones(24), X, Z, BASE["t"]], X.min() < X
    fitted = np.where(kept, design @ np.linalg.lstsq(design[kept], Y[kept])[0], np.nan)
    pd.testing.assert_series_equal(results.predict(columns), pd.Series(fitted, frame.index, name="y"))
    pd.testing.assert_series_equal(results.resids, (frame.y - fitted).rename("residual"))


def test_series_that_cannot_be_aligned_are_refused_or_announced():
    y, x = pd.Series(Y, ROWS // 2), pd.Series(X, ROWS // 2)
    same_sample(LINE.prepare({"y": y, "x": x, "unused": x[::-1]}), LINE.prepare(BASE))
    with pytest.raises(jg.DataError, match="'x' has another index"):
        LINE.prepare({"y": y, "x": x[::-1]})
    with warns("doubtful-values", "'x' has no index"):
        LINE.prepare({"y": pd.Series(Y)[::-1], "x": X[::-1], "z": pd.Series(Z)})


@pytest.mark.x64
def test_estimate_aligns_series_and_ignores_unused_entries():
    frame = pd.DataFrame(BASE)
    columns = {"y": frame.y, "x": frame.x.sort_values(), "note": "text", 7: [[1], []] * 12, "g": ["a"] * 24}
    close(LINE.estimate(columns, frame.z[::-1]).params, np.polyfit(X, Y, 1, w=Z**0.5)[::-1])
    close(MOMENTS.estimate(columns).params, MOMENTS.estimate(BASE).params)
    with pytest.raises(jg.DataError, match="'x' lacks 1 of"):
        LINE.estimate(columns | {"x": frame.x[1:]})


def with_polars(values, dtype=None):
    return polars.DataFrame(BASE | {"odd": polars.Series(values, dtype=dtype)})


ODD = {
    "lists": pd.DataFrame(BASE | {"odd": [[1, 2]] * 24}),
    "dicts": pd.DataFrame(BASE | {"odd": [{"a": 1}] * 24}),
    "arrays": pd.DataFrame(BASE | {"odd": list(np.c_[X, Z])}),
    "complex": pd.DataFrame(BASE | {"odd": X + 1j}),
    "complex objects": pd.DataFrame(BASE | {"odd": X + 1j}).astype(object),
    "Arrow lists in pandas": pyarrow.table(BASE | {"odd": [[1]] * 24}).to_pandas(types_mapper=pd.ArrowDtype),
    "repeated names": pd.DataFrame(BASE | {"a": X, "b": X, 3: X, (1, 2): X}).rename(columns={"a": "odd", "b": "odd"}),
    "repeated names in Arrow": pyarrow.table([*BASE.values(), X, X], [*BASE, "odd", "odd"]),
    "Arrow structs": pyarrow.table(BASE | {"odd": [{"a": 1}] * 24}),
    "polars lists": with_polars([[1, 2]] * 24),
    "polars structs": with_polars([{"a": 1}] * 24),
    "a scalar": {"odd": 3.0, 0: None} | BASE,
    "a dict": BASE | {"odd": {1: 2, "a": 3}},
    "a longer array": {"odd": np.ones(30)} | BASE,
    "a shorter Series": BASE | {"odd": pd.Series({"a": 1.0})},
    "a ragged list": BASE | {"odd": [[1], [1, 2]] * 12},
    "a matrix of text": BASE | {"odd": np.full((24, 2), "a")},
    "a complex matrix": BASE | {"odd": np.full((24, 2), 1j)},
    "records": BASE | {"odd": np.zeros(24, "f8,i8")},
}


@pytest.mark.parametrize("kind", ODD)
def test_an_odd_column_matters_only_if_it_is_used(kind):
    for model in (LINE, MOMENTS, jg.DynamicPanel("y ~ lag(y)", "id", "t")):
        same_sample(model.prepare(ODD[kind]), model.prepare(BASE))
    for call in (
        jg.IV("y ~ odd").prepare,
        jg.FixedEffects("y ~ x", "odd").prepare,
        jg.GMM(lambda p, row: row["odd"] - p, 0.0).prepare,
        lambda data: LINE.prepare(data, "odd"),
    ):
        with pytest.raises(jg.DataError, match="'odd'"):
            call(ODD[kind])


@pytest.mark.parametrize("first", [0, 2**100])
def test_the_widest_integers_are_exact_ids(first):
    frame = with_polars([first + int(number) for number in BASE["id"]], polars.Int128)
    same_sample(jg.FixedEffects("y ~ x", "odd").prepare(frame), jg.FixedEffects("y ~ x", "id").prepare(BASE))
    same_sample(MOMENTS.prepare(frame), MOMENTS.prepare(BASE))


NAMES = [f"Café {number}" for number in BASE["id"]]
TWINS = [
    *(f"Café{space}0" for space in ("\u00a0", "\u2009", "\u202f", "\u3000", "\u200b", "\t", "  ", " \u200b")),
    *("\ufeffCafé 0", "Café 0\u00a0", "Ca\u200dfé 0", "Cafe\u0301 0", "Café \uff10"),
]


@pytest.mark.parametrize("twin", TWINS)
def test_two_spellings_of_a_label_are_refused(twin):
    frame = pd.DataFrame(BASE | {"g": [twin, *NAMES[1:]]})
    for model in (jg.FixedEffects("y ~ x", "g"), jg.IV("y ~ x", covariance=jg.Cluster("g")), jg.IV("y ~ g")):
        for each in (frame, frame.astype({"g": "category"})):
            with pytest.raises(jg.DataError, match="'g' spells one value in several ways"):
                model.prepare(each)
    with pytest.raises(jg.DataError, match="Between the two frames, column 'g' spells"):
        jg.SelectionCorrected("y ~ x", "y ~ z", "g", "t").prepare(
            BASE | {"g": [twin] * 4 + NAMES[4:]}, BASE | {"g": NAMES}
        )


@pytest.mark.parametrize("twin", ["a  b", " a b", "a b ", "a\tb", "\x1b[32ma b\x1b[0m"])
def test_plain_spaces_are_caught_too(twin):
    with pytest.raises(jg.DataError, match="several ways"):
        LINE.prepare(BASE | {"x": ["a b", twin, "c"] * 8})


def test_spaces_alone_are_missing_and_spaces_elsewhere_are_another_label():
    sample = sample_of(LINE, BASE | {"x": ["1 1a", "11\u00a0a", "\u200b\u00a0", "\ufeff"] * 6})
    close(sample["x"], [[0, 1] * 6])


def test_an_unused_series_in_another_order_is_warned_of():
    y, x, z = np.random.default_rng(0).normal(size=(3, 20))
    shuffled = np.random.default_rng(1).permutation(20)
    data = {"unused": pd.Series(y), "y": pd.Series(y, shuffled), "x": pd.Series(x, shuffled), "z": z}
    with warns("doubtful-values", "'z' has no index"):
        close(jg.IV("y ~ x + z").prepare(data)["x"], pd.DataFrame(data)[["x", "z"]].T)


def test_a_superscript_is_another_label():
    frame = pd.DataFrame({"y": np.arange(6.0), "unit": ["m2", "m²", "m"] * 2})
    assert len(jg.IV("y ~ C(unit)").prepare(frame)["x"]) == 2
