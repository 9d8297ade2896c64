"""Two studies as CUDA kernels by hand, which stand for what a card can do.

One block of threads runs one replication. Its sample stays in the threads' own memory, and only the estimates are
written out. Given samples take the place of the draws, so that the very kernel that is timed can be checked.
"""

import math
import warnings

import numpy as np
from numba import cuda, float64

# numba-cuda 0.30 reads this name when it first compiles, and NumPy 2.5 has dropped it.
np.row_stack = np.vstack
# In the simulator, NumPy remarks on the wrapping that the generator relies on.
warnings.filterwarnings("ignore", "overflow encountered in scalar multiply", module=__name__)

THREADS, HALF = 128, 64
# One more than half the threads, so that the rows of a shared array begin in different banks.
SPACED = HALF + 1
device = cuda.jit(device=True, inline="always")


@device
def _normals(counter):
    """Two, by Box and Muller's method on the 64 bits that SplitMix64 makes of a counter."""
    bits = (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    radius = math.sqrt(-2 * math.log(((bits >> np.uint64(32)) + 0.5) * 2.0**-32))
    angle = (bits & np.uint64(0xFFFFFFFF)) * (2 * math.pi * 2.0**-32)
    return radius * math.sin(angle), radius * math.cos(angle)


@device
def _clear(values, count):
    for k in range(count):
        values[k] = 0.0


@device
def _add_up(own, count, scratch):
    """Column 0 of `scratch` gets the sums, over the block, of each thread's first `count` values."""
    thread = cuda.threadIdx.x
    cuda.syncthreads()
    if thread >= HALF:
        for k in range(count):
            scratch[k, thread - HALF] = own[k]
    cuda.syncthreads()
    if thread < HALF:
        for k in range(count):
            scratch[k, thread] += own[k]
    cuda.syncthreads()
    if thread < count:
        total = 0.0
        for other in range(HALF):
            total += scratch[thread, other]
        scratch[thread, 0] = total
    cuda.syncthreads()


@device
def _add_outer(score, size, own):
    """The lower triangle of score × score', row by row."""
    for i in range(size):
        for j in range(i + 1):
            own[i * (i + 1) // 2 + j] += score[i] * score[j]


@device
def _from_triangle(scratch, size, matrix):
    i, j = cuda.threadIdx.x // size, cuda.threadIdx.x % size
    if i < size:
        matrix[i, j] = scratch[max(i, j) * (max(i, j) + 1) // 2 + min(i, j), 0]
    cuda.syncthreads()


@device
def _inner(left, right, product):
    """left' × right, with a thread for each element."""
    i, j = cuda.threadIdx.x // product.shape[1], cuda.threadIdx.x % product.shape[1]
    if i < product.shape[0]:
        total = 0.0
        for k in range(left.shape[0]):
            total += left[k, i] * right[k, j]
        product[i, j] = total
    cuda.syncthreads()


@device
def _sweep(matrix, pivots):
    """Gauss-Jordan in place. The leading block A becomes A⁻¹, and a column b beside it becomes A⁻¹b."""
    size = matrix.shape[0]
    i, j = cuda.threadIdx.x // size, cuda.threadIdx.x % size
    for p in range(pivots):
        value = 0.0
        if i < size:
            ratio = (1.0 if j == p else matrix[p, j]) / matrix[p, p]
            value = ratio if i == p else (0.0 if j == p else matrix[i, j]) - matrix[i, p] * ratio
        cuda.syncthreads()
        if i < size:
            matrix[i, j] = value
        cuda.syncthreads()


@device
def _solve(weight, sums, weighted, normal):
    """For sums = [G g], `weighted` gets W[G g], and `normal` gets (G'WG)⁻¹ with (G'WG)⁻¹G'Wg beside it."""
    _inner(weight, sums, weighted)
    _inner(sums, weighted, normal)
    _sweep(normal, normal.shape[0] - 1)


ENTITIES, PERIODS, MOMENTS, ENTITIES_EACH = 500, 6, 10, 4


@device
def _exponential_scores(y, x, entity, first, second, residuals, score):
    for t in range(PERIODS):
        residuals[t] = y[entity, t] * math.exp(-first * x[entity, 0, t] - second * x[entity, 1, t])
    for j in range(2):
        for t in range(PERIODS - 1):
            change = x[entity, j, t + 1] - x[entity, j, t]
            score[j * (PERIODS - 1) + t] = change * (residuals[t + 1] - residuals[t])


@cuda.jit
def exponential(is_given, given, found):
    """The exponential study of `check`. `given` is (sample, entity, y and the two x, period)."""
    thread, replication = cuda.threadIdx.x, cuda.blockIdx.x
    y, x = cuda.local.array((ENTITIES_EACH, PERIODS), float64), cuda.local.array((ENTITIES_EACH, 2, PERIODS), float64)
    residuals, score = cuda.local.array(PERIODS, float64), cuda.local.array(MOMENTS, float64)
    own = cuda.local.array(55, float64)
    scratch = cuda.shared.array((55, SPACED), float64)
    weight = cuda.shared.array((MOMENTS, MOMENTS), float64)
    sums = cuda.shared.array((MOMENTS, 3), float64)
    weighted = cuda.shared.array((MOMENTS, 3), float64)
    normal = cuda.shared.array((3, 3), float64)

    for e in range(ENTITIES_EACH):
        entity = min(e * THREADS + thread, ENTITIES - 1)
        if is_given:
            for t in range(PERIODS):
                y[e, t] = given[replication, entity, 0, t]
                x[e, 0, t], x[e, 1, t] = given[replication, entity, 1, t], given[replication, entity, 2, t]
        else:
            counter = (replication * ENTITIES + entity) * 16
            effect = 0.3 * _normals(counter + 15)[0]
            for t in range(PERIODS):
                x[e, 0, t], x[e, 1, t] = _normals(counter + t)
            for pair in range(PERIODS // 2):
                y[e, 2 * pair], y[e, 2 * pair + 1] = _normals(counter + PERIODS + pair)
            for t in range(PERIODS):
                y[e, t] = math.exp(effect + 0.6 * x[e, 0, t] + 0.3 * x[e, 1, t] + 0.4 * y[e, t])
        if e * THREADS + thread >= ENTITIES:  # A spare place has no moments.
            for t in range(PERIODS):
                y[e, t] = 0.0

    if thread < MOMENTS * MOMENTS:
        weight[thread // MOMENTS, thread % MOMENTS] = 1.0 if thread // MOMENTS == thread % MOMENTS else 0.0
    first = second = 0.0
    for step in range(2):
        if step:
            _clear(own, 55)
            for e in range(ENTITIES_EACH):
                _exponential_scores(y, x, e, first, second, residuals, score)
                _add_outer(score, MOMENTS, own)
            _add_up(own, 55, scratch)
            _from_triangle(scratch, MOMENTS, weight)
            _sweep(weight, MOMENTS)
        for iteration in range(100):
            # The second step begins with the sums at which the first ended.
            if iteration or not step:
                _clear(own, 30)
                for e in range(ENTITIES_EACH):
                    _exponential_scores(y, x, e, first, second, residuals, score)
                    for j in range(2):
                        for t in range(PERIODS - 1):
                            m, change = j * (PERIODS - 1) + t, x[e, j, t + 1] - x[e, j, t]
                            for k in range(2):
                                slope = residuals[t] * x[e, k, t] - residuals[t + 1] * x[e, k, t + 1]
                                own[3 * m + k] += change * slope
                            own[3 * m + 2] += score[m]
                _add_up(own, 30, scratch)
                if thread < 30:
                    sums[thread // 3, thread % 3] = scratch[thread, 0]
                cuda.syncthreads()
            _solve(weight, sums, weighted, normal)
            if max(abs(normal[0, 2]), abs(normal[1, 2])) < 1e-9:
                break
            first, second = first - normal[0, 2], second - normal[1, 2]

    # The sandwich is the sum over entities of the squares of (G'WG)⁻¹G'W times their moments.
    _clear(own, 2)
    for e in range(ENTITIES_EACH):
        _exponential_scores(y, x, e, first, second, residuals, score)
        on_first = on_second = 0.0
        for m in range(MOMENTS):
            on_first, on_second = on_first + weighted[m, 0] * score[m], on_second + weighted[m, 1] * score[m]
        for k in range(2):
            own[k] += (normal[k, 0] * on_first + normal[k, 1] * on_second) ** 2
    _add_up(own, 2, scratch)
    if thread < 2:
        found[replication, thread] = second if thread else first
        found[replication, 2 + thread] = math.sqrt(scratch[thread, 0])


UNITS, SINGLETONS, SINGLETONS_EACH, DELTA = 100, 900, 8, 0.707
X_SD = math.sqrt(2 * DELTA**2 + 1)
LOADING = DELTA / X_SD
REST = math.sqrt(2 - LOADING**2)


@device
def _add_sums(x, y, own, at):
    own[at] += x
    own[at + 1] += y
    own[at + 2] += x * x
    own[at + 3] += x * y


@device
def _pooled_block(count, sx, sy, sxx, sxy, at, sums, gram):
    """Two rows of [Z'X Z'y] and of Z'Z, for the instruments (1, x) of the pooled regression."""
    sums[at, 2], sums[at, 3], sums[at, 4] = count, sx, sy
    sums[at + 1, 2], sums[at + 1, 3], sums[at + 1, 4] = sx, sxx, sxy
    gram[at, at], gram[at, at + 1], gram[at + 1, at], gram[at + 1, at + 1] = count, sx, sx, sxx


@cuda.jit
def singletons(is_given, given, found):
    """The singleton study of `check`. `given` is (sample, 1, x and y, row), with the rows of the first period, of the
    second and of the singletons."""
    thread, replication = cuda.threadIdx.x, cuda.blockIdx.x
    x, y = cuda.local.array(2, float64), cuda.local.array(2, float64)
    lone_x, lone_y = cuda.local.array(SINGLETONS_EACH, float64), cuda.local.array(SINGLETONS_EACH, float64)
    own, score = cuda.local.array(21, float64), cuda.local.array(6, float64)
    scratch = cuda.shared.array((21, SPACED), float64)
    weight = cuda.shared.array((6, 6), float64)
    sums = cuda.shared.array((6, 5), float64)
    weighted = cuda.shared.array((6, 5), float64)
    normal = cuda.shared.array((5, 5), float64)

    counter = replication * (3 * UNITS + SINGLETONS)
    _clear(own, 10)
    if thread < UNITS:
        alpha, gamma = _normals(counter + 2 * UNITS + thread)
        for t in range(2):
            if is_given:
                x[t], y[t] = given[replication, 0, 0, t * UNITS + thread], given[replication, 0, 1, t * UNITS + thread]
            else:
                w, e = _normals(counter + t * UNITS + thread)
                x[t] = DELTA * (alpha + gamma) + w
                y[t] = x[t] + alpha + e
            _add_sums(x[t], y[t], own, 0)
        own[8], own[9] = (x[1] - x[0]) ** 2 / 2, (x[1] - x[0]) * (y[1] - y[0]) / 2
    for s in range(SINGLETONS_EACH):
        row = s * THREADS + thread
        if row < SINGLETONS:
            if is_given:
                lone_x[s] = given[replication, 0, 0, 2 * UNITS + row]
                lone_y[s] = given[replication, 0, 1, 2 * UNITS + row]
            else:
                x_shock, y_shock = _normals(counter + 3 * UNITS + row)
                lone_x[s], lone_y[s] = X_SD * x_shock, (X_SD + LOADING) * x_shock + REST * y_shock
            _add_sums(lone_x[s], lone_y[s], own, 4)
    if thread < 36:
        weight[thread // 6, thread % 6] = 0.0
    if thread < 30:
        sums[thread // 5, thread % 5] = 0.0
    _add_up(own, 10, scratch)

    if thread == 0:
        sx, sy, sxx, sxy = scratch[4, 0], scratch[5, 0], scratch[6, 0], scratch[7, 0]
        _pooled_block(1.0 * SINGLETONS, sx, sy, sxx, sxy, 4, sums, weight)
        count, sx, sy = 2.0 * UNITS + SINGLETONS, sx + scratch[0, 0], sy + scratch[1, 0]
        _pooled_block(count, sx, sy, sxx + scratch[2, 0], sxy + scratch[3, 0], 2, sums, weight)
        sums[0, 0], sums[0, 1], sums[0, 4], sums[1, 1], sums[1, 4] = count, sx, sy, scratch[8, 0], scratch[9, 0]
        weight[0, 0], weight[1, 1] = count, scratch[8, 0]
    cuda.syncthreads()
    _sweep(weight, 6)
    _solve(weight, sums, weighted, normal)

    a, b, c, d = normal[0, 4], normal[1, 4], normal[2, 4], normal[3, 4]
    _clear(own, 21)
    if thread < UNITS:
        _clear(score, 6)
        for t in range(2):
            fixed, ols = y[t] - a - b * x[t], y[t] - c - d * x[t]
            score[0] += fixed
            score[1] += (x[t] - x[1 - t]) / 2 * fixed
            score[2] += ols
            score[3] += x[t] * ols
        _add_outer(score, 6, own)
    for s in range(SINGLETONS_EACH):
        if s * THREADS + thread < SINGLETONS:
            ols = lone_y[s] - c - d * lone_x[s]
            score[0], score[1] = lone_y[s] - a - b * lone_x[s], 0.0
            score[2] = score[4] = ols
            score[3] = score[5] = lone_x[s] * ols
            _add_outer(score, 6, own)
    _add_up(own, 21, scratch)
    _from_triangle(scratch, 6, weight)
    _sweep(weight, 6)
    _solve(weight, sums, weighted, normal)
    if thread < 2:
        found[replication, thread], found[replication, 2 + thread] = (
            normal[thread, 4],
            math.sqrt(normal[thread, thread]),
        )


def launch(kernel, reps, given=None):
    """Each replication's two estimates and their standard errors."""
    samples = cuda.to_device(np.zeros((1, 1, 1, 1)) if given is None else np.ascontiguousarray(given))
    found = cuda.device_array((reps, 4))
    kernel[reps, THREADS](int(given is not None), samples, found)
    return found.copy_to_host()
