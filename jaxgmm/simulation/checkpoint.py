"""Checkpoints: a folder of finished replications that a later run resumes. docs/scale.md has the format."""

import errno
import hashlib
import io
import json
import os
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from ..cautions import caution
from ..errors import CheckpointError, JaxGMMError
from .designs.base import Design
from .dispatch import Finished, Todo
from .grid import Grid
from .identity import Manifest, describe, require_same_description, require_same_results
from .plan import Plan
from .points import Settings, label, labelled
from .records import Part, RecordFormat, as_matrix, joined
from .study import studies_of

FORMAT = 3
_MANIFEST = "manifest.json"
_FIELDS = {"seed", "design", "first_sample", "several", "models", "truth"}
_GRID_FIELDS = {"seed", "grid", "names", "several"}
_SECONDS_BETWEEN_WRITES, _SECONDS_FOR_A_CLAIM = 2.0, 30.0
# What systems put in a folder unasked, besides hidden files.
_CLUTTER = ("thumbs.db", "desktop.ini", "icon\r", "lost+found", "@eadir", "__macosx")
_REMEDIES = {
    (errno.ENOSPC, errno.EDQUOT, errno.EFBIG): "Free some space and repeat the call, which resumes from what was saved",
    (errno.EACCES, errno.EPERM, errno.EROFS): "Change its permissions, or use a copy in a folder that you can write to",
    (errno.ENOTDIR, errno.EEXIST): "That path, or a part of it, is a file. Name a folder",
}


def located(checkpoint: str | os.PathLike[str]) -> Path:
    if not isinstance(checkpoint, str | os.PathLike) or "\0" in str(checkpoint):
        raise CheckpointError(f"checkpoint={checkpoint!r} is not a path. Name a folder.")
    return Path(os.path.expanduser(checkpoint)).absolute()


@contextmanager
def _explaining(folder: Path, action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedies = (remedy for codes, remedy in _REMEDIES.items() if error.errno in codes)
        raise CheckpointError(
            f"The checkpoint {str(folder)!r} cannot be {action}: {error.strerror or error}. "
            f"{next(remedies, 'Check the path and its disk and repeat the call, or name another folder')}."
        ) from error


def _is_unused(folder: Path) -> bool:
    names = (name.lower() for name in os.listdir(folder))
    return all(name.startswith(".") or name.endswith(".unfinished") or name in _CLUTTER for name in names)


def _write_whole(path: Path, content: bytes) -> None:
    """Under a temporary name first, so that no reader and no crash finds half a file."""
    temporary = path.with_name(f"{uuid.uuid4().hex}.unfinished")
    with _explaining(path.parent, "written"):
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    _write_whole(folder / _MANIFEST, json.dumps(manifest | {"format": FORMAT}, indent=1).encode())


def _upgraded(manifest: Manifest) -> Manifest:
    """As format 3 has it. The older formats lack what studies could not yet have, and their parts need no change."""
    for model in manifest.get("models", []):
        model |= {"tests": [], "statistics": [], "tested_at": [], "bootstrap": 0} | model
        # Every optimiser once had this one name. An empty digest leaves it to the rerun to tell them apart.
        if model["settings"].get("solver") == "optax":
            model["settings"]["solver"] = {}
    return {"statistics": {}} | manifest


def _read_manifest(folder: Path) -> Manifest:
    with _explaining(folder, "read"):
        try:
            manifest = json.loads((folder / _MANIFEST).read_bytes())
            if (version := manifest["format"]) in range(1, FORMAT + 1):
                if lacking := (_GRID_FIELDS if "grid" in manifest else _FIELDS) - manifest.keys():
                    raise KeyError(lacking)
                return _upgraded(manifest)
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise CheckpointError(
                f"{str(folder)!r} has no readable {_MANIFEST}, so it is not a checkpoint. Name a folder that "
                "monte_carlo wrote, or a new or empty one for a new study."
            ) from error
    raise CheckpointError(
        f"{str(folder)!r} is in checkpoint format {version}, and this release reads up to {FORMAT}. Upgrade jaxgmm."
    )


def _claimed(folder: Path, manifest: Manifest) -> Manifest:
    """The folder's manifest. A new folder gets this one, unless another process is quicker."""
    from filelock import SoftFileLock  # It is slow to import. Unlike the system's locks, it works on any shared disk.

    with _explaining(folder, "opened"):
        folder.mkdir(parents=True, exist_ok=True)
        if _is_unused(folder):
            with SoftFileLock(folder / ".claim", timeout=_SECONDS_FOR_A_CLAIM):
                if _is_unused(folder):
                    _write_manifest(folder, manifest)
    return _read_manifest(folder)


def _columns(manifest: Manifest) -> dict[str, RecordFormat]:
    return {
        own["name"]: RecordFormat(**{each.name: own[each.name] for each in fields(RecordFormat)})
        for own in manifest["models"]
    }


def _write_part(folder: Path, part: Part) -> None:
    arrays: dict[str, Any] = {"replications": part.replications}
    for place, records in enumerate(part.records.values()):
        arrays[f"model_{place}"] = as_matrix(records)
        if not np.isnan(records["df_resid"]).all():
            arrays[f"df_resid_{place}"] = records["df_resid"]
    np.savez(content := io.BytesIO(), **arrays)
    _write_whole(folder / f"part-{part.replications[0]:010d}-{uuid.uuid4().hex[:8]}.npz", content.getvalue())


def _read_part(path: Path, columns: dict[str, RecordFormat]) -> Part:
    with path.open("rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            replications, records = arrays["replications"], {}
            for place, (name, own) in enumerate(columns.items()):
                df_resid = arrays.get(f"df_resid_{place}", np.nan * replications).reshape(len(replications))
                records[name] = unstructured_to_structured(np.c_[arrays[f"model_{place}"], df_resid], own.dtype)
        except Exception as error:  # A damaged archive raises errors of many kinds.
            raise CheckpointError(
                f"{str(path)!r} is damaged. Delete that file, and its replications will be run again."
            ) from error
    return Part(replications, records)


def _read_parts(folder: Path, columns: dict[str, RecordFormat]) -> Part | None:
    with _explaining(folder, "read"):
        parts = [_read_part(path, columns) for path in sorted(folder.iterdir()) if path.match("part-*.npz")]
    return joined(parts) if parts else None


def _point_folder(folder: Path, values: Settings) -> Path:
    """Named by the values alone, in any order, so that other grids find the point again."""

    def canonical(value: object) -> Any:
        if isinstance(value, tuple):
            return list(map(canonical, value))
        return int(value) if isinstance(value, float) and value.is_integer() else value

    text = json.dumps({name: canonical(value) for name, value in labelled(values).items()}, sort_keys=True)
    return folder / f"point-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _stored_points(folder: Path) -> dict[Path, Manifest]:
    """The manifests of a grid's points, in the order in which they were asked for."""
    with _explaining(folder, "read"):
        found = {path: _read_manifest(path) for path in sorted(folder.glob("point-*")) if not _is_unused(path)}
    return dict(sorted(found.items(), key=lambda item: item[1]["position"]))


class Checkpoint:
    """A study's folder. In a grid's, each point has the folder of a single study."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._folder, self._plan, self._manifests = folder, plan, dict[int, Manifest]()
        self._folders, self._first_position, self._begun = [folder], 0, [0]
        if plan.request.grid:
            self._open_grid()

    def _open_grid(self) -> None:
        request = self._plan.request
        names = list(map(str, request.models))
        given = {"seed": int(request.seed), "names": names, "several": request.several, "grid": request.grid}
        require_same_description(self._folder, _claimed(self._folder, given), given)
        stored = _stored_points(self._folder)
        self._folders = [_point_folder(self._folder, values) for values in request.points]
        self._first_position = max((each["position"] + 1 for each in stored.values()), default=0)
        self._begun = [number for number, path in enumerate(self._folders) if path in stored]
        if stored and not self._begun:
            self._require_same_at(next(iter(stored.values())))

    def _require_same_at(self, stored: Manifest) -> None:
        """Points that are all new say nothing of whether the design and the models are the stored ones."""
        try:
            plan = Plan(replace(self._plan.request, points=[stored["values"]]))
        except JaxGMMError as error:
            raise CheckpointError(
                f"The checkpoint {str(self._folder)!r} has other points, such as {stored['values']}, and this design "
                f"cannot be checked against them. Put one of them in grid, or name a new folder. {error}"
            ) from error
        require_same_description(self._folder, stored, describe(plan, 0), plan.outline(0).draws_in_single_precision)

    def _open(self, number: int) -> Manifest:
        """A point's stored manifest, which must describe this study."""
        plan = self._plan
        if number not in self._manifests:
            place = {"values": labelled(plan.request.points[number]), "position": self._first_position + number}
            self._manifests[number] = describe(plan, number) | (place if plan.request.grid else {})
        given = self._manifests[number]
        stored = _claimed(self._folders[number], given)
        require_same_description(self._folder, stored, given, plan.outline(number).draws_in_single_precision)
        return stored

    def _settle_truth(self, number: int, stored: Manifest) -> None:
        """A truth that is given corrects the stored one. Otherwise the plan takes that."""
        request, truths = self._plan.request, self._plan.truths
        # A built-in design is the stored one, so its own truth is no correction.
        if request.truth is None and (isinstance(request.design, Design) or not truths[number]):
            truths[number] = stored["truth"]
        # As text, because NaN does not equal itself.
        elif json.dumps(truths[number], sort_keys=True) != json.dumps(stored["truth"], sort_keys=True):
            try:
                _write_manifest(self._folders[number], stored | {"truth": truths[number]})
            except CheckpointError as error:
                caution("computing", f"The new truth is used but not saved, so load_study gives the old one. {error}")

    def resume(self) -> dict[int, Part]:
        """By point, the wanted replications that an earlier run finished, once they are shown to be this study's."""
        plan, found = self._plan, {}
        for number in plan.in_turn(self._begun):
            stored = self._open(number)
            if part := _read_parts(self._folders[number], plan.outline(number).columns):
                require_same_results(self._folder, plan, number, part)
                found[number] = part.only(part.replications < plan.request.reps)
            self._settle_truth(number, stored)
        return found

    def _write(self, waiting: dict[int, list[Part]]) -> None:
        for number in list(waiting):
            # The folder may have been emptied, and taken by another study, since this one began.
            self._open(number)
            _write_part(self._folders[number], joined(waiting[number]))
            del waiting[number]

    def saving(self, finished: Finished, todo: Todo) -> Finished:
        """The same parts. They are written every few seconds, when a point is complete, and when the run ends."""
        left = {number: len(replications) for number, replications in todo.items()}
        waiting, written = defaultdict[int, list[Part]](list), -np.inf
        try:
            with closing(finished):
                for number, part in finished:
                    waiting[number].append(part)
                    left[number] -= len(part.replications)
                    if left[number] == 0 or time.monotonic() - written >= _SECONDS_BETWEEN_WRITES:
                        self._write(waiting)
                        written = time.monotonic()
                    yield number, part
        finally:
            self._write(waiting)


def _load(folder: Path, manifest: Manifest) -> Any:
    part = _read_parts(folder, _columns(manifest))
    return None if part is None else studies_of(part, _columns(manifest), manifest["truth"], manifest["several"])


def _load_grid(folder: Path, names: list[str]) -> Grid | None:
    loaded = ((manifest["values"], _load(path, manifest)) for path, manifest in _stored_points(folder).items())
    points = [({name: label(values[name]) for name in names}, study) for values, study in loaded if study is not None]
    return Grid(points) if points else None


def load_study(checkpoint: str | os.PathLike[str]) -> Any:
    """The `Study`, `Studies` or `Grid` in the folder `checkpoint`, finished or not, without its design or models."""
    folder = located(checkpoint)
    manifest = _read_manifest(folder)
    found = _load_grid(folder, manifest["grid"]) if "grid" in manifest else _load(folder, manifest)
    if found is None:
        raise CheckpointError(f"{str(checkpoint)!r} holds no finished replications yet. Run monte_carlo with it first.")
    return found
