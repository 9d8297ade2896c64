"""The command line: `python -m jaxgmm replicate NAME`."""

import argparse
import importlib
import warnings
from collections.abc import Sequence

from .errors import JaxGMMError, JaxGMMWarning, warn
from .runtime.disk_cache import cache_programs

PAPERS = ("singletons", "quasi-difference", "selection")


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
        try:
            cache_programs()
        except JaxGMMError as error:
            warn(f"There is no disk cache. {error}")
    paper = importlib.import_module(f".replicate.{options.name.replace('-', '_')}", __package__)
    try:
        with warnings.catch_warnings(action="ignore", category=JaxGMMWarning):  # The tables count the failures.
            print(paper.report(paper.REPS if options.reps is None else options.reps, options.seed))
    except JaxGMMError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
