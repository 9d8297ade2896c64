"""Random numbers that a traced function takes from outside JAX. They are found by running it again."""

import inspect
import pickle
import random
import threading
from collections.abc import Callable

import numpy as np

from .tracing import TracedFunction

# Another thread, such as Dask's, may happen to draw a number, but not every time.
_TRIALS = 8
_MOVING = threading.RLock()
_GENERATOR_MAKERS = {"default_rng", "RandomState", "PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"}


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


def _names_read(function: object, seen: set[object]) -> set[str]:
    """The names in a function's code, and in that of the functions of its own module that it can reach."""
    function = inspect.unwrap(getattr(function, "func", function))  # type: ignore[arg-type]
    function = getattr(function, "__func__", function) if inspect.isroutine(function) else type(function).__call__
    if not inspect.isfunction(function) or function in seen:
        return set()
    seen.add(function)
    names, bodies = set[str](), [function.__code__]
    for body in bodies:
        names.update(body.co_names)
        bodies += filter(inspect.iscode, body.co_consts)
    outside = [*map(function.__globals__.get, names), *inspect.getclosurevars(function).nonlocals.values()]
    helpers = [each for each in outside if callable(each) and getattr(each, "__module__", "") == function.__module__]
    return names.union(*(_names_read(helper, seen) for helper in helpers))


def seeds_a_generator(function: object, again: Callable[[], TracedFunction]) -> bool:
    """Whether the function makes a NumPy generator, or seeds a global one when it is traced `again`.

    A generator of its own leaves no mark on anything, so that is read off its code.
    """
    if _GENERATOR_MAKERS & _names_read(function, set()):
        return True
    with _MOVING:
        return all(_resets_generators(again) for _ in range(_TRIALS))
