"""Sharing the processor's cores among replications."""

import functools
import os
from typing import Any

from .contexts import SharedSetting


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


# When every core already runs replications, BLAS's own threads only spin and get in the way.
one_blas_thread = SharedSetting(lambda: _libraries().limit(limits=1, user_api="blas"))
