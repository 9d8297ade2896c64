"""Keeping compiled programs from one process to the next."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..errors import SpecificationError


def _usual_folder() -> str | Path:
    chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgmm"


def _writable(folder: str | os.PathLike[str]) -> str:
    try:
        if not os.fspath(folder).strip():
            raise ValueError("it has no name")
        path = Path(folder).expanduser().absolute()
        path.mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, TypeError, ValueError) as error:
        raise SpecificationError(
            f"folder={folder!r} cannot hold compiled programs: {error}. Name a folder that you can write to."
        ) from error
    return str(path)


def cache_programs(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep on disk the programs that this process compiles from now on, and use those that earlier ones kept.

    folder: One that only you can write to, since its files are run. By default JAX's cache folder if one is set, or
        else ~/.cache/jaxgmm. It can be deleted when no process is using it.
    """
    folder = _usual_folder() if folder is None else folder
    # JAX itself opens a bucket such as gs://name.
    compilation_cache.set_cache_dir(str(folder) if "://" in str(folder) else _writable(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # JAX looks at its settings only when it first compiles.
    compilation_cache.reset_cache()
