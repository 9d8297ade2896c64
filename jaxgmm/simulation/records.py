"""What a study keeps of each replication: a NumPy record, with a field for each figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured


@dataclass(frozen=True)
class RecordFormat:
    """The names of what one model's records hold."""

    params: list[str]
    # The order in which to show the parameters.
    shown: list[int]
    tests: list[str]
    statistics: list[str]
    # How many resamples a replication has.
    bootstrap: int

    @property
    def dtype(self) -> np.dtype:
        """A checkpoint stores the fields in this order."""
        shapes = {
            "params": (len(self.params),),
            "std_errors": (len(self.params),),
            "j": (),
            "j_df": (),
            "status": (),
            "test_stats": (len(self.tests),),
            "pvalues": (len(self.tests),),
            "statistics": (len(self.statistics),),
            "bootstrap_tstats": (self.bootstrap, len(self.params)),
            # The degrees of freedom of t intervals, which are NaN for normal ones.
            "df_resid": (),
        }
        return np.dtype([(name, float, shape) for name, shape in shapes.items()])


class Part(NamedTuple):
    """Some finished replications, and each model's records of them."""

    replications: np.ndarray
    records: dict[str, np.ndarray]

    def only(self, chosen: np.ndarray | slice) -> "Part":
        return Part(self.replications[chosen], {name: own[chosen] for name, own in self.records.items()})


def joined(parts: Sequence[Part]) -> Part:
    """In the order of the replications, with each of them once."""
    parts = sorted(parts, key=lambda part: part.replications[:1].tolist())
    records = {
        name: np.concatenate([part.records[name] for part in parts], dtype=own.dtype)
        for name, own in parts[0].records.items()
    }
    whole = Part(np.concatenate([part.replications for part in parts]), records)
    # Parts overlap only if they fill each other's gaps, or if two processes ran the same study.
    if (np.diff(whole.replications) > 0).all():
        return whole
    return whole.only(np.unique(whole.replications, return_index=True)[1])


def as_matrix(records: np.ndarray) -> np.ndarray:
    """A row for each replication, with all but `df_resid`, which a checkpoint may lack."""
    return structured_to_unstructured(records)[:, :-1]
