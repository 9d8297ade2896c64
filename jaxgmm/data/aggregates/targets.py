"""Aggregate moments and their covariance: checked, and matched with a model's moments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...errors import DataError, SpecificationError, listing
from ...runtime import PyTree
from ..samples.source import Data, FrameData
from ..tables.entries import has_tracers
from ..tables.table import Table
from .given_covariance import require_covariance, singular_if_rounded


def _vector(target: Any) -> tuple[Any, list[str] | None]:
    """The values, and their names if they have any. A dict's vectors are named as a model's are."""
    xp = jnp if has_tracers(target) else np
    if isinstance(target, Mapping):
        parts = {str(name): xp.asarray(part, float) for name, part in target.items()}
        names = [
            name + (f"[{place}]" if part.ndim else "") for name, part in parts.items() for place in range(part.size)
        ]
        return xp.concatenate([part.ravel() for part in parts.values()]), names
    named = isinstance(target, pd.Series) and not isinstance(target.index, pd.RangeIndex)
    values = xp.atleast_1d(xp.asarray(np.ma.filled(target, np.nan) if np.ma.isMaskedArray(target) else target, float))
    if values.ndim != 1:
        raise DataError(f"target has shape {values.shape}. Pass a vector, such as a matrix's upper triangle.")
    return values, list(map(str, target.index)) if named else None


def _matrix(cov: object, count: int) -> Any:
    xp = jnp if has_tracers(cov) else np
    matrix = xp.atleast_1d(xp.asarray(cov, float))
    if matrix.shape not in ((count,), (count, count)):
        raise DataError(f"cov has shape {matrix.shape}. For {count} targets, pass {(count, count)} or the variances.")
    return xp.diag(matrix) if matrix.ndim == 1 else matrix


def in_order(what: str, have: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    if sorted(have) != sorted(wanted) or len(set(have)) < len(have):
        odd = sorted(set(have) ^ set(wanted)) or [name for name in have if have.count(name) > 1]
        raise DataError(f"{what} do not have the same names once each: see {listing(odd)}. Match them, or pass arrays.")
    return np.array([have.index(name) for name in wanted])


def _range_labels(labelled: Any) -> list[str] | None:
    """Those of a Series that has a range for an index. They are names only beside the same labels elsewhere."""
    is_range = isinstance(labelled, pd.Series) and isinstance(labelled.index, pd.RangeIndex)
    return list(map(str, labelled.index)) if is_range else None


def _is_default(labels: Sequence[str]) -> bool:
    return list(labels) == list(map(str, range(len(labels))))


def _are_comparable(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether labels, of which one side is a range, are to be matched. Two runs of years are, even if they differ."""
    numbers = all(label.lstrip("-").isdigit() for label in (*first, *second))
    # A range from zero may be only pandas's count of the rows.
    return set(first) == set(second) or (numbers and "0" not in (*first, *second))


def by_name(
    what: str, matrix: pd.DataFrame, names: Sequence[str] | None, ranged: list[str] | None = None
) -> tuple[np.ndarray, Sequence[str] | None]:
    """A frame in the order of `names`, of the range of labels `ranged`, or of its columns. Then its names, if any."""
    down, across = (list(map(str, labels)) for labels in matrix.axes)
    by_position = isinstance(matrix.columns, pd.RangeIndex)
    if set(down) != set(across) and (by_position or isinstance(matrix.index, pd.RangeIndex)):
        down = across
    if names is None or by_position:
        wanted = list(names or ranged or across)
        names = wanted if _are_comparable(wanted, across) else across
    if len(down) != len(matrix):
        return matrix.to_numpy(float), None
    ordered = matrix.to_numpy(float)[np.ix_(in_order(what, down, names), in_order(what, across, names))]
    return ordered, None if by_position else names


def _labelled(target: Any, cov: Any) -> tuple[Any, Any, list[str] | None, Sequence[str] | None]:
    """With the names of each. `cov` is in the order of `target`."""
    try:
        values, names = _vector(target)
        own: Sequence[str] | None = None
        if isinstance(cov, Mapping | pd.Series):
            ranged, (cov, own) = _range_labels(cov), _vector(cov)
            have, wanted = own or ranged, names or _range_labels(target)
            if have and wanted and ((own and names) or _are_comparable(have, wanted)):
                cov, own = cov[in_order("target and cov", have, wanted)], own and wanted
        elif isinstance(cov, pd.DataFrame):
            cov, own = by_name("target and cov", cov, names, _range_labels(target))
        return values, _matrix(cov, len(values)), names, own
    except (TypeError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"target and cov must hold numbers ({error}). Pass a vector and its covariance.") from error


def _checked_simulations(simulations: Any) -> Any:
    if not (simulations is None or has_tracers(simulations) or (np.ndim(simulations) == 0 and _positive(simulations))):
        raise SpecificationError(
            f"simulations={simulations!r} is not allowed. Use the simulated sample's size over the data's, such as 10."
        )
    return simulations


def _positive(number: Any) -> bool:
    return np.asarray(number).dtype.kind in "iuf" and bool(number > 0)


def checked_targets(target: Any, cov: Any, simulations: Any) -> dict[str, Any]:
    """As a table with a row for each moment, which is how results keep their data."""
    values, cov, names, in_cov = _labelled(target, cov)
    require_covariance(values, cov, names or in_cov or range(len(values)))
    table = {"target": values, "cov": (cov + cov.T) / 2}
    if (ranged := _range_labels(target)) and not _is_default(ranged):
        table["range"] = np.array(target.index)
    table |= {key: np.array(each, object) for key, each in (("name", names), ("in cov", names or in_cov)) if each}
    factor = _checked_simulations(simulations)
    return table if factor is None else table | {"simulations": np.full(len(values), float(factor))}


def _texts(table: Table, key: str) -> pd.Index | None:
    if key not in table.names:
        return None
    codes, texts = table.codes(key)
    return texts[codes]


class Targets(NamedTuple):
    """Aggregate moments and their covariance, as the user gave them."""

    target: Any
    cov: Any
    simulations: Any = None
    draws: PyTree = None

    @classmethod
    def of(cls, data: Data) -> "Targets":
        if isinstance(data, FrameData):
            table = data.reader.table
            names, in_cov = (_texts(table, key) for key in ("name", "in cov"))
            if "range" in table.names:
                years = table.numbers("range").astype(int)
                step = years[1] - years[0] if len(years) > 1 else 1
                names = pd.RangeIndex(years[0], years[-1] + step, step)
            target = pd.Series(table.numbers("target"), names)
            simulations = float(table.numbers("simulations")[0]) if "simulations" in table.names else None
            cov = table.numbers("cov").reshape(len(target), -1)
            return cls(target, cov if in_cov is None else pd.DataFrame(cov, in_cov, in_cov), simulations)
        try:
            given = cls(**data.arrays) if isinstance(data.arrays, Mapping) else cls(*tuple.__iter__(data.arrays))
        except TypeError as error:
            raise DataError(
                "MinimumDistance takes (target, cov), or a dict of 'target', 'cov' and perhaps 'simulations' and "
                "'draws'. Pass or return one of those."
            ) from error
        return cls(*given[:3], jax.tree.map(jnp.asarray, given.draws))


def is_unnamed(moments: Sequence[str]) -> bool:
    """Whether the moments have only numbers for names."""
    return all(name.startswith("moment ") for name in moments)


def aligned_targets(given: Targets, moments: Sequence[str]) -> tuple[tuple[str, ...], tuple[int, ...], Any, Any]:
    """The targets' names, places among the model's moments, values, and covariance with the simulations' noise."""
    values, cov, names, in_cov = _labelled(given.target, given.cov)
    if len(values) != len(moments):
        raise DataError(f"model(params) returns {len(moments)} moments for {len(values)} targets. Make them match.")
    unnamed = is_unnamed(moments)
    # JAX sorts a dict's keys on its way through a program, so a traced dict's order means nothing.
    shuffled = isinstance(given.target, Mapping) and len(given.target) > 1 and has_tracers(given.target)
    if shuffled and (unnamed or not isinstance(given.cov, Mapping)):
        raise DataError("A traced dict of targets has lost its order. Pass a vector in the order of the model's.")
    if names is None and in_cov and not unnamed and list(in_cov) not in (list(moments), _range_labels(given.target)):
        raise DataError("cov names the moments otherwise than model(params) does, and target has no names. Name it.")
    ranged = _range_labels(given.target)
    if ranged and (not _is_default(ranged) if unnamed else _are_comparable(ranged, moments)):
        in_cov = in_cov or ranged
    names = names or list(in_cov or moments)
    order = np.arange(len(names)) if unnamed else in_order("model(params) and target", moments, names)
    simulations, cov = _checked_simulations(given.simulations), singular_if_rounded(cov)
    return tuple(names), tuple(order.tolist()), values, cov if simulations is None else cov * (1 + 1 / simulations)
