"""Random numbers that a traced function takes from outside JAX. They are found by running it again."""

import pickle
import random
import threading
from collections.abc import Callable

import numpy as np

from .tracing import TracedFunction

# Another thread, such as Dask's, may happen to draw a number, but not every time.
_TRIALS = 8
_MOVING = threading.RLock()


def _generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _moves_generators(again: Callable[[], TracedFunction]) -> bool:
    before = _generators()
    again()
    return _generators() != before


def has_fresh_randomness(traced: TracedFunction, again: Callable[[], TracedFunction]) -> bool:
    """Whether the function gives other numbers when it is traced `again`, or draws from a global generator."""
    before = _generators()
    if again().digest() != traced.digest():
        return True
    return _generators() != before and all(_moves_generators(again) for _ in range(_TRIALS))


def _resets_generators(again: Callable[[], TracedFunction]) -> bool:
    """After one call the global generators are where the next would leave them, so they are moved on first."""
    states = np.random.get_state(), random.getstate()
    try:
        np.random.random(), random.random()
        return _moves_generators(again)
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def seeds_a_generator(again: Callable[[], TracedFunction]) -> bool:
    """Whether the function seeds a global generator when it is traced `again`. One of its own leaves no mark."""
    with _MOVING:
        return all(_resets_generators(again) for _ in range(_TRIALS))
