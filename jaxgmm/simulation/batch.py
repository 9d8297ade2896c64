"""The compiled programs for samples of one shape: a chunk of replications at a time, on every local device."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ..core import Status
from ..errors import SpecificationError
from ..estimator import Estimate, Model, NullHypothesis, check_counts
from ..inference import Labels
from ..runtime import (
    VECTORISED,
    Fingerprint,
    Rewrites,
    StagedProgram,
    TracedFunction,
    Tree,
    batch_options,
    cached_program,
    compile_together,
    cores,
    equations,
    is_tuned,
    on_device,
    one_blas_thread,
    with_fingerprinted_numbers,
)
from .capacity import ChunkSizes, chunk_sizes, ran_out_of_memory, reuse_freed_memory
from .designs.base import Design
from .draws import MOST_REPLICATIONS, Draw, standard_draws
from .points import Settings
from .replicated import ReplicatedFunction
from .replication import FitOne, ReplicationResult, RowFormat, as_returned, draw_one, read, statistics_of_one
from .resamples import MOST_ABREAST, BootstrapOne
from .rivals import Rival, RivalFunction
from .user_functions import traced_statistics

Found = TypeVar("Found")


@dataclass(frozen=True)
class Request:
    """The arguments of `monte_carlo` that a worker needs. A single study is one point with no values."""

    design: Draw
    models: Sequence[Model | RivalFunction]
    points: Sequence[Settings] = ({},)
    tests: tuple[str, ...] = ()
    statistics: Callable[[Any, Any], Any] | None = None
    chunk_size: int | None = None
    memory: float | None = None
    longest_task: int = MOST_REPLICATIONS
    bootstrap: int = 0


@dataclass(frozen=True, eq=False)
class Point:
    """What differs between the points that share a batch. `nulls` are for each model's tests at the truth."""

    draw: Any
    nulls: Sequence[NullHypothesis | None]


def with_clients_numbers(parts: Tree, fingerprints: list[Fingerprint] | None) -> Tree:
    """On a worker, which has the client's `fingerprints` of the user's functions."""
    if fingerprints is None:
        return parts
    if (restored := with_fingerprinted_numbers(parts, fingerprints)) is None:
        raise SpecificationError(
            "On a worker, draw(key) or a moment function is another function than it is here. Its module differs, "
            "or a shape, a branch or a value inside a loop or jitted helper was changed in this process alone. "
            "Define the function in the main script, or give the workers the same modules, settings and JAX "
            f"(theirs is {jax.__version__})."
        )
    return restored


def _drawing(draw: object) -> ReplicatedFunction:
    return cached_program(ReplicatedFunction, ((draw, np.int64(0)), np.uint32(0)), draw_one)


class BoundModels:
    """The models, bound to the samples of a draw. It holds nothing compiled."""

    def __init__(self, draw: Any, models: Sequence[Model | RivalFunction]) -> None:
        drawn = _drawing(draw).result
        bound = [_bound(model, drawn) for model in models]
        self.models, self.labels = [model for model, _ in bound], [labels for _, labels in bound]


def _bound(model: Model | RivalFunction, drawn: object) -> tuple[Model | Rival, Labels]:
    if not isinstance(model, Model):
        rival = Rival.of(model, jax.eval_shape(as_returned, drawn))
        return rival, rival.labels
    sample = jax.eval_shape(functools.partial(read, model), drawn)
    check_counts(labels := model.labels_with_fixed(sample))
    return model.bind(sample), labels


def _statistics_of(
    model: Model | Rival, request: Request, estimate: Estimate, drawn: object
) -> tuple[TracedFunction | None, list[str]]:
    """A function that is written for the estimators' parameters may not suit a rival's, which then has none."""
    if request.statistics is None:
        return None, []
    try:
        return traced_statistics(request.statistics, estimate, jax.eval_shape(as_returned, drawn))
    except SpecificationError:
        if isinstance(model, Rival) and any(isinstance(each, Model) for each in request.models):
            return None, []
        raise


def _resampling(model: Model | Rival, fitted: ReplicationResult, drawn: object, count: int) -> ReplicatedFunction:
    abreast = 1 if is_tuned(jax.local_devices()[0]) else MOST_ABREAST
    arguments = ((model, np.int64(0)), (fitted.row, fitted.theta, drawn, np.uint32(0)))
    return cached_program(ReplicatedFunction, arguments, BootstrapOne(count, abreast))


class _Chunk(NamedTuple):
    """Samples on the device, padded to a whole chunk so that no other size compiles. `wanted` are not padding."""

    sizes: ChunkSizes
    drawn: object
    wanted: np.ndarray
    seed: np.int64
    replications: np.ndarray


class SentChunk(NamedTuple):
    """Replications that the device is working on. `rows` waits for each model's."""

    replications: np.ndarray
    rows: Callable[[], list[np.ndarray]]


class Batch:
    """Drawing and fitting are separate programs, because XLA would otherwise repeat the draws in each of their
    readers. So are the user's statistics and the bootstrap, which may then change with no new fit to compile."""

    def __init__(
        self, request: Request, reading: BoundModels, point: Point, fingerprints: list[Fingerprint] | None
    ) -> None:
        self.devices, self._built_in = tuple(jax.local_devices()), isinstance(point.draw, Design)
        self._fit = FitOne(request.tests, request.statistics is not None, request.bootstrap > 0)
        with standard_draws():
            self._drawing = _drawing(point.draw)
            drawn = self._drawing.result
            shared = zip(reading.models, point.nulls, strict=True)
            self._fitting = [cached_program(ReplicatedFunction, (each, drawn), self._fit) for each in shared]
            outcomes = [each.result for each in self._fitting]
            own = [
                _statistics_of(model, request, each.estimate, drawn)
                for model, each in zip(reading.models, outcomes, strict=True)
            ]
            self.models, self.statistics = with_clients_numbers(
                (reading.models, [each[0] for each in own]), fingerprints
            )
            self._describing = [
                cached_program(ReplicatedFunction, (statistics, (each.estimate, drawn)), statistics_of_one)
                if statistics
                else None
                for statistics, each in zip(self.statistics, outcomes, strict=True)
            ]
            self._resampling = [
                _resampling(model, each, drawn, request.bootstrap) if each.theta is not None else None
                for model, each in zip(reading.models, outcomes, strict=True)
            ]
            self._resident_models = list(map(on_device, self.models))
        self.offered = [name for each in outcomes for name in each.tests.offered]
        self.columns = [
            RowFormat(
                labels.params, labels.shown, each.tests.names, names, request.bootstrap * (each.theta is not None)
            )
            for labels, each, (_, names) in zip(reading.labels, outcomes, own, strict=True)
        ]
        self._programs = [
            each for each in (*self._fitting, *self._describing, *self._resampling, self._drawing) if each
        ]
        self.sizes = chunk_sizes(
            self._drawing.program.jaxpr,
            [each.program.jaxpr for each in self._programs[:-1]],
            request.chunk_size,
            request.memory,
            request.longest_task,
            self.devices,
            self._fitting[0].vmap_sizes,
            request.bootstrap,
        )
        reuse_freed_memory()
        self._tracing = threading.Lock()
        self._resident_draw = functools.lru_cache(4)(lambda point: on_device(point.draw))

    @functools.cached_property
    def draws_in_single_precision(self) -> bool:
        """Its rounding, in the seventh digit, then depends on the chunk, the device and the release of JAX."""
        made = (variable.aval for each in equations(self._drawing.program.jaxpr) for variable in each.outvars)
        return any(getattr(each, "dtype", None) == np.float32 for each in made)

    def _settings(self, drawing: bool) -> tuple[Rewrites, dict[str, object]]:
        """A built-in design keeps its samples, so its formulas stay as they are. Only the same bits come faster."""
        if not is_tuned(self.devices[0]):
            return {}, {}
        rewrites = {"random_bits": VECTORISED["random_bits"]} if drawing and self._built_in else VECTORISED
        return rewrites, batch_options(drawing, self.sizes.threads * len(self.devices) >= cores())

    def _chunked(self, function: ReplicatedFunction, sizes: ChunkSizes) -> StagedProgram:
        """Traced by one thread alone."""
        with self._tracing:
            settings = self._settings(function is self._drawing)
            return function.chunked(sizes.chunk_size, sizes.vmap_size, self.devices, *settings)

    def programs(self) -> list[StagedProgram]:
        """All that a chunk runs, unless a replication is in doubt."""
        with standard_draws():
            return [self._chunked(each, self.sizes) for each in self._programs]

    def compile(self) -> None:
        """An accelerator's chunk may fill its memory, so it shrinks if the compiled programs need more than that."""
        while True:
            with standard_draws():
                sizes, stages = self.sizes, compile_together(self.programs())
            if is_tuned(self.devices[0]) or (fitting := sizes.within_memory(stages, len(self.devices))) == sizes:
                return
            self.sizes = fitting

    def _halve_after(self, error: Exception, sizes: ChunkSizes) -> None:
        if not ran_out_of_memory(error):
            raise error
        self.sizes = min(self.sizes, sizes.halved(len(self.devices)))

    def _within_memory(self, work: Callable[[ChunkSizes], Found]) -> Found:
        """If the device runs out of memory, the work starts again in chunks of half the size."""
        while True:
            self.compile()
            sizes = self.sizes
            try:
                with standard_draws():
                    return work(sizes)
            except Exception as error:
                self._halve_after(error, sizes)

    def _drawn(self, point: Point, seed: int, replications: np.ndarray, sizes: ChunkSizes) -> _Chunk:
        padded, wanted = np.resize(replications, sizes.chunk_size), np.arange(sizes.chunk_size) < len(replications)
        numbers = (np.int64(seed), padded.astype(np.uint32))
        drawn = self._chunked(self._drawing, sizes)(self._resident_draw(point), *numbers, wanted)
        return _Chunk(sizes, drawn, wanted, *numbers)

    def first_sample(self, point: Point, seed: int) -> list[np.ndarray]:
        """Its arrays, rows last."""

        def drawn(sizes: ChunkSizes) -> list[np.ndarray]:
            chunk = jax.tree.leaves(self._drawn(point, seed, np.arange(1), sizes).drawn)
            # NumPy sees a CPU's arrays in place, and would copy a whole chunk from an accelerator.
            return [np.asarray(leaf)[0] if is_tuned(self.devices[0]) else np.asarray(leaf[0]) for leaf in chunk]

        return self._within_memory(drawn)

    def _sent(
        self, number: int, fit: ReplicatedFunction, null: NullHypothesis | None, chunk: _Chunk
    ) -> tuple[Any, ...]:
        (sizes, drawn, wanted, seed, replications), model, others = chunk, self._resident_models[number], []
        row, tests, df_resid, estimate, theta = self._chunked(fit, sizes)(model, null, drawn, wanted)
        if (describing := self._describing[number]) is not None:
            others.append(self._chunked(describing, sizes)(self.statistics[number], estimate, drawn, wanted))
        if (resampling := self._resampling[number]) is not None:
            others.append(self._chunked(resampling, sizes)(model, seed, row, theta, drawn, replications, wanted))
        return row, tests.statistics, others, df_resid

    def _settled(self, number: int, sent: tuple[Any, ...], null: NullHypothesis | None, chunk: _Chunk) -> np.ndarray:
        rows = _rows(*sent)
        needs_second_run = (self.columns[number].statuses(rows) == Status.SINGULAR_WEIGHT) & chunk.wanted
        if not needs_second_run.any():
            return rows
        with self._tracing:
            careful = cached_program(
                ReplicatedFunction, self._fitting[number].arguments, replace(self._fit, skip_zero_variance_check=False)
            )
        return np.where(needs_second_run[:, None], _rows(*self._sent(number, careful, null, chunk)), rows)

    def _begun(self, point: Point, seed: int, replications: np.ndarray, sizes: ChunkSizes) -> SentChunk:
        """The first chunk of these replications."""
        part, nulls = replications[: sizes.chunk_size], point.nulls
        chunk = self._drawn(point, seed, part, sizes)
        sent = [self._sent(number, fit, nulls[number], chunk) for number, fit in enumerate(self._fitting)]
        # Fetching empties it, so that the device is rid of the samples however long the `SentChunk` is kept.
        held = [chunk]

        def rows() -> list[np.ndarray]:
            try:
                with standard_draws():
                    found = [self._settled(number, each, nulls[number], *held) for number, each in enumerate(sent)]
                return [each[: len(part)] for each in found]
            except Exception as error:
                self._halve_after(error, sizes)
            finally:
                held.clear()
            return self.run(point, seed, part)

        return SentChunk(part, rows)

    def chunks(
        self, point: Point, seed: int, replications: np.ndarray, stop: threading.Event | None = None
    ) -> Iterator[SentChunk]:
        """Each is sent to the device when it is asked for."""
        while len(replications):
            if stop is not None and stop.is_set():
                raise CancelledError
            yield (sent := self._within_memory(functools.partial(self._begun, point, seed, replications)))
            replications = replications[len(sent.replications) :]

    def run(
        self, point: Point, seed: int, replications: np.ndarray, stop: threading.Event | None = None
    ) -> list[np.ndarray]:
        """Each model's rows for these replications. Once `stop` is set, it ends after the chunk under way."""
        chunks = self.chunks(point, seed, replications, stop)
        with one_blas_thread():
            found = [chunk.rows() for chunk in (chunks if is_tuned(self.devices[0]) else one_ahead(chunks))]
        return [np.concatenate(rows) for rows in zip(*found, strict=True)]


def one_ahead(items: Iterable[Found]) -> Iterator[Found]:
    """Each item, once the next has been made. An accelerator then has work while the last chunk is fetched."""
    waiting: list[Found] = []
    for item in items:
        yield from waiting
        waiting = [item]
    yield from waiting


def _rows(row: Array, tests: list[object], others: list[Array], df_resid: Array | None) -> np.ndarray:
    """SciPy makes the p-values, in far less time than a compiled loop."""
    tests = jax.tree.map(np.asarray, tests)
    added = [*(each.value for each in tests), *(each.pvalue for each in tests), *others]
    return np.column_stack([row, *added, np.full(len(row), np.nan) if df_resid is None else df_resid])
