"""A change or a deviation that is exactly zero still moves with the data."""

import jax
import numpy as np
import pytest
from helpers import close, slow

import jaxgmm as jg

pytestmark = pytest.mark.x64
FEW = [jg.Lags("y", 2, 3, collapse=True), "x"]


@pytest.mark.parametrize(
    "model",
    [
        jg.FixedEffects("y ~ x", "id"),
        jg.DynamicPanel("y ~ lag(y) + x", "id", "t", instruments=FEW, method="one-step"),
        slow(jg.DynamicPanel("y ~ lag(y) + x", "id", "t", instruments=FEW, transform="orthogonal", system=True)),
        slow(jg.ExponentialPanel("y ~ x", "id", "t", transform="poisson")),
        slow(jg.ExponentialPanel("y ~ x", "id", "t", transform="chamberlain")),
    ],
)
def test_the_derivative_in_a_dummy_and_in_counts_matches_finite_differences(model):
    random = np.random.default_rng(0)
    x, moves = 1.0 * (random.random((200, 5)) > 0.7), random.normal(size=(2, 200, 5))
    y = 1.0 + random.poisson(np.exp(x))

    @jax.jit
    def with_slope(step):
        def estimate(step):
            return model.estimate(jg.Panel({"y": y + step * moves[0], "x": x + step * moves[1]})).params

        return jax.jvp(estimate, (step,), (1.0,))

    close(with_slope(0.0)[1], (with_slope(1e-5)[0] - with_slope(-1e-5)[0]) / 2e-5, 1e-5, 1e-7)
