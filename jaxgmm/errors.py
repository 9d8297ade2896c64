"""The package's errors and warnings. Every message names its cause and a remedy."""

from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any

# The most of each kind of count. Each is above what any study needs, and below what would hang or fill the memory.
MOST_LAGS, MOST_PERIODS, MOST_HORIZON, MOST_DIGITS, MOST_DRAWS = 100, 1_000_000, 2_000, 30, 1_000_000


class JaxGMMError(Exception):
    """Base of every error that jaxgmm raises."""


class SpecificationError(JaxGMMError, ValueError):
    """The model, or an argument, cannot be used as written."""


class DataError(JaxGMMError, ValueError):
    """The data cannot be used as they are."""


class EstimationError(JaxGMMError, ValueError):
    """Estimation ran and gave no usable answer."""


class PrecisionError(JaxGMMError, RuntimeError):
    """JAX's 64-bit mode is needed and is off."""


class CheckpointError(JaxGMMError, ValueError):
    """A checkpoint folder is unreadable or belongs to another study."""


class JaxGMMWarning(UserWarning):
    """Something was dropped, or a result needs care."""


def listing(values: Iterable[object], limit: int = 5) -> str:
    """The first few values, quoted for a message."""
    values = values if isinstance(values, Sized) else list(values)
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in islice(values, limit)]
    return ", ".join(items) + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def require_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is none of the choices."""
    choices = tuple(choices)
    if value not in choices:
        raise SpecificationError(f"{argument}={value!r} is not known. Use one of {listing(choices, 10)}.")


def require_count(argument: str, value: Any, least: int = 1, *, most: float) -> None:
    """docs/limits.md lists each `most`."""
    if not hasattr(value, "__index__") or isinstance(value, bool) or value < least:
        raise SpecificationError(f"{argument}={value!r} is not allowed. Use a whole number, {least} or more.")
    if value > most:
        raise SpecificationError(f"{argument}={int(value):,} is over the limit of {most:,}. Use a smaller number.")


def percent(level: float) -> str:
    """With all its digits, so that 0.995 is not 100%."""
    return f"{100 * level:.10g}%"


def require_level(level: float) -> None:
    """Refuse a level that is no share."""
    if not 0 < level < 1:
        raise SpecificationError(f"level={level!r} is not allowed. Use a share between 0 and 1, such as 0.95.")
