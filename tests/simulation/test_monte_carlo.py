import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, warns
from scipy import stats

import jaxgmm as jg
from jaxgmm.replicate import singletons
from jaxgmm.simulation.draws import normal_pair

MEAN = jg.GMM(lambda params, row: row["v"] - params["mean"], {"mean": 0.0})
SINGLETONS = jg.SingletonFE("y ~ x", entity="id")


def normal_sample(key):
    return {"v": 3 + 2 * jax.random.normal(key, (100,))}


@pytest.mark.x64
def test_normal_draws_are_normal_and_independent():
    first, second = map(np.asarray, jax.jit(normal_pair, static_argnums=1)(jax.random.key(0), (400_000,)))
    for draws in (first, second, (first + second) / 2**0.5):
        assert stats.kstest(draws, "norm").pvalue > 0.001
    assert stats.kstest(first**2 + second**2, "chi2", (2,)).pvalue > 0.001


def test_summary_matches_the_sampling_distribution_of_a_mean():
    study = jg.monte_carlo(normal_sample, MEAN, reps=4_000, truth={"mean": 3})
    row = study.summary().loc["mean"]
    close([row["mcse_bias"], row["mcse_sd"], row["mcse_rmse"]], 0.2 / np.sqrt([4_000, 8_000, 8_000]), 0.1)
    assert abs(row["bias"]) < 4 * row["mcse_bias"]
    close([row["sd"], row["rmse"], row["mean_se"]], 0.2, atol=4 * row["mcse_sd"])
    close(row["coverage"], 2 * stats.t.cdf(1.96 * 0.99**0.5, 99) - 1, atol=4 * row["mcse_coverage"])
    assert row["failed"] == 0
    assert np.isnan(row["j_rejection"])


def test_a_replication_depends_on_seed_and_number_alone():
    design = jg.designs.Singletons(share=0.5)
    study = jg.monte_carlo(design, SINGLETONS, reps=50, seed=4)
    other = jg.monte_carlo(design, SINGLETONS, reps=23, seed=4, chunk_size=7)
    close(other.params, study.params[:23], 1e-10, 1e-12)
    close(other.std_errors, study.std_errors[:23], 1e-10)
    results = SINGLETONS.fit(design.frame(seed=4, replication=11))
    close(
        [*results.params, *results.std_errors, results.j_stat.stat],
        [*study.params.loc[11], *study.std_errors.loc[11], study.j[11]],
    )
    assert not np.isin(jg.monte_carlo(design, SINGLETONS, reps=50, seed=5).params.x, study.params.x).any()


def test_failures_are_counted_and_announced():
    def sometimes_broken(key):
        values = normal_sample(key)["v"]
        return {"v": jnp.where(values[0] > 5, jnp.nan, values)}

    with warns("failed-fits", "of 200 replications failed.*NOT_FINITE"):
        study = jg.monte_carlo(sometimes_broken, MEAN, reps=200, truth={"mean": 3})
    assert len(study.params) == 200
    assert 0 < study.summary()["failed"].item() == study.params["mean"].isna().sum() == (~study.converged).sum()


def test_several_models_see_the_same_samples():
    doubled = jg.GMM(lambda params, row: 2 * row["v"] - params["mean"], {"mean": 0.0})
    studies = jg.monte_carlo(normal_sample, {"plain": MEAN, "doubled": doubled}, reps=20)
    close(studies["doubled"].params, 2 * studies["plain"].params)
    assert list(studies.summary().index) == [("plain", "mean"), ("doubled", "mean")]


@pytest.mark.slow
@pytest.mark.x64
def test_a_users_panel_with_a_mask_matches_its_frame():
    def draw(key):
        x, noise, seen = jax.random.normal(key, (3, 200, 4))
        columns = {"y": jnp.where(seen > 0, x + noise, jnp.nan), "x": x, "t": jnp.arange(4)[None] + 0 * x}
        return jg.Panel(columns, seen > 0)

    model = jg.SingletonFE("y ~ x + I(x**2) + C(t, levels=[0, 1, 2, 3])", entity="id")
    study = jg.monte_carlo(draw, model, reps=2, seed=3)
    results = model.fit(draw(jax.random.fold_in(jax.random.key(3), 1)).frame())
    close(study.params.loc[1, results.params.index], results.params)
    close(study.std_errors.loc[1, results.params.index], results.std_errors)


def test_a_new_design_value_compiles_nothing():
    jg.monte_carlo(jg.designs.Singletons(share=0.5), SINGLETONS, reps=10)
    with compilations() as compiled:
        design = jg.designs.Singletons(share=0.5, delta1=[2, 0], var_e=2)
        jg.monte_carlo(design, jg.SingletonFE("y ~ x", entity="id"), reps=300, seed=9)
    assert compiled == []


def test_a_draw_that_reads_a_changed_variable_is_traced_again():
    level = 0.0

    def draw(key):
        return {"v": level + jax.random.normal(key, (10,))}

    before = jg.monte_carlo(draw, MEAN, reps=3).params
    level = 5.0
    close(jg.monte_carlo(draw, MEAN, reps=3).params, before + 5)


@pytest.mark.slow
def test_rows_of_table_1():
    rows = [singletons.TABLE_1[0], singletons.TABLE_1[7], singletons.TABLE_1[25]]
    for row, ours in zip(rows, singletons.simulate(rows, 10_000, 0).itertuples(), strict=True):
        close([ours.fe_sd, ours.gmm_sd], [row.fe_sd, row.gmm_sd], 0.035)
        close([ours.fe_mean, ours.gmm_mean], [row.fe_mean, row.gmm_mean], 0, 0.005)
        close(ours.gain, row.gain, 0, 3.5)
        assert 0.93 <= ours.coverage <= 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 0}, "reps=0"),
        ({"seed": -1}, "seed=-1"),
        ({"truth": {"maen": 1}}, "maen"),
        ({"chunk_size": 1.5}, "chunk_size"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jg.SpecificationError, match=message):
        jg.monte_carlo(normal_sample, MEAN, **options)
