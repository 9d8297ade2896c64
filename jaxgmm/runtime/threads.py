"""Sharing the processor's cores among replications."""

import functools
import gc
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock, _limits = threading.Lock(), ExitStack()
_holders = 0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_threads(devices: int = 1) -> int:
    """XLA runs a small program on one core. A second thread for each keeps it busy while the first is in Python."""
    return 2 * max(1, cores() // devices)


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """When every core already runs replications, BLAS's own threads only spin and get in the way."""
    global _holders
    with _lock:
        if _holders == 0:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limits.close()


@contextmanager
def no_collecting() -> Iterator[None]:
    """Tracing makes so many objects that last that looking among them for garbage costs a quarter of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
