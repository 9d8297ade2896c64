import pickle

import jax
import maketables
import numpy as np
import pandas as pd
import pytest
from helpers import COUNT_START, allow, close, count_residual, counts

import jaxgmm as jg

NAME = "R&D_50%<b>$x$"


@pytest.fixture(scope="module")
def fits():
    frame = counts().rename(columns={"x": NAME})
    return {"OLS & co": jg.IV(f"y ~ `{NAME}` + w").fit(frame), "IV": jg.IV(f"y ~ [`{NAME}` ~ z1 + z2]").fit(frame)}


def test_comparison_in_every_format(fits):
    table, iv = jg.compare(fits), fits["IV"]
    frame = table.to_frame()
    assert list(frame.columns) == ["OLS & co", "IV"]
    assert frame.loc[NAME, "IV"] == f"{iv.params[NAME]:.4f}***" and frame.loc["w", "IV"] == ""
    close(float(frame.loc[f"({NAME})", "IV"].strip("()")), iv.std_errors[NAME], 1e-3)
    assert NAME in table
    for report in (table, iv.summary()):
        assert r"R\&D\_50\%\textless{}b\textgreater{}\$x\$" in report.to_latex()
        assert "R&amp;D_50%&lt;b&gt;$x$" in report._repr_html_() and "<b>" not in report.to_html()


def test_maketables_reads_results(fits):
    table = maketables.ETable(list(fits.values())).df.to_string()
    assert f"{fits['IV'].params[NAME]:.3f}" in table and "400" in table


def test_results_survive_pickling():
    model = jg.GMM(lambda params, row: count_residual(params, row), COUNT_START, "z1 + z2")
    results = model.fit(counts())
    again = pickle.loads(pickle.dumps(results))
    assert again.summary() == results.summary() == pickle.loads(pickle.dumps(results.summary()))
    close(again.resids, counts().y - np.exp(results.params["a"] + results.params["b"] * counts().x), 1e-9, 1e-12)


def test_predictions_and_residuals_keep_the_callers_index():
    frame = (
        counts().assign(kind=lambda frame: np.array(list("abc"))[frame.g % 3]).set_axis([f"r{i}" for i in range(400)])
    )
    frame.loc["r3", "x"] = np.nan
    results = pickle.loads(pickle.dumps(jg.IV("y ~ center(x) + kind").fit(frame)))
    assert results.resids.index.equals(frame.index) and np.isnan(results.resids["r3"])
    close((results.predict(frame) + results.resids).drop("r3"), frame.y.drop("r3"), 1e-9, 1e-12)
    some = frame[frame.kind == "c"][:3]
    pd.testing.assert_series_equal(results.predict(some.drop(columns="y")), results.predict(frame)[some.index])
    with pytest.raises(jg.DataError, match="did not see: 'new'"):
        results.predict(some.assign(kind="new"))


@allow("lagged-outcome")
def test_prediction_keeps_the_fitted_clock_and_categories():
    frame = jg.designs.TimeVaryingEffects(100, 6).frame().assign(c=lambda frame: pd.Categorical(frame.index % 5))
    results = jg.FixedEffects("y ~ lag(y) + c", "id", time="year").fit(frame)
    assert results.predict(frame[frame.year % 2 == 0]).isna().all()
    pd.testing.assert_series_equal(results.predict(frame.astype({"c": int})), results.predict(frame))


def test_plots_show_the_numbers(fits):
    axes = fits["IV"].plot()
    axes.figure.canvas.draw()
    close(axes.containers[0].lines[0].get_xdata(), fits["IV"].params)
    study = jg.monte_carlo(jax.random.uniform, lambda sample: {"a": sample}, 100, truth={"a": 0.4})
    axes = study.plot()
    assert sum(bar.get_height() for bar in axes.patches) == 100 and axes.lines[0].get_xdata()[0] == 0.4
