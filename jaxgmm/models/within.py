"""Static panels as rows grouped by entity, and the fixed-effects estimator."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.covariance import Cluster, Unadjusted
from ..core.errors import DataError, SpecificationError
from ..core.problem import Instrumented, Problem
from ..core.sample import Cells, Codes, Sample
from ..data.formula import INTERCEPT, Terms, Variable, split_panel_formula
from ..data.gaps import report_gaps
from ..data.panel import Panel
from ..data.reader import Reader, Record, without_rounding
from ..data.rows import panel_source, row_sample, traced_codes
from ..data.time import Step
from ..inference.fitted import Labels
from .centring import linear_index, uncentred, with_constant
from .regression import Regression


@dataclass(frozen=True)
class Layout:
    reading: tuple[Any, ...]
    outcome: str
    regressors: tuple[str, ...]


def deviations(part: Sample) -> Array:
    """The regressors less their entity's weighted mean."""
    units, x, weights = part["units"], part["x"], part.sampling
    totals = units.sum(weights)
    means = units.sum(x * weights[None, :]) / jnp.where(totals > 0, totals, 1.0)[None, :]
    return without_rounding(x - units.spread(means), x)


class Within(Instrumented):
    """The residual in levels, with the deviations of x and a constant as instruments."""

    x_centre: Array
    y_centre: Array

    @classmethod
    def of(cls, sample: Sample) -> Any:
        return cls(sample, sample.centre("x"), sample.centre("y"))

    @property
    def linear(self) -> bool:
        return True

    def starts(self) -> Array:
        return jnp.zeros((1, len(self.x_centre) + 1))

    def residual(self, coefficients: Array, part: Sample) -> Array:
        return part["y"] - self.y_centre - linear_index(coefficients, part["x"], self.x_centre)

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return [self.residual(theta, part)]

    def instruments(self, part: Sample) -> list[Array]:
        return [with_constant(deviations(part), 0 * self.x_centre)]

    def report(self, theta: Array) -> Array:
        return uncentred(theta, self.x_centre, self.y_centre)


class FixedEffects(Regression):
    """The within estimator, clustered by entity. `time` is needed only for `lag()`."""

    _is_panel = True

    formula: str
    entity: str
    _: KW_ONLY
    time: str | None = None
    time_step: Step = None

    def __post_init__(self) -> None:
        super().__post_init__()
        split_panel_formula(self.formula)
        if isinstance(self.covariance, Unadjusted):
            raise SpecificationError(
                "jg.Unadjusted() does not suit this model, whose residual holds the entity's effect. Leave "
                "covariance out."
            )

    @property
    def _sides(self) -> tuple[Terms, Terms]:
        return split_panel_formula(self.formula)

    @property
    def _reading(self) -> tuple[Any, ...]:
        return ("within", self.formula, self._grouping)

    def _read(self, reader: Reader) -> Sample:
        record, keys = reader.record, [self.entity]
        if self.time is not None:
            reader.index_panel(self.entity, self.time, self.time_step, self._sides)
        rows = reader.usable_for(self._sides, keys)
        report_gaps(reader, {"rows with lags": self._sides}, dict)
        units, labels = reader.codes(self.entity, rows)
        sizes = np.bincount(units)
        record.entities, record.clusters = len(labels), labels
        self._check_sizes(sizes, record)
        y, x = reader.source.outcome(self._sides[0], rows), reader.source.columns(self._sides[1], rows)
        variation = np.empty_like(x.values)
        for target, column in zip(variation, x.values, strict=True):
            target[:] = without_rounding(column - (np.bincount(units, column) / sizes)[units], column)
        x = reader.drop_collinear(
            x, variation, f"constant within every {self.entity!r}, or collinear with earlier terms"
        )
        del variation
        record.recipes["x"] = x.recipe
        values = {"y": y.values[0], "x": x.values, "units": Codes(units)}
        sample = row_sample(reader, rows, values, Layout(self._reading, y.names[0], x.names))
        if not isinstance(self.covariance, Cluster):
            return sample._replace(clusters=values["units"])
        reader.per_entity(self.covariance.column, sample.clusters.codes, units, labels)  # type: ignore[attr-defined]
        return sample

    def _check_sizes(self, sizes: np.ndarray, record: Record) -> None:
        if sizes.max() == 1:
            raise DataError(
                f"Every {self.entity!r} has one complete row: there are only singletons, "
                "and nothing varies within an entity. Check that entity= names the right column, or use "
                "jg.IV for a cross-section."
            )

    def _from_arrays(self, data: Any) -> Sample:
        panels = [data] if isinstance(data, Panel) else data
        if not (isinstance(panels, list | tuple) and panels):
            panels = [data]
        if len(panels) > 1 and isinstance(self.covariance, Cluster) and self.covariance.column != self.entity:
            raise DataError("Clusters cannot span several Panels. Return one Panel with a mask.")
        return Sample.chain([self._from_panel(panel) for panel in panels])

    def _from_panel(self, panel: Panel) -> Sample:
        source = panel_source(panel)
        present = source.available(*self._sides)
        y, x = (source.columns(terms, present) for terms in self._sides)
        units = Cells(len(present))
        clusters: Any = units
        if isinstance(self.covariance, Cluster) and self.covariance.column != self.entity:
            clusters = traced_codes(source.read(Variable(self.covariance.column)).ravel())
        values = {"y": y.values.ravel(), "x": x.values.reshape(len(x.names), present.size), "units": units}
        return Sample(values, present.ravel(), None, clusters, layout=Layout(self._reading, y.names[0], x.names))

    def _weighted(self, sample: Sample, weights: jax.Array) -> Sample:
        units = sample["units"]
        if isinstance(units, Cells) and weights.size * units.periods == sample.present.size:
            weights = units.spread(weights)
        return super()._weighted(sample, weights.T.ravel() if isinstance(units, Cells) else weights)

    def _problem(self, sample: Sample) -> Problem:
        return Within.of(sample)

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        names = (INTERCEPT, *sample.layout.regressors)
        return Labels("Fixed effects", sample.layout.outcome, names, tuple(f"within: {name}" for name in names))
