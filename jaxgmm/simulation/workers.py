"""A study packed for other processes, which run the client's program or refuse to run."""

import functools
import hashlib
import pickle
import sys
import threading
import uuid
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import cloudpickle
import jax
import numpy as np

from ..errors import SpecificationError
from ..runtime import fingerprints_of
from .identity import PROBED, same_when_rerun
from .plan import ClientValues, Plan
from .records import Part

_STUDIES_KEPT = 4
# Loose enough for other hardware, where searches stop elsewhere and 32-bit draws round differently.
_TOLERANCE = 1e-4


@functools.cache
def _source_digest() -> str:
    """Two checkouts can differ and have one version number."""
    sources = sorted(path.read_text("utf-8") for path in Path(__file__).parent.parent.rglob("[!.]*.py"))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:8]


def _release() -> str:
    return f"{sys.modules['jaxgmm'].__version__} (source {_source_digest()})"


def pack(plan: Plan, todo: Mapping[int, np.ndarray]) -> tuple[str, bytes]:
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


class WorkerPlan:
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


_lock, _opened = threading.Lock(), dict[str, WorkerPlan]()


def opened(name: str, parcel: bytes | None) -> WorkerPlan | None:
    """This process's plan for a run, built once for all its threads. None if that needs the parcel."""
    with _lock:
        if name not in _opened and parcel is not None:
            _opened[name] = WorkerPlan(parcel)
            if len(_opened) > _STUDIES_KEPT:
                del _opened[next(iter(_opened))]
        return _opened.get(name)
