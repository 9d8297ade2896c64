"""A study packed for other processes, which run the client's program or refuse to run."""

import functools
import hashlib
import pickle
import sys
import threading
import uuid
from pathlib import Path

import cloudpickle
import jax
import numpy as np

from ..errors import SpecificationError
from .batch import Batch
from .identity import PROBED, first_sample, same_rows

_STUDIES_KEPT = 4
# Loose enough for other hardware, where searches stop elsewhere and 32-bit draws round differently.
_TOLERANCE = 1e-4

_lock, _opened = threading.Lock(), dict[str, Batch]()


@functools.cache
def _source_digest() -> str:
    """Two checkouts can differ and have one version number."""
    sources = sorted(path.read_text("utf-8") for path in Path(__file__).parent.parent.rglob("[!.]*.py"))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:8]


def _release() -> str:
    return f"{sys.modules['jaxgmm'].__version__} (source {_source_digest()})"


def pack(batch: Batch, seed: int, todo: np.ndarray) -> tuple[str, bytes]:
    """A name for this run, and all that a worker needs to rebuild the batch and to check it."""
    try:
        program = cloudpickle.dumps((*batch.arguments, batch.imprints()))
    except Exception as error:  # Pickling runs the objects' own code.
        raise SpecificationError(
            f"The design or a model cannot be sent to workers: {error}. Let its functions close over arrays and "
            "numbers only, or leave executor out."
        ) from error
    probes = todo[:PROBED]
    expected = (seed, first_sample(batch, seed), probes, batch.run(seed, probes))
    return uuid.uuid4().hex, pickle.dumps((_release(), jax.enable_x64.value, program, expected))


def _unpack(parcel: bytes) -> Batch:
    release, *contents = pickle.loads(parcel)
    if release != _release():
        raise SpecificationError(
            f"A worker has jaxgmm {_release()}, and this process has {release}. Install the same one on both, and "
            "restart them."
        )
    x64, program, (seed, sample, probes, rows) = contents
    # The first load imports the user's modules in the client's mode. The second keeps 64-bit arrays whole.
    for mode in (x64, True):
        with jax.enable_x64(mode):
            arguments = pickle.loads(program)
    batch = Batch(*arguments)
    if not np.allclose(first_sample(batch, seed), sample, rtol=_TOLERANCE / 100) or any(
        same_rows(theirs, ours, _TOLERANCE).mean() <= 0.5
        for theirs, ours in zip(rows, batch.run(seed, probes), strict=True)
    ):
        raise SpecificationError(
            "A worker gets other samples or estimates than this process for the same replications. Give it the same "
            "modules, settings and release of JAX, or leave executor out."
        )
    return batch


def opened(name: str, parcel: bytes | None) -> Batch | None:
    """This process's batch for a run, built once for all its threads. None if that needs the parcel."""
    with _lock:
        if name not in _opened and parcel is not None:
            _opened[name] = _unpack(parcel)
            if len(_opened) > _STUDIES_KEPT:
                del _opened[next(iter(_opened))]
        return _opened.get(name)
