"""`jg.random.normal` as a generator. Each check would fail a true one about once in 100,000 seeds."""

import jax
import numpy as np
import pytest
from helpers import close, optimised
from scipy import stats

import jaxgmm as jg

COUNT, RARE, FAR = 4_000_000, 1e-5, 4.5


@pytest.fixture(scope="module")
def normals():
    with jax.enable_x64(True):
        return np.asarray(jg.random.normal(jax.random.key(0), COUNT))


def test_moments(normals):
    for power in range(1, 7):
        mean, square = stats.norm.moment(power), stats.norm.moment(2 * power)
        assert abs((normals**power).mean() - mean) < FAR * np.sqrt((square - mean**2) / COUNT)


def test_distribution_and_tails(normals):
    for half in np.split(normals, 2):
        assert stats.kstest(half[:500_000], "norm").pvalue > RARE
        for cut in (2, 3, 4, 4.5):
            for beyond in (half > cut, half < -cut):
                assert stats.binomtest(int(beyond.sum()), len(half), stats.norm.sf(cut)).pvalue > RARE


def independent(first, second):
    cells = np.histogram2d(*stats.norm.cdf([first, second]), 16, [[0, 1]] * 2)[0]
    correlations = [np.corrcoef(first**power, second**power)[0, 1] for power in (1, 2)]
    return stats.chisquare(cells.ravel()).pvalue > RARE and np.abs(correlations).max() < FAR / len(first) ** 0.5


@pytest.mark.parametrize("lag", [1, 2, COUNT // 2])
def test_independence_within_a_draw(normals, lag):
    # The last lag pairs the two numbers made from the same bits.
    assert independent(normals[:500_000], normals[lag : lag + 500_000])


@pytest.mark.x64
def test_independence_between_keys():
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(200_000))
    drawn = np.asarray(jax.vmap(lambda key: jg.random.normal(key, (3,)))(keys))
    assert independent(drawn[::2, 0], drawn[1::2, 0]) and independent(drawn[:, 0], drawn[:, 2])


@pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 5), [2, 0, 2], np.array([2, 3])])
@pytest.mark.parametrize("wide", [False, True])
def test_shapes_and_types_are_jaxs(shape, wide):
    with jax.enable_x64(wide):
        for key in (jax.random.key(1), jax.random.PRNGKey(1)):
            ours, theirs = jg.random.normal(key, shape), jax.random.normal(key, tuple(shape))
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


@pytest.mark.parametrize("shape", [(2.5,), -1, "ab", None])
def test_a_bad_shape_is_named(shape):
    with pytest.raises(jg.SpecificationError, match="shape="):
        jg.random.normal(jax.random.key(0), shape)


@pytest.mark.parametrize("normal", [jg.random.normal, jax.random.normal])
def test_a_study_draws_what_the_function_does(normal):
    def draw(key):
        return {"v": jax.numpy.exp(normal(key, (201,)))}

    study = jg.monte_carlo(draw, jg.GMM(lambda mean, row: row["v"] - mean, 0.0), 5, seed=3)
    with jax.enable_x64(True):
        means = [draw(jax.random.fold_in(jax.random.key(3), number))["v"].mean() for number in range(5)]
    close(study.params.iloc[:, 0], means, 1e-13)


@pytest.mark.parametrize("normal", [jg.random.normal, jax.random.normal])
@pytest.mark.parametrize("chunk_size", [1, 3])
def test_a_series_drawn_in_a_loop(normal, chunk_size):
    def draw(key):
        return {"v": jax.lax.scan(lambda last, key: (last / 2 + normal(key),) * 2, 0.0, jax.random.split(key, 9))[1]}

    # XLA treats small loops in its own way only when it optimises.
    with optimised():
        study = jg.monte_carlo(draw, jg.GMM(lambda mean, row: row["v"] - mean, 0.0), 4, chunk_size=chunk_size)
    with jax.enable_x64(True):
        close(study.params.iloc[3, 0], draw(jax.random.fold_in(jax.random.key(0), 3))["v"].mean(), 1e-13)
