"""A study's rows as they come in, in memory and in its checkpoint."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import CheckpointError, JaxGMMError
from . import identity
from .checkpoint import Checkpoint, Manifest, point_folder, stored_points
from .designs.base import Design
from .plan import Plan
from .points import labelled


class CollectedRows:
    """`heading` has the seed, the models' names and whether they are several, and for a grid its names."""

    def __init__(self, plan: Plan, reps: int, heading: Manifest) -> None:
        self.plan, self.heading, self.truths = plan, heading, list(plan.truths)
        self.done, self.rows = np.zeros((len(plan.points), reps), bool), dict[int, list[np.ndarray]]()

    def todo(self) -> dict[int, np.ndarray]:
        return {number: np.flatnonzero(~done) for number, done in enumerate(self.done) if not done.all()}

    def _keep(self, number: int, replications: np.ndarray, parts: list[np.ndarray]) -> None:
        reps = self.done.shape[1]
        if number not in self.rows:
            self.rows[number] = [np.empty((reps, part.shape[1])) for part in parts]
        wanted = replications < reps
        self.done[number, replications[wanted]] = True
        for target, part in zip(self.rows[number], parts, strict=True):
            target[replications[wanted]] = part[wanted]

    def add(self, number: int, replications: np.ndarray, parts: list[np.ndarray]) -> None:
        self._keep(number, replications, parts)

    def close(self) -> None:
        pass


class CheckpointedRows(CollectedRows):
    """It starts with what the checkpoint has, once that is shown to be of this study. In a grid's folder each point
    has the checkpoint of a single study."""

    def __init__(self, plan: Plan, reps: int, heading: Manifest, folder: Path, truth: Any) -> None:
        super().__init__(plan, reps, heading)
        self._folder, self._truth, self._stores = folder, truth, dict[int, Checkpoint]()
        self._folders, self._position, stored = [folder], 0, [0]
        if "grid" in heading:
            stored = self._open_grid(folder)
        for number in plan.in_turn(stored):
            self._resume(number)

    def _open_grid(self, folder: Path) -> list[int]:
        """Returns the points that it already has."""
        Checkpoint(
            folder, self.heading, functools.partial(identity.require_same_grid, self._folder, given=self.heading)
        )
        self._folders, stored = [point_folder(folder, each) for each in self.plan.request.points], stored_points(folder)
        self._position = max((each["position"] + 1 for each in stored.values()), default=0)
        if stored and stored.keys().isdisjoint(self._folders):
            self._require_same_at(next(iter(stored.values())))
        return [number for number, path in enumerate(self._folders) if path in stored]

    def _require_same_at(self, stored: Manifest) -> None:
        """Points that are all new say nothing of whether the design and the models are the stored ones."""
        try:
            plan = Plan(replace(self.plan.request, points=[stored["values"]]), self._truth)
        except JaxGMMError as error:
            raise CheckpointError(
                f"The checkpoint {str(self._folder)!r} has other points, such as {stored['values']}, and this design "
                f"cannot be checked against them. Put one of them in grid, or name a new folder. {error}"
            ) from error
        given = identity.describe(plan, 0, self.heading)
        identity.require_same_description(self._folder, stored, given, plan.batch(0).draws_in_single_precision)

    def _open(self, number: int) -> Checkpoint:
        manifest = identity.describe(self.plan, number, self.heading)
        if "grid" in self.heading:
            manifest |= {"values": labelled(self.plan.request.points[number]), "position": self._position + number}
        is_single = self.plan.batch(number).draws_in_single_precision
        refuse = functools.partial(identity.require_same_description, self._folder, given=manifest, is_single=is_single)
        return self._stores.setdefault(number, Checkpoint(self._folders[number], manifest, refuse))

    def _resume(self, number: int) -> None:
        store = self._open(number)
        for count, part in enumerate(store.parts()):
            if count == 0:
                identity.require_same_results(self._folder, self.plan, number, self.heading["seed"], *part)
            self._keep(number, *part)
        # A built-in design is the stored one, so its own truth is no correction.
        if self._truth is None and (isinstance(self.plan.request.design, Design) or not self.truths[number]):
            self.truths[number] = store.manifest["truth"]
        store.correct_truth(self.truths[number])

    def add(self, number: int, replications: np.ndarray, parts: list[np.ndarray]) -> None:
        store = self._stores.get(number) or self._open(number)
        store.add((replications, parts))
        self._keep(number, replications, parts)
        if self.done[number].all():
            store.flush()

    def close(self) -> None:
        for store in self._stores.values():
            store.flush()
