"""Absorbed effects: their codes, the rows that they fit exactly, and the degrees of freedom that they take."""

import functools
import operator
import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...core import (
    Cluster,
    Codes,
    Covariance,
    DriscollKraay,
    Groups,
    Levels,
    MultiwayClusters,
    Neighbours,
    Values,
    swept,
)
from ...errors import DataError, SpecificationError, listing
from ...runtime import HostProgram
from ..formulas.evaluate import Columns
from ..formulas.terms import split_outside_brackets
from ..samples.blocks import shared_size
from ..samples.frame_rows import FrameRows
from ..samples.groups import combined, is_nested, traced_codes
from ..samples.rows import Rows
from ..tables.precision import Precision

# Each effect is a column, or the combinations of several.
EffectNames = tuple[tuple[str, ...], ...]
# Of a variable's spread, this little is left when the effects absorb it.
_ABSORBED = 1e-9


def effect_names(absorb: str) -> EffectNames:
    """The columns of each effect in text such as "firm + industry:year"."""
    terms = split_outside_brackets(absorb, "+") if isinstance(absorb, str) else [""]
    names = [
        [re.sub(r"^C\((.*)\)$", r"\1", each.strip()).strip("`") for each in split_outside_brackets(term, ":")]
        for term in terms
    ]
    if not all(all(term) for term in names) or re.search(r"[#^*,]", re.sub("`.*?`", "", absorb)):
        raise SpecificationError(f"absorb={absorb!r} is not allowed. Name columns, as in 'firm + industry:year'.")
    return tuple(dict.fromkeys(map(tuple, names)))


def _degrees_of_freedom(
    levels: Sequence[Values], nested: Sequence[Values], links: dict[tuple[int, int], Values]
) -> Values:
    """As ivreghdfe counts them. An effect that is nested in the clusters takes none. Any other takes its levels,
    less the most `links` (connected sets) that it has with one earlier effect."""
    xp, total = np if all(isinstance(each, int) for each in levels) else jnp, 0
    for later, count in enumerate(levels):
        repeats = [
            1 * xp.any(xp.array(nested)),
            *(links[earlier, later] * (1 - nested[earlier]) for earlier in range(later)),
        ]
        total += (count - xp.max(xp.array(repeats))) * (1 - nested[later])
    return xp.maximum(total, 1)


def _pairs(count: int) -> list[tuple[int, int]]:
    return [(earlier, later) for later in range(count) for earlier in range(later)]


def _connected_sets(first: Levels, second: Levels) -> int:
    from scipy.sparse import coo_array, csgraph  # Only absorbed effects need it.

    size = first.size + second.size
    edges = coo_array((np.ones(len(first.codes), bool), (first.codes, first.size + second.codes)), (size, size))
    return csgraph.connected_components(edges, directed=False, return_labels=False)


_swept = HostProgram(swept)


class FrameEffects:
    """Making it drops the rows that an effect fits exactly."""

    def __init__(self, rows: FrameRows, names: EffectNames) -> None:
        self._rows, self._labels = rows, [":".join(each) for each in names]
        reader, record = rows.reader, rows.reader.record
        for name in {name for each in names for name in each}:
            values = reader.table.codes(name)[1]
            if values.dtype.kind == "f" and (values % 1 != 0).any() and len(values) > rows.mask.sum() / 2:
                raise DataError(f"absorb takes categories, and {name!r} is continuous. Put it in the formula.")
        codes = [combined([reader.codes(name, rows.mask)[0] for name in each]) for each in names]
        kept = np.ones(len(codes[0]), bool)
        while (
            alone := functools.reduce(operator.or_, [(np.bincount(each, kept) == 1)[each] for each in codes]) & kept
        ).any():
            kept &= ~alone
        if not kept.any():
            raise DataError(f"The effects {listing(self._labels)} fit every row exactly. Absorb coarser ones.")
        if not kept.all():
            rows.mask[rows.mask] = kept
            record.nobs, record.facts["Fitted exactly"] = int(kept.sum()), f"{(~kept).sum():,} rows, dropped"
            record.caution(
                "dropped-rows",
                f"Dropped {(~kept).sum():,} rows that an effect fits exactly, being alone in a level.",
                mild=True,
            )
            record.exactly_fitted = int((~kept).sum())
            codes = [(np.cumsum(np.bincount(each[kept]) > 0, dtype=np.int32) - 1)[each[kept]] for each in codes]
        self._exact = [Levels(each, int(each.max()) + 1) for each in codes]
        # Sizes are rounded up, so that similar data share a program.
        self.levels = [Levels(each.codes, shared_size(each.size)) for each in self._exact]

    def swept(self, *sets: Columns) -> list[Columns]:
        """The outcome comes first. Each column keeps its mean. One that the effects absorb is nothing else."""
        distinct = {name: row for each in sets for name, row in zip(each.names, each.values, strict=True)}
        count, weights = len(self.levels[0].codes), self._rows.reader.weights_of(self._rows.mask)
        padding, means = (
            (0, shared_size(count) - count),
            [np.average(row, weights=weights) for row in distinct.values()],
        )
        values = np.zeros((len(distinct), sum(padding) + count))
        for target, row, mean in zip(values, distinct.values(), means, strict=True):
            np.subtract(row, mean, out=target[:count])
        levels = [each.updated(codes=np.pad(each.codes, padding)) for each in self.levels]
        left = _swept(values, levels, np.pad(np.ones(count) if weights is None else weights, padding), runs=100)[
            :, :count
        ]
        if np.isnan(left).any():
            raise DataError(
                f"The effects {listing(self._labels)} could not be taken out: too few rows link their levels. Absorb "
                "coarser ones, or keep a well-connected part of the data."
            )
        rows = {
            name: mean + own * (own @ own > _ABSORBED**2 * (before @ before))
            for name, own, before, mean in zip(distinct, left, values, means, strict=True)
        }
        outcome = sets[0].names[0]
        self._rows.reader.record.whole_outcome = distinct[outcome]
        if not np.ptp(rows[outcome]) or Precision.of(distinct[outcome]).explains(left[0]):
            raise DataError(f"The effects {listing(self._labels)} leave nothing of {outcome!r}. Absorb coarser ones.")
        return [
            Columns(np.reshape([rows[name] for name in each.names], (-1, count)), each.names, each.recipe, each.values)
            for each in sets
        ]

    def degrees_of_freedom(self, clusters: Groups, covariance: Covariance) -> int:
        ways = _ways(clusters, covariance)
        nested = [int(any(is_nested(each.codes, way.codes) for way in ways)) for each in self._exact]
        links = {pair: _connected_sets(self._exact[pair[0]], self._exact[pair[1]]) for pair in _pairs(len(nested))}
        count = int(_degrees_of_freedom([each.size for each in self._exact], nested, links))
        shown = (f"{name} ({each.size:,})" for name, each in zip(self._labels, self._exact, strict=True))
        self._rows.reader.record.facts["Absorbed"] = f"{', '.join(shown)}; degrees of freedom {count:,}"
        return count


def _ways(clusters: Groups, covariance: Covariance) -> list[Values]:
    if isinstance(clusters, Neighbours):
        # Rows in one place depend on each other as fully as those of a cluster do.
        codes = [
            pd.factorize(each)[0] if isinstance(each, np.ndarray) else traced_codes(each).codes
            for each in clusters.places.values()
        ]
        return [Codes(combined(codes))]
    if not isinstance(covariance, Cluster | DriscollKraay):
        return []
    return list(clusters.ways) if isinstance(clusters, MultiwayClusters) else [clusters]


class TracedEffects:
    """The same for simulated arrays, in which rows that an effect fits exactly become absent."""

    def __init__(self, rows: Rows, names: EffectNames) -> None:
        def one(each: tuple[str, ...]) -> Levels:
            parts = [rows.levels(name) for name in each]
            return parts[0] if len(parts) == 1 else Levels(combined([part.codes for part in parts]), rows.present.size)

        def without_lone_rows(state: tuple[Array, Array]) -> tuple[Array, Array]:
            lone = jnp.stack([each.expand(each.sum(1 * state[0])) == 1 for each in self.levels]).any(0) & state[0]
            return state[0] & ~lone, lone.any()

        self.levels, start = list(map(one, names)), (jnp.asarray(rows.present).ravel(), jnp.asarray(True))
        self._present = jax.lax.while_loop(lambda state: state[1], without_lone_rows, start)[0]
        rows.present = self._present.reshape(rows.present.shape)

    def swept(self, *sets: Columns) -> list[Columns]:
        """That is left to the fit, which knows the weights."""
        return list(sets)

    def _least(self, effect: Levels, values: Array) -> Array:
        """On each row, the least value among the present rows of its level."""
        none = len(values)
        return effect.expand(jnp.full(effect.size, none).at[effect.codes].min(jnp.where(self._present, values, none)))

    def _connected_sets(self, *effects: Levels) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            least = functools.reduce(lambda labels, effect: self._least(effect, labels), effects, state[0])
            return least, ((least != state[0]) & self._present).any()

        own = jnp.arange(len(self._present))
        return (
            (jax.lax.while_loop(lambda state: state[1], step, (own, jnp.asarray(True)))[0] == own) & self._present
        ).sum()

    def degrees_of_freedom(self, clusters: Groups, covariance: Covariance) -> Array:
        def is_in(effect: Levels, way: Groups) -> Array:
            codes = way.expand(jnp.arange(way.sum(jnp.zeros(len(self._present))).size))
            return ((self._least(effect, codes) == codes) | ~self._present).all()

        ways = _ways(clusters, covariance)
        nested = [1 * jnp.array([is_in(each, way) for way in ways], bool).any() for each in self.levels]
        links = {pair: self._connected_sets(self.levels[pair[0]], self.levels[pair[1]]) for pair in _pairs(len(nested))}
        return _degrees_of_freedom([each.count(1 * self._present) for each in self.levels], nested, links)


def effects_of(rows: Rows, names: EffectNames) -> FrameEffects | TracedEffects:
    """These effects among the `rows`, which lose those that an effect fits exactly."""
    return FrameEffects(rows, names) if isinstance(rows, FrameRows) else TracedEffects(rows, names)
