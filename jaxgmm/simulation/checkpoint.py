"""Checkpoints: a folder of finished replications that a later run resumes. docs/scale.md has the format."""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..cautions import caution
from ..errors import CheckpointError
from .folder import explaining, is_unused, located, place_if_first, read_claimed, write_whole
from .grid import Grid
from .points import Settings, label, labelled
from .replication import RowFormat
from .study import Studies, Study

FORMAT = 3
_SECONDS_BETWEEN_WRITES = 2.0
_MANIFEST = "manifest.json"
_FIELDS = {"seed", "design", "first_sample", "several", "models", "truth"}
_GRID_FIELDS = {"seed", "grid", "names", "several"}

# The JSON that describes a study, or a part of it.
Manifest = dict[str, Any]
Part = tuple[np.ndarray, list[np.ndarray]]


def _write_manifest(
    folder: Path, manifest: dict[str, object], place: Callable[[str, Path], None] | None = None
) -> None:
    write_whole(folder / _MANIFEST, lambda file: file.write(json.dumps(manifest, indent=1).encode()), place)


def _read_manifest(folder: Path) -> Manifest:
    with explaining(folder, "read"):
        try:
            manifest = json.loads(read_claimed(folder / _MANIFEST))
            version = manifest["format"]
            fields = _GRID_FIELDS if "grid" in manifest else _FIELDS
            if version in range(1, FORMAT + 1) and not manifest.keys() >= fields:
                raise KeyError(fields - manifest.keys())
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise CheckpointError(
                f"{str(folder)!r} has no readable {_MANIFEST}, so it is not a checkpoint. Name a folder that "
                "monte_carlo wrote, or a new or empty one for a new study."
            ) from error
    if version not in range(1, FORMAT + 1):
        raise CheckpointError(
            f"{str(folder)!r} is in checkpoint format {version}, and this release reads up to {FORMAT}. Upgrade jaxgmm."
        )
    return manifest


def _read_part(path: Path, widths: list[int]) -> Part:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as arrays:
                replications, rows = arrays["replications"], []
                for i in range(len(widths)):
                    df_resid = arrays.get(f"df_resid_{i}", np.full(len(replications), np.nan))
                    rows.append(np.column_stack([arrays[f"model_{i}"], df_resid]))
            if [own.shape for own in rows] != [(len(replications), width) for width in widths]:
                raise ValueError("The arrays have other shapes than the manifest gives.")
        except Exception as error:  # A damaged archive raises errors of many kinds.
            raise CheckpointError(
                f"{str(path)!r} is damaged. Delete that file, and its replications will be run again."
            ) from error
    return replications, rows


def _columns(model: Manifest) -> RowFormat:
    added = (model.get("tests", ()), model.get("statistics", ()), model.get("bootstrap", 0))
    return RowFormat(model["params"], model["shown"], *added)


def _read_parts(folder: Path, manifest: Manifest) -> Iterator[Part]:
    widths = [_columns(model).width for model in manifest["models"]]
    with explaining(folder, "read"):
        for path in sorted(folder.iterdir()):
            if path.match("part-*.npz"):
                yield _read_part(path, widths)


def _format(manifest: Manifest) -> int:
    """The oldest that can hold it, so that earlier releases read what they can."""
    models = manifest.get("models", [])
    if any("bootstrap" in each for each in models):
        return 3
    return 2 if "grid" in manifest or any("tests" in each or "statistics" in each for each in models) else 1


def point_folder(folder: Path, values: Settings) -> Path:
    """Named by the values alone, in any order, so that other grids find the point again."""

    def canonical(value: object) -> Any:
        if isinstance(value, tuple):
            return list(map(canonical, value))
        return int(value) if isinstance(value, float) and value.is_integer() else value

    text = json.dumps({name: canonical(value) for name, value in labelled(values).items()}, sort_keys=True)
    return folder / f"point-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def stored_points(folder: Path) -> dict[Path, Manifest]:
    """The manifests of a grid's points, in the order in which they were asked for."""
    with explaining(folder, "read"):
        found = {path: _read_manifest(path) for path in sorted(folder.glob("point-*")) if not is_unused(path)}
    return dict(sorted(found.items(), key=lambda item: item[1]["position"]))


class Checkpoint:
    """A folder that is open for adding to. `refuse` raises if the stored manifest is of another study."""

    def __init__(self, folder: Path, manifest: Manifest, refuse: Callable[[Manifest], None]) -> None:
        self.folder, self._refuse, self._waiting, self._written = folder, refuse, list[Part](), -np.inf
        with explaining(folder, "opened"):
            folder.mkdir(parents=True, exist_ok=True)
            if is_unused(folder):
                _write_manifest(folder, {"format": _format(manifest)} | manifest, place_if_first)
        self.manifest = _read_manifest(folder)
        refuse(self.manifest)

    def correct_truth(self, truth: dict[str, float]) -> None:
        # As text, because NaN does not equal itself.
        if json.dumps(truth, sort_keys=True) == json.dumps(self.manifest["truth"], sort_keys=True):
            return
        try:
            _write_manifest(self.folder, self.manifest | {"truth": truth})
        except CheckpointError as error:
            caution("computing", f"The new truth is used but not saved, so load_study will give the old one. {error}")

    def parts(self) -> Iterator[Part]:
        return _read_parts(self.folder, self.manifest)

    def add(self, part: Part) -> None:
        self._waiting.append(part)
        if time.monotonic() - self._written >= _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        replications, rows = zip(*self._waiting, strict=True)
        arrays: dict[str, Any] = {"replications": np.concatenate(replications)}
        for number, own in enumerate(map(np.concatenate, zip(*rows, strict=True))):
            arrays[f"model_{number}"] = own[:, :-1]
            if not np.isnan(own[:, -1]).all():
                arrays[f"df_resid_{number}"] = own[:, -1]
        name = f"part-{arrays['replications'].min():010d}-{uuid.uuid4().hex[:8]}.npz"
        # The folder may have been emptied, and taken by another study, since this one began.
        self._refuse(_read_manifest(self.folder))
        write_whole(self.folder / name, lambda file: np.savez(file, **arrays))
        self._waiting, self._written = [], time.monotonic()


def _load(folder: Path, manifest: Manifest) -> Study | Studies | None:
    parts = list(_read_parts(folder, manifest))
    if not parts:
        return None
    replications, first = np.unique(np.concatenate([part[0] for part in parts]), return_index=True)
    studies = Studies()
    for number, model in enumerate(manifest["models"]):
        rows = np.concatenate([part[1][number] for part in parts])[first]
        studies[model["name"]] = Study.of(replications, rows, _columns(model), manifest["truth"])
    return studies if manifest["several"] else studies[""]


def _load_grid(folder: Path, names: list[str]) -> Grid | None:
    loaded = ((manifest["values"], _load(path, manifest)) for path, manifest in stored_points(folder).items())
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
