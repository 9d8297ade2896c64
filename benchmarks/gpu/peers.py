"""The singleton and exponential studies by hand. Each draws its own samples, and first fits a few of jaxgmm's."""

import functools

import jax
import numpy as np

from jaxgmm.runtime import one_blas_thread

from .. import with_jax, with_numba
from ..exponential import entities_last
from ..timing import samples
from .contest import Job, Outcome
from .workloads import STUDIES

CHECKED = 3
SINGLETONS = (100, 900, 0.707)


def given(name):
    """jaxgmm's first samples, as y and x with entities last, or as the singleton study's four arrays."""
    drawn = samples(STUDIES[name][0], CHECKED)
    return with_numba.singleton_arrays(drawn) if name == "singletons" else list(map(entities_last, drawn))


def job(name, run, fitted, **facts):
    def outcome(found):
        # The singleton peers' standard errors lack Windmeijer's correction.
        return Outcome(len(found), np.asarray(fitted())[:, : 2 if name == "singletons" else 4], found[:, 1], facts)

    return Job(run, outcome)


def by_jax(name, reps, chunks):
    design, model, _ = STUDIES[name]
    if name == "singletons":
        draw, fit, drawn = with_jax.singletons_draw(*SINGLETONS), with_jax.singletons_fit, given(name)
    else:
        draw, fit = design, functools.partial(with_jax.two_steps, model.moments, np.zeros(2))
        drawn = samples(design, CHECKED)
    study, chunk, compiling = with_jax.fastest_study(draw, fit, chunks)
    facts = {"chunk": chunk, "compiling": compiling, "device": jax.local_devices()[0].device_kind}
    return job(name, lambda: study(reps), lambda: with_jax.fitted(fit, drawn), **facts)


def by_numba(name, reps):
    if name == "singletons":
        study, fit, settings = with_numba.singletons_study, with_numba.singletons_fit, SINGLETONS
    else:
        study, fit, settings = with_numba.exponential_study, with_numba.exponential_fit, (500, 6, 0.0, 1.0)

    def run():
        with one_blas_thread():
            return with_numba.on_all_cores(study, reps, *settings)

    return job(name, run, lambda: [fit(*each) for each in given(name)])


def by_kernel(name, reps):
    from . import kernels  # Only this process has a use for CUDA's compiler.

    def fitted():
        if name == "singletons":
            drawn = [[[np.append(x, lone_x), np.append(y, lone_y)]] for x, y, lone_x, lone_y in given(name)]
        else:
            drawn = [np.concatenate([y[None], x]).transpose(2, 0, 1) for y, x in given(name)]
        return kernels.launch(kernel, CHECKED, np.array(drawn))

    kernel = getattr(kernels, name)
    return job(name, lambda: kernels.launch(kernel, reps), fitted)
