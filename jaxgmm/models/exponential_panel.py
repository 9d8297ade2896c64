"""E[y | x, α] = α exp(x'β), with α removed by Wooldridge's or Chamberlain's transformation."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.covariance import Unadjusted
from ..core.sample import Sample, Values
from ..data.grid import Grid, seen
from ..data.instruments import Instrument, Lags, as_lags, lag_columns, plan
from ..data.panel import shift
from ..data.transforms import consecutive, difference
from ..errors import SpecificationError, require_choice
from ..estimator.panel import GridLayout, PanelModel, add_sources, grid_mean
from ..estimator.panel_instruments import Blocks, PanelMoments, numbered_series
from ..estimator.regression import RegressionResults, require_nonnegative
from ..inference.fitted import Labels
from ..runtime.fusion import mix
from ..runtime.node import static


class ExponentialMoments(PanelMoments):
    """Section 3.3 of Dumangane, Enkhbayar and Rosati.

    The regressors are centred, or else Wooldridge's residual would vanish as β goes to infinity
    whenever a regressor keeps one sign (Windmeijer 2000).
    """

    chamberlain: bool = static()

    def starts(self) -> Array:
        return jnp.zeros((1, len(self.sample.layout.regressors)))

    def multiplicative_residuals(self, theta: Array, part: Sample) -> Array:
        return part["y"] * jnp.exp(-_index(theta, part["x"]))

    def residuals(self, theta: Array, part: Sample) -> Array:
        if self.chamberlain:
            return self.multiplicative_residuals(theta, part) - shift(part["y"], 1)
        residuals = self.multiplicative_residuals(theta, part)
        return residuals - shift(residuals, 1)

    def between_equations(self) -> np.ndarray:
        return np.eye(self.sample.first_part()["y"].shape[0])


def _index(theta: Array, x: Array) -> Array:
    return mix(theta, x.reshape(len(x), -1)).reshape(x.shape[1:])


class ExponentialPanelResults(RegressionResults):
    def _mean(self, index: np.ndarray) -> np.ndarray:
        return np.exp(index)

    def _error(self, y: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The multiplicative residual y / exp(x'β), which holds the entity's effect."""
        return y * np.exp(-index)


class ExponentialPanel(PanelModel[None]):
    """E[y_it | x_i, α_i] = α_i exp(x_it'β), for counts and other non-negative outcomes.

    formula: Such as "y ~ x1 + x2".
    instruments: By default the differenced regressors, period by period, which need strict exogeneity. Use
        `Lags(x, 1)` for a predetermined regressor, and `Lags(x, 2)` with Wooldridge's transformation for an
        endogenous one. A plain string is one instrument, in differences.
    transform: How α is removed: "wooldridge" or "chamberlain".
    """

    results_type = ExponentialPanelResults
    shaped_by = ("formula", "instruments")

    _: KW_ONLY
    transform: str = "wooldridge"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("transform", self.transform, ("wooldridge", "chamberlain"))
        if isinstance(self.covariance, Unadjusted):
            raise SpecificationError(
                "jg.Unadjusted() does not suit this model, whose variance grows with α. Leave covariance out."
            )

    def _series(self, values: Sample | Mapping[str, Values], keys: tuple[str, ...]) -> list[Values]:
        differenced = (
            [True] if self.instruments is None else [isinstance(group, Instrument) for group in self.instruments]
        )
        return [
            difference(values[key], values[seen(key)])[0] if flag else values[key]
            for key, flag in zip(keys, differenced, strict=True)
        ]

    def layout_of(self, grid: Grid) -> GridLayout:
        require_nonnegative(grid.names["y"][0], grid.sketch["y"])
        changes, equations = difference(grid.sketch["x"], grid.sketch[seen("x")])
        grid.report_gaps()
        self._require_equations(equations)
        grid.drop_collinear(
            changes[:, equations], f"constant within every {self.entity!r}, or collinear with earlier terms"
        )
        outcome, regressors = self.sides
        dependent = [product for product in regressors.products(grid.columns) if grid.depends_on(outcome, product)]
        if self.instruments is None and dependent:
            raise SpecificationError(
                f"The regressor {':'.join(factor.label for factor in dependent[0])!r} depends on the outcome, so it is "
                "not strictly exogenous, as the default instruments assume. Remove it, or use ExponentialPanel with "
                "instruments=[jg.Lags(...)]."
            )
        keys: tuple[str, ...]
        if self.instruments is None:
            groups, keys = [Lags("x", 0, 0)], ("x",)
            names = [tuple(f"change in {name}" for name in grid.names["x"])]
        else:
            groups, keys = list(map(as_lags, self.instruments)), tuple(add_sources(grid, self.instruments))
            names = [grid.names[key] for key in keys]
        series = numbered_series(names, self._series(grid.sketch, keys))
        columns = plan(
            column
            for number, group, name, values in series
            for column in lag_columns(groups[group], name, group, number, values, equations)
        )
        return GridLayout(grid.names["y"][0], grid.names["x"], keys, columns)

    def read_grid(self, grid: Grid) -> Sample:
        layout = self.layout_of(grid)
        return grid.sample(consecutive(grid.values[seen("y")]), layout)

    def problem(self, sample: Sample) -> ExponentialMoments:
        centre = grid_mean(sample, "x")

        def arrange(part: Sample) -> Sample:
            present, layout = part[seen("y")], part.layout
            if self.transform == "chamberlain":
                x = difference(part["x"], present)[0]
            else:
                x = jnp.where(present[None], part["x"] - centre[:, None, None], 0.0)
            blocks = Blocks.of(
                jnp.concatenate(self._series(part, layout.sources)), consecutive(present), layout.columns
            )
            return part.updated(
                values={"y": jnp.where(part["y"][0] < 0, jnp.nan, part["y"][0]), "x": x, "instruments": blocks}
            )

        return ExponentialMoments(sample.map(arrange), self.transform == "chamberlain")

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, title = sample.layout, f"Exponential panel, {self.transform.capitalize()} transformation"
        names = layout.moment_names(periods)
        return Labels(title, layout.outcome, layout.regressors, names, chose_instruments=self.instruments is None)
