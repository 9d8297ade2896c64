"""A study's points, and the batches that they share."""

import functools
import threading
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import SpecificationError
from ..estimator import AT_THE_TRUTH, Model, NullHypothesis
from ..inference import Labels
from ..runtime import Fingerprint, TracedFunction, fingerprints_of, is_tuned, signature
from .batch import Batch, BoundModels, Point, Request, with_clients_numbers
from .capacity import MemoryShares
from .designs.base import Design
from .draws import standard_draws
from .points import true_values
from .replication import RowFormat
from .rivals import Rival
from .user_functions import Draws

# Batches that compile before their turn. Few are kept, because a process has room for only so many programs.
_AHEAD = 2
_BATCHES_KEPT = _AHEAD + 4


class ClientValues(NamedTuple):
    """What a worker takes from the client: each point's truth, and the numbers that the user's functions read."""

    truths: list[dict[str, float]]
    draws: list[list[Fingerprint]]
    # By the first point of each batch.
    batches: dict[int, list[Fingerprint]]


class BatchOutline(NamedTuple):
    columns: list[RowFormat]
    chunk_size: int
    threads: int
    models: list[Model | Rival]
    statistics: list[TracedFunction | None]


@dataclass(eq=False)
class _Shape:
    first: int
    reading: BoundModels
    point: Point
    fingerprints: list[Fingerprint] | None
    outline: BatchOutline | None = None
    building: threading.Lock = field(default_factory=threading.Lock)


def _null(labels: Labels, truth: dict[str, float], tests: tuple[str, ...]) -> NullHypothesis | None:
    if not set(tests) & set(AT_THE_TRUTH):
        return None
    known = {place: truth.get(name, np.nan) for place, name in enumerate(labels.params) if place not in labels.fixed}
    known = {place: value for place, value in known.items() if np.isfinite(value)}
    return NullHypothesis(np.array(list(known.values())), tuple(known)) if known else None


def _draws(request: Request, all_are_its_own: bool) -> tuple[list[Any], list[Any]]:
    """The design at each point by itself, and as it runs beside the others.

    Unless the grid's names `all_are_its_own`, one that the draw does not use may be there for `truth`.
    """
    design, points = request.design, request.points
    if isinstance(design, Design):
        return ([design.at(**point) for point in points],) * 2
    draws = Draws(design, points)
    if all_are_its_own:
        draws.require_use()
    return draws.traced, draws.shared()


class Plan:
    """Points go by number. A worker passes the `clients`, in place of `truth`."""

    def __init__(self, request: Request, truth: Any = None, clients: ClientValues | None = None) -> None:
        self.request, self.truths, self.points = request, list[dict[str, float]](), list[Point]()
        self._shapes: list[_Shape] = []
        readings: dict[Any, BoundModels] = {}
        shapes: dict[Any, _Shape] = {}
        with standard_draws():
            self.designs, draws = _draws(request, not (clients or callable(truth)))
            for number, draw in enumerate(draws):
                draw = with_clients_numbers(draw, clients.draws[number] if clients else None)
                if (kind := signature(draw)) not in readings:
                    readings[kind] = BoundModels(draw, request.models)
                labels, design = readings[kind].labels, draw if isinstance(draw, Design) else request.design
                true = clients.truths[number] if clients else true_values(design, truth, request.points[number], labels)
                point = Point(draw, [_null(each, true, request.tests) for each in labels])
                shape = _Shape(number, readings[kind], point, clients.batches.get(number) if clients else None)
                self._shapes.append(shapes.setdefault((kind, jax.tree.structure(point.nulls)), shape))
                self.truths.append(true)
                self.points.append(point)
        if set(request.tests) & set(AT_THE_TRUTH) and not all(any(point.nulls) for point in self.points):
            raise SpecificationError("The tests 'wald', 'S' and 'K' are of the true values. Give some in truth=.")
        self._batches = functools.lru_cache(_BATCHES_KEPT)(
            lambda shape: Batch(request, shape.reading, shape.point, shape.fingerprints)
        )
        self._turns, self._first_samples = MemoryShares(), dict[tuple[int, int], list[float]]()

    def batch(self, number: int) -> Batch:
        shape = self._shapes[number]
        with shape.building:
            batch = self._batches(shape)
            shape.outline = shape.outline or BatchOutline(
                batch.columns, batch.sizes.chunk_size, batch.sizes.threads, batch.models, batch.statistics
            )
        return batch

    def outline(self, number: int) -> BatchOutline:
        """What is still known of a point's batch once it has been let go."""
        if (outline := self._shapes[number].outline) is not None:
            return outline
        self.batch(number)
        return self.outline(number)

    def clients(self, numbers: Iterable[int]) -> ClientValues:
        outlines = {self._shapes[number].first: self.outline(number) for number in numbers}
        batches = {first: fingerprints_of((each.models, each.statistics)) for first, each in outlines.items()}
        return ClientValues(self.truths, [fingerprints_of(point.draw) for point in self.points], batches)

    def in_turn(self, numbers: Iterable[int], ahead: bool = True) -> Generator[int, None, None]:
        """The points of one shape follow each other. Meanwhile the next shapes compile, if `ahead` and tuned."""
        groups: dict[int, list[int]] = {}
        for number in numbers:
            groups.setdefault(self._shapes[number].first, []).append(number)
        firsts, pool = list(groups) * (ahead and is_tuned()), ThreadPoolExecutor(_AHEAD)
        try:
            for turn, group in enumerate(groups.values()):
                # A failure here is met again, and reported, when the turn comes.
                for first in firsts[turn + _AHEAD if turn else 1 : turn + _AHEAD + 1]:
                    pool.submit(lambda first: self.batch(first).compile(), first)
                yield from group
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def run(
        self, number: int, seed: int, replications: np.ndarray, stop: threading.Event | None = None
    ) -> list[np.ndarray]:
        """Each model's rows for these replications of a point."""
        batch = self.batch(number)
        with self._turns.taking(batch.sizes.threads):
            return batch.run(self.points[number], seed, replications, stop)

    def first_sample(self, number: int, seed: int) -> list[float]:
        """The sum of the sizes of each array's finite values."""
        if (number, seed) not in self._first_samples:
            drawn = self.batch(number).first_sample(self.points[number], seed)
            finite = (np.nan_to_num(leaf.astype(float), posinf=0, neginf=0) for leaf in drawn)
            self._first_samples[number, seed] = [float(np.abs(each).sum()) for each in finite]
        return self._first_samples[number, seed]
