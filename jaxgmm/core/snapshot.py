"""A digest of everything that a Python function can read, to tell when it must be traced again."""

import functools
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
# Past this many objects a snapshot costs more than a trace, and is made to match nothing.
_MAX_OBJECTS = 5_000


def snapshot(root: Any) -> bytes:
    digest = hashlib.sha256()
    seen: dict[tuple[int, int], Any] = {}
    names: set[str] = set()
    pending = [root]
    while pending:
        value = pending.pop()
        if isinstance(value, jax.core.Tracer) or len(seen) > _MAX_OBJECTS:
            return os.urandom(32)
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            digest.update(_array_bytes(value))
        elif value is None or isinstance(value, bool | int | float | complex | str | bytes | range | slice):
            digest.update(f"{value!r};".encode())
        else:
            # A module is read again when later code has named more of its attributes.
            label = (id(value), len(names) if isinstance(value, ModuleType) else 0)
            if label not in seen:
                seen[label] = value
                parts = list(_parts(value, names))
                digest.update(f"{type(value).__name__}{len(parts)};".encode())
                pending.extend(parts)
    return digest.digest()


def _array_bytes(array: Any) -> bytes:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _is_library(module_name: str | None) -> bool:
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return module_name in sys.builtin_module_names or (
        module_name != "__main__" and (file or "").startswith(_INSTALLED)
    )


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _parts(value: Any, names: set[str]) -> Iterator[Any]:
    """What a value leads to. `names` gathers the names in the code so far, to look up in modules."""
    if isinstance(value, FunctionType):
        yield from (id(value.__code__), value.__defaults__, value.__kwdefaults__)
        yield from (cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell))
        if not value.__code__.co_filename.startswith(_INSTALLED):
            used = sorted(set(_names(value.__code__)))
            names.update(used)
            yield from (value.__globals__[name] for name in used if name in value.__globals__)
    elif isinstance(value, MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.args, value.keywords, value.func)
    elif isinstance(value, ModuleType | type):
        yield id(value)
        if not _is_library(value.__name__ if isinstance(value, ModuleType) else value.__module__):
            owners = value.__mro__[:-1] if isinstance(value, type) else (value,)
            for owner in owners:
                members = vars(owner).items()
                yield from (
                    member
                    for name, member in members
                    if (name in names if isinstance(owner, ModuleType) else name[:2] != "__" or name == "__call__")
                )
    elif isinstance(value, Mapping):
        yield from (part for item in value.items() for part in item)
    elif isinstance(value, list | tuple | set | frozenset):
        yield from value
    elif isinstance(value, property | staticmethod | classmethod):
        yield value.fget if isinstance(value, property) else value.__func__
    elif hasattr(value, "to_numpy"):
        yield from (value.to_numpy(), list(getattr(value, "columns", ())))
    elif _is_library(type(value).__module__) and callable(value):
        yield id(value)
        if not _is_library(getattr(wrapped := getattr(value, "__wrapped__", None), "__module__", "builtins")):
            yield wrapped
    else:
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        yield from (getattr(value, "__dict__", None if slots else id(value)), slots, type(value))
