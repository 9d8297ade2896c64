"""Tests, and inference that goes beyond one estimate and its covariance."""

from . import resampling
from .bootstrap import Bootstrap
from .choice import BOUND, NONE, ROBUST, USUAL, choose_inference, rest_on_few
from .classical import (
    ALL_HOLD,
    j_test,
    likelihood_tests,
    sargan,
    sargan_test,
    slopes_test,
    unless_runaway,
    wald_test,
    warn_of_few_clusters_in_test,
)
from .cluster_influence import implied_probabilities, influence, strongest_removal
from .delta import linearised, propagated
from .fit_tables import FitTables
from .fitted import Alter, FittedModel, Labels, PreparedData
from .hypothesis import HypothesisTest, Statistic, arrays_for, least_eigenvalue, wald_statistic
from .identification import (
    EACH_PARAMETER,
    IDENTIFICATION,
    WEAK_BELOW,
    identification_table,
    identification_tests,
    strengths_and_thresholds,
)
from .mean_variance import RowMeans, by_observation, variances_with_rows, weights_of_cells
from .names import ParameterNames, effects_in
from .restrictions import linear_restrictions, matched, targets
from .robust_intervals import interval_table, robust_interval
from .spans import jackknife_spans, span_intervals, spans_without_bounds
from .suspect_moments import c_test
from .wild import bootstrap_of
