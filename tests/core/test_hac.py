"""Few lags are added up and many go through the FFT. Both must give the kernel's weighted sum."""

import numpy as np
import pytest
from helpers import close

from jaxgmm.core import hac

WEIGHTS = {
    "bartlett": lambda x: np.maximum(1 - x, 0),
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3),
}


@pytest.mark.x64
@pytest.mark.parametrize("kernel", WEIGHTS)
@pytest.mark.parametrize("lags", [0, 2.5, 12, 13])
def test_smoothing_is_the_double_sum(kernel, lags):
    scores, periods = np.random.default_rng(0).normal(size=(2, 20)), np.arange(20)
    weights = WEIGHTS[kernel](np.abs(periods[:, None] - periods) / (lags + 1))
    close(hac.smooth(scores, np.float64(lags), kernel, lags), scores @ weights, 1e-12, 1e-14)
