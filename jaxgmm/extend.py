"""For authors of estimators. Derive a class from one of the three bases, and write its `residuals`.

`Estimator` is for rows that need no lags, `PanelEstimator` for rows that read earlier ones, and `DynamicEstimator` for
instruments that differ by period. Your class then has `fit` and `estimate`, every method and covariance, studies,
gradients and tables. These names are kept in later releases, as those at the top of the package are.
"""

from .errors import DataError, SpecificationError
from .inference.hypothesis import Statistic
from .models.extension.dynamic import DynamicEstimator
from .models.extension.estimation import Estimation, Observations
from .models.extension.model import Estimator, PanelEstimator
from .models.extension.row import Row
from .runtime import traced

__all__ = [
    "DataError",
    "DynamicEstimator",
    "Estimation",
    "Estimator",
    "Observations",
    "PanelEstimator",
    "Row",
    "SpecificationError",
    "Statistic",
    "traced",
]
