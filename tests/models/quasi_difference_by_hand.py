"""Quasi-differencing in NumPy, from Min's paper, docs/quasi-difference.md and Newey and Windmeijer (2009)."""

import numpy as np
import pandas as pd
from helpers import slope
from scipy.linalg import block_diag, null_space
from scipy.optimize import least_squares


def lag(values, by):
    return np.vstack([np.full((by, values.shape[1]), np.nan), values[: len(values) - by]])


def less_mean(values, weights):
    """Along the last axis, with zero for NaN."""
    weights = np.isfinite(values) * weights
    mean = np.nansum(values * weights, -1, keepdims=True) / weights.sum(-1, keepdims=True)
    return np.nan_to_num(values - mean)


class Paper:
    """y on `lags` of itself, lag(x) and z, with any weights in a column "w".

    This is the paper's procedure: `theta` is the coefficients, and then each equation's ratio.
    """

    constant = 1

    def __init__(self, frame, lags=1):
        years = range(frame.year.min(), frame.year.max() + 1)
        wide = frame.assign(w=frame.get("w", 1.0)).pivot(index="year", columns="id").reindex(years)
        y, x, z = (wide[name].to_numpy() for name in "yxz")
        levels = np.stack([y, *(lag(y, by + 1) for by in range(lags)), lag(x, 1), z])
        complete = np.isfinite(levels).all(0)
        equations = complete & np.vstack([0 * complete[0], complete[:-1]]).astype(bool)
        self.dates, kept = np.flatnonzero(equations.any(1)), equations.any(0)
        self.periods = np.union1d(self.dates - 1, self.dates)
        self.years, self.count = pd.Index(years)[self.periods], len(levels) - 1
        self.levels = np.where(complete, levels, np.nan)[:, self.periods][..., kept]
        self.present, self.w = equations[self.dates][:, kept], wide["w"].max().to_numpy()[kept]
        self.now, self.before = (1.0 * (self.periods == self.dates[:, None] - back) for back in (0, 1))

        rows = [
            (number, np.where(equations[t], values, np.nan)[kept])
            for number, t in enumerate(self.dates)
            for values in [*y[: t - 1], *x[: t - 1], z[t]]
            if np.isfinite(values[equations[t]]).any()
        ]
        self.equation = np.array([number for number, _ in rows])
        self.z = less_mean(np.array([values for _, values in rows]), self.w) * self.w
        self.zz, self.counts = self.z @ self.z.T, self.present @ self.w
        # Each equation's variables, at t and at t − 1, and their cross-products.
        ends = np.concatenate([self.levels[:, pick.argmax(1)] for pick in (self.now, self.before)])
        self.ends = less_mean(np.where(self.present, ends, np.nan), self.w)
        self.zv = np.array([self.ends[:, t] @ z for t, z in zip(self.equation, self.z, strict=True)])
        self.vv = np.einsum("vtn,wtn->tvw", self.ends * self.w, self.ends)

    def scales(self, theta):
        return np.ones(len(self.dates)), theta[self.count :]

    def differencing(self, theta):
        c, s = self.scales(theta)
        return c[:, None] * self.now - s[:, None] * self.before

    def loadings(self, theta):
        (c, s), residual = self.scales(theta), np.append(1, -theta[: self.count])
        return np.hstack([np.outer(c, residual), -np.outer(s, residual)])

    def total(self, theta):
        return (self.zv * self.loadings(theta)[self.equation]).sum(1)

    def residuals(self, theta):
        return np.einsum("tv,vtn->tn", self.loadings(theta), self.ends)

    def scores(self, theta):
        return self.z * self.residuals(theta)[self.equation]

    def robust(self, theta):
        return self.scores(theta) @ self.scores(theta).T

    def modelled(self, left, right):
        """σ² Z'HZ, between the moments at two points."""
        shape = self.differencing(left) @ self.differencing(right).T
        squares = np.einsum("tv,tvw,tw->", self.loadings(left), self.vv, self.loadings(right))
        return squares / (self.counts @ np.diag(shape)) * self.zz * shape[np.ix_(*[self.equation] * 2)]

    def whitened(self, theta, covariance=None):
        covariance = self.modelled(theta, theta) if covariance is None else covariance
        return np.linalg.solve(np.linalg.cholesky(covariance), self.total(theta))

    def minimum(self, start, covariance=None, full=np.asarray):
        """Of the CUE objective, or of the one with a fixed `covariance`."""
        tolerances = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        return full(least_squares(lambda own: self.whitened(full(own), covariance), start, "3-point", **tolerances).x)

    def decorrelated(self, theta, covariance):
        """Kleibergen's Jacobian."""
        multiplier = np.linalg.solve(covariance, self.total(theta))
        return slope(lambda left: self.total(left) - self.modelled(left, theta) @ multiplier, theta, 1e-6)

    def two_steps(self, start, full=np.asarray):
        first = self.minimum(start, self.zz * (self.equation[:, None] == self.equation), full)
        covariance = self.modelled(first, first)
        return self.minimum(start, covariance, full), covariance

    def fit(self, coefficients, ratios):
        """The minimum nearest this start, with its variance and both J statistics."""
        theta, covariance = self.two_steps(np.append(coefficients, ratios))
        jacobian = slope(self.total, theta)
        weighted = np.linalg.solve(covariance, jacobian)
        self.bread = np.linalg.solve(jacobian.T @ weighted, weighted.T)
        self.theta, self.cov = theta, self.bread @ self.modelled(theta, theta) @ self.bread.T
        self.j, self.hansen = (self.whitened(theta, covariance) ** 2).sum(), self.robust_j(theta, covariance)
        return self

    def robust_j(self, theta, covariance):
        root = np.linalg.inv(np.linalg.cholesky(self.robust(theta)))
        return np.linalg.lstsq(root @ self.decorrelated(theta, covariance), root @ self.total(theta))[1][0]

    def serial_correlation(self):
        """The covariance of residuals two periods apart, in the direction that MA(1) errors would move it."""
        now, before = np.nonzero(self.dates[:, None] - self.dates == 2)
        c, s = self.scales(self.theta)
        weights = -(s / (c**2 + s**2))[now] * (c / (c**2 + s**2))[before]

        def products(theta):
            residuals = self.residuals(theta)
            return weights @ (residuals[now] * residuals[before]) * self.w

        scores = products(self.theta) - slope(
            lambda theta: products(theta).sum(), self.theta, 1e-7
        ) @ self.bread @ self.scores(self.theta)
        return products(self.theta).sum() / np.linalg.norm(scores)

    def delta(self, function, variance=0):
        """A function of `theta`, and its standard errors."""
        jacobian = slope(function, self.theta, 1e-6)
        return function(self.theta), np.sqrt(np.diag(jacobian @ self.cov @ jacobian.T) + variance)

    def ratios(self, theta):
        c, s = self.scales(theta)
        return s / c

    def psi(self, theta):
        stretches = np.split(self.ratios(theta), np.flatnonzero(np.diff(self.dates) > 1) + 1)
        paths = [np.cumprod([1, *ratios]) for ratios in stretches]
        return np.concatenate([path * np.sign(path.sum()) / np.sqrt((path**2).mean()) for path in paths])

    def _mean_residuals(self, theta):
        """Time effects, and each entity's influence on them at this `theta`.

        They meet each equation on its own entities, and agree with the period means in the direction of ψ.
        """
        differencing = self.differencing(theta)
        along = null_space(differencing).T
        residuals = np.tensordot(np.append(1, -theta[: self.count]), self.levels, 1)
        values = np.vstack([np.where(self.present, differencing @ np.nan_to_num(residuals), np.nan), residuals])
        shares = np.isfinite(values) * self.w / (np.isfinite(values) @ self.w)[:, None]
        mix = np.linalg.solve(np.vstack([differencing, along]), block_diag(np.eye(len(differencing)), along))
        return mix @ np.nansum(shares * values, 1), mix @ (shares * less_mean(values, self.w))

    def time_effects(self):
        influence = self._mean_residuals(self.theta)[1]
        return self.delta(lambda theta: self._mean_residuals(theta)[0], (influence**2).sum(1))

    def constant_psi(self):
        """The robust score statistic at the first-differenced fit, from which z drops out."""
        level = np.full(len(self.dates), self.constant)
        theta, _ = self.two_steps(np.zeros(self.count - 1), lambda varying: np.concatenate([varying, [0], level]))
        covariance = self.modelled(theta, theta)
        jacobian = np.delete(self.decorrelated(theta, covariance), self.count - 1, axis=1)
        weighted = np.linalg.solve(covariance, jacobian)
        bread = np.linalg.solve(jacobian.T @ weighted, weighted.T)[self.count - 1 :]
        step = bread @ self.total(theta)
        return step @ np.linalg.solve(bread @ self.robust(theta) @ bread.T, step)


class Default(Paper):
    """`theta` has each ratio's arctangent. Every moment is a sum of products of two linear forms in an entity's data.

    `later` adds the next period's residual as an instrument, and the moment for the effect's variance. That is the
    last of `theta`, unless it would be negative.
    """

    constant = np.pi / 4

    def __init__(self, frame, lags=1, later=True):
        super().__init__(frame, lags)
        self.arguments, self.later, past = (frame, lags), later, self.z / self.w
        self.ahead = [t for t, date in enumerate(self.dates) if later and date + 1 in self.periods]
        following = self.levels[:, np.searchsorted(self.periods, self.dates[self.ahead] + 1)]
        following = less_mean(np.where(self.present[self.ahead], following, np.nan), self.w)
        net = self.ends.copy()
        for t in range(len(self.dates)):
            own, root = past[self.equation == t], np.sqrt(self.w)
            net[:, t] -= np.linalg.lstsq((own * root).T, (self.ends[:, t] * root).T)[0].T @ own
        blocks = [past, self.ends, following, net]
        self.data = np.vstack([block.reshape(-1, len(self.w)) for block in blocks])
        picks = np.split(np.eye(len(self.data)), np.cumsum([block[..., 0].size for block in blocks])[:-1])
        self.picks = [
            pick.reshape(*block.shape[:-1], len(self.data)) for pick, block in zip(picks, blocks, strict=True)
        ]
        self.products = self.data * self.w @ self.data.T
        self.equations = np.concatenate([self.equation, self.ahead, *[np.arange(len(self.dates))] * later]).astype(int)
        count = len(self.equation) + len(self.ahead)
        self.pool = block_diag(np.eye(count), *[np.ones(len(self.dates))] * later)

    def scales(self, theta):
        angles = theta[self.count :][: len(self.dates)]
        return np.cos(angles), np.sin(angles)

    def variance(self, theta):
        return theta[self.count + len(self.dates) :].sum() * np.eye(len(self.pool))[-1]

    def forms(self, theta):
        past, ends, following, net = self.picks
        residual = np.append(1, -theta[: self.count])
        instruments = [past, np.tensordot(residual, following, 1)]
        residuals = [
            np.einsum("tv,vtd->td", self.loadings(theta), ends)[np.append(self.equation, self.ahead).astype(int)]
        ]
        if self.later:
            stretches = np.split(self.ratios(theta), np.flatnonzero(np.diff(self.dates) > 1) + 1)
            pairs = [np.cumprod(each) ** 2 / each for each in stretches]
            pairs = np.concatenate([each / np.sqrt(each @ each) for each in pairs])
            instruments.append(np.tensordot(residual, net[len(residual) :], 1))
            residuals.append(np.tensordot(residual, net[: len(residual)], 1) * pairs[:, None])
        return np.vstack(instruments), np.vstack(residuals)

    def total(self, theta):
        a, b = self.forms(theta)
        return self.pool @ (a @ self.products * b).sum(1) - self.variance(theta) * self.w.sum()

    def scores(self, theta):
        a, b = self.forms(theta)
        return (self.pool @ ((a @ self.data) * (b @ self.data)) - self.variance(theta)[:, None]) * self.w

    def modelled(self, left, right):
        """Isserlis's cov(ab, cd) = cov(a, c) cov(b, d) + cov(a, d) cov(b, c)."""
        (a, b), (c, d) = (form @ self.products for form in self.forms(left)), self.forms(right)
        scale = self.pool * (np.sqrt(self.present @ self.w**2) / self.counts)[self.equations]
        return scale @ (a @ c.T * (b @ d.T) + a @ d.T * (b @ c.T)) @ scale.T

    def gradient(self, theta):
        """Of half the CUE objective, by complex steps: differences of differences are too rough where ψ is near 0."""
        points = theta + 1e-30j * np.eye(len(theta))
        values = [self.total(at) @ np.linalg.solve(self.modelled(at, at), self.total(at)) for at in points]
        return np.imag(values) / 2e-30

    def admissible_minimum(self, start):
        theta = self.minimum(np.append(start, 0.1))
        return theta if theta[-1] > 0 else self.minimum(theta[:-1])

    def fit(self, coefficients, ratios):
        theta = self.admissible_minimum(np.append(coefficients, np.arctan(ratios)))
        # SciPy stops when the objective no longer falls, which can be 1e-7 from the minimum.
        theta -= np.linalg.solve(slope(self.gradient, theta, 1e-7), self.gradient(theta))
        covariance, jacobian = self.modelled(theta, theta), slope(self.total, theta, 1e-6)
        weighted = np.linalg.solve(covariance, self.decorrelated(theta, covariance))
        bread = np.linalg.solve(slope(self.gradient, theta, 1e-7), weighted.T)
        self.theta, self.cov = theta, bread @ self.robust(theta) @ bread.T
        self.j = self.hansen = self.robust_j(theta, covariance)
        weighted = np.linalg.solve(covariance, jacobian)
        self.bread = np.linalg.solve(jacobian.T @ weighted, weighted.T)
        return self

    def weak_statistics(self, alpha):
        """S and the robust score statistic, at this first coefficient with the rest estimated."""
        theta = self.minimum(
            np.append(self.theta[1 : self.count + len(self.dates)], 0.1), full=lambda own: np.append(alpha, own)
        )
        if theta[-1] < 0:
            theta = self.minimum(theta[1:-1], full=lambda own: np.append(alpha, own))
        covariance, robust = self.modelled(theta, theta), self.robust(theta)
        jacobian, root = self.decorrelated(theta, covariance), np.linalg.inv(np.linalg.cholesky(robust))
        weighted = np.linalg.solve(covariance, jacobian)
        row = np.linalg.solve(jacobian.T @ weighted, weighted.T)[0]
        s = np.linalg.lstsq(root @ jacobian[:, 1:], root @ self.total(theta))[1][0]
        return s, (row @ self.total(theta)) ** 2 / (row @ robust @ row)

    def constant_psi(self):
        return Paper.constant_psi(Default(*self.arguments, later=False))
