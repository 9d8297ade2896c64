"""The data-generating processes of the papers."""

from .singletons import Singletons

__all__ = ["Singletons"]
