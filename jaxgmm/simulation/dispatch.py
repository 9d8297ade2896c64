"""Handing replications to threads here, or to workers elsewhere. One loop serves them all."""

import functools
import hashlib
import itertools
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from ..cautions import caution
from ..errors import JaxGMMError, JaxGMMWarning, SpecificationError
from ..runtime import cores, fingerprints_of, is_tuned, one_blas_thread
from .batch import one_ahead
from .capacity import REMOTE_TASKS, most_threads
from .identity import PROBED, same_when_rerun
from .plan import ClientValues, Plan
from .records import Part

# By point, the replications to run.
Todo = Mapping[int, np.ndarray]
# A point with some of its replications, before and after they have run.
Task = tuple[int, np.ndarray]
Finished = Generator[tuple[int, Part], None, None]

_BYTES_UNDER_WAY = 2**26
_STUDIES_KEPT = 4
# Loose enough for other hardware, where searches stop elsewhere and 32-bit draws round differently.
_TOLERANCE = 1e-4
_SECONDS_BETWEEN_LOOKS = 1.0
# Dask replaces a lost worker sooner than this.
_LOOKS_WITHOUT_WORKERS = 8
_NO_WORKERS = (
    "The Dask cluster has no workers, so the study is waiting for one. Unless some are queued or the cluster is "
    "adaptive, add them with cluster.scale(n), or interrupt and leave executor out."
)


class _Workers(NamedTuple):
    """Whatever runs tasks."""

    # A worker that lacks the study answers None. Its task is then submitted again, with True as a second argument.
    submit: Callable[..., Future[Part | None]]
    # The most tasks under way, so that memory stays flat.
    window: int
    are_there: Callable[[], object] = lambda: True


def checked_executor(executor: object) -> Executor | None:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor | None):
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


def run(plan: Plan, todo: Todo, executor: Executor | None) -> Finished:
    """Each part of `todo` as it is finished, in any order."""
    if not todo:
        return
    with ExitStack() as cleanup:
        if executor is None and not is_tuned(jax.local_devices()[0]):
            cleanup.enter_context(one_blas_thread())
            yield from _on_accelerator(plan, todo)
        # A subclass may run its tasks elsewhere.
        elif executor is None or type(executor) is ThreadPoolExecutor:
            yield from _completed(_threads(executor, plan, cleanup), _tasks(plan, todo, remote=False))
        else:
            cleanup.push(_blame_the_executor)
            yield from _completed(_remote(executor, plan, todo, cleanup), _tasks(plan, todo, remote=True))


def _completed(workers: _Workers, tasks: Generator[Task, None, None]) -> Finished:
    running: dict[Future[Part | None], Task] = {}
    # A cluster that starts with no workers is reported at the first look.
    looks_left = 1
    try:
        while True:
            for task in itertools.islice(tasks, workers.window - len(running)):
                running[workers.submit(task)] = task
            if not running:
                return
            done = wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done
            for future in done:
                task, part = running.pop(future), future.result()
                if part is None:
                    running[workers.submit(task, True)] = task
                else:
                    yield task[0], part
            looks_left = _LOOKS_WITHOUT_WORKERS if done or workers.are_there() else looks_left - 1
            if looks_left == 0:
                caution("computing", _NO_WORKERS)
    finally:
        tasks.close()
        for future in running:
            future.cancel()


def _tasks(plan: Plan, todo: Todo, remote: bool) -> Generator[Task, None, None]:
    """Each is a whole number of chunks. Threads get short ones, so that they all end at about the same time."""
    total = sum(map(len, todo.values()))
    for number in plan.in_turn(todo, ahead=not remote):
        sizes = plan.outline(number).sizes
        if remote:
            size = sizes.chunk_size * -(-total // (REMOTE_TASKS * sizes.chunk_size))
        else:
            size = sizes.chunk_size * max(1, min(8, total // (6 * sizes.threads * sizes.chunk_size)))
        # A short last task would cost nearly as much as a whole one.
        yield from ((number, part) for part in np.split(todo[number], range(size, len(todo[number]) - size // 2, size)))


def _on_accelerator(plan: Plan, todo: Todo) -> Iterator[tuple[int, Part]]:
    """It needs no threads: one stream of chunks, over all the points, keeps it busy."""
    chunks = (
        (number, fetch)
        for number in plan.in_turn(todo)
        for fetch in plan.batch(number).chunks(plan.points[number], todo[number])
    )
    return ((number, fetch()) for number, fetch in one_ahead(chunks))


def _threads(given: Executor | None, plan: Plan, cleanup: ExitStack) -> _Workers:
    pool, stop = given or ThreadPoolExecutor(most_threads()), threading.Event()
    if given is None:
        # After Ctrl-C, a thread may be compiling or in a chunk, and ends by itself.
        cleanup.callback(pool.shutdown, wait=False)
    cleanup.enter_context(one_blas_thread())
    cleanup.callback(stop.set)
    return _Workers(lambda task: pool.submit(plan.run, task[0], task[1], stop), window=2 * most_threads())


def _remote(pool: Executor, plan: Plan, todo: Todo, cleanup: ExitStack) -> _Workers:
    """Each worker builds its own `Plan` from the parcel, once, to suit its own devices."""
    name, parcel = _pack(plan, todo)
    client: Any = getattr(pool, "_client", None)
    if hasattr(client, "nthreads"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Dask's scheduler keeps a task, and can run it again. Scattered data would be lost with their worker.
            held = client.submit(bytes, parcel, key=f"study-{name}")
        # With it goes any task that Ctrl-C caught as it was submitted.
        cleanup.callback(held.cancel)
        return _Workers(lambda task: pool.submit(_run_packed, name, held, task), REMOTE_TASKS, client.nthreads)

    def submit(task: Task, with_parcel: bool = False) -> Future[Part | None]:
        return pool.submit(_run_packed, name, parcel if with_parcel else None, task)

    if count := getattr(pool, "_max_workers", None):
        return _Workers(submit, window=2 * count)
    return _Workers(submit, window=min(REMOTE_TASKS, max(2 * cores(), _BYTES_UNDER_WAY // len(parcel))))


def _blame_the_executor(kind: object, error: BaseException | None, traceback: object) -> None:
    if isinstance(error, Exception) and not isinstance(error, JaxGMMError | JaxGMMWarning):
        raise JaxGMMError(
            f"The executor could not run the study: {error!r}. Check that it is open, and that its workers have "
            "enough memory, the same release of jaxgmm, and the modules that define the design and the models."
        ) from error


@functools.cache
def _source_digest() -> str:
    """Two checkouts can differ and have one version number."""
    sources = sorted(path.read_text("utf-8") for path in Path(__file__).parent.parent.rglob("[!.]*.py"))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:8]


def _release() -> str:
    return f"{sys.modules['jaxgmm'].__version__} (source {_source_digest()})"


def _pack(plan: Plan, todo: Todo) -> tuple[str, bytes]:
    """A name for this run, and all that a worker needs to rebuild the plan and to check it."""
    expected = {each: (plan.first_sample(each), plan.run(each, todo[each][:PROBED])) for each in plan.in_turn(todo)}
    models = {
        shape: {name: fingerprints_of(own) for name, own in plan.outline(shape).models.items()}
        for shape in {plan.shapes[number] for number in todo}
    }
    clients = ClientValues(plan.truths, [fingerprints_of(point.draw) for point in plan.points], models)
    try:
        program = cloudpickle.dumps((replace(plan.request, truth=None), clients))
    except Exception as error:  # Pickling runs the objects' own code.
        raise SpecificationError(
            f"The design or a model cannot be sent to workers: {error}. Let its functions close over arrays and "
            "numbers only, or leave executor out."
        ) from error
    return uuid.uuid4().hex, pickle.dumps((_release(), jax.enable_x64.value, program, expected))


class _WorkerPlan:
    """A worker's plan. It runs no point before it has matched the client there."""

    def __init__(self, parcel: bytes) -> None:
        release, *contents = pickle.loads(parcel)
        if release != _release():
            raise SpecificationError(
                f"A worker has jaxgmm {_release()}, and this process has {release}. Install the same one on both, and "
                "restart them."
            )
        x64, program, self._unchecked = contents
        # The first load imports the user's modules in the client's mode. The second keeps 64-bit arrays whole.
        for mode in (x64, True):
            with jax.enable_x64(mode):
                request, clients = pickle.loads(program)
        self._plan = Plan(request, clients)

    def run(self, number: int, replications: np.ndarray) -> Part:
        if expected := self._unchecked.get(number):
            sample, part = expected
            same_sample = np.allclose(self._plan.first_sample(number), sample, rtol=_TOLERANCE / 100)
            if not same_sample or any(
                own.mean() <= 0.5 for own in same_when_rerun(self._plan, number, part, _TOLERANCE)
            ):
                raise SpecificationError(
                    "A worker gets other samples or estimates than this process for the same replications. Give it the "
                    "same modules, settings and release of JAX, or leave executor out."
                )
            self._unchecked.pop(number, None)
        return self._plan.run(number, replications)


_lock, _opened = threading.Lock(), dict[str, _WorkerPlan]()


def _run_packed(name: str, parcel: bytes | None, task: Task) -> Part | None:
    """What a worker runs. Its plan is built once for all its threads, and without the parcel the answer is None.

    Every release has a function of this name here, so a worker with another one fails the task and lives.
    """
    with _lock:
        if name not in _opened and parcel is not None:
            _opened[name] = _WorkerPlan(parcel)
            if len(_opened) > _STUDIES_KEPT:
                del _opened[next(iter(_opened))]
        study = _opened.get(name)
    return None if study is None else study.run(*task)
