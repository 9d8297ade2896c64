"""The moments of a `DynamicEstimator`: each outcome's transformed residuals times the same dated instruments."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Predictor, Sample, Traits, value_and_jacobian
from ..data import difference, mask_key, shift
from ..estimator import (
    DynamicMoments,
    EquationSystem,
    InstrumentBlocks,
    PanelMoments,
    dummy_array,
    grid_mean,
    traits_of,
)
from ..runtime import TracedFunction, static
from .outcomes import OutcomesLayout
from .row import CELLS, key_of, row_values

# The share of their sum of squares at the start, under which residuals have vanished.
_VANISHED = 1e-16


@dataclass(frozen=True, kw_only=True)
class DatedLayout(OutcomesLayout):
    """The layout of a `DynamicEstimator`."""

    # 1 if the author's residual takes its own difference, and otherwise 0.
    lags: int
    constant: bool = False

    @property
    def row(self) -> tuple[tuple[str, jax.ShapeDtypeStruct], ...]:
        """The type of one row's value of each of the sample's variables."""
        shapes = {"y": (len(self.outcomes),) * (len(self.outcomes) > 1), "x": (len(self.regressors),)}
        return tuple(
            (key_of(name, lag), jax.ShapeDtypeStruct(shape, np.float64))
            for lag in range(self.lags + 1)
            for name, shape in shapes.items()
        )


def arranged(sample: Sample, system: EquationSystem) -> Sample:
    """With each cell's row in levels, the transformed dummies of the periods, and the instruments."""
    layout = sample.layout
    # A cell that is no row gets the means, where a logarithm or a ratio is still finite, and so are its derivatives.
    means = {name: jax.lax.stop_gradient(grid_mean(sample, name))[:, None, None] for name in "yx"}

    def arrange(part: Sample) -> Sample:
        present, equations = jnp.asarray(part[mask_key("y")]), system.equations(part)
        cells = equations if layout.lags else present
        rows = {
            key_of(name, lag): jnp.where(cells[None], shift(part[name], lag, -2), means[name])
            for lag in range(layout.lags + 1)
            for name in "yx"
        }
        dummies = dummy_array(layout.dummies, part.values, jnp)
        series = jnp.concatenate([array for pair in system.series(part, dummies) for array in pair])
        blocks = InstrumentBlocks.of(series, equations, layout.columns)
        own = {CELLS: cells, "equations": equations, "dummies": dummies, "instruments": blocks}
        return part.updated(values=part.values | rows | own)

    return sample.map(arrange)


class DatedMoments(DynamicMoments):
    """E[Z_i' T(u_ij(β) − δ_j)] = 0 for each outcome j, where u is the author's residual and T takes out the effect.

    θ is β, and then each outcome's time effects δ_j. Residuals are (outcome, equation, entity).
    """

    function: TracedFunction
    start: Array
    count: int = static()

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return replace(traits_of(self.function.program, 1), allows_few_clusters=True)

    @property
    def periods(self) -> int:
        return len(self.sample.first_part()[CELLS])

    @property
    def _is_differenced(self) -> bool:
        return self.sample.layout.lags > 0

    def starts(self) -> Array:
        return jnp.pad(self.start, (0, self.count * len(self.sample.layout.dummies)))[None]

    def _untransformed(self, theta: Array, part: Sample) -> Array:
        """u − δ, as (outcome, period, entity)."""
        params, effects = jnp.split(theta, [len(self.start)])
        own = jnp.concatenate(self.function.over_rows(part[CELLS].size, params, row_values(part)))
        net = own.reshape(self.count, *part[CELLS].shape)
        net -= jnp.tensordot(effects.reshape(self.count, len(part["dummies"])), part["dummies"], 1)
        return jnp.where(part[CELLS][None], net, 0.0)

    def residuals(self, theta: Array, part: Sample) -> Array:
        own = self._untransformed(theta, part)
        return own if self._is_differenced else self.system.transformed(part, own, exact=True)[0]

    def runaway(self, theta: Array) -> Array:
        """A residual such as y exp(−x'β) vanishes at an infinite β if x keeps one sign, and so do all its moments."""
        if self.traits.linear:
            return jnp.asarray(False)

        def squares(theta: Array) -> Array:
            return self.sample.sum(lambda part: (self._untransformed(theta, part) ** 2).sum((0, 1)) @ part.row_weights)

        return squares(theta) < _VANISHED * squares(self.starts()[0])

    def differenced(self, theta: Array, part: Sample, outcome: int) -> tuple[Array, Array]:
        def changes(theta: Array) -> Array:
            if self.system.orthogonal:
                return difference(self._untransformed(theta, part), part[CELLS], exact=True)[0][outcome].ravel()
            return self.residuals(theta, part)[outcome].ravel()

        residuals, slopes = value_and_jacobian(changes, theta)
        return residuals.reshape(part[CELLS].shape), -slopes.T.reshape(-1, *part[CELLS].shape)

    def contributions(self, theta: Array, part: Sample) -> Array:
        return jnp.concatenate([part["instruments"].by_entity(each) for each in self.residuals(theta, part)])

    def weighted(self, theta: Array, part: Sample, weights: Array) -> Array:
        return jax.vmap(part["instruments"].summed)(self.residuals(theta, part) * weights[None, None, :]).ravel()

    def between_equations(self) -> np.ndarray:
        """Nothing is known of how an author's own quasi-difference is correlated over time."""
        return np.eye(self.periods) if self._is_differenced else super().between_equations()

    def gram(self) -> Array:
        """So the first step weights each outcome's equation by itself."""
        return jnp.kron(jnp.eye(self.count), super().gram())

    def error_products(self, left: Array, right: Array, part: Sample) -> tuple[Array, Array]:
        """Each entity's Σ_t e_t e_t', as (outcome, outcome, entity), and its count of terms, twice in differences."""
        products = (self.residuals(left, part)[:, None] * self.residuals(right, part)[None, :]).sum(2)
        terms = 1.0 if self.system.orthogonal or self._is_differenced else 2.0
        return products, part["equations"].sum(0) * terms

    def error_variance(self, left: Array, right: Array) -> Array:
        """Σ, as (outcome, outcome)."""
        products, count = self.sample.sum(
            lambda part: [each @ part.row_weights for each in self.error_products(left, right, part)]
        )
        return products / count

    def unadjusted(self, left: Array, right: Array, center: bool) -> Array:
        return jnp.kron(self.error_variance(left, right), super().gram())

    def slope_predictor(self, theta: Array) -> Predictor:
        of_one = PanelMoments.slope_predictor(self, theta)
        return lambda slope, part: jnp.concatenate([of_one(each, part) for each in slope.reshape(self.count, -1)])
