"""E[y | x, α] = α exp(x'β), with α removed by Wooldridge's, Chamberlain's or the Poisson transformation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier

from ..core import Sample, Unadjusted, Values, independent
from ..data import (
    Column,
    FrameGrid,
    Instrument,
    Lags,
    PanelGrid,
    as_lags,
    difference,
    lag_columns,
    mask_key,
    ordered_columns,
    series_of,
    shift,
    without_rounding,
)
from ..errors import SpecificationError, require_choice
from ..estimator import (
    EXOGENOUS,
    Declaration,
    GridLayout,
    InstrumentBlocks,
    Instruments,
    PanelModel,
    PanelMoments,
    RegressionResults,
    add_sources,
    grid_mean,
    numbered_series,
    one_series_each,
    require_nonnegative,
)
from ..inference import Labels
from ..runtime import static

TRANSFORMS = ("wooldridge", "chamberlain", "poisson")
_SHORT_PANEL = 32


@dataclass(frozen=True)
class ExponentialLayout(GridLayout):
    # For each source of instruments, whether its changes are the instruments. Otherwise its levels are.
    in_changes: tuple[bool, ...]
    # For each regressor, whether the instruments take it as strictly exogenous.
    exogenous: tuple[bool, ...]


def _entity_means(values: Values, present: Values) -> Values:
    """(variable, 1, entity), of values that are zero where they are not `present`."""
    if isinstance(values, np.ndarray) or len(present) > _SHORT_PANEL:
        return values.sum(1, keepdims=True) / present.sum(0).clip(1)[None, None, :]
    # Added period by period, and stored, these sums are vectorised.
    totals, counts = sum(values[:, t] for t in range(len(present))), sum(1.0 * each for each in present)
    return optimization_barrier(totals / jnp.maximum(counts, 1)[None, :])[:, None]


def _deviations(values: Values, present: Values) -> tuple[Values, Values]:
    """From each entity's mean, and the cells of the entities that have two or more."""
    repeated = present & (present.sum(0, keepdims=True) > 1)
    return without_rounding(values - _entity_means(values, present), values) * repeated[None], repeated


class ExponentialMoments(PanelMoments):
    """With μ = exp(x'β), the residual of period t is

    wooldridge:   y_t / μ_t − y_t−1 / μ_t−1
    chamberlain:  y_t μ_t−1 / μ_t − y_t−1
    poisson:      y_t − μ_t Σy / Σμ, with sums over the entity's periods.

    These are the transformations of Wooldridge (1997), Chamberlain (1992), and Hausman, Hall and Griliches (1984).
    Residuals and y are (period, entity), and x is (regressor, period, entity).
    """

    transform: str = static()

    def starts(self) -> Array:
        return jnp.zeros((1, len(self.sample.layout.regressors)))

    def scaled_outcome(self, theta: Array, part: Sample) -> Array:
        """y / μ, up to a factor of each entity's own."""
        return part["y"] * jnp.exp(-jnp.tensordot(theta, part["x"], 1))

    def multiplicative_residuals(self, theta: Array, part: Sample) -> Array:
        """y / μ, up to a factor that all entities share."""
        return self.scaled_outcome(theta, part) * jnp.exp(-jnp.tensordot(theta, part["between"], 1))

    def residuals(self, theta: Array, part: Sample) -> Array:
        y, index = part["y"], jnp.tensordot(theta, part["x"], 1)
        if self.transform == "poisson":
            means = jnp.exp(index) * part["present"]
            effects = y.sum(0) / jnp.where(part["present"].any(0), means.sum(0), 1.0)
            return y - means * effects[None, :]
        scaled = y * jnp.exp(-index)
        # Chamberlain's x is in changes.
        return scaled - shift(y if self.transform == "chamberlain" else scaled, 1)

    def scales(self, theta: Array, part: Sample) -> Array:
        """About α. That entities differ in size is no weakness of the instruments."""
        y = self.scaled_outcome(theta, part) if self.transform == "wooldridge" else part["y"]
        return y.sum(0) / jnp.maximum(part["present"].sum(0), 1)

    def between_equations(self) -> np.ndarray:
        return np.eye(self.sample.first_part()["y"].shape[0])


class ExponentialPanelResults(RegressionResults):
    def _mean(self, index: np.ndarray) -> np.ndarray:
        return np.exp(index)

    def _error(self, y: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The multiplicative residual y / exp(x'β), which holds the entity's effect."""
        return y * np.exp(-index)


def _distinct(columns: Iterator[Column], series: np.ndarray, equations: np.ndarray) -> Iterator[Column]:
    """Of instruments that each have one cell. In any one period, the changes in all period dummies are constants."""
    keep = [independent(own @ own.T) for own in np.swapaxes(series * equations[None], 0, 1)]
    return (column for column in columns if keep[column.cells[0].equation][column.cells[0].series])


class ExponentialPanel(PanelModel[ExponentialPanelResults, None]):
    """E[y_it | x_i, α_i] = α_i exp(x_it'β), for counts and other non-negative outcomes.

    formula: Such as "y ~ x1 + x2".
    instruments: By default the differenced regressors, period by period, which need strict exogeneity. Use
        `Lags(x, 1)` for a predetermined regressor, and `Lags(x, 2)` with Wooldridge's transformation for an
        endogenous one. A plain string is one instrument, in differences.
    exogenous: Regressors that are unrelated to the errors of all periods, as the default assumes of all. Naming one
        makes its instruments `Lags(x, 0, 1)`, so that this can be tested.
    predetermined: Regressors that may respond to past errors. Their instruments are `Lags(x, 1)`.
    transform: How α is removed: "wooldridge", "chamberlain", or "poisson" for fixed-effects Poisson, which is the most
        precise but needs strict exogeneity.
    """

    results_type = ExponentialPanelResults
    shaped_by = ("formula", "instruments", "exogenous", "predetermined", "_is_poisson")
    stronger_moments = (
        "If all regressors are strictly exogenous, use transform='poisson'. If some are, name them in exogenous=."
    )

    _: KW_ONLY
    transform: str = "wooldridge"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("transform", self.transform, TRANSFORMS)
        if isinstance(self.covariance, Unadjusted):
            raise SpecificationError(
                "jg.Unadjusted() does not suit this model, whose variance grows with α. Leave covariance out."
            )
        if self._is_poisson and (self.predetermined or any(isinstance(each, Lags) for each in self.instruments or ())):
            raise SpecificationError(
                "transform='poisson' needs strictly exogenous instruments, so it takes no predetermined= and no "
                "jg.Lags. Use transform='wooldridge' or 'chamberlain'."
            )

    @property
    def _is_poisson(self) -> bool:
        return self.transform == "poisson"

    def _changes(self, values: Values, present: Values) -> tuple[Values, Values]:
        """What α does not move, and the cells that have an equation."""
        return _deviations(values, present) if self._is_poisson else difference(values, present)

    def _series(
        self, values: Sample | Mapping[str, Values], keys: Sequence[str], in_changes: Sequence[bool]
    ) -> list[Values]:
        pairs = zip(keys, in_changes, strict=True)
        return [self._changes(values[key], values[mask_key(key)])[0] if flag else values[key] for key, flag in pairs]

    def _require_no_feedback(self, grid: PanelGrid) -> None:
        outcome, regressors = self.sides
        for product in (each for each in regressors.products(grid.columns) if grid.depends_on(outcome, each)):
            raise SpecificationError(
                f"The regressor {':'.join(factor.label for factor in product)!r} depends on the outcome, so it is "
                "not strictly exogenous, as the default instruments assume. Remove it, or use ExponentialPanel with "
                "instruments=[jg.Lags(...)]."
            )

    def _instruments(self, grid: PanelGrid, kinds: dict[str, Declaration]) -> Instruments:
        """Those that the user listed or declared."""
        found = one_series_each(self.instruments or (), kinds, grid)
        for series, (kind, lag) in kinds.items():
            if self._is_poisson:
                found = found.adding(Instrument(series)) if self.instruments else found
            elif kind == EXOGENOUS:
                found = found.starting_at(0, series, grid, Lags(series, 0, 1), 1)
            else:
                found = found.starting_at(1 + lag, series, grid, Lags(series, 1 + lag), 2 + lag)
        return found

    def _default_columns(
        self, grid: PanelGrid, covered: list[bool], changes: np.ndarray, equations: np.ndarray
    ) -> list[Column]:
        """Each regressor's own change, unless it is `covered` by other instruments."""
        lags, word = Lags("x", 0, 0, collapse=self._is_poisson), "deviation of" if self._is_poisson else "change in"
        columns = (
            column
            for number, name in enumerate(grid.names["x"])
            if not covered[number]
            for column in lag_columns(lags, f"{word} {name}", -1, number, changes[number], equations)
        )
        uncovered = changes * ~np.array(covered, bool)[:, None, None]
        # A simulated panel's sketch is one made-up entity, which shows nothing of what is redundant.
        by_values = isinstance(grid, FrameGrid) and not self._is_poisson
        return list(_distinct(columns, uncovered, equations) if by_values else columns)

    def layout_of(self, grid: PanelGrid) -> ExponentialLayout:
        require_nonnegative(grid.names["y"][0], grid.sketch["y"])
        changes, equations = self._changes(grid.sketch["x"], grid.sketch[mask_key("x")])
        if self._is_poisson:
            grid.rows_without_equation = "Rows alone in their entity"
        else:
            grid.report_gaps()
        self._require_equations(equations)
        reason = f"constant within every {self.entity!r}, or collinear with earlier terms"
        grid.drop_collinear(changes[:, equations], reason)
        kinds, by_default = self.declared(grid, others_exogenous=True), self.instruments is None
        own = self._instruments(grid, kinds)
        keys, in_changes = add_sources(grid, own.groups), [isinstance(group, Instrument) for group in own.groups]
        series = [series_of(name, grid.columns)[0].partition("[")[0] if kinds else name for name in grid.names["x"]]
        columns, first = [], len(grid.names["x"]) * by_default
        if by_default:
            self._require_no_feedback(grid)
            covered = [name in kinds and not self._is_poisson for name in series]
            columns = self._default_columns(
                grid, covered, self._changes(grid.sketch["x"], grid.sketch[mask_key("x")])[0], equations
            )
        listed = numbered_series([grid.names[key] for key in keys], self._series(grid.sketch, keys, in_changes))
        for number, group, name, values in listed:
            columns += ordered_columns(
                lag_columns(as_lags(own.groups[group]), name, group, first + number, values, equations)
            )
        plain = {name for key, flag in zip(keys, in_changes, strict=True) if flag for name in grid.names[key]}
        exogenous = [
            kinds[each].kind == EXOGENOUS if each in kinds else by_default or name in plain
            for name, each in zip(grid.names["x"], series, strict=True)
        ]
        planned = ordered_columns(columns)
        return ExponentialLayout(
            grid.names["y"][0],
            grid.names["x"],
            ("x",) * by_default + tuple(keys),
            planned,
            (True,) * by_default + tuple(in_changes),
            tuple(exogenous),
            tested=own.tested(planned, len(equations)) or (False,) * len(planned) * bool(kinds),
        )

    def read_grid(self, grid: PanelGrid) -> Sample:
        layout = self.layout_of(grid)
        return grid.sample(self._changes(grid.values["y"], grid.values[mask_key("y")])[1], layout)

    def _regressors(self, part: Sample, centre: Array) -> dict[str, Array]:
        """Wooldridge's residual has the factor exp(−x̄'β) for an entity's level x̄, which biases the estimate and
        vanishes at an infinite β (Windmeijer 2000). So α takes in that level, if x is strictly exogenous. The level of
        any other regressor depends on the errors, and only the overall mean is taken off."""
        x, present = part["x"], part[mask_key("y")]
        if self.transform == "chamberlain":
            return {"x": difference(x, present)[0]}
        own = np.array(part.layout.exogenous)[:, None, None] | self._is_poisson
        between = (_entity_means(x, present) - centre[:, None, None]) * own
        centred = jnp.where(present[None], x - centre[:, None, None] - between, 0.0)
        return {"x": optimization_barrier(centred), "between": between}

    def problem(self, sample: Sample) -> ExponentialMoments:
        centre = grid_mean(sample, "x")

        def arrange(part: Sample) -> Sample:
            present, layout, y = part[mask_key("y")], part.layout, part["y"][0]
            series = jnp.concatenate(self._series(part, layout.sources, layout.in_changes))
            blocks = InstrumentBlocks.of(series, self._changes(part["y"], present)[1], layout.columns)
            values = {"y": jnp.where(y < 0, jnp.nan, y), "instruments": blocks, **self._regressors(part, centre)}
            return part.updated(values=values | {"present": present})

        return ExponentialMoments(sample.map(arrange), self.transform)

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        layout, title = sample.layout, f"Exponential panel, {self.transform.capitalize()} transformation"
        names = layout.moment_names(periods)
        return Labels(title, layout.outcome, layout.regressors, names, chose_instruments=self.instruments is None)
