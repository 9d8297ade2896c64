"""Models in steps, against the same steps by hand."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, codes, near_rate, optimised, same_fit, slope, warns

import jaxgmm as jg

FEW = [jg.Lags("y", 2, 2, collapse=True), "x + v"]


def panel(units=300, periods=5, seed=0):
    """w is endogenous, and its first stage's error is in y and in the counts n."""
    random, shape = np.random.default_rng(seed), (units, periods)
    z, v, x, noise = random.normal(size=(4, *shape))
    effect, s = random.normal(size=(2, units, 1))
    x, w, y = x + s, 0.8 * z + v, np.zeros(shape)
    for t in range(periods):
        y[:, t] = 0.3 * y[:, t - 1] + w[:, t] + x[:, t] + 2 * v[:, t] + effect[:, 0] + noise[:, t]
    n = random.poisson(np.exp(0.2 * w + 0.5 * v + 0.3 * effect))
    columns = {"y": y, "n": n, "w": w, "z": z, "x": x, "s": s[:, 0], "g": np.arange(units) % 60, "d": 1 * (x > 0)}
    weights = {"own": random.uniform(0.5, 2, units)}
    return jg.Panel(columns | weights, random.random(shape) > 0.05).frame()


def first_residual(params, row):
    return row["w"] - params["first"]["Intercept"] - params["first"]["z"] * row["z"]


def in_steps(second, **options):
    return jg.Sequential({"first": jg.IV("w ~ z"), "second": second}, {"v": first_residual}, **options)


def line(params, row):
    return (
        row["y"]
        - params["slope"] * row["w"]
        - params["constant"]
        - params["earlier"] * row["lag(v)"]
        - params["now"] * row["v"]
    )


def by_hand(second, frame, weights=None, own_weights=None, cluster="id"):
    """The second step's estimates, and the errors ψ₂ + (∂θ₂/∂θ₁') ψ₁ from each step's own influence."""
    first = jg.IV("w ~ z", covariance=jg.Cluster(cluster)).fit(frame, weights)

    def second_at(theta):
        made = frame.assign(v=frame.w - theta[0] - theta[1] * frame.z)
        made["product"] = (made[weights] if weights else 1.0) * (own_weights(made) if own_weights else 1.0)
        return second.fit(made, "product")

    fit = second_at(first.params.to_numpy())
    through = slope(lambda theta: second_at(theta).params.to_numpy(), first.params, 1e-4)
    errors = (first.influence() @ through.T).set_axis(fit.params.index, axis=1).add(fit.influence(), fill_value=0)
    return first, fit, np.sqrt((errors**2).sum())


ID = {"covariance": jg.Cluster("id")}
KEYS = {"entity": "id", "time": "year"}
SECOND_STEPS = [
    jg.IV("y ~ w + v + I(v**2) + v:C(d) + lag(v)", **KEYS),
    jg.IV("I(y - v) ~ x + [w ~ v]", **ID),
    jg.IV("y ~ w + v", absorb="id + year", **ID, small=False),
    jg.ExponentialIV("n ~ w + v", offset="v / 2", **ID),
    jg.GMM(line, dict.fromkeys(["slope", "constant", "now", "earlier"], 0.0), "w + v + lag(v)", **KEYS),
    jg.FixedEffects("y ~ w + v", "id"),
    jg.HausmanTaylor("y ~ x + w + v + s", "id", "w + v + s"),
    jg.DynamicPanel("y ~ lag(y) + x + v", **KEYS, instruments=FEW),
    jg.ExponentialPanel("n ~ w + v", **KEYS, transform="poisson"),
]


@pytest.mark.slow
@pytest.mark.parametrize("second", SECOND_STEPS, ids=lambda each: type(each).__name__)
def test_the_errors_allow_for_the_first_step(second):
    frame = panel()
    results, (first, fit, errors) = in_steps(second, entity="id").fit(frame), by_hand(second, frame)
    close(results.params, [*first.params, *fit.params])
    assert list(results.params.index) == ["first: Intercept", "first: z", *(f"second: {n}" for n in fit.params.index)]
    close(results.std_errors[:2], first.std_errors)
    # Absorbed effects add their degrees of freedom, and Hausman and Taylor's influence has that of its variances.
    close(
        results.std_errors[2:], errors, 1e-2 if getattr(second, "absorb", None) or "Haus" in str(type(second)) else 1e-5
    )
    assert abs(results.std_errors.to_numpy()[2:] / fit.std_errors - 1).max() > 0.02
    assert results.steps["nobs"].tolist() == [first.nobs, fit.nobs]


@pytest.mark.slow
@allow("weak", "many-moments", "psi", "few-rows", "homogeneity", "unused", "other-minimum", "overidentification")
@pytest.mark.parametrize(
    "second",
    [
        jg.QuantileIV("y ~ w + v + I(v**2)", **ID),
        jg.SingletonFE("y ~ w + v", "id"),
        jg.DynamicPanel("y ~ lag(y) + w + x + v", **KEYS, system=True, time_effects=True),
        jg.PanelVAR(["y"], **KEYS, exogenous="w + x + v"),
        jg.QuasiDifference("y ~ lag(y) + w + x + v", **KEYS, exogenous="w + x + v"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_column_with_no_error_leaves_a_steps_own_inference(second):
    """Windmeijer's correction included. The column's slope in the first step's parameters is nearly zero."""
    frame = panel().query("id > 60 or year == 1")
    generated = {"v": lambda params, row: row["w"] - 0.8 * row["z"] + 1e-7 * params["first"]["z"] * row["x"]}
    results = jg.Sequential({"first": jg.IV("w ~ z"), "second": second}, generated, entity="id").fit(frame)
    alone = second.fit(frame.assign(v=frame.w - 0.8 * frame.z))
    close(results.params[2:], alone.params, 1e-4, 1e-5)
    close(results.std_errors[2:], alone.std_errors, 1e-4)
    close(results.nuisance["std_error"], alone.nuisance["std_error"], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "second",
    [jg.IV("y ~ w + x", covariance=jg.Cluster("g")), jg.FixedEffects("y ~ w", "id", covariance=jg.Cluster("g"))],
)
def test_generated_weights_beside_sampling_weights_and_clusters(second):
    frame = panel()
    generated = {"v": first_residual, "heavy": lambda params, row: jnp.exp(row["v"] * row["z"] / 2)}
    model = jg.Sequential({"first": jg.IV("w ~ z"), "second": second}, generated, {"second": "heavy"})
    _, fit, errors = by_hand(second, frame, "own", lambda made: np.exp(made.v * made.z / 2), "g")
    results = model.fit(frame, weights="own")
    close(results.params[2:], fit.params)
    close(results.std_errors[2:], errors, 1e-5)


def test_a_control_function_is_two_stage_least_squares():
    frame = panel()
    for options in ({}, {"se": "jackknife"}):
        results, iv = in_steps(jg.IV("y ~ w + v"), **options).fit(frame), jg.IV("y ~ [w ~ z]", **options).fit(frame)
        close(results.params["second: w"], iv.params["w"])
        # The jackknife takes one step from the estimate, which is not exact for the product of two estimates.
        close(results.std_errors["second: w"], iv.std_errors["w"], 1e-3 if options else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "covariance", [jg.HAC(3), jg.Cluster(["g", "year"]), jg.DriscollKraay(1, time="year")], ids=str
)
@allow("few-clusters")
def test_every_covariance_is_joint(covariance):
    frame = panel(60, 30).assign(g=lambda frame: frame.id)
    results = in_steps(jg.IV("y ~ w + v"), covariance=covariance).fit(frame)
    close(results.std_errors["second: w"], jg.IV("y ~ [w ~ z]", covariance=covariance).fit(frame).std_errors["w"])


@pytest.mark.slow
def test_each_step_uses_the_rows_that_it_can():
    frame = panel()
    frame.loc[:99, "y"], frame.loc[90:109, "z"] = np.nan, np.nan
    results = in_steps(jg.IV("y ~ w + v")).fit(frame)
    assert results.steps[["nobs", "n_dropped"]].to_numpy().tolist() == [[len(frame) - 20, 20], [len(frame) - 110, 110]]
    assert (results.nobs, results.n_dropped) == (len(frame) - 20, 20)
    with jax.enable_x64(True):
        found = in_steps(jg.IV("y ~ w + v")).estimate({name: frame[name].to_numpy() for name in "wyz"})
    close([found.params, found.std_errors], [results.params, results.std_errors])
    reopened = pickle.loads(pickle.dumps(results))
    close(reopened.influence(), results.influence())


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("second", [SECOND_STEPS[-2], jg.ExponentialIV("n ~ w + v"), jg.IV("y ~ w + lag(v)", **KEYS)])
def test_a_panel_of_arrays_gives_what_its_frame_gives(second):
    frame, model = panel(), in_steps(second, **KEYS, weights={"second": "own"})
    results, found = model.fit(frame), jax.jit(model.estimate)(jg.Panel.from_frame(frame, "id", "year"))
    close([found.params, found.std_errors], [results.params, results.std_errors])


@pytest.mark.slow
def test_three_steps_pass_their_errors_on():
    frame = panel()

    def fitted(params, row):
        return params["second"]["w"] * row["w"]

    steps = {"first": jg.IV("w ~ z"), "second": jg.IV("y ~ w + v"), "a mean": jg.IV("part ~ 1")}
    results = jg.Sequential(steps, {"part": fitted, "v": first_residual}).fit(frame)
    mean = jg.IV("y ~ [w ~ z]").fit(frame).average(lambda params, row: params["w"] * row["w"])
    close([results.params.iloc[-1], results.std_errors.iloc[-1]], mean.iloc[0, :2])


@pytest.mark.slow
def test_the_bootstrap_refits_every_step():
    frame = panel()
    results, iv = in_steps(jg.IV("y ~ w + v")).fit(frame), jg.IV("y ~ [w ~ z]").fit(frame)
    ours, theirs = (each.bootstrap(49, seed=1) for each in (results, iv))
    close(ours.params["second: w"], theirs.params["w"], 1e-6)
    close(ours.tstats["second: w"], theirs.tstats["w"], 1e-5)


@pytest.mark.slow
@allow("overidentification", "invalid-instrument")
def test_the_bootstrap_recentres_a_step_over_its_own_rows():
    """An instrument is invalid, so the recentring matters. The step has two of each entity's five rows."""
    frame = panel().groupby("id").filter(lambda rows: len(rows) == 5)
    frame["y"], second = frame.y.where(frame.year > 3), jg.IV("y ~ [w ~ z + I(x + w)]", method="two-step", **ID)
    ours, theirs = (each.fit(frame).bootstrap(49, seed=1) for each in (in_steps(second), second))
    close(ours.params["second: w"], theirs.params["w"], 1e-6)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("second", [jg.IV("log(wage) ~ w + v"), jg.ExponentialIV("n ~ w + log(1 - p)")])
def test_a_term_of_arrays_needs_a_value_only_where_it_is_used(second):
    """Those with no weight have a wage of zero, and the share p is never one."""
    frame = panel().eval("wage = d * exp(y)")
    generated = {"v": first_residual, "p": lambda params, row: jax.nn.sigmoid(row["v"])}
    model = jg.Sequential({"first": jg.IV("w ~ z"), "second": second}, generated, {"second": "d"})
    arrays = {name: frame[name].to_numpy() for name in ("wage", "n", "w", "z", "d")}
    v = frame.w - np.polynomial.Polynomial.fit(frame.z, frame.w, 1)(frame.z)
    alone = second.fit(frame.assign(v=v, p=1 / (1 + np.exp(-v))).query("d == 1"))
    close(model.estimate(arrays).params[2:], alone.params, 1e-6)
    close(model.estimate(arrays).std_errors, model.fit(frame).std_errors, 1e-6)

    def estimate(scale):
        return model.estimate(arrays | {"w": scale * arrays["w"]}).params[3]

    close(jax.grad(estimate)(1.0), (estimate(1.0001) - estimate(0.9999)) / 0.0002, 1e-5)


@pytest.mark.slow
@pytest.mark.x64
def test_a_panels_entities_with_no_weight_need_no_values():
    frame = panel().eval("works = 1.0 * (s > 0)").eval("wage = works * exp(y)")
    second = jg.DynamicPanel("log(wage) ~ lag(log(wage)) + x + v", **KEYS, instruments=FEW)
    model = in_steps(second, weights={"second": "works"})
    results, found = model.fit(frame), model.estimate(jg.Panel.from_frame(frame, "id", "year"))
    close([found.params, found.std_errors], [results.params, results.std_errors])


@pytest.mark.slow
@optimised()
def test_a_weak_first_stage_gets_the_robust_interval():
    frame = panel().assign(z=lambda frame: frame.z + 17 * np.random.default_rng(1).normal(size=len(frame)))
    with warns("weak"):
        results, iv = in_steps(jg.IV("y ~ w + v")).fit(frame), jg.IV("y ~ [w ~ z]").fit(frame)
    assert results.inference["second: w"] == "robust"
    close(results.identification.loc["second: w", "strength"], iv.first_stage["F"].item(), 0.05)
    close(results.weak_test({"second: w": 2.0}).stat, iv.weak_test({"w": 2.0}).stat, 1e-4)


@pytest.mark.slow
@pytest.mark.x64
def test_gradients_pass_through_every_step():
    arrays = {name: panel(60)[name].to_numpy() for name in "wyz"}

    def error(scale):
        model = jg.Sequential(
            in_steps(jg.IV("y ~ w + v")).steps, {"v": lambda p, row: first_residual(p, row) ** 3 * scale + row["z"]}
        )
        return model.estimate(arrays | {"z": arrays["z"] + scale * arrays["y"] / 9}).std_errors[3]

    close(jax.grad(error)(0.5), slope(lambda point: jax.jit(error)(point[0]), [0.5])[0], 1e-5)


@pytest.mark.slow
@optimised()
def test_a_study_covers_where_the_second_step_alone_does_not():
    from benchmarks.steps import DESIGNS, coverage

    for name in DESIGNS:
        joint, alone = coverage(name, 1_000)
        near_rate(joint, 1_000, 0.95)
        assert alone < 0.9


def test_a_steps_cautions_name_it():
    frame = panel().assign(twice=lambda frame: 2 * frame.z)
    model = jg.Sequential({"first": jg.IV("w ~ z + twice"), "second": jg.IV("y ~ w + v")}, {"v": first_residual})
    with warns("dropped-terms", "In step 'first': Dropped 'twice'"):
        results = model.fit(frame)
    assert codes(results) == ["dropped-terms"] and results.cautions[0].parameters == ("first: Intercept", "first: z")
    same_fit(results, in_steps(jg.IV("y ~ w + v")).fit(frame))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (in_steps(jg.IV("y ~ w + u")), "In step 'second': The data have no column 'u'"),
        (
            jg.Sequential({"second": jg.IV("y ~ v"), "first": jg.IV("w ~ z")}, {"v": first_residual}),
            "'second': .* generated from step 'first'",
        ),
        (in_steps(jg.IV("y ~ w + poly(v, 2)")), "In step 'second': In 'poly.* a generated column"),
        (in_steps(jg.IV("y ~ w + I(v - np.mean(v))")), "In step 'second': .* other rows"),
        (in_steps(jg.IV("y ~ w + log(v)")), "In step 'second': 'log.v.' is not finite"),
        (in_steps(jg.IV("y ~ w"), weights={"second": "v"}), "In step 'second': The weights in 'v' include"),
        (jg.Sequential({"a": jg.IV("y ~ w")}, {"w": first_residual}), "already have a column 'w'"),
        (jg.Sequential({"a": jg.IV("y ~ v")}, {"v": lambda params, row: row["lag(x)"]}), "Give it time="),
        (jg.Sequential({"a": jg.IV("y ~ v")}, {"v": lambda params, row: row["v"]}), "made from themselves"),
        (
            jg.Sequential({"a": jg.IV("y ~ v")}, {"v": lambda params, row: jnp.log(row["x"])}),
            "In step 'a': 'v' is not finite",
        ),
        (jg.Sequential({"a": jg.IV("y ~ v")}, {"v": lambda params, row: [row["x"], row["z"]]}), "returns 2 numbers"),
    ],
)
def test_errors_name_their_cause(model, message):
    frame = panel()
    before = frame.copy()
    with pytest.raises(jg.JaxGMMError, match=message):
        model.fit(frame)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([jg.IV("y ~ x")],), "steps must be a dict"),
        (({"a": jg.IV},), "'a' is no model"),
        (({"a": jg.IV("y ~ x")}, {"v": "w - z"}), "is not a function"),
        (({"a": jg.IV("y ~ x")}, None, {"b": "own"}), r"weights\['b'\]"),
        (({"a": jg.IV("y ~ x", **ID), "b": jg.IV("y ~ x", covariance=jg.HAC())},), "one joint covariance"),
        (({"a": jg.FixedEffects("y ~ x", "id"), "b": jg.FixedEffects("y ~ x", "g")},), "differ in entity"),
        (({"a": jg.FixedEffects("y ~ x", "id"), "b": jg.IV("y ~ x", covariance=jg.HAC())},), "In step 'a': HAC"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises(jg.SpecificationError, match=message):
        jg.Sequential(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "weights"), [("y ~ w + I(v > 0)", None), ("y ~ w", {"second": "trimmed"})], ids=["term", "weights"]
)
def test_an_indicator_of_a_generated_column_gets_no_standard_error(formula, weights):
    """Its slope is zero, so the first step's error would be left out."""
    generated = {"v": first_residual} | ({"trimmed": lambda params, row: row["v"] < 1} if weights else {})
    with warns("no-standard-error", "The moments jump"):
        results = jg.Sequential({"first": jg.IV("w ~ z"), "second": jg.IV(formula)}, generated, weights).fit(panel())
    assert results.std_errors.isna().all()


@pytest.mark.slow
def test_a_step_keeps_its_fixed_values_and_bounds():
    frame = panel()
    results = in_steps(jg.IV("y ~ x + w + v", fixed={"x": 1.0}, bounds={"w": (0, 5)}, method="one-step")).fit(frame)
    assert results.params["second: x"] == 1 and np.isnan(results.std_errors["second: x"])
    close(results.std_errors["second: w"], in_steps(jg.IV("I(y - x) ~ w + v")).fit(frame).std_errors["second: w"], 0.05)


@pytest.mark.slow
def test_the_keys_and_a_small_sample_factor_are_given_once():
    frame = panel()
    shared = in_steps(jg.IV("y ~ w + lag(v)", small=True), **KEYS, small=True).fit(frame)
    same_fit(shared, in_steps(jg.IV("y ~ w + lag(v)", **KEYS), small=True).fit(frame))


def test_an_average_reads_generated_columns():
    frame = panel()
    table = in_steps(jg.IV("y ~ w + v")).fit(frame).average(lambda params, row: row["v"] ** 2)
    squares = jg.IV("w ~ z").fit(frame).resids ** 2
    close(table.iloc[0, :2], [squares.mean(), squares.std(ddof=0) / len(frame) ** 0.5])


def test_a_mean_of_one_row_warns():
    model = jg.Sequential({"a": jg.IV("y ~ v")}, {"v": lambda params, row: row["x"] - row["z"].mean()})
    with warns("own-function", r"generated\['v'\] takes the mean"):
        model.prepare(panel())
