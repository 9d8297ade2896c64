"""An outsider's estimator on each base class. Their stored samples name them, so they stay in this module."""

from jaxgmm.extend import DynamicEstimator, Estimator, PanelEstimator


class Line(Estimator):
    def residuals(self, params, row):
        return row.y - row.x @ params


class Differences(PanelEstimator):
    differenced, lags_needed = True, 1

    def residuals(self, params, row):
        return (row.y - row.lag().y) - (row.x - row.lag().x) @ params

    def instruments(self, row):
        return row.z - row.lag().z


class Levels(DynamicEstimator):
    def residuals(self, params, row):
        return row.y - row.x @ params


class Changes(DynamicEstimator):
    differenced = True

    def residuals(self, params, row):
        return (row.y - row.lag().y) - (row.x - row.lag().x) @ params
