"""The data-generating processes of the papers."""

from .singletons import Singletons
from .time_varying_effects import TimeVaryingEffects

__all__ = ["Singletons", "TimeVaryingEffects"]
