"""Several ways to do one workload, each in a process of its own. They compile side by side, and then run in turns.

A crash, a hang or other estimates cost only that entrant's figure. Nothing here imports JAX, which would take the card.
"""

import importlib
import math
import multiprocessing
import os
import statistics
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

ROUNDS, SECONDS_OF_ROUNDS, _SECONDS_TO_END = 5, 15, 2
# The others may take this many times as long as the first entrant to compile and run, and at least these seconds.
PATIENCE, LEAST_WAIT = 2.5, 90
TOLERANCE, SHARE_OF_MISSES = 1e-6, 0.02
# Estimates from other random numbers must have the same mean and spread, to this many simulation errors.
SIMULATION_ERRORS = 5


class Entrant(NamedTuple):
    name: str
    # The full name of a function that returns a `Job`, and its arguments.
    recipe: tuple[Any, ...]
    environment: dict[str, str]


class Outcome(NamedTuple):
    # The replications, or the fits, of one run.
    count: int
    # A row for each of the first samples of seed 0. It is compared with the first entrant's as far as both go.
    rows: np.ndarray
    # One estimate from each replication that was timed.
    estimates: np.ndarray | None = None
    # What to save beside the times. `compiling` replaces the first run's extra time.
    facts: dict[str, Any] = {}


class Job(NamedTuple):
    run: Callable[[], Any]
    # Of what `run` returned. It is not timed.
    outcome: Callable[[Any], Outcome]


def _timed(run):
    start = time.perf_counter()
    found = run()
    return time.perf_counter() - start, found


def _serve(pipe, entrant):
    os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)  # JAX refuses it beside the name that entrants set.
    os.environ.update(entrant.environment)
    try:
        module, _, function = entrant.recipe[0].rpartition(".")
        job = getattr(importlib.import_module(module), function)(*entrant.recipe[1:])
        first, found = _timed(job.run)
        pipe.send((first, job.outcome(found)))
        while pipe.recv():
            pipe.send(_timed(job.run)[0])
    except EOFError:
        return
    except Exception as error:
        traceback.print_exc()
        pipe.send(f"{type(error).__name__}: {error}"[:300])


@dataclass
class _Runner:
    entrant: Entrant
    failure: str | None = None
    first: float = math.nan
    outcome: Outcome | None = None
    times: list[float] = field(default_factory=list)

    def __post_init__(self):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, self.entrant), daemon=True)
        self._process.start()
        theirs.close()

    def stop(self, failure=None):
        self.failure = self.failure or failure
        self._pipe.close()  # One that waits for its turn then ends by itself.
        self._process.join(0 if failure else _SECONDS_TO_END)
        self._process.kill()
        self._process.join()

    def _answer(self, deadline):
        """None if it has failed."""
        try:
            ready = self._pipe.poll(None if deadline == math.inf else max(0, deadline - time.monotonic()))
            answer = self._pipe.recv() if ready else "out of time"
        except (EOFError, ConnectionError):
            answer = "its process ended"
        return self.stop(answer) if isinstance(answer, str) else answer

    def wait_until_ready(self, deadline):
        self.first, self.outcome = self._answer(deadline) or (math.nan, None)

    def take_turn(self, deadline):
        self._pipe.send(True)
        if (seconds := self._answer(deadline)) is not None:
            self.times.append(seconds)


def disagreement(ours, theirs):
    """Why two outcomes are not of the same estimator and design, or None."""
    rows, columns = np.minimum(ours.rows.shape, theirs.rows.shape)
    left, right = ours.rows[:rows, :columns], theirs.rows[:rows, :columns]
    if np.isnan(right).all():
        return "no estimate converged"
    misses = (~np.isclose(left, right, TOLERANCE, TOLERANCE, equal_nan=True).all(1)).sum()
    if misses > SHARE_OF_MISSES * rows:
        return f"other estimates in {misses} of {rows} samples"
    if ours.estimates is None or theirs.estimates is None:
        return None
    # For about normal estimates, se(mean) = sd / √n and se(log sd) = 1 / √(2n).
    error = SIMULATION_ERRORS * math.sqrt(1 / len(ours.estimates) + 1 / len(theirs.estimates))
    sd, other_sd = np.nanstd(ours.estimates), np.nanstd(theirs.estimates)
    same_mean = abs(np.nanmean(ours.estimates) - np.nanmean(theirs.estimates)) <= error * sd
    return (
        None if same_mean and abs(np.log(other_sd / sd)) <= error / math.sqrt(2) else "its draws are of another design"
    )


def _record(runner, leader):
    if runner.failure and not runner.times:
        return {"entrant": runner.entrant.name, "failure": runner.failure}
    once = statistics.median(runner.times)
    record = {"entrant": runner.entrant.name, "seconds_each": once / runner.outcome.count}
    if leader.times:
        record["times_as_long"] = record["seconds_each"] * leader.outcome.count / statistics.median(leader.times)
    record |= {"compiling": max(0.0, runner.first - once), "count": runner.outcome.count, "times": runner.times}
    return record | runner.outcome.facts


def contest(entrants, deadline=math.inf, rounds=ROUNDS):
    """A record for each entrant. The first is the one that the others are compared with."""
    start = time.monotonic()
    leader, *others = runners = list(map(_Runner, entrants))
    try:
        leader.wait_until_ready(deadline - SECONDS_OF_ROUNDS)
        patience = max(LEAST_WAIT, PATIENCE * (time.monotonic() - start)) if deadline < math.inf else math.inf
        for runner in others:
            runner.wait_until_ready(min(start + patience, deadline - SECONDS_OF_ROUNDS))
        ready = [runner for runner in runners if not runner.failure]
        for runner in ready:
            if reason := disagreement(ready[0].outcome, runner.outcome):
                runner.stop(reason)
        end = time.monotonic() + SECONDS_OF_ROUNDS
        for number in range(rounds):
            if number and time.monotonic() > end:
                break
            for runner in (each for each in runners if not each.failure):
                runner.take_turn(deadline)
    finally:
        for runner in runners:
            runner.stop()
    return [_record(runner, leader) for runner in runners]
