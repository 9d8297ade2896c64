"""The objective, Jacobian, weight, moments and minima of a fit, for the means of the moments as they are named."""

import jax
import numpy as np
import pandas as pd

from .fitted import Fitted

# A minimum is a rival if its objective is within this of the best, in units in which J is chi-squared.
_RIVAL = 3.84
# Two searches found the same minimum if they agree within this many standard errors.
_SAME = 0.01


class View:
    def __init__(self, fitted: Fitted) -> None:
        self.fit, self.labels = fitted.fit, fitted.labels
        self.inside = inside = jax.tree.map(np.asarray, fitted.fit.inside)
        self.moments, identity = list(self.labels.moments), np.eye(len(inside.total))
        self.to_engine = identity if inside.to_engine is None else inside.to_engine
        # The map adds multiples of constants to other moments, so its inverse subtracts them.
        self.to_user = 2 * identity - self.to_engine
        self.order = [*self.labels.shown, *range(len(self.labels.params), len(self.labels.theta))]

    def _scaled(self, objective: np.ndarray) -> np.ndarray:
        return objective * self.inside.factor / self.inside.mass**2

    def objective(self) -> float:
        return float(self._scaled(self.inside.objective))

    def jacobian(self) -> pd.DataFrame:
        inside = self.inside
        matrix = np.linalg.solve(inside.slope.T, (self.to_user @ inside.jacobian).T).T / inside.mass
        return pd.DataFrame(matrix, self.moments, list(self.labels.theta)).iloc[:, self.order]

    def weight(self) -> pd.DataFrame:
        root = self.inside.root @ self.to_engine
        return pd.DataFrame(self.inside.factor * root.T @ root, self.moments, self.moments)

    def moment_table(self) -> pd.DataFrame:
        inside = self.inside
        moving = inside.jacobian if self.fit.free is None else inside.jacobian * self.fit.free
        left = self.to_user - self.to_user @ moving @ inside.bread
        variances, plain = (((each @ inside.covariance) * each).sum(1) for each in (left, self.to_user))
        means = self.to_user @ inside.total / inside.mass
        errors = np.sqrt(np.where(variances > 1e-14 * plain, variances, np.nan)) / inside.mass
        return pd.DataFrame({"mean": means, "std_error": errors, "z": means / errors}, self.moments)

    def sensitivity(self, standardized: bool) -> pd.DataFrame:
        inside, labels = self.inside, self.labels
        matrix = -inside.slope @ inside.bread @ self.to_engine * inside.mass
        if standardized:
            errors = np.sqrt(np.diag(self.to_user @ inside.covariance @ self.to_user.T)) / inside.mass
            matrix = (
                matrix * errors / np.sqrt(np.where(np.diag(self.fit.cov) > 0, np.diag(self.fit.cov), np.nan))[:, None]
            )
        return pd.DataFrame(matrix[labels.shown], labels.shown_params, self.moments)

    def _minima(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The objective and the parameters, first of the estimate and then of the other distinct minima."""
        found, count = [(self.inside.objective, np.asarray(self.fit.values))], len(self.labels.params)
        slack = _SAME * np.nan_to_num(np.sqrt(np.abs(np.diag(self.fit.cov)))) + 1e-7 * np.abs(self.fit.values)
        for values, objective, done in sorted(zip(*self.inside.searches or (), strict=True), key=lambda each: each[1]):
            if done and not any((np.abs(values - other) <= slack)[:count].all() for _, other in found):
                found.append((objective, values))
        return found

    def minima(self) -> pd.DataFrame:
        rows = [[self._scaled(objective), *values[self.labels.shown]] for objective, values in self._minima()]
        return pd.DataFrame(rows, columns=["objective", *self.labels.shown_params])

    def rivals(self) -> list[dict[str, float]]:
        (best, _), *others = self._minima()
        # Under any weight, this is what one moment that holds adds to the objective on average.
        unit = np.trace(self.inside.root @ self.inside.covariance @ self.inside.root.T) / self.fit.used.sum()
        close = [values[self.labels.shown] for objective, values in others if objective - best < _RIVAL * unit]
        return [dict(zip(self.labels.shown_params, values.round(6).tolist(), strict=True)) for values in close]
