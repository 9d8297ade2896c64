"""The absorbed effects themselves, recovered after a fit from what they add up to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import DataError
from ..tables.table import Table
from .absorbed import EffectNames

# A sum that is determined moves by the solver's error, and any other by about one over the root of a number of levels.
_UNMOVED = 1e-7


def _levels(table: Table, columns: Sequence[str]) -> pd.Index:
    """Each row's level of one effect."""
    values = [pd.Index(np.asarray(table.series(name)), name=name) for name in columns]
    return values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values)


class RecoveredEffects(NamedTuple):
    """The values of a fit's absorbed effects."""

    names: EffectNames
    values: list[pd.Series]
    # For each effect, the number of the connected set that each of its levels is in.
    sets: list[np.ndarray]
    # With three or more effects: a random change in their values that changes the sum on no fitted row.
    unseen: list[np.ndarray]

    @classmethod
    def of(
        cls, names: EffectNames, table: Table, rows: np.ndarray, total: np.ndarray, weights: np.ndarray
    ) -> "RecoveredEffects":
        """The least solution a of Da = `total`, for the dummies D on these `rows`. Each effect has a mean of zero."""
        from scipy.sparse import coo_array, csgraph, hstack, linalg  # Only absorbed effects need it.

        indexes = [_levels(table, each)[rows] for each in names]
        levels = [each.unique().sort_values() if each.dtype != object else each.unique() for each in indexes]
        codes = [own.get_indexer(each) for own, each in zip(levels, indexes, strict=True)]
        sizes = [np.bincount(each, weights) for each in codes]
        # Columns of unit length, so that LSMR takes few steps.
        dummies = hstack(
            [
                coo_array((np.sqrt(weights / size[own]), (np.arange(len(own)), own)))
                for own, size in zip(codes, sizes, strict=True)
            ]
        ).tocsr()
        ends, lengths = np.cumsum(list(map(len, levels)))[:-1], np.sqrt(np.concatenate(sizes))

        def least(sums: np.ndarray) -> np.ndarray:
            scaled, stop = linalg.lsmr(dummies, sums, atol=1e-13, btol=1e-13, conlim=0, maxiter=100_000)[:2]
            if stop == 7:
                raise DataError(
                    "The effects cannot be told apart: too few rows link their levels. Absorb coarser ones."
                )
            return scaled / lengths

        effects, values = np.split(least(np.sqrt(weights) * total), ends), []
        for columns, effect, size, index in zip(names, effects, sizes, levels, strict=True):
            values.append(pd.Series(effect - np.average(effect, weights=size), index, name=":".join(columns)))
        # For two effects, the connected sets tell all. A third can connect levels that it does not let one compare.
        change = np.random.default_rng(0).standard_normal(len(lengths))
        unseen = np.split(change - least(dummies @ (change * lengths)), ends) if len(names) > 2 else []
        return cls(names, values, np.split(csgraph.connected_components(dummies.T @ dummies)[1], ends), unseen)

    def total_on(self, table: Table) -> np.ndarray:
        """Their sum on each row. NaN where a level is new, or where the fitted rows leave the sum undetermined."""
        places = [
            own.index.get_indexer(_levels(table, each)) for own, each in zip(self.values, self.names, strict=True)
        ]
        sets = np.array([own[place] for own, place in zip(self.sets, places, strict=True)])
        known = (np.min(places, axis=0) >= 0) & (sets == sets[0]).all(0)
        known &= np.abs(sum(own[place] for own, place in zip(self.unseen, places, strict=False))) < _UNMOVED
        return np.where(
            known, sum(own.to_numpy()[place] for own, place in zip(self.values, places, strict=True)), np.nan
        )
