"""First differences, with Anderson and Hsiao's (1981) instruments if the formula has a bracket."""

from jaxgmm.extend import PanelEstimator


class FirstDifferences(PanelEstimator):
    """y_it = x_it'β + α_i + u_it, from the moments E[Δz (Δy − Δx'β)] = 0.

    formula: Such as "y ~ x", or "y ~ x + [lag(y) ~ lag(y, 2)]".
    """

    differenced = True
    # The estimate needs one earlier period, and the test uses a second where there is one.
    lags_needed = 1
    lags_used = 2

    def residuals(self, params, row):
        before = row.lag()
        return (row.y - before.y) - (row.x - before.x) @ params

    def instruments(self, row):
        return row.z - row.lag().z

    def tests(self, fit):
        def correlation(params, row):
            """Wooldridge (2010, section 10.6.3): Δu_t has a slope of −1/2 on Δu_t−1 if u is white noise."""
            now = self.residuals(params, row)
            before = self.residuals(params, row.lag())
            return row.lag(2).present * before * (now + before / 2)

        null = "the errors in levels are serially uncorrelated"
        return {"serial_correlation": fit.moment_test(correlation, "Serial correlation", null)}
