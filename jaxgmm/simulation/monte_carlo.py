"""`monte_carlo`: many replications of one or several models on the same simulated samples."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from numbers import Real
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ..cautions import caution
from ..core import Cluster, DriscollKraay, Status
from ..errors import MOST_DRAWS, SpecificationError, listing, require_count
from ..estimator import AT_THE_TRUTH, Estimate, Model, checked_names, require_known_tests
from ..inference import resampling
from ..progress import progress_bar
from ..runtime import PyTree
from .batch import Request
from .capacity import require_room
from .collected import CheckpointedRows, CollectedRows
from .dispatch import checked_executor, longest_task, run_here, run_on
from .draws import MOST_REPLICATIONS, Draw, require_reps, require_seed
from .folder import located
from .grid import Grid
from .plan import Plan
from .points import labelled, points_of
from .rivals import RivalFunction
from .study import Studies, Study

_IF_ALL_FAIL = (
    " Try model.fit on one sample. Also check that the design has no NaN outside a mask, that its clusters hold whole"
    " entities, and that its time-invariant columns are (unit,) arrays."
)
_INSTEAD = "One less its coverage is the rejection rate of each parameter's t test."


# An estimator, or a rival to one.
Entrant = Model | RivalFunction


def checked_models(design: object, model: Any) -> dict[str, Entrant]:
    """By name. A single one has the name ""."""
    if not callable(design):
        raise SpecificationError(
            f"design is a {type(design).__name__}. Pass one of jg.designs, or a function draw(key)."
        )
    models = dict(model) if isinstance(model, Mapping) else {"": model}
    # A class is callable too, as when the brackets after it are forgotten.
    known = (isinstance(each, Model) or callable(each) and not isinstance(each, type) for each in models.values())
    if not models or not all(known):
        raise SpecificationError(
            "model is not an estimator. Pass one, such as jg.GMM(...), or a function from a sample to a dict of "
            "estimates, or a dict of those."
        )
    return models


def _checked_bootstrap(bootstrap: int | None, models: Iterable[Entrant]) -> int:
    if bootstrap is None:
        return 0
    require_count("bootstrap", bootstrap, most=MOST_DRAWS)
    estimators = [each for each in models if isinstance(each, Model)]
    if not estimators:
        raise SpecificationError("bootstrap reweights an estimator's moments, and a rival has none. Leave it out.")
    for each in estimators:
        if not each.has_observations:
            raise SpecificationError(f"{type(each).__name__} has no observations to resample. Leave bootstrap out.")
        resampling.require_resampling(each.settings.covariance)
    return int(bootstrap)


def require_an_estimator(tests: Sequence[str], models: Iterable[Entrant]) -> None:
    if tests and not any(isinstance(each, Model) for each in models):
        raise SpecificationError(f"tests names {listing(tests)}, and a rival has no tests. Leave it out. {_INSTEAD}")


def _warn_of_untested_rivals(plan: Plan, names: Sequence[str]) -> None:
    """Any estimator has the tests of the truth, so one would expect them of a rival too."""
    parts = zip(names, plan.request.models, plan.points[0].nulls, strict=True)
    if untested := [name for name, model, null in parts if null is not None and not isinstance(model, Model)]:
        caution("unused", f"A rival has no tests, so those of the truth leave out {listing(untested)}. {_INSTEAD}")


def require_memory(memory: float | None) -> None:
    if not (memory is None or isinstance(memory, Real) and memory > 0):
        raise SpecificationError(f"memory={memory!r} is not allowed. Use a number of bytes, such as 2e9.")


def _check_arguments(reps: int, seed: int, chunk_size: int | None, memory: float | None, statistics: object) -> None:
    require_reps(reps)
    require_seed(seed)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size, most=MOST_REPLICATIONS)
    require_memory(memory)
    if not (statistics is None or callable(statistics)):
        raise SpecificationError(
            f"statistics={statistics!r} is not allowed. Use a function: lambda estimate, sample: {{'name': value}}."
        )


def _run(collected: CollectedRows, seed: int, executor: Any, progress: bool) -> None:
    plan, todo = collected.plan, collected.todo()
    finished = run_here(plan, seed, todo) if executor is None else run_on(executor, plan, seed, todo)
    bar = progress_bar("rep", collected.done.size, collected.done.sum(), progress)
    with closing(collected), bar, closing(finished):
        for number, replications, rows in finished:
            collected.add(number, replications, rows)
            bar.update(len(replications))


def _studies(collected: CollectedRows, number: int, names: Sequence[str]) -> Studies:
    parts = zip(names, collected.rows[number], collected.plan.outline(number).columns, strict=True)
    return Studies({name: Study.of(range(len(rows)), rows, own, collected.truths[number]) for name, rows, own in parts})


def _warn_of_failures(collected: CollectedRows, model: int, of_whom: str) -> None:
    plan, causes, failing = collected.plan, Counter[str](), []
    for number, point in enumerate(plan.request.points):
        statuses = plan.outline(number).columns[model].statuses(collected.rows[number][model])
        codes, counts = np.unique(statuses[statuses != Status.OK], return_counts=True)
        causes.update({Status(int(code)).name: int(count) for code, count in zip(codes, counts, strict=True)})
        failing += [labelled(point)] if point and len(codes) else []
    if causes:
        where = f", at {listing(failing, 3)}" * bool(failing)
        hint = _IF_ALL_FAIL if isinstance(plan.request.models[model], Model) else " Call the rival on one sample."
        hint *= causes.total() == collected.done.size
        caution(
            "failed-fits",
            f"{causes.total():,} of {collected.done.size:,} replications{of_whom} failed{where}: "
            f"{dict(causes.most_common())}. The summary counts them and describes the others; see study.status.{hint}",
        )


def _warn_of_hidden_variances(collected: CollectedRows, model: int, of_whom: str) -> None:
    """In a fit that succeeded and pinned nothing, only the clusters can leave a standard error out."""
    plan, names, estimator = collected.plan, dict[str, None](), collected.plan.request.models[model]
    if not isinstance(estimator, Model) or estimator.fixed or estimator.bounds:
        return
    for number in range(len(plan.request.points)):
        columns, rows = plan.outline(number).columns[model], collected.rows[number][model]
        errors = columns.errors(rows)[columns.statuses(rows) == Status.OK]
        names |= dict.fromkeys(np.compress(np.isnan(errors).any(0), columns.params).tolist())
    if names and isinstance(estimator.settings.covariance, Cluster | DriscollKraay):
        caution(
            "no-standard-error",
            f"Some replications{of_whom} have no standard error for {listing(names, 8)}, which rests on one or a few "
            "clusters, so that its clustered variance is about zero by construction. The summary counts them as "
            "no_interval. Cluster so that many groups inform each term.",
        )


def _warn_of_failed_resamples(studies: Sequence[Study], of_whom: str) -> None:
    resampled = [each for each in studies if len(each.bootstrap_tstats)]
    lacking = [
        each.bootstrap_tstats.isna().all(axis=1).to_numpy().reshape(len(each.params), -1)[each.converged]
        for each in resampled
    ]
    if failed := sum(each.sum() for each in lacking):
        caution(
            "failed-fits",
            f"{failed:,} of {sum(each.size for each in lacking):,} bootstrap resamples{of_whom} failed, and "
            "bootstrap_coverage leaves them out. A rare category, few clusters or weak moments can do this. So does a "
            "dummy for each cluster: take those out with absorb=.",
        )


Points = Mapping[str, object] | Iterable[Mapping[str, object]]


class StudyOptions(TypedDict, total=False):
    """The keywords of `monte_carlo` that do not change what it returns."""

    tests: Sequence[str] | None
    statistics: Callable[[Estimate, PyTree], Mapping[str, object]] | None
    bootstrap: int | None
    truth: object
    chunk_size: int | None
    memory: float | None
    executor: object
    checkpoint: str | os.PathLike[str] | None
    progress: bool


@overload
def monte_carlo(
    design: Draw, model: Entrant, reps: int = ..., seed: int = ..., *, grid: None = ..., **options: Unpack[StudyOptions]
) -> Study: ...


@overload
def monte_carlo(
    design: Draw,
    model: Mapping[str, Entrant],
    reps: int = ...,
    seed: int = ...,
    *,
    grid: None = ...,
    **options: Unpack[StudyOptions],
) -> Studies: ...


@overload
def monte_carlo(
    design: Draw,
    model: Entrant | Mapping[str, Entrant],
    reps: int = ...,
    seed: int = ...,
    *,
    grid: Points,
    **options: Unpack[StudyOptions],
) -> Grid: ...


def monte_carlo(
    design: Draw,
    model: Entrant | Mapping[str, Entrant],
    reps: int = 1_000,
    seed: int = 0,
    *,
    grid: Points | None = None,
    tests: Sequence[str] | None = None,
    statistics: Callable[[Estimate, PyTree], Mapping[str, object]] | None = None,
    bootstrap: int | None = None,
    truth: Any = None,
    chunk_size: int | None = None,
    memory: float | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study | Studies | Grid:
    """Fit `model` to `reps` samples from `design`, a built-in design or a pure function `draw(key, **values)`.

    Returns a `Study`, `Studies` for a dict of models, or a `Grid` of those. Replication r depends on `seed` and r
    alone, so the points of a grid share their random numbers.

    model: An estimator, a rival, or a dict of those by name. A rival is a pure function of what the design returns. It
        gives a dict of estimates, or a pair of dicts: estimates and standard errors.
    grid: A dict of lists, for every combination, or a list of dicts. Its names are the design's fields or keywords.
    tests: Names of `results.tests`, "j", "identification", or tests of the truth: "wald", "S" and "K". A model runs
        those that it has.
    statistics: A pure function of an `Estimate` and what the design returned, which gives a dict of numbers.
    bootstrap: How many resamples each replication of an estimator gets, for the summary's `bootstrap_coverage`.
        With 1 it is the warp-speed method (Giacomini, Politis and White 2013).
    truth: The true values by name, or a function of the grid's names that returns them. By default the design's.
    chunk_size: How many replications a thread runs at a time. By default as many as suit the device. If the device
        runs out of memory, the study halves the chunk and goes on.
    memory: The bytes that all threads together work in. By default 1 GiB on a CPU, and all that is free on a GPU.
    executor: A Dask client or a `concurrent.futures` pool to run them on.
    checkpoint: A folder that keeps finished replications, from which the same call resumes.
    progress: Whether to show a bar in a terminal or notebook.
    """
    models, several, tests = checked_models(design, model), isinstance(model, Mapping), checked_names(tests)
    _check_arguments(reps, seed, chunk_size, memory, statistics)
    require_an_estimator(tests, models.values())
    executor = None if executor is None else checked_executor(executor)
    folder = None if checkpoint is None else located(checkpoint)
    points = [{}] if grid is None else points_of(design, grid)
    longest = longest_task(executor, int(reps), len(points))
    sizes = (chunk_size, memory, longest, _checked_bootstrap(bootstrap, models.values()))
    plan = Plan(Request(design, list(models.values()), points, tests, statistics, *sizes), truth)
    require_known_tests(tests, [*plan.batch(0).offered, *AT_THE_TRUTH])
    _warn_of_untested_rivals(plan, list(models))
    require_room(reps, len(points) * sum(columns.width for columns in plan.outline(0).columns))

    heading = {"seed": int(seed), "names": list(map(str, models)), "several": several}
    heading |= {} if grid is None else {"grid": list(points[0])}
    collected = (
        CollectedRows(plan, reps, heading) if folder is None else CheckpointedRows(plan, reps, heading, folder, truth)
    )
    _run(collected, seed, executor, progress)

    for number, name in enumerate(models):
        _warn_of_failures(collected, number, f" of {name!r}" * several)
        _warn_of_hidden_variances(collected, number, f" of {name!r}" * several)
    found = [_studies(collected, number, list(models)) for number in range(len(points))]
    for name in models if bootstrap else ():
        _warn_of_failed_resamples([each[name] for each in found], f" of {name!r}" * several)
    studies = [each if several else each[""] for each in found]
    return studies[0] if grid is None else Grid(list(zip(map(labelled, points), studies, strict=True)))
