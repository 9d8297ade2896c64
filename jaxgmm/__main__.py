"""The command line: `python -m jaxgmm replicate NAME`."""

import argparse
import importlib
import os
from collections.abc import Sequence
from pathlib import Path

import jax

from .errors import JaxGMMError

PAPERS = ("singletons", "quasi-difference", "selection")


def _keep_compiled_programs() -> None:
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(root / "jaxgmm"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxgmm")
    commands = parser.add_subparsers(dest="command", required=True)
    replicate = commands.add_parser("replicate", help="print a paper's simulation tables beside its own figures")
    replicate.add_argument("name", choices=PAPERS)
    replicate.add_argument("--reps", type=int, help="replications for each design (default: the full study)")
    replicate.add_argument("--seed", type=int, default=0)
    replicate.add_argument("--no-cache", action="store_true", help="do not keep compiled programs on disk")
    options = parser.parse_args(arguments)
    if not options.no_cache:
        _keep_compiled_programs()
    paper = importlib.import_module(f".replicate.{options.name.replace('-', '_')}", __package__)
    try:
        print(paper.report(paper.REPS if options.reps is None else options.reps, options.seed))
    except JaxGMMError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
