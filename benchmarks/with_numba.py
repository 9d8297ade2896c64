"""Studies by hand in Numba: analytic Jacobians, no checks, a thread for each core."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from jaxgmm.runtime import cores

from .timing import ALL_CORES, Peer, seconds

compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")


def on_all_cores(study, reps, *settings):
    """A Generator's normals are several times faster than Numba's own, and `prange` cannot share one."""
    generators = np.random.default_rng(0).spawn(cores())
    shares = map(len, np.array_split(np.arange(reps), cores()))
    with ThreadPoolExecutor(cores()) as pool:
        return np.vstack(list(pool.map(lambda random, share: study(random, share, *settings), generators, shares)))


def peer(study, reps, *settings):
    compiling = seconds(study, np.random.default_rng(0), 1, *settings)
    return Peer("Numba by hand", lambda: seconds(on_all_cores, study, reps, *settings) / reps, ALL_CORES, compiling)


def singleton_arrays(drawn):
    """For each sample of the singleton design: x and y as (period, entity), and the singletons' x and y."""
    arrays = [(a.columns["x"].T, a.columns["y"].T, b.columns["x"][:, 0], b.columns["y"][:, 0]) for a, b in drawn]
    return [[np.array(array, order="C") for array in sample] for sample in arrays]


@compiled
def _dot(left, right):
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def _linearised(z, errors, slopes, total, jacobian):
    for m in range(len(z)):
        total[m] = _dot(z[m], errors)
        for k in range(len(slopes)):
            jacobian[m, k] = _dot(z[m], slopes[k])


@compiled
def _newey_west(scores, lags):
    covariance = np.zeros((len(scores), len(scores)))
    for m in range(len(scores)):
        for n in range(len(scores)):
            covariance[m, n] += _dot(scores[m], scores[n])
            for lag in range(1, lags + 1):
                term = (1 - lag / (lags + 1)) * _dot(scores[m, lag:], scores[n, :-lag])
                covariance[m, n] += term
                covariance[n, m] += term
    return covariance


@compiled
def two_steps(residuals, data, z, theta, lags):
    """Estimates and standard errors, for (instrument, row) z. `residuals` fills in the errors and their slopes."""
    errors, slopes, weight = np.empty(z.shape[1]), np.empty((len(theta), z.shape[1])), np.eye(len(z))
    total, jacobian = np.empty(len(z)), np.empty((len(z), len(theta)))
    residuals(theta, data, errors, slopes)
    _linearised(z, errors, slopes, total, jacobian)
    for step in range(2):
        for _ in range(100):
            bread = np.ascontiguousarray(np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight))
            move = bread @ total
            if np.abs(move).max() < 1e-9:
                break
            theta -= move
            residuals(theta, data, errors, slopes)
            _linearised(z, errors, slopes, total, jacobian)
        covariance = _newey_west(z * errors, lags)
        if step == 0:
            weight[:] = np.linalg.inv(covariance)
    return np.append(theta, np.sqrt(((bread @ covariance) * bread).sum(1)))


@compiled
def exponential_moments(beta, y, x, changes, residuals):
    """The moments' sums and their Jacobian. `residuals` is filled in."""
    periods, units = y.shape
    for t in range(periods):
        for i in range(units):
            residuals[t, i] = y[t, i] * np.exp(-beta[0] * x[0, t, i] - beta[1] * x[1, t, i])
    total, jacobian = np.empty(2 * (periods - 1)), np.empty((2 * (periods - 1), 2))
    for j in range(2):
        for t in range(periods - 1):
            value = first = second = 0.0
            for i in range(units):
                now, before = changes[j, t, i] * residuals[t + 1, i], changes[j, t, i] * residuals[t, i]
                value += now - before
                first += before * x[0, t, i] - now * x[0, t + 1, i]
                second += before * x[1, t, i] - now * x[1, t + 1, i]
            row = j * (periods - 1) + t
            total[row], jacobian[row, 0], jacobian[row, 1] = value, first, second
    return total, jacobian


@compiled
def exponential_fit(y, x):
    """Two-step estimates and their standard errors, for y as (period, entity) and x as (regressor, period, entity)."""
    changes, residuals = x[:, 1:] - x[:, :-1], np.empty_like(y)
    beta, weight = np.zeros(2), np.eye(2 * (len(y) - 1))
    total, jacobian = exponential_moments(beta, y, x, changes, residuals)
    for step in range(2):
        for _ in range(100):
            bread = np.ascontiguousarray(np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight))
            move = bread @ total
            if np.abs(move).max() < 1e-9:
                break
            beta -= move
            total, jacobian = exponential_moments(beta, y, x, changes, residuals)
        scores = np.empty((len(total), y.shape[1]))
        for row in range(len(total)):
            j, t = divmod(row, len(y) - 1)
            for i in range(y.shape[1]):
                scores[row, i] = changes[j, t, i] * (residuals[t + 1, i] - residuals[t, i])
        covariance = scores @ scores.T
        if step == 0:
            weight[:] = np.linalg.inv(covariance)
    return np.append(beta, np.sqrt(((bread @ covariance) * bread).sum(1)))


@compiled
def exponential_study(random, reps, units, periods, loading, spread):
    """Each regressor is `loading` times the effect, plus `spread` times a shock."""
    found, y, x = np.empty((reps, 4)), np.empty((periods, units)), np.empty((2, periods, units))
    for rep in range(reps):
        for i in range(units):
            effect = random.standard_normal()
            for t in range(periods):
                x[0, t, i] = loading * effect + spread * random.standard_normal()
                x[1, t, i] = loading * effect + spread * random.standard_normal()
                y[t, i] = np.exp(0.3 * effect + 0.6 * x[0, t, i] + 0.3 * x[1, t, i] + 0.4 * random.standard_normal())
        found[rep] = exponential_fit(y, x)
    return found


@compiled
def _sums(x, y):
    """(1, x) times (1, x, y)."""
    sx = sy = sxx = sxy = 0.0
    for i in range(len(x)):
        sx, sy, sxx, sxy = sx + x[i], sy + y[i], sxx + x[i] * x[i], sxy + x[i] * y[i]
    return np.array([[len(x), sx, sy], [sx, sxx, sxy]])


@compiled
def singletons_fit(x, y, lone_x, lone_y):
    """Two-step estimates and their standard errors, with no Windmeijer correction. x and y are (period, entity)."""
    within, lone = x - x.sum(0) / len(x), _sums(lone_x, lone_y)
    pooled = lone + _sums(x.ravel(), y.ravel())
    zx, zy, covariance = np.zeros((6, 4)), np.empty(6), np.zeros((6, 6))
    zx[0, :2], zx[1, 1], zx[2:4, 2:], zx[4:, 2:] = pooled[0, :2], within.ravel() @ x.ravel(), pooled[:, :2], lone[:, :2]
    zy[0], zy[1], zy[2:4], zy[4:] = pooled[0, 2], within.ravel() @ y.ravel(), pooled[:, 2], lone[:, 2]
    covariance[0, 0], covariance[1, 1] = zx[0, 0], zx[1, 1]
    covariance[2:4, 2:4], covariance[4:, 4:] = pooled[:, :2], lone[:, :2]
    for step in range(2):
        weighted = np.linalg.solve(covariance, zx)
        variance = np.linalg.inv(weighted.T @ zx)
        a, b, c, d = variance @ (weighted.T @ zy)
        if step == 0:
            units = x.shape[1]
            scores = np.zeros((6, units + len(lone_x)))
            for t in range(len(x)):
                for i in range(units):
                    fixed, ols = y[t, i] - a - b * x[t, i], y[t, i] - c - d * x[t, i]
                    scores[0, i] += fixed
                    scores[1, i] += within[t, i] * fixed
                    scores[2, i] += ols
                    scores[3, i] += x[t, i] * ols
            for i in range(len(lone_x)):
                ols = lone_y[i] - c - d * lone_x[i]
                scores[0, units + i] = lone_y[i] - a - b * lone_x[i]
                scores[2, units + i] = scores[4, units + i] = ols
                scores[3, units + i] = scores[5, units + i] = lone_x[i] * ols
            covariance = scores @ scores.T
    return np.array([a, b, np.sqrt(variance[0, 0]), np.sqrt(variance[1, 1])])


@compiled
def singletons_study(random, reps, units, singletons, delta):
    found, x, y = np.empty((reps, 4)), np.empty((2, units)), np.empty((2, units))
    lone_x, lone_y, x_sd = np.empty(singletons), np.empty(singletons), np.sqrt(2 * delta**2 + 1)
    loading = delta / x_sd
    for rep in range(reps):
        for i in range(units):
            alpha, gamma = random.standard_normal(), random.standard_normal()
            for t in range(2):
                x[t, i] = delta * (alpha + gamma) + random.standard_normal()
                y[t, i] = x[t, i] + alpha + random.standard_normal()
        for i in range(singletons):
            shock = random.standard_normal()
            lone_x[i] = x_sd * shock
            lone_y[i] = (x_sd + loading) * shock + np.sqrt(2 - loading**2) * random.standard_normal()
        found[rep] = singletons_fit(x, y, lone_x, lone_y)
    return found
