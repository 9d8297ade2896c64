"""Studies by hand in JAX, as a user would first write them: `jit` and `vmap` around Gauss-Newton, with no checks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from .timing import ALL_CORES, Peer, seconds

# Replications under one `vmap`. The peer takes whichever is fastest.
CPU_CHUNKS = (16, 64, 256, 1024)


def two_steps(moments, start, sample):
    """Estimates and sandwich standard errors, for the `moments` of one row."""

    def rows(theta):
        return jax.vmap(moments, (None, 0))(theta, sample)

    def total(theta):
        return rows(theta).sum(0)

    def bread(theta, weight):
        jacobian = jax.jacfwd(total)(theta)
        return jnp.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)

    def minimised(theta, weight):
        def step(state):
            theta, _, count = state
            move = bread(theta, weight) @ total(theta)
            return theta - move, jnp.abs(move).max(), count + 1

        return jax.lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < 100), step, (theta, jnp.inf, 0))[0]

    first = minimised(start, jnp.eye(len(total(start))))
    weight = jnp.linalg.inv(rows(first).T @ rows(first))
    theta = minimised(first, weight)
    return jnp.append(theta, jnp.linalg.norm(bread(theta, weight) @ rows(theta).T, axis=1))


def singletons_draw(units, singletons, delta):
    """With the same economy as the design's own: two normals for each singleton."""
    x_sd = np.sqrt(2 * delta**2 + 1)
    loading = delta / x_sd

    def draw(key):
        for_repeated, for_lone = jax.random.split(key)
        (alpha, gamma), w, e = jax.random.normal(for_repeated, (3, 2, units))
        x = delta * (alpha + gamma)[None] + w
        x_shock, y_shock = jax.random.normal(for_lone, (2, singletons))
        return x, x + alpha[None] + e, x_sd * x_shock, (x_sd + loading) * x_shock + np.sqrt(2 - loading**2) * y_shock

    return draw


def singletons_fit(sample):
    """Two-step estimates and their standard errors, with no Windmeijer correction. x and y are (period, entity)."""
    x, y, lone_x, lone_y = sample
    within = x - x.mean(0, keepdims=True)

    def rows(theta):
        fixed, ols = y - theta[0] - theta[1] * x, y - theta[2] - theta[3] * x
        lone_fixed, lone_ols = lone_y - theta[0] - theta[1] * lone_x, lone_y - theta[2] - theta[3] * lone_x
        repeated = jnp.stack([fixed, within * fixed, ols, x * ols, 0 * x, 0 * x]).sum(1)
        return repeated, jnp.stack([lone_fixed, 0 * lone_x, lone_ols, lone_x * lone_ols, lone_ols, lone_x * lone_ols])

    def total(theta):
        return sum(part.sum(1) for part in rows(theta))

    # The moments are linear, so one step from zero is exact.
    jacobian, at_zero = jax.jacfwd(total)(jnp.zeros(4)), total(jnp.zeros(4))

    def step(covariance):
        weighted = jnp.linalg.solve(covariance, jacobian)
        variance = jnp.linalg.inv(weighted.T @ jacobian)
        return -variance @ weighted.T @ at_zero, variance

    first, _ = step(-block_diag(jacobian[0, 0], jacobian[1, 1], jacobian[2:4, 2:], jacobian[4:, 2:]))
    theta, variance = step(sum(part @ part.T for part in rows(first)))
    return jnp.append(theta[:2], jnp.sqrt(jnp.diag(variance)[:2]))


def fitted(fit, drawn):
    """For a list of samples."""
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(fit))(jax.tree.map(lambda *each: np.stack(each), *drawn)))


def fastest_study(draw, fit, chunks):
    """A function from a number of replications to their rows, its chunk, and the seconds that it took to compile."""

    @functools.partial(jax.jit, static_argnums=1)
    def one_chunk(number, size):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(1), number), size)
        return jax.vmap(lambda key: fit(draw(key)))(keys)

    def study(size, reps):
        with jax.enable_x64(True):
            return np.vstack([one_chunk(number, size) for number in range(-(-reps // size))])

    first = {size: seconds(study, size, size) for size in chunks}
    each = {size: min(seconds(study, size, max(chunks)) for _ in range(2)) / max(chunks) for size in chunks}
    best = min(each, key=each.get)
    return functools.partial(study, best), best, first[best] - best * each[best]


def peer(draw, fit, reps):
    study, chunk, compiling = fastest_study(draw, fit, CPU_CHUNKS)
    reps += -reps % chunk
    return Peer("JAX by hand", lambda: seconds(study, reps) / reps, ALL_CORES, compiling)
