"""Checkpoints: a folder of finished replications that a later run resumes. docs/monte-carlo.md has the format."""

import json
import os
import tempfile
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core.errors import CheckpointError
from .study import Studies, Study

FORMAT = 1
_SECONDS_BETWEEN_WRITES = 2.0
_MANIFEST = "manifest.json"
_UNFINISHED = ".unfinished"

Part = tuple[np.ndarray, list[np.ndarray]]


def _write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_UNFINISHED, delete=False) as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    os.chmod(file.name, path.parent.stat().st_mode & 0o666)
    os.replace(file.name, path)


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        version = manifest["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise CheckpointError(
            f"{str(folder)!r} has no readable {_MANIFEST}, so it is not a checkpoint. Name a new or empty folder."
        ) from error
    if version != FORMAT:
        raise CheckpointError(
            f"{str(folder)!r} is in checkpoint format {version}, and this release reads {FORMAT}. Upgrade jaxgmm."
        )
    return manifest


def _read_parts(folder: Path, models: int) -> Iterator[Part]:
    for path in sorted(folder.glob("part-*.npz")):
        try:
            with np.load(path, allow_pickle=False) as arrays:
                part = arrays["replications"], [arrays[f"model_{number}"] for number in range(models)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise CheckpointError(
                f"{str(path)!r} is damaged. Delete that file, and its replications will be run again."
            ) from error
        yield part


class Checkpoint:
    """A folder that is open for adding to. `refuse` raises if the stored manifest is of another study."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        manifest: dict[str, Any],
        refuse: Callable[[dict[str, Any]], None],
    ) -> None:
        self.folder, self._waiting, self._written = Path(folder), list[Part](), -np.inf
        if self.folder.is_file():
            raise CheckpointError(f"checkpoint={str(folder)!r} is a file. Name a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        if all(path.suffix == _UNFINISHED for path in self.folder.iterdir()):
            text = json.dumps({"format": FORMAT} | manifest, indent=1)
            _write_atomically(self.folder / _MANIFEST, lambda file: file.write(text.encode()))
        self.manifest = _read_manifest(self.folder)
        refuse(self.manifest)

    def parts(self) -> Iterator[Part]:
        return _read_parts(self.folder, len(self.manifest["models"]))

    def add(self, part: Part) -> None:
        self._waiting.append(part)
        if time.monotonic() - self._written >= _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        replications, rows = zip(*self._waiting, strict=True)
        arrays: dict[str, Any] = {
            f"model_{number}": np.concatenate(own) for number, own in enumerate(zip(*rows, strict=True))
        }
        arrays["replications"] = np.concatenate(replications)
        name = f"part-{arrays['replications'].min():010d}-{uuid.uuid4().hex[:8]}.npz"
        _write_atomically(self.folder / name, lambda file: np.savez(file, **arrays))
        self._waiting, self._written = [], time.monotonic()


def load_study(checkpoint: str | os.PathLike[str]) -> Study | Studies:
    """The replications in a checkpoint folder, finished or not, without its design or models."""
    manifest = _read_manifest(Path(checkpoint))
    parts = list(_read_parts(Path(checkpoint), len(manifest["models"])))
    if not parts:
        raise CheckpointError(f"{str(checkpoint)!r} holds no finished replications yet. Run monte_carlo with it first.")
    replications, first = np.unique(np.concatenate([part[0] for part in parts]), return_index=True)
    studies = Studies()
    for number, model in enumerate(manifest["models"]):
        rows = np.concatenate([part[1][number] for part in parts])[first]
        studies[model["name"]] = Study(replications, rows, model["params"], model["shown"], manifest["truth"])
    return studies if manifest["several"] else studies[""]
