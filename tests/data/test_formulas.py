"""What formulas compute, against pandas, and what they refuse."""

import copy

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from helpers import close, sample_of, warns
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg
from jaxgmm.data.formulas.terms import Terms
from jaxgmm.estimator.inputs import read_arrays

LEVELS = ["low", "mid", "high", "top"]
FRAME = pd.DataFrame(np.random.RandomState(0).uniform(1, 2, (60, 4)), columns=["y", "x", "w", "z"]).assign(
    id=np.arange(60) // 5, t=np.arange(60) % 5, o=pd.Categorical(LEVELS[:3] * 20, LEVELS, ordered=True)
)
y, x, w, rank = FRAME.y, FRAME.x, FRAME.w, FRAME.o.cat.codes


def regressor(term, frame=FRAME):
    return jg.IV(f"y ~ 0 + {term}").prepare(frame)["x"][0]


@pytest.mark.parametrize(
    ("outcome", "expected"),
    {"y - x": y - x, "y/x": y / x, "y*2": 2 * y, "-y": -y, "y + 1": y + 1, "y - 1": y - 1, "y**2": y**2, "y:x": y * x,
     "(y)": y, "y*x": y * x, "(y + x) / 2": (y + x) / 2, "log(y) - log(x)": np.log(y / x), "y > x": y > x}.items(),
)  # fmt: skip
def test_the_outcome_is_arithmetic(outcome, expected):
    close(jg.IV(f"{outcome} ~ w").prepare(FRAME)["y"], expected)


def test_a_differenced_outcome():
    sample = sample_of(jg.FixedEffects("y - lag(y) ~ w", "id", time="t"), FRAME)
    close(sample["y"], y.groupby(FRAME.id).diff().dropna())


@pytest.mark.parametrize(
    ("term", "expected"),
    {
        "2:x": 2 * x,
        "I((x > 1.5) + (w > 1.5))": 1 * (x > 1.5) + 1 * (w > 1.5),
        "I((x > 1.5) ^ (w > 1.5))": (x > 1.5) != (w > 1.5),
        "exp10(x)": 10**x,
        "I(o >= 'mid')": rank >= 1,
        "I('top' > o)": rank < 3,
        "I(o.between('mid', 'top'))": rank >= 1,
        "I(o == o.max())": rank == 2,
        "I(o.map(dict(low=1, mid=5, high=2)))": np.tile([1, 5, 2], 20),
        "I(o.str.startswith('m'))": rank == 1,
        "np.max([x, w], axis=0)": np.maximum(x, w),
        "I(x / np.linalg.norm(x))": x / np.sqrt(x @ x),
    }.items(),
)
def test_values(term, expected):
    close(regressor(term), expected)


def test_numbers_that_are_ordered_categories():
    frame = FRAME.assign(o=pd.Categorical([3, 2, 1] * 20, [3, 2, 1], ordered=True))
    close(regressor("I(o * (o >= 2))", frame), [0, 2, 1] * 20)
    with pytest.raises(jg.DataError, match="not ordered"):
        regressor("I(o >= 'mid')", FRAME.assign(o=FRAME.o.cat.as_unordered()))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (jg.IV("y ~ x + x^2"), r"write I\(x\*\*2\)"),
        (jg.IV("y ~ log(x)**3"), r"I\(log\(x\)\*\*3\)"),
        (jg.IV("y ~ x*x"), "is just x"),
        (jg.IV("y ~ [x ~ z + z**2]"), "is just z"),
        (jg.IV("y ~ x - z"), "'z' is not there to remove"),
        (jg.IV("y ~ -z + x"), "'z' is not there to remove"),
        (jg.FixedEffects("y ~ lag(x)^2", "id", time="t"), r"is just lag\(x\)"),
        (jg.DynamicPanel("y ~ lag(y)", "id", "t", instruments=[jg.Lags("y^2")]), "is just y"),
        (jg.GMM(lambda params, row: row["y"] - params[0], [0.0], "z^2"), "is just z"),
    ],
)
def test_operators_that_do_nothing_are_warned_of_once(model, words):
    with warns("formula", words) as caught:
        sample_of(model, FRAME)
    assert len(caught) == 1


@given(st.lists(st.sampled_from(["a", "b", "c", "d:e", "f"]), min_size=2, unique=True), st.integers(1, 4))
def test_interactions_expand_as_in_formulaic(names, power):
    text = f"({' + '.join(names)})**{power} + g*h + g/i - {names[0]} - 1"
    assert (list(map(str, Terms(text).formula)), Terms(text).traps) == (list(map(str, Formula(text))), ())


def columns(count, joint=" + "):
    return joint.join(f"x{number}" for number in range(count))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y + x ~ w", "one outcome"),
        ("y:y ~ w", "is just y"),
        ("y^2 ~ w", r"Write \*\*"),
        ("y ~ I(x / (10^3))", r"Write \*\*"),
        ("y ~ 2*x", "inside I"),
        ("y ~ x**-1", "inside I"),
        ("y ~ x:0 + w", "inside I"),
        ("y ~ np.maximum(x, w, z)", "takes 2"),
        ("y ~ [w ~ z] + [x ~ t]", "Write one bracket"),
        *((f"y ~ I({term})", "other rows") for term in ("x.shift()", "np.cumsum(x)", "np.diff(x)", "x.rank()")),
        *((f"y ~ I({term})", "other rows") for term in ("np.sort(x)", "x[::-1]", "np.append(0, x[:-1])", "x[1:]")),
        ("y ~ lag(x - np.mean(x))", "lagged rows alone"),
        ("y ~ lag(x / x.std())", "lagged rows alone"),
        ("y ~ " + columns(1001), "limit of 1,000"),
        ("y ~ " + columns(30, "*"), "limit of 1,000"),
        (f"y ~ ({columns(12)})**8", "limit of 1,000"),
        ("y ~ bs(x, df=50000)", "limit of 1,000"),
        ("y ~ poly(x, 2000)", "limit of 1,000"),
        ("y ~ bs(x, df=99):bs(w, df=99)", "limit of 1,000"),
        ("y ~ " + "abs(" * 1000 + "x" + ")" * 1000, "deeply nested"),
        (f"y ~ I({columns(900)})", "deeply nested"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_are_short(formula, words):
    with pytest.raises(jg.SpecificationError, match=words) as caught:
        jg.IV(formula).prepare(FRAME)
    assert len(str(caught.value)) < 400


def test_a_thousand_terms_are_read():
    assert len(jg.IV("y ~ " + columns(1000)).sides[1].formula) == 1001


def test_predict_keeps_summaries_and_orders():
    results = jg.IV("y ~ I((x - np.mean(x)) / x.std()) + I(w > np.quantile(w, [0.3, 0.6])[1]) + I(o > 'low')").fit(
        FRAME
    )
    design = np.column_stack([np.ones(60), (x - x.mean()) / x.std(ddof=0), w > w.quantile(0.6), rank > 0])
    expected = design @ np.linalg.lstsq(design, y)[0]
    for count in (1, 2, 3):
        close(results.predict(FRAME[:count].astype({"o": str})), expected[:count])
    with pytest.raises(jg.DataError, match="did not see"):
        results.predict(FRAME.assign(o="other"))
    forgetful = copy.deepcopy(results)
    forgetful._origin.prepared.record.recipes["x"].state.clear()
    with pytest.raises(jg.SpecificationError, match="Fit the model again"):
        forgetful.predict(FRAME)


@pytest.mark.x64
def test_summaries_leave_out_masked_cells():
    mask = np.random.RandomState(1).uniform(size=(12, 5)) < 0.8
    panel = jg.Panel({name: FRAME[name].to_numpy().reshape(12, 5) for name in "yx"}, mask)
    used = mask & np.pad(mask, [(0, 0), (1, 0)])[:, :-1]
    values = panel.columns["x"].T[used.T]
    for summary in ("np.mean(x)", "x.std(ddof=1)", "np.min(x)", "np.quantile(x, 0.3)", "np.sum(x - np.median(x))"):
        sample = read_arrays(jg.FixedEffects(f"y ~ I(x / {summary}) + lag(x)", "id"), panel)
        close(sample["x"][0][sample.present], values / eval(summary, {"np": np, "x": values}))
    for term in ("np.mean(x, 0)", "np.ptp(x)", "x[0]", "np.sort(x)"):
        with pytest.raises(jg.SpecificationError, match="absent cells"):
            jg.FixedEffects(f"y ~ I(x - {term})", "id").estimate(panel)
    with warns("formula"):
        read_arrays(jg.FixedEffects("y ~ x^2", "id"), panel)


@pytest.mark.x64
def test_an_instruments_summary_leaves_out_entities_with_no_complete_row():
    arrays, mask = {name: FRAME[name].to_numpy().reshape(12, 5) for name in "yx"}, np.ones((12, 5), bool)
    mask[0, 1:] = False
    model = jg.DynamicPanel("y ~ lag(y)", "id", "t", instruments=["I(x - x.mean())"])
    values = read_arrays(model, jg.Panel(arrays, mask))["instrument I(x - x.mean())"]
    close(values[0].T[1:], arrays["x"][1:] - arrays["x"][1:].mean())


def test_powers_of_the_year_are_told_to_centre():
    model = jg.IV("y ~ x + year + I(year**2) + I(year**3)", method="one-step")
    with warns("dropped-terms", r"For 'I\(year \*\* 3\)' the cause is rounding.*Centre"):
        model.prepare(FRAME.assign(year=1990 + np.arange(60) % 10))
    with pytest.raises(jg.EstimationError, match=r"cause is rounding.*Centre"):
        model.fit(FRAME.assign(year=1990 + np.arange(60) % 30))
    with warns("dropped-terms"):
        jg.IV("y ~ x + w + I(x - 3 * w)").prepare(FRAME)
