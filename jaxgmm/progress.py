"""A progress bar for long work. It shows only after a few seconds, and only to someone who is watching."""

import sys
from contextlib import suppress
from typing import Any


def _is_watched() -> bool:
    """Whether a progress bar would go to a terminal or a notebook, and not into a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    with suppress(AttributeError, ValueError):  # The stream may be absent or closed.
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False


def progress_bar(unit: str, total: int | None = None, done: int = 0, wanted: bool = True) -> Any:
    from tqdm.auto import tqdm  # A plain fit does not need it.

    return tqdm(total=total, initial=done, unit=unit, delay=3, leave=False, disable=not (wanted and _is_watched()))
