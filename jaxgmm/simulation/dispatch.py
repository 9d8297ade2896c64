"""Handing replications to threads here, or to workers elsewhere."""

import functools
import itertools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
import numpy as np

from ..core.errors import SpecificationError
from .batch import Batch
from .threads import cpu_threads

Finished = tuple[np.ndarray, list[np.ndarray]]

_REMOTE_TASKS = 1_024


def _completed(
    executor: Executor,
    work: Callable[[np.ndarray], list[np.ndarray]],
    todo: np.ndarray,
    size: int,
    window: int,
) -> Iterator[Finished]:
    """Run tasks of `size` replications with at most `window` under way, so that memory stays flat."""
    tasks = (todo[start : start + size] for start in range(0, len(todo), size))
    running: dict[Future[list[np.ndarray]], np.ndarray] = {}
    try:
        while True:
            running |= {executor.submit(work, task): task for task in itertools.islice(tasks, window - len(running))}
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def run_here(batch: Batch, seed: int, todo: np.ndarray) -> Generator[Finished, None, None]:
    threads = cpu_threads(len(batch.devices)) if batch.on_cpu else 1
    chunks = max(1, min(8, len(todo) // (16 * threads * batch.chunk_size)))
    with ThreadPoolExecutor(threads) as pool:
        yield from _completed(pool, functools.partial(batch.run, seed), todo, chunks * batch.chunk_size, 2 * threads)


@functools.lru_cache(maxsize=4)
def _unpacked(payload: bytes) -> Batch:
    return Batch(*cloudpickle.loads(payload))


def _run_packed(payload: bytes, seed: int, replications: np.ndarray) -> list[np.ndarray]:
    return _unpacked(payload).run(seed, replications)


def run_on(
    executor: Any, arguments: tuple[Any, ...], chunk_size: int, seed: int, todo: np.ndarray
) -> Generator[Finished, None, None]:
    """Each worker builds its own `Batch` from `arguments`, once, to suit its own devices."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise SpecificationError(
            f"executor={executor!r} is not known. Use a dask.distributed.Client or a concurrent.futures.Executor."
        )
    size = chunk_size * -(-len(todo) // (_REMOTE_TASKS * chunk_size))
    work = functools.partial(_run_packed, cloudpickle.dumps(arguments), seed)
    yield from _completed(executor, work, todo, max(size, 1), _REMOTE_TASKS)
