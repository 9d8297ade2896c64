"""`estimate(..., frequencies=)` is the fit in which observations are repeated."""

import jax
import numpy as np
import pytest
from helpers import close, counts

import jaxgmm as jg

pytestmark = pytest.mark.x64
IV = "y ~ [x ~ z1 + z2]"


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jg.IV(IV, small=True, se="windmeijer"),
        jg.IV(IV, covariance=jg.Cluster("g")),
        jg.IV(IV, covariance=jg.Unadjusted(), method="liml"),
        jg.IV(IV, absorb="g", covariance=jg.Cluster("g")),
        jg.FixedEffects("y ~ x", "g"),
    ],
)
def test_rows(model):
    frame, copies = counts(), np.random.default_rng(0).integers(4, size=400)
    found, expected = (
        model.estimate(model.prepare(frame), frequencies=copies),
        model.fit(frame.loc[frame.index.repeat(copies)]),
    )
    close([found.params, found.std_errors], [expected.params, expected.std_errors])


@pytest.mark.slow
@pytest.mark.parametrize("model", [jg.FixedEffects("y ~ x", "id"), jg.DynamicPanel("y ~ lag(y) + x", "id", "year")])
def test_entities(model):
    random = np.random.default_rng(0)
    columns, copies = dict(zip("yx", random.normal(size=(2, 90, 4)), strict=True)), random.integers(4, size=90)
    found = model.estimate(jg.Panel(columns), frequencies=copies)
    expected = model.fit(jg.Panel({name: each.repeat(copies, 0) for name, each in columns.items()}))
    close([found.params, found.std_errors], [expected.params, expected.std_errors])


def test_the_gradient_of_a_means_standard_error():
    """se² = Σ n (y − ȳ)² / N², so a further copy of a row adds ((y − ȳ)² / 2 − s²) / (N² se)."""
    y = np.random.default_rng(0).standard_t(5, 200)
    found = jax.grad(lambda n: jg.IV("y ~ 1").estimate({"y": y}, frequencies=n).std_errors[0])(np.ones(200))
    close(found, ((y - y.mean()) ** 2 / 2 - y.var()) / (200**2 * y.std() / 200**0.5))


def test_what_cannot_count_copies_is_refused():
    model = jg.IV(IV, covariance=jg.Cluster("g"), small=True)
    with pytest.raises(jg.SpecificationError, match="small=True"):
        model.estimate(model.prepare(counts()), frequencies=np.ones(400))
    with pytest.raises(jg.DataError, match="frequencies has shape"):
        model.estimate(model.prepare(counts()), frequencies=np.ones(3))
