"""Settings of JAX that hold for a while: its flags, and whether it remembers earlier traces."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import jax
from jax.extend.core import Jaxpr

from .program import equations

_context = jax.make_user_context()
# For ever, JAX keeps some 4 kB for each jitted function that a fresh trace calls, `jnp.exp` included.
_FEWEST_KEPT, _MOST_KEPT = 4, 65_536
_kept = 0


def fresh_traces() -> AbstractContextManager[None]:
    """Inside it, JAX remembers no earlier trace of a jitted helper or a loop's body."""
    _keep(_FEWEST_KEPT)
    return _context(object())


def count_kept(program: Jaxpr) -> None:
    """After a fresh trace. Each distinct operation in its `program` has left about one trace behind."""
    _keep(len({(each.primitive, *(made.aval for made in each.outvars)) for each in equations(program)}))


def _keep(count: int) -> None:
    global _kept
    _kept += count
    if _kept > _MOST_KEPT:
        # It is JAX's only public way to drop them. Whatever runs next is compiled once more.
        jax.clear_caches()
        _kept = 0


def cached_traces() -> AbstractContextManager[None]:
    """Undoes `fresh_traces`, for a jitted function of our own that closes over nothing."""
    return _context(None)


class SharedSetting:
    """A setting of the whole process. The first thread that asks for it makes it, and the last to leave undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting, self._lock, self._undoing, self._holders = setting, threading.Lock(), ExitStack(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._undoing.enter_context(self._setting())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._undoing.close()


@functools.cache
def _in_every_thread(flag: str, value: object) -> SharedSetting:
    def setting() -> ExitStack:
        undoing, before = ExitStack(), getattr(jax.config, flag)
        if before != value:
            jax.config.update(flag, value)
            undoing.callback(jax.config.update, flag, before)
        return undoing

    return SharedSetting(setting)


@contextmanager
def with_flags(**flags: object) -> Iterator[None]:
    """Set JAX's flags, named without `jax_`. One that has no public context manager is set for every thread."""
    with ExitStack() as stack:
        for flag, value in flags.items():
            if hasattr(jax, flag):
                stack.enter_context(getattr(jax, flag)(value))
            elif hasattr(jax.config, f"jax_{flag}"):  # A test names any that has gone.
                stack.enter_context(_in_every_thread(f"jax_{flag}", value)())
        yield
