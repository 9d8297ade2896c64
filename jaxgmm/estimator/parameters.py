"""Parameter pytrees and their names."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
import pandas as pd

from ..errors import SpecificationError
from ..runtime import PyTree


def as_floats(start: PyTree) -> PyTree:
    """A private float64 copy that keeps the order of each dict, which JAX's own mapping would sort."""
    if isinstance(start, Mapping | pd.Series):
        return {name: as_floats(value) for name, value in start.items()}

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(float)
        if np.asarray(leaf).dtype.kind not in "biuf" or not np.isfinite(leaf).all():
            raise SpecificationError(f"start holds {leaf!r}. Use finite numbers, arrays, or dicts and lists of them.")
        return np.array(leaf, float)

    return jax.tree.map(convert, start)


def flatten_named(tree: object) -> dict[str, PyTree]:
    """Each element of a pytree under its name, in JAX's order."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = "".join(
            f"[{key.idx}]"
            if isinstance(key, jax.tree_util.SequenceKey)
            else "." + jax.tree_util.keystr((key,), simple=True)
            for key in path
        )
        stem = stem[1:] if stem.startswith(".") else f"theta{stem}"
        for index in np.ndindex(np.shape(leaf)):
            named[stem + (f"[{', '.join(map(str, index))}]" if index else "")] = (leaf, index)
    return named


def _in_written_order(tree: PyTree, nest: PyTree) -> Iterator[str]:
    if not isinstance(tree, dict):
        yield from flatten_named(nest(tree))
        return
    for key, value in tree.items():
        yield from _in_written_order(value, lambda inner, key=key: nest({key: inner}))


def parameter_names(start: object) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names in JAX's order, and the positions that put them back in the order they were written."""
    names = tuple(flatten_named(start))
    position = {name: index for index, name in enumerate(names)}
    return names, tuple(position[name] for name in _in_written_order(start, lambda tree: tree))
