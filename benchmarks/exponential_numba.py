"""The exponential study again, drawn by `jg.random.normal`, beside the same study by hand in Numba."""

import functools

import numpy as np

import jaxgmm as jg

from . import exponential, with_numba
from .exponential import MODEL, PERIODS, REPS, UNITS, entities_last
from .timing import compare_study, require_same, samples

draw = functools.partial(exponential.draw, normal=jg.random.normal)


def run():
    peer = with_numba.peer(with_numba.exponential_study, REPS, UNITS, PERIODS)

    def check(study):
        theirs = [with_numba.exponential_fit(*entities_last(each)) for each in samples(draw, 5)]
        require_same(np.hstack([study.params[:5], study.std_errors[:5]]), theirs, 1e-7)

    return compare_study("Own exponential model, jg.random.normal", draw, MODEL, REPS, check, [peer])
