"""The engine against closed forms, finite differences and invariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import (
    COUNT_START,
    close,
    compilations,
    count_moments,
    count_residual,
    counts,
    line_residual,
    same_fit,
    series,
    slope,
    warns,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxgmm as jg


class ByHand:
    """Two-step GMM on the count model in NumPy and SciPy, with weights and clusters."""

    def __init__(self, frame):
        self.x = np.column_stack([np.ones(len(frame)), frame.x])
        self.z = np.column_stack([np.ones(len(frame)), frame.z1, frame.z2]) * frame.w.to_numpy()[:, None]
        self.frame = frame
        self.first_weight = np.linalg.inv(self.z.T @ (self.z / frame.w.to_numpy()[:, None]))

    def rows(self, theta):
        return self.z * (self.frame.y.to_numpy() - np.exp(self.x @ theta))[:, None]

    def jacobian(self, theta):
        return -self.z.T @ (np.exp(self.x @ theta)[:, None] * self.x)

    def covariance(self, theta):
        sums = pd.DataFrame(self.rows(theta)).groupby(self.frame.g).sum().to_numpy()
        return sums.T @ sums

    def solve(self, weight):
        return optimize.root(lambda t: self.jacobian(t).T @ weight @ self.rows(t).sum(0), [0.5, 0.4], tol=1e-14).x

    def second(self, first):
        return self.solve(np.linalg.inv(self.covariance(first)))

    def sandwich(self, theta, weight):
        jacobian = self.jacobian(theta)
        bread = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
        return bread @ self.covariance(theta) @ bread.T


@pytest.mark.parametrize("se", ["sandwich", "efficient", "windmeijer"])
def test_nonlinear_two_step_with_weights_and_clusters(se):
    frame = counts()
    hand = ByHand(frame)
    first = hand.solve(hand.first_weight)
    second, weight = hand.second(first), np.linalg.inv(hand.covariance(first))
    plain = np.linalg.inv(hand.jacobian(second).T @ weight @ hand.jacobian(second))
    derivative = slope(hand.second, first)
    corrected = plain + derivative @ plain + plain @ derivative.T
    corrected += derivative @ hand.sandwich(first, hand.first_weight) @ derivative.T
    expected = {"sandwich": hand.sandwich(second, weight), "efficient": plain, "windmeijer": corrected}[se]

    results = jg.GMM(count_residual, COUNT_START, "z1 + z2", covariance=jg.Cluster("g"), se=se).fit(frame, weights="w")
    close(results.params, second, 1e-9)
    close(results.cov, expected, 1e-7)
    total = hand.rows(second).sum(0)
    close(results.j_stat.stat, total @ weight @ total)


def test_iterated_windmeijer_is_the_fixed_point_of_the_correction():
    frame = counts(3)
    hand = ByHand(frame)
    model = jg.GMM(
        count_residual, COUNT_START, "z1 + z2", covariance=jg.Cluster("g"), method="iterated", se="windmeijer"
    )
    results = model.fit(frame, weights="w")
    theta = results.params.to_numpy()
    close(hand.second(theta), theta, 1e-9)
    undo = np.linalg.inv(np.eye(2) - slope(hand.second, theta))
    close(results.cov, undo @ hand.sandwich(theta, np.linalg.inv(hand.covariance(theta))) @ undo.T)


@pytest.mark.slow
def test_initial_weight_is_for_the_instruments_as_given():
    frame, weight = counts(), np.diag([1.0, 5.0, 0.2])
    frame["z1"] += 3
    expected = ByHand(frame).solve(weight)
    for arguments in [(count_residual, COUNT_START, "z1 + z2"), (count_moments, COUNT_START, None)]:
        close(jg.GMM(*arguments, weight, method="one-step").fit(frame, weights="w").params, expected)


@pytest.mark.slow
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(0, 100))
def test_units_do_not_matter(x_power, z_power, seed):
    frame = counts(seed)
    model = jg.GMM(count_residual, COUNT_START, "z1 + z2", se="windmeijer")
    plain = model.fit(frame)
    scaled = model.fit(frame.assign(x=frame.x * 10.0**x_power, z1=frame.z1 * 10.0**z_power + 10.0 ** (z_power + 5)))
    close(scaled.params * [1, 10.0**x_power], plain.params)
    close(scaled.tstats, plain.tstats, 1e-6)
    close(scaled.j_stat.stat, plain.j_stat.stat, 1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e6, 1e9])
def test_an_identity_weight_on_moments_of_very_different_sizes(scale):
    frame, model = counts(), jg.GMM(count_moments, COUNT_START, method="iterated")
    same_fit(model.fit(frame.assign(z1=frame.z1 * scale)), model.fit(frame))


@pytest.mark.parametrize(("level", "start"), [(1e7, 0.0), (1e-6, 0.0), (1.0, 40.0), (1.0, -15.0)])
def test_backs_off_from_overflow(level, start):
    frame = counts()
    plain = jg.GMM(count_residual, COUNT_START, "z1 + z2").fit(frame)
    results = jg.GMM(count_residual, {"a": start, "b": 0}, "z1 + z2").fit(frame.assign(y=frame.y * level))
    close(results.params, plain.params + [np.log(level), 0])


def test_backs_off_from_nan():
    values = np.random.default_rng(0).lognormal(-5, 1, 200)
    results = jg.GMM(lambda p, row: jnp.log(row["v"]) - jnp.log(p["m"]), {"m": 5.0}).fit({"v": values})
    close(results.params, np.exp(np.log(values).mean()))


def test_starts_where_a_parameter_has_no_effect():
    model = jg.GMM(lambda p, row: row["y"] - p["a"] * jnp.exp(p["b"] * row["x"]), COUNT_START, "z1 + z2")
    plain = jg.GMM(count_residual, COUNT_START, "z1 + z2").fit(counts()).params
    close(model.fit(counts()).params, [np.exp(plain["a"]), plain["b"]])


@pytest.mark.x64
@pytest.mark.parametrize(
    ("residual", "linear"),
    [
        (line_residual, True),
        (lambda p, row: row["y"] - jnp.stack([p["a"], p["b"]]) @ jnp.array([1, jnp.tanh(row["x"])]) / 2, True),
        (jax.jit(lambda p, row: row["y"] - jnp.where(row["x"] > 0, p["a"], p["b"])), True),
        (lambda p, row: line_residual(p, row) + 0.1 * (p["b"] > 1), False),
        (lambda p, row: row["y"] - p["a"] - (1 + p["a"]) * p["b"] * row["x"], False),
        (lambda p, row: row["y"] - p["a"] - row["x"] / (1 - p["b"]), False),
    ],
)
def test_only_linear_moments_are_solved_without_iterations(residual, linear):
    frame = series()
    results = jg.GMM(residual, {"a": 0, "b": 0}, "z1").fit(frame)
    assert (results.iterations == 0) == linear
    residuals = jax.vmap(residual, (None, 0))(dict(results.params), {name: frame[name].to_numpy() for name in frame})
    close([residuals.mean(), (residuals * frame.z1.to_numpy()).mean()], 0, atol=1e-10)


@pytest.mark.x64
def test_pytree_parameters_keep_their_structure_and_written_order():
    frame = counts()
    data = {"y": frame.y.to_numpy(), "x": frame[["z1", "z2"]].to_numpy()}

    def moments(params, row):
        error = row["y"] - params["level"] - row["x"] @ params["inner"]["slopes"]
        return {"mean": error, "slopes": error * row["x"]}

    model = jg.GMM(moments, {"level": 0, "inner": {"slopes": np.zeros(2)}})
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(frame)), data["x"]]), data["y"])[0]
    results, estimate = model.fit(data), model.estimate(data)
    assert list(results.params.index) == ["level", "inner.slopes[0]", "inner.slopes[1]"]
    close(results.params, expected)
    close(estimate.params["inner"]["slopes"], expected[1:])
    close(estimate.std_errors["level"], results.std_errors["level"])
    assert "no overidentifying" in results.j_stat.reason


def test_whole_number_columns_can_index_parameters():
    frame = counts().assign(k=lambda frame: frame.g % 3)
    model = jg.GMM(lambda p, row: (row["y"] - p[row["k"]]) * (jnp.arange(3) == row["k"]), np.zeros(3))
    close(model.fit(frame).params, frame.groupby("k").y.mean())


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_redundant_moments_are_reported_and_change_nothing(scale):
    frame = counts().assign(twin=lambda frame: scale * (frame.z1 - 2 * frame.z2))

    def repeated(params, row):
        return jnp.append(count_moments(params, row), count_residual(params, row) * row["twin"])

    cases = [
        (jg.GMM(count_residual, COUNT_START, "z1 + z2 + twin"), jg.GMM(count_residual, COUNT_START, "z1 + z2"), "twin"),
        (jg.GMM(repeated, COUNT_START), jg.GMM(count_moments, COUNT_START), "moment 3"),
    ]
    for model, plain, name in cases:
        with warns("dropped-moments", f"redundant.*{name}"):
            results = model.fit(frame)
        same_fit(results, plain.fit(frame))
        assert (results.j_stat.df, results.redundant_moments) == (1, [name])


@pytest.mark.slow
@pytest.mark.parametrize("link", [lambda index: index, jnp.exp])
@pytest.mark.parametrize(
    ("index", "named"),
    [
        (lambda p, row: p["a"] + p["b"] * row["x"], "identify 'c':"),
        (lambda p, row: p["a"] + (p["b"] + 3 * p["c"]) * row["x"], "identify 'b', 'c':"),
        (lambda p, row: p["a"] + 0.3 * p["c"] + p["b"] * row["x"], "identify 'a', 'c':"),
    ],
)
def test_unidentified_parameters_are_named(link, index, named):
    model = jg.GMM(lambda p, row: row["y"] - link(index(p, row)), dict.fromkeys("abc", 0), "z1 + z2 + w")
    with pytest.raises(jg.EstimationError, match=named):
        model.fit(counts())


@pytest.mark.x64
def test_no_finite_solution_is_not_called_converged():
    frame = counts().assign(d=lambda frame: 1.0 * (frame.g == 0))
    frame["y"] = np.where(frame.d, 0, frame.y.abs())
    model = jg.GMM(lambda p, row: row["y"] - jnp.exp(p["a"] + p["b"] * row["d"]), COUNT_START, "d")
    assert model.estimate(model.prepare(frame)).status != jg.Status.OK


def test_running_out_of_iterations_warns():
    model = jg.GMM(count_residual, {"a": 9, "b": 0}, "z1 + z2", solver=jg.GaussNewton(max_iterations=2))
    with warns("not-converged"):
        assert not model.fit(counts()).converged


@pytest.mark.slow
@pytest.mark.x64
def test_one_bad_sample_is_a_status_and_spares_its_batch():
    model = jg.GMM(count_residual, COUNT_START, "z1 + z2")
    batch = {name: np.stack([counts(seed)[name] for seed in range(3)]) for name in ("y", "x", "z1", "z2")}
    batch["y"][1, 5] = np.nan
    estimates = jax.jit(jax.vmap(model.estimate))(batch)
    assert list(estimates.status) == [jg.Status.OK, jg.Status.NOT_FINITE, jg.Status.OK]
    assert np.isnan(estimates.params["b"][1])
    close(estimates.params["b"][2], model.fit(counts(2)).params["b"])


def test_missing_values_count_only_in_used_columns():
    frame = counts().assign(unused=np.nan, note="text")
    frame.loc[:4, "x"], frame.loc[3:6, "z2"] = np.nan, np.nan
    before = frame.copy()
    model = jg.GMM(count_residual, COUNT_START, "z1 + z2")
    results = model.fit(frame)
    assert (results.nobs, results.n_dropped) == (393, 7)
    same_fit(results, model.fit(counts().iloc[7:]))
    pd.testing.assert_frame_equal(frame, before)


def test_hac_keeps_the_gap_that_a_dropped_row_leaves():
    frame = series().assign(t=np.arange(300))
    frame.loc[[10, 11, 50], "y"] = np.nan
    errors = (frame.y - frame.y.mean()).fillna(0).to_numpy()
    variance = (errors @ errors + errors[1:] @ errors[:-1]) / 297**2
    close(jg.GMM(lambda p, row: row["y"] - p, 0.0, covariance=jg.HAC(1)).fit(frame).cov, variance)
    dated = jg.GMM(lambda p, row: row["y"] - p, 0.0, covariance=jg.HAC(1, time="t"))
    with warns("gaps", "No row falls in 3 of the 300 periods"):
        close(dated.fit(frame.dropna().sample(frac=1, random_state=0)).cov, variance)


def test_wald_test_and_intervals():
    results = jg.GMM(count_residual, COUNT_START, "z1 + z2").fit(counts())
    close(results.wald_test("a + b = 1").stat, (results.params.sum() - 1) ** 2 / results.cov.to_numpy().sum())
    joint = results.wald_test("a = 0, 2 * b = 0e0")
    close(joint.stat, results.params @ np.linalg.solve(results.cov, results.params))
    assert joint.df == 2
    close(results.wald_test("b = 0").pval, results.pvalues["b"])
    close(results.conf_int(0.9)["upper"], results.params + 1.6448536269514722 * results.std_errors)
    with pytest.raises(jg.SpecificationError, match="Cannot read the restriction"):
        results.wald_test("c = 0")


@pytest.mark.x64
def test_fit_needs_no_global_setting_and_estimate_says_which():
    model = jg.GMM(count_residual, COUNT_START, "z1 + z2")
    expected = model.fit(counts())
    with jax.enable_x64(False):
        same_fit(model.fit(counts()), expected, 1e-13)
        with pytest.raises(jg.PrecisionError, match="jax_enable_x64"):
            model.estimate(model.prepare(counts()))


def test_a_second_fit_compiles_nothing():
    jg.GMM(count_residual, COUNT_START, "z1 + z2").fit(counts(0))
    with compilations() as compiled:
        jg.GMM(count_residual, {"a": 0.1, "b": 0.2}, "z1 + z2").fit(counts(1))
        jg.GMM(lambda p, row: count_residual(p, row), COUNT_START, "z1 + z2").fit(counts(2, n=387))
    assert compiled == []


class Shift:
    by = 0.0


def test_a_changed_closure_is_never_stale():
    number, array = 0.0, np.zeros(1)
    model = jg.GMM(lambda p, row: row["y"] - p - number - array[0] - Shift.by, 0.0)
    frame = counts()
    close(model.fit(frame).params, frame.y.mean())
    number = 1.0
    close(model.fit(frame).params, frame.y.mean() - 1)
    array[0] = 2.0
    close(model.fit(frame).params, frame.y.mean() - 3)
    Shift.by = 4.0
    close(model.fit(frame).params, frame.y.mean() - 7)


@pytest.mark.slow
@pytest.mark.x64
def test_a_frequency_counts_as_that_many_rows():
    frame, model = counts(), jg.GMM(count_residual, COUNT_START, "z1 + z2")
    copies = np.arange(len(frame)) % 4
    found = model.estimate(model.prepare(frame).updated(frequency=1.0 * copies))
    expected = model.fit(frame.loc[frame.index.repeat(copies)].reset_index(drop=True))
    close([*found.params.values(), found.j], [*expected.params, expected.j_stat.stat])


@pytest.mark.x64
def test_a_parameter_too_far_out_to_matter_is_no_estimate():
    model = jg.GMM(lambda log_mean, row: row["v"] - jnp.exp(log_mean), 0.0)
    assert model.estimate({"v": counts().z1.to_numpy() - counts().z1.mean()}).status != jg.Status.OK
