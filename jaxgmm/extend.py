"""For authors of estimators. Derive a class from `Estimator` or `PanelEstimator`, and write its `residuals`.

It then has `fit` and `estimate`, every method and covariance, studies, gradients and tables. These names are kept
in later releases, as those at the top of the package are.
"""

from .errors import DataError, SpecificationError
from .inference.hypothesis import Statistic
from .models.extension.estimation import Estimation, Observations
from .models.extension.model import Estimator, PanelEstimator
from .models.extension.row import Row
from .runtime.node import traced

__all__ = [
    "DataError",
    "Estimation",
    "Estimator",
    "Observations",
    "PanelEstimator",
    "Row",
    "SpecificationError",
    "Statistic",
    "traced",
]
