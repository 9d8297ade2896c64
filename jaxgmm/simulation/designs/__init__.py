"""The data-generating processes of the papers."""

from .annual_selection import AnnualSelection
from .singletons import Singletons
from .smooth_effects import SmoothEffects
from .time_varying_effects import TimeVaryingEffects

__all__ = ["AnnualSelection", "Singletons", "SmoothEffects", "TimeVaryingEffects"]
