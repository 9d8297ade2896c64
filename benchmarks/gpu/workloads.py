"""What jaxgmm is timed on. Each function returns a `Job`, for whichever device its process has."""

import functools
import hashlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from jaxgmm.check import CASES
from jaxgmm.simulation.draws import standard_draws
from jaxgmm.simulation.plan import Plan
from jaxgmm.simulation.request import Request

from ..grid import autoregression
from .contest import Job, Outcome
from .rewrites import OFF

COMPARED, RESAMPLES = 256, 199


def wide_draw(key):
    normals = jax.random.normal(key, (600, 41))
    return {"y": jnp.exp(normals[:, 0] / 10), "z": normals[:, 1:]}


def wide_moments(beta, row):
    return row["z"] * (row["y"] - jnp.exp(beta @ row["z"][:20]))


def instrumented(key):
    z, w, v, u = jax.random.normal(key, (4, 200))
    x = 0.5 * (z + w) + v
    return {"y": x + 0.5 * v + u, "x": x, "z": z, "w": w}


ARELLANO_BOND = jg.DynamicPanel("y ~ lag(y)", "id", "year")
# Each has a design, a model, and the number of its bootstrap's resamples.
STUDIES = {
    "singletons": (*CASES["Singletons"][:2], 0),
    "exponential": (*CASES["Own exponential model"][:2], 0),
    "min": (*CASES["Min's design"][:2], 0),
    "selection": (*CASES["Selection"][:2], 0),
    "arellano-bond": (functools.partial(autoregression, rho=0.5), ARELLANO_BOND, 0),
    # With more than 16 parameters the products go to XLA's Triton emitter, which must be able to compile them.
    "20-parameters": (wide_draw, jg.GMM(wide_moments, np.zeros(20), se="windmeijer"), 0),
    "bootstrap": (instrumented, jg.IV("y ~ [x ~ z + w]"), RESAMPLES),
}


def machine():
    return {"device": jax.local_devices()[0].device_kind, "jax": jax.__version__}


def compiled_batch(name, reps, chunk_size=None):
    """The programs that `monte_carlo` runs."""
    design, model, resamples = STUDIES[name]
    batch = Plan(Request(design, {"": model}, reps, chunk_size=chunk_size, bootstrap=resamples or None)).batch(0)
    batch.compile()
    return batch


def lowered(programs):
    with standard_draws():
        return [stage.run.lower(*stage.inputs) for program in programs for stage in program.stages]


def digest(batch):
    """Equal where a switch has changed nothing."""
    return hashlib.sha256("".join(each.as_text() for each in lowered(batch.programs())).encode()).hexdigest()[:8]


def study(name, reps, chunk_size=None, off=None):
    (design, model, resamples), options = STUDIES[name], {"chunk_size": chunk_size, "progress": False}
    warnings.simplefilter("ignore", jg.JaxGMMWarning)  # Failures are compared too.
    if off:
        OFF[off]()

    def outcome(found):
        converged, batch = np.asarray(found.converged), compiled_batch(name, reps, chunk_size)
        resampled = [found.bootstrap_tstats.to_numpy().reshape(reps, -1)] if resamples else []
        rows = np.where(converged[:, None], np.hstack([found.params, found.std_errors, *resampled]), np.nan)
        facts = {"chunk": batch.sizes.chunk_size, "failed": int((~converged).sum()), **machine()}
        facts |= {"program": digest(batch)} if chunk_size else {}
        # Only these two have peers with draws of their own.
        return Outcome(reps, rows[:COMPARED], rows[:, 1] if name in ("singletons", "exponential") else None, facts)

    return Job(lambda: jg.monte_carlo(design, model, reps, bootstrap=resamples or None, **options), outcome)


def squared_error(rho, keys):
    """Arellano and Bond's mean squared error, and the first replications' estimates."""
    estimates = jg.simulate(autoregression, ARELLANO_BOND, keys, {"rho": rho}).params[:, 0]
    return jnp.mean((estimates - rho) ** 2), estimates[:COMPARED]


def gradient_program(with_gradient):
    jax.config.update("jax_enable_x64", True)
    return jax.jit(jax.value_and_grad(squared_error, has_aux=True) if with_gradient else squared_error)


def gradient(reps, with_gradient=True):
    """Of a study, in the design's autoregressive coefficient."""
    program, keys = gradient_program(with_gradient), jg.random.keys(0, reps)

    def outcome(found):
        (error, estimates), *slope = found if with_gradient else (found,)
        return Outcome(reps, np.hstack([error, estimates, *slope])[None], facts=machine())

    return Job(lambda: jax.block_until_ready(program(0.5, keys)), outcome)


REGRESSORS, INSTRUMENTS = [f"x{number}" for number in range(9)], ["z0", "z1"]


def count_residual(beta, row):
    return row["y"] - jnp.exp(beta[0] + sum(beta[1 + number] * row[name] for number, name in enumerate(REGRESSORS)))


def counts(rows):
    """A model with 10 parameters and 12 moments, and its data."""
    random, names = np.random.default_rng(0), REGRESSORS + INSTRUMENTS
    data = {name: random.standard_normal(rows) for name in names}
    data["y"] = 1.0 * random.poisson(np.exp(0.3 * data["x0"]))
    return jg.GMM(count_residual, np.zeros(10), " + ".join(names)), data


def large_fit(rows, off=None):
    """The time includes reading the columns and sending them."""
    if off:
        OFF[off]()
    model, data = counts(rows)

    def outcome(results):
        return Outcome(1, np.hstack([results.params, results.tstats])[None], facts=machine())

    return Job(lambda: model.fit(data), outcome)
