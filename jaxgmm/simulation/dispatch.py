"""Handing replications to threads here, or to workers elsewhere."""

import functools
import itertools
import math
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from ..cautions import caution
from ..errors import JaxGMMError, JaxGMMWarning, SpecificationError
from ..runtime import cores, is_tuned, one_blas_thread
from .batch import one_ahead
from .capacity import most_threads
from .plan import BatchOutline, Plan
from .workers import opened, pack

# The replications to run at each point, a part of those, and that part with each model's rows.
Todo = dict[int, np.ndarray]
Task = tuple[int, np.ndarray]
Finished = tuple[int, np.ndarray, list[np.ndarray]]
# None is the answer of a worker that has not been sent the study.
Answer = list[np.ndarray] | None

_REMOTE_TASKS, _SHORTEST_REMOTE_TASK = 1_024, 256
_BYTES_UNDER_WAY = 2**26
_SECONDS_BETWEEN_LOOKS = 1.0
# Dask replaces a lost worker sooner than this.
_SECONDS_WITHOUT_WORKERS = 8.0


def _completed(
    submit: Callable[[Task], Future[Any]],
    tasks: Generator[Task, None, None],
    window: int,
    resubmit: Callable[[Task], Future[Answer]] | None = None,
    while_waiting: Callable[[], None] | None = None,
) -> Generator[Finished, None, None]:
    """Run tasks with at most `window` under way, so that memory stays flat."""
    running: dict[Future[Any], Task] = {}
    try:
        while True:
            for task in itertools.islice(tasks, window - len(running)):
                running[submit(task)] = task
            if not running:
                return
            done = wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done
            for future in done:
                task, rows = running.pop(future), future.result()
                if rows is None and resubmit:
                    running[resubmit(task)] = task
                else:
                    yield *task, rows
            if while_waiting and not done:
                while_waiting()
    finally:
        tasks.close()
        for future in running:
            future.cancel()


def _tasks(
    plan: Plan, todo: Todo, chunks: Callable[[BatchOutline, int], int], ahead: bool
) -> Generator[Task, None, None]:
    """`chunks` says how many make a task, from a point's outline and the replications of the whole study."""
    total = sum(map(len, todo.values()))
    for number in plan.in_turn(todo, ahead):
        size = plan.outline(number).chunk_size * chunks(plan.outline(number), total)
        # A short last task would cost nearly as much as a whole one.
        yield from ((number, part) for part in np.split(todo[number], range(size, len(todo[number]) - size // 2, size)))


def _on_threads(pool: Executor, plan: Plan, seed: int, todo: Todo) -> Iterator[Finished]:
    def chunks(outline: BatchOutline, total: int) -> int:
        return max(1, min(8, total // (6 * outline.threads * outline.chunk_size)))

    def submit(task: Task) -> Future[Any]:
        return pool.submit(plan.run, task[0], seed, task[1], stop)

    stop = threading.Event()
    try:
        yield from _completed(submit, _tasks(plan, todo, chunks, True), 2 * most_threads())
    finally:
        stop.set()


def _on_accelerator(plan: Plan, seed: int, todo: Todo) -> Iterator[Finished]:
    """One stream of chunks, over all the points."""
    chunks = (
        (number, chunk)
        for number in plan.in_turn(todo)
        for chunk in plan.batch(number).chunks(plan.points[number], seed, todo[number])
    )
    return ((number, chunk.replications, chunk.rows()) for number, chunk in one_ahead(chunks))


def run_here(plan: Plan, seed: int, todo: Todo) -> Generator[Finished, None, None]:
    tuned, pool = is_tuned(jax.local_devices()[0]), ThreadPoolExecutor(most_threads())
    try:
        with one_blas_thread():
            yield from _on_threads(pool, plan, seed, todo) if tuned else _on_accelerator(plan, seed, todo)
    finally:
        # After Ctrl-C, a thread may be compiling or in a chunk, and ends by itself.
        pool.shutdown(wait=False)


def _run_packed(name: str, parcel: bytes | None, seed: int, task: Task) -> Answer:
    """Every release has a function of this name here, so a worker with another one fails the task and lives."""
    study = opened(name, parcel)
    return None if study is None else study.run(task[0], seed, task[1])


def _remote_tasks(plan: Plan, todo: Todo) -> Generator[Task, None, None]:
    return _tasks(plan, todo, lambda outline, total: -(-total // (_REMOTE_TASKS * outline.chunk_size)), False)


def longest_task(executor: Executor | None, reps: int, points: int) -> int:
    """About the most replications that are run in one call. An accelerator's chunk need be no larger."""
    return reps if executor is None else min(reps, max(_SHORTEST_REMOTE_TASK, reps * points // _REMOTE_TASKS))


def _on_pool(pool: Executor, plan: Plan, seed: int, todo: Todo) -> Generator[Finished, None, None]:
    """A task carries only the study's name, and is sent again with the study if its worker lacks that."""
    name, parcel = pack(plan, seed, todo)
    workers = getattr(pool, "_max_workers", None)
    window = 2 * workers if workers else min(_REMOTE_TASKS, max(2 * cores(), _BYTES_UNDER_WAY // len(parcel)))

    def submit(task: Task, sent: bytes | None = None) -> Future[Answer]:
        return pool.submit(_run_packed, name, sent, seed, task)

    return _completed(submit, _remote_tasks(plan, todo), window, functools.partial(submit, sent=parcel))


class _Vacancy:
    """Warns once each time that a Dask cluster is found without workers."""

    def __init__(self, client: Any) -> None:
        self._client, self._due = client, -math.inf

    def end(self) -> None:
        self._due = time.monotonic() + _SECONDS_WITHOUT_WORKERS

    def look(self) -> None:
        if self._client.nthreads():
            self.end()
        elif time.monotonic() >= self._due:
            self._due = math.inf
            caution(
                "computing",
                "The Dask cluster has no workers, so the study is waiting for one. Unless some are queued or the "
                "cluster is adaptive, add them with cluster.scale(n), or interrupt and leave executor out.",
            )


def _on_dask(client: Any, pool: Any, plan: Plan, seed: int, todo: Todo) -> Generator[Finished, None, None]:
    vacancy = _Vacancy(client)
    vacancy.look()
    name, parcel = pack(plan, seed, todo)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # The scheduler keeps a task, and can run it again. Scattered data would be lost with their worker.
        held = client.submit(bytes, parcel, key=f"study-{name}")
    submit = functools.partial(pool.submit, _run_packed, name, held, seed)
    parts = _completed(submit, _remote_tasks(plan, todo), _REMOTE_TASKS, while_waiting=vacancy.look)
    try:
        for part in parts:
            vacancy.end()
            yield part
    finally:
        parts.close()
        held.cancel()  # With it goes any task that Ctrl-C caught as it was submitted.


def checked_executor(executor: object) -> Executor:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise SpecificationError(
            f"executor={executor!r} is not known. Use a dask.distributed.Client or a concurrent.futures.Executor."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise SpecificationError(
            "executor starts its workers by fork, and JAX hangs in a forked process. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


def run_on(executor: Executor, plan: Plan, seed: int, todo: Todo) -> Generator[Finished, None, None]:
    """Each worker in another process builds its own `Plan`, once, to suit its own devices."""
    if not todo:
        return
    # A subclass may run its tasks elsewhere.
    if type(executor) is ThreadPoolExecutor:
        yield from _on_threads(executor, plan, seed, todo)
        return
    client = getattr(executor, "_client", None)
    try:
        yield from (functools.partial(_on_dask, client) if hasattr(client, "nthreads") else _on_pool)(
            executor, plan, seed, todo
        )
    except (JaxGMMError, JaxGMMWarning):
        raise
    except Exception as error:
        raise JaxGMMError(
            f"The executor could not run the study: {error!r}. Check that it is open, and that its workers have "
            "enough memory, the same release of jaxgmm, and the modules that define the design and the models."
        ) from error
