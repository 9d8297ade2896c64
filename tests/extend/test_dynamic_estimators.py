"""Estimators with dated instruments, written on `jaxgmm.extend`, against R and the package's own."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import allow, close, logged, same_fit, slope, warned, warns

import jaxgmm as jg
from benchmarks.coverage import var_panel
from examples.extensions.linear_feedback import LinearFeedback
from examples.patent_feedback import draw
from jaxgmm.extend import DynamicEstimator, traced

LAGS = [jg.Lags("b", 2, 3), "x"]


class Linear(DynamicEstimator):
    def residuals(self, params, row):
        return row.y - params.reshape(*row.y.shape, -1) @ row.x


class Scaled(DynamicEstimator):
    """Wooldridge's transformation is the plain difference of this residual. An empty cell would make it NaN."""

    power: float = traced(default=1.0)

    def residuals(self, params, row):
        return (row.y - params[0] * row.x[0]) * jnp.exp(-self.power * params[1] * jnp.log(row.x[1]))


def drawn(function, **sizes):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, function(jax.random.key(0), **sizes))


@pytest.fixture(scope="module")
def frame():
    return drawn(var_panel).frame()


@pytest.fixture(scope="module")
def counts():
    frame = drawn(draw, firms=400, presample=1, periods=6).frame().sample(frac=0.9, random_state=0)
    return frame.assign(size=np.exp(frame["x"]))


@allow("weak")
def test_linear_feedback_matches_r():
    patents, run = logged("lfm_patents")
    lags = [jg.Lags("pat", 2, 3), jg.Lags("logr", 1, 2)]
    results = LinearFeedback("pat ~ lag(pat) + logr", "id", "year", instruments=lags, method="one-step").fit(patents)
    assert (results.nobs, results.n_instruments) == (run["n"], 27)
    close(results.params, run["coef"], 0, 1e-4)
    close(results.std_errors, run["rebuilt_in_numpy"]["se_by_numpy"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"instruments": LAGS, "transform": "orthogonal", "time_effects": True},
        {"predetermined": "x", "method": "one-step"},
        {"instruments": LAGS, "method": "cue", "covariance": jg.Cluster("group")},
    ],
)
@allow("weak")
def test_a_linear_residual_is_a_dynamic_panel(frame, options):
    # Ties, as counts have, must not lose the residuals' slope.
    frame = frame.assign(b=frame["b"].round(), w=1 + frame["id"] % 3, group=frame["id"] // 2)
    ours, single = (
        kind("b ~ lag(b) + x", "id", "year", **options).fit(frame, "w") for kind in (Linear, jg.DynamicPanel)
    )
    same_fit(ours, single)
    close(ours.nuisance, single.nuisance, 1e-6)
    close(ours.identification["strength"], single.identification["strength"], 1e-6)
    assert set(ours.tests) >= {"ar1", "ar2", "hansen"} and ours.nobs == single.nobs
    close([test.stat for test in ours.tests.values()], [single.tests[key].stat for key in ours.tests], 1e-6)
    assert pickle.loads(pickle.dumps(ours)).summary() == ours.summary()


@pytest.mark.slow
@allow("weak")
def test_each_outcome_has_its_own_coefficients_and_lags(frame):
    ours = Linear("b, a ~ lag(b) + lag(a) + x", "id", "year", method="one-step").fit(frame)
    lags = [jg.Lags("b + a", 2), "x"]
    single = jg.DynamicPanel("a ~ lag(b) + lag(a) + x", "id", "year", instruments=lags, method="one-step").fit(frame)
    assert list(ours.params.index[3:]) == ["a: lag(b)", "a: lag(a)", "a: x"]
    close([ours.params[3:], ours.std_errors[3:]], [single.params, single.std_errors])
    close(ours.tests["ar2: a"].stat, single.tests["ar2"].stat)


@pytest.mark.slow
@pytest.mark.x64
def test_a_gradient_passes_through_holes(counts):
    def model(power):
        lags = [jg.Lags("y", 2, 3), jg.Lags("x", 0, 1)]
        return Scaled("y ~ lag(y) + size", "id", "year", power, instruments=lags, bounds={"size": (0, 1)})

    sample = model(1.0).prepare(counts)
    found = model(1.0).estimate(sample).params
    # Only the product of the power and the slope matters.
    close(jax.grad(lambda power: model(power).estimate(sample).params[1])(1.0), -found[1], 1e-6)
    close(found, [0.5, 0.5], 0, 0.25)


@pytest.mark.slow
def test_starts_and_tests_see_the_rows(frame):
    class Tested(Linear):
        def starting_values(self, data):
            return jnp.full(2, data.mean(lambda row: row.y))

        def tests(self, fit):
            seen = {"mean": fit.mean(lambda row: row.y), "median": fit.quantile(lambda row: row.y, 0.5), "n": fit.nobs}
            tests = {name: jg.extend.Statistic(name, "", value) for name, value in seen.items()}
            return tests | {"level": fit.moment_test(self.residuals, "Level", "the effects have mean zero")}

    # With no spare moment, an entity moves the estimate by exactly its influence.
    exact = [jg.Lags("b", 2, 2, collapse=True), "x"]
    model = Tested("b ~ lag(b) + x", "id", "year", instruments=exact, method="one-step")
    frame = frame[frame["id"] <= 25]
    rows = frame.merge(frame.assign(year=frame["year"] + 1)[["id", "year", "b"]], on=["id", "year"], suffixes=("", "0"))
    rows = rows[rows["id"].isin(rows.merge(rows.assign(year=rows["year"] + 1), on=["id", "year"])["id"])]
    places = frame["id"].to_numpy() - 1

    def total(weights):
        params = model.fit(frame.assign(w=weights[places]), "w").params
        return np.array([weights[rows["id"] - 1] @ (rows["b"] - rows[["b0", "x"]].to_numpy() @ params)])

    with warned():
        tests, influence = model.fit(frame).tests, slope(total, np.ones(25))
        close(tests["level"].stat, total(np.ones(25)) ** 2 / (influence**2).sum(), 1e-5)
    median = np.quantile(rows["b"], 0.5, method="inverted_cdf")
    close([tests[name].stat for name in ("mean", "median", "n")], [rows["b"].mean(), median, len(rows)])


def test_refusals(frame):
    class OneResidual(DynamicEstimator):
        def residuals(self, params, row):
            return row.y[0] - params[0]

    class Lagging(DynamicEstimator):
        def residuals(self, params, row):
            return row.y - row.lag().y

    cases = {
        "one value for each of 'b'": lambda: OneResidual("b, a ~ x", "id", "year").fit(frame),
        "if it is differenced": lambda: Lagging("b ~ x", "id", "year").fit(frame),
        "'b' twice": lambda: Linear("b, b ~ x", "id", "year").fit(frame),
        "negative values": lambda: LinearFeedback("b ~ lag(b) + x", "id", "year").fit(frame),
        "its own difference": lambda: LinearFeedback("b ~ lag(b)", "id", "year", time_effects=True),
        "exactly one outcome": lambda: Linear("b + a ~ x", "id", "year"),
        "Cannot read": lambda: Linear("b", "id", "year"),
        "belongs to jaxgmm": lambda: type("Own", (DynamicEstimator,), {"instruments": lambda self, row: row.x}),
    }
    for message, case in cases.items():
        with pytest.raises(jg.JaxGMMError, match=message):
            case()


@pytest.mark.slow
@allow("weak")
def test_residuals_by_name_go_to_their_own_outcomes(frame):
    def named(*names):
        class Named(Linear):
            def residuals(self, params, row):
                return dict(zip(names, super().residuals(params, row)[::-1], strict=True))

        return Named("b, a ~ lag(b) + lag(a)", "id", "year", instruments=LAGS, method="one-step")

    single = jg.DynamicPanel("a ~ lag(b) + lag(a)", "id", "year", instruments=LAGS, method="one-step").fit(frame)
    close(named("a", "b").fit(frame).tests["ar2: a"].stat, single.tests["ar2"].stat)
    with pytest.raises(jg.SpecificationError, match="Name them after the outcomes"):
        named("first", "second").fit(frame)


@pytest.mark.slow
def test_residuals_that_vanish_at_infinity_are_no_solution(counts):
    model = Scaled("y ~ lag(y) + size", "id", "year", instruments=[jg.Lags("y", 2, 3), jg.Lags("x", 0, 1)])
    with warned():
        results = model.fit(counts.assign(size=counts["size"] * np.exp(10)))
    assert not results.converged and results.params.isna().all() and "center(x)" in " ".join(results.notes)


def test_a_hook_of_another_base_is_warned_of():
    with warns("unused", "'lags_needed', which does nothing"):
        type("Own", (DynamicEstimator,), {"lags_needed": 2})
