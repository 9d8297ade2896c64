"""The names of programs on disk. A stale program is a wrong number, so whatever is in doubt gets no name."""

import enum
import functools
import hashlib
import operator
import os
import platform
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import FunctionType, NoneType
from typing import Any, Generic

import jax
import jaxlib
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

from . import disk_cache
from .platform import AS_GPU, PLAIN
from .program import Program, array_bytes, draws_partitionably, equations, holds_arrays
from .threads import cores

_PLAIN = (NoneType, bool, int, float, str, bytes)
_OPEN = (NoneType, object, Generic, str, tuple, list, dict, frozenset)
_CPUINFO = Path("/proc/cpuinfo")
_PROCESSOR = r"^(?:model name|flags|Features|CPU part|CPU implementer|cpu|isa)\s*:.*"


class _Source:
    """The package as it was imported: a digest of its files, and what each of its modules and classes defined."""

    def __init__(self) -> None:
        found = {name: each for name, each in sorted(sys.modules.items()) if name.partition(".")[0] == "jaxgmm"}
        modules: list[Any] = [each for each in found.values() if getattr(each, "__file__", None)]
        self.files = {each.__file__ for each in modules}
        self.digest = _digest(hashlib.sha256(each.__loader__.get_data(each.__file__)).digest() for each in modules)
        named = [(vars(each), name, value) for each in modules for name, value in vars(each).items()]
        self.classes = {value for _, _, value in named if isinstance(value, type) and value.__module__ in found}
        defined = [(space, name, value) for space, name, value in named if callable(value) or name.isupper()]
        defined += [(vars(each), name, value) for each in self.classes for name, value in vars(each).items()]
        self._spaces, self._names, self._values = zip(*defined, strict=True)
        self._attributes, self.was_patched = self._count_attributes(), False

    def _count_attributes(self) -> int:
        """Python itself adds some that begin with two underscores."""
        return sum(not name.startswith("__") for each in self.classes for name in vars(each))

    def _differs(self) -> bool:
        try:
            now = list(map(operator.getitem, self._spaces, self._names))
        except KeyError:
            return True
        return any(map(operator.is_not, now, self._values)) or self._count_attributes() != self._attributes

    def is_patched(self) -> bool:
        """Whether a function or a constant has been replaced. What JAX traced then may outlast the patch."""
        self.was_patched = self.was_patched or self._differs()
        return self.was_patched


# The package calls it when its import ends, as the files may be edited afterwards.
source = functools.cache(_Source)


def _digest(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()


@functools.cache
def _machine() -> str:
    """XLA's code uses every instruction that the processor has. Linux lists them; elsewhere the host's name serves."""
    listed = os.access(_CPUINFO, os.R_OK) and sorted(set(re.findall(_PROCESSOR, _CPUINFO.read_text(), re.M)))
    (device,) = jax.devices()
    hardware = (listed or platform.node(), platform.machine(), device.device_kind, device.client.platform_version)
    releases = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__)
    return _digest([*hardware, *releases])


def name_on_disk(*parts: str | None) -> str | None:
    """Of what `parts` describe, under this source, on this machine and with the settings of this moment."""
    # With several devices, JAX may compile again for where each argument lies.
    if None in parts or not disk_cache.is_on() or jax.device_count() > 1 or source().is_patched():
        return None
    settings = (sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), PLAIN, AS_GPU, cores())
    return _digest([source().digest, _machine(), settings, *parts])


class _NotOurs(Exception):
    """What it does cannot be told without tracing it."""


def _spelt(value: Any) -> object:
    """In plain values, which are equal in two processes only if they stand for the same thing."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, np.generic):
        return array_bytes(value)
    if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return value.shape, str(value.dtype), value.weak_type
    if kind is PyTreeDef:
        return _spelt(value.node_data()), _spelt(value.children())
    if kind is Program and not (value.hides_python or holds_arrays(value.jaxpr, value.rule_depth)):
        return value.digest, _spelt(value.structure), list(map(draws_partitionably, equations(value.jaxpr)))
    if kind is FunctionType and value.__code__.co_filename in source().files and not value.__closure__:
        return value.__module__, value.__qualname__, value.__code__.co_firstlineno
    if isinstance(value, type) and (value in _OPEN or value in source().classes):
        return value.__module__, value.__qualname__
    if isinstance(value, enum.Enum) and kind in source().classes:
        return kind.__qualname__, value.name
    # Any other base may keep a part of the value where this does not look.
    if kind in (Program, object) or not all(base in _OPEN or base in source().classes for base in kind.__mro__):
        raise _NotOurs
    return kind.__module__, kind.__qualname__, _contents(value), _contents(getattr(value, "__dict__", None))


def _contents(value: object) -> object:
    if isinstance(value, frozenset):
        return sorted(repr(_spelt(each)) for each in value)
    if isinstance(value, tuple | list | dict):
        return list(map(_spelt, value.items() if isinstance(value, dict) else value))
    return value.encode() if isinstance(value, str) else None


def description(*parts: object) -> str | None:
    """A digest of functions, settings and signatures. None if they hold code of a user's that has not been traced."""
    try:
        return _digest(map(_spelt, parts))
    except _NotOurs:
        return None
