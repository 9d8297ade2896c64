"""What inference needs of a model. The estimators import this package, never the other way round."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np

from ..core import engine
from ..core.errors import EstimationError
from ..core.problem import Problem
from ..core.sample import Sample
from ..core.steps import Path, Status
from ..data.reader import Record


@dataclass(frozen=True)
class Labels:
    """Names for what the engine returns, in the engine's order."""

    title: str
    outcome: str | None
    params: tuple[str, ...]
    moments: tuple[str, ...]
    nuisance: tuple[str, ...] = ()
    # The order in which to show the parameters.
    order: tuple[int, ...] | None = None
    # Redundancy among instruments that the model chose is noted, but is nothing to warn the user of.
    chose_instruments: bool = False
    # A sentence, with its leading space, to add when the solver fails.
    advice: str = ""

    @property
    def theta(self) -> tuple[str, ...]:
        return self.params + self.nuisance

    @property
    def shown(self) -> list[int]:
        return list(self.order or range(len(self.params)))

    @property
    def shown_params(self) -> list[str]:
        return [self.params[position] for position in self.shown]


class Estimator(Protocol):
    @property
    def _settings(self) -> engine.Settings: ...

    def _problem(self, sample: Sample) -> Problem: ...

    def _run(self, sample: Sample, alter: Any = None) -> tuple[engine.Fit, Path]: ...


@dataclass(frozen=True)
class Fitted:
    """A finished fit with its model and data, for inference that goes back to them."""

    model: Any
    sample: Sample
    record: Record
    fit: engine.Fit
    labels: Labels
    # The model as it was when fitted, whatever has since happened to the values that it closes over.
    bound: Any = None
    # What a pickle keeps of `bound`, to restore those values.
    imprint: Any = None

    @property
    def estimator(self) -> Estimator:
        if self.fit.status not in (Status.OK, Status.NO_VARIANCE):
            raise EstimationError("This fit did not converge, so nothing can be inferred from it. See results.notes.")
        if self.bound is None:
            with jax.enable_x64(True):
                object.__setattr__(self, "bound", self.model._bound(self.sample)._as_imprinted(self.imprint))
        return self.bound

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"bound": None, "imprint": self.imprint if self.bound is None else self.bound._imprint()}

    def cluster_sums(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """(cluster, variable) sums of (variable, observation) values, and the clusters' labels."""
        record, codes = self.record, getattr(self.sample.clusters, "codes", None)
        if record.clusters is None:
            return values.T[record.rows >= 0], record.index[record.rows[record.rows >= 0]]
        if codes is None:
            return values.T, record.clusters
        return np.stack([np.bincount(codes, row, len(record.clusters)) for row in values], axis=1), record.clusters
