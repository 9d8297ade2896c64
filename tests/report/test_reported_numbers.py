"""Figures derived from a fit, a bootstrap or a study, against NumPy, SciPy and linearmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, same_chi2, same_table, series, warns
from linearmodels import IV2SLS
from scipy import stats

import jaxgmm as jg

TRUTH, LEVEL = 3.1, 0.8


def two_measures(key):
    """Skewed measures of one mean. About a tenth of the samples are spoilt."""
    values, coin = 2 + jax.random.exponential(key, (2, 30)), jax.random.uniform(jax.random.fold_in(key, 1))
    return {"a": jnp.where(coin < 0.1, jnp.nan, values[0]), "b": values[1]}


@pytest.fixture(scope="module")
def studies():
    model = jg.GMM(lambda p, row: jnp.array([row["a"], row["b"]]) - p["mean"], {"mean": 0.0}, method="one-step")
    with warns("failed-fits", "of 200 replications"):
        return jg.monte_carlo(two_measures, {"pooled": model}, 200, seed=2, truth={"mean": TRUTH})


@pytest.fixture(scope="module")
def replications():
    """Each sample's estimate, standard error and J, in closed form."""
    with jax.enable_x64(True):
        drawn = jax.jit(jax.vmap(lambda r: two_measures(jax.random.fold_in(jax.random.key(2), r))))(np.arange(200))
    values = np.stack([drawn["a"], drawn["b"]], axis=1)
    means = values.mean((1, 2))
    errors = np.linalg.norm(values.mean(1) - means[:, None], axis=1) / 30
    gaps = values[:, 0] - values[:, 1]
    return means, errors, gaps.sum(1) ** 2 / (gaps**2).sum(1)


def test_each_replication_of_a_study(studies, replications):
    study, (means, errors, j) = studies["pooled"], replications
    good = np.isfinite(means)
    found = pd.concat([studies.params, studies.std_errors, study.j, study.j_pvalues], axis=1)
    close(found[good].T, np.array([means, errors, j, stats.chi2.sf(j, 1)])[:, good])
    assert found[~good].isna().all(axis=None) and (study.j_df[good] == 1).all()
    assert list(studies.converged["pooled"]) == list(good)
    assert list(study.status) == ["OK" if each else "NOT_FINITE" for each in good]


def test_every_column_of_a_studys_summary(studies, replications):
    means, errors, j = (values[np.isfinite(values)] for values in replications)
    count, gaps, sd = len(means), means - TRUTH, means.std(ddof=1)
    covered, rejected = np.abs(gaps) < stats.norm.ppf(0.9) * errors, j > stats.chi2.ppf(LEVEL, 1)
    rmse = np.sqrt(gaps @ gaps / count)
    expected = {
        "truth": TRUTH,
        "mean": means.mean(),
        "median": np.median(means),
        "bias": means.mean() - TRUTH,
        "sd": sd,
        "rmse": rmse,
        "median_abs_error": np.median(np.abs(gaps)),
        "mean_se": errors.mean(),
        "coverage": covered.mean(),
        "j_rejection": rejected.mean(),
        "mcse_bias": stats.sem(means),
        # The delta method, from the standard error of a mean square to that of its root.
        "mcse_sd": stats.sem((means - means.mean()) ** 2) / (2 * sd),
        "mcse_rmse": stats.sem(gaps**2) / (2 * rmse),
        "mcse_coverage": stats.sem(1.0 * covered, ddof=0),
        "mcse_j_rejection": stats.sem(1.0 * rejected, ddof=0),
        "failed": 200 - count,
    }
    assert studies.summary(LEVEL).loc["pooled", "mean"].to_dict() == pytest.approx(expected, rel=1e-7)


@allow("weak")
def test_every_figure_of_a_bootstrap():
    """A share's standard error follows from the share, so each draw's t statistic is known."""

    def moments(p, row):
        # The third fails in draws with no rare row, and the last is the one restriction that J tests.
        return jnp.array([row["a"] - p["a"], row["b"] - p["b"], row["rare"] * p["ratio"] - 1, row["c"]])

    random, rows = np.random.default_rng(0), 60
    a, b = 1.0 * (random.random((2, rows)) < [[0.4], [0.6]])
    frame = pd.DataFrame({"a": a, "b": b, "c": random.normal(size=rows), "rare": 1.0 * (np.arange(rows) < 3)})
    results = jg.GMM(moments, {"ratio": 1.0, "b": 0.0, "a": 0.0}, method="one-step").fit(frame)
    with warns("failed-fits", "of 400 bootstrap draws failed"):
        draws = results.bootstrap(400)
    good = draws.params.notna().all(axis=1)
    assert draws.failed == 400 - good.sum()
    assert stats.binomtest(draws.failed, 400, (1 - 3 / rows) ** rows).pvalue > 0.001

    names, shares = ["a", "b"], np.array([a.mean(), b.mean()])
    drawn = draws.params.loc[good, names].to_numpy()
    close(drawn * rows, np.round(drawn * rows))
    tstats = (drawn - shares) / np.sqrt(drawn * (1 - drawn) / rows)
    close(draws.tstats.loc[good, names], tstats, 1e-7, 1e-9)
    close(draws.cov.loc[names, names], np.cov(drawn.T))
    close(draws.conf_int(LEVEL, "percentile").loc[names].T, np.quantile(drawn, [0.1, 0.9], axis=0))
    margin = np.quantile(np.abs(tstats), LEVEL, axis=0) * np.sqrt(shares * (1 - shares) / rows)
    close(
        draws.summary(LEVEL).loc[names, ["estimate", "std_error", "lower", "upper", "failed"]].T,
        [shares, drawn.std(0, ddof=1), shares - margin, shares + margin, [draws.failed] * 2],
    )
    close(draws.j_pvalue, (1 + (draws.j[good] >= results.j_stat.stat).sum()) / (1 + good.sum()))


def test_two_stage_least_squares_and_its_tests_match_linearmodels():
    frame = series()
    results = jg.IV("y ~ [x ~ z1 + z2 + z3]", method="one-step").fit(frame)
    expected = IV2SLS.from_formula("y ~ 1 + [x ~ z1 + z2 + z3]", frame).fit(cov_type="robust")
    close([results.tstats, results.pvalues], [expected.tstats, expected.pvalues], 1e-7, 1e-12)
    same_chi2(results.tests["sargan"], expected.sargan.stat, 2)
    same_chi2(results.tests["model"], expected.f_statistic.stat, 1)
    close(results.resids, expected.resids)
    stage = expected.first_stage.diagnostics.loc["x"]
    found, f = results.first_stage.loc["x"], stage["f.stat"] / 3 * 296 / 300
    close(found[["F", "df", "df_denom", "partial_r2"]], [f, 3, 296, stage["partial.rsquared"]])
    test = results.tests["first_stage: x"]
    close([test.stat, test.df, test.df_denom, test.pval], [f, 3, 296, stats.f.sf(f, 3, 296)], 1e-6)


def test_a_dynamic_panels_time_effects_and_long_run_match_linearmodels():
    """Anderson and Hsiao's estimator is exactly identified, so it is 2SLS on the differences."""
    frame = jg.designs.TimeVaryingEffects(300, 5, psi_variation=0).frame()
    instruments = [jg.Lags("y", 2, 2, collapse=True), "x"]
    model = jg.DynamicPanel("y ~ lag(y) + x", "id", "year", instruments=instruments, time_effects=True)
    results = model.fit(frame)
    dummies = {f"year[T.{year}]": 1.0 * (frame.year == year) for year in (3, 4, 5)}
    levels = frame[["y", "x"]].assign(lagged=frame.groupby("id").y.shift(), **dummies)
    changes = levels.groupby(frame.id).diff().assign(z=frame.groupby("id").y.shift(2)).dropna()
    expected = IV2SLS(changes.y, changes[["x", *dummies]], changes.lagged, changes.z)
    expected = expected.fit(cov_type="clustered", clusters=frame.id[changes.index])
    assert list(results.nuisance.index) == list(dummies)
    same_table(results.nuisance, expected.params[list(dummies)], expected.std_errors[list(dummies)])
    with jax.enable_x64(True):
        close(model.estimate(model.prepare(frame)).nuisance, expected.params[list(dummies)])
    names = ["lagged", "x"]
    alpha, beta = expected.params[names]
    gradient = np.array([beta / (1 - alpha) ** 2, 1 / (1 - alpha)])
    same_table(results.long_run, [beta / (1 - alpha)], [np.sqrt(gradient @ expected.cov.loc[names, names] @ gradient)])


def test_the_p_values_of_differences_in_hansen():
    frame = jg.designs.TimeVaryingEffects(300, 5, psi_variation=0).frame()
    results = jg.DynamicPanel("y ~ lag(y)", "id", "year", instruments=[jg.Lags("y", 2), jg.Lags("x", 2)]).fit(frame)
    table = results.difference_in_hansen
    assert list(table.difference_df) == [6, 6]
    close(table["p-value"], stats.chi2.sf(results.j_stat.stat - table.excluding, 6))
