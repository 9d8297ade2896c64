"""The whole sample, and a finished estimation, as an author's methods see them."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core import EstimationState, GaussNewton, Instrumented, Sample, engine, independent, value_and_jacobian
from ..errors import SpecificationError
from ..inference import Statistic
from ..runtime import static
from .row import CELLS, Row, by_observation, over_rows, row_values, weights_of_rows


class _Preliminary(Instrumented):
    """Other residuals than the estimator's own, times the formula's instruments."""

    start: Array
    # What the residuals close over, which JAX must see to differentiate the solution.
    constants: list[Array]
    function: Callable[..., Array] = static()

    def starts(self) -> Array:
        return self.start[None]

    def residuals(self, theta: Array, part: Sample) -> list[Array]:
        return list(jax.vmap(lambda values: self.function(theta, values, *self.constants), -1, -1)(row_values(part)))

    def instruments(self, part: Sample) -> list[Array]:
        count = len(jax.eval_shape(self.residuals, self.start, part))
        return [over_rows(lambda row: row.z, part, {})] * count


class Observations:
    """The sample, for `starting_values` and `tune`. jaxgmm makes it.

    nobs: The number of rows that are used.
    parameter_names: In the order of the parameters.
    """

    def __init__(self, sample: Sample, parameter_names: tuple[str, ...], tuning: Mapping[str, Array]) -> None:
        self._sample, self._tuning = sample, tuning
        self.parameter_names = parameter_names
        self.nobs = sample.sum(lambda part: part[CELLS].sum(0) @ part.copies) if self._has_histories else sample.count()

    @property
    def _has_histories(self) -> bool:
        return CELLS in self._sample.values

    def mean(self, function: Callable[[Row], ArrayLike]) -> Array:
        """The weighted mean over the rows of `function(row)`, which is a number or an array."""
        total = self._sample.sum(lambda part: over_rows(function, part, self._tuning) @ weights_of_rows(part))
        return total / self._sample.sum(lambda part: weights_of_rows(part).sum())

    def count(self, condition: Callable[[Row], ArrayLike]) -> Array:
        """How many rows meet the `condition(row)`, whatever their weights."""
        return self._sample.sum(
            lambda part: by_observation(over_rows(condition, part, self._tuning)[None], part)[0] @ part.copies
        )

    def quantile(self, function: Callable[[Row], ArrayLike], shares: ArrayLike) -> Array:
        """The least value of the number `function(row)` that these `shares` of the rows' weight do not exceed."""

        def evaluated(part: Sample) -> Sample:
            value = over_rows(function, part, self._tuning)
            return part.updated(values={"value": value, "weight": weights_of_rows(part)})

        links = self._sample.map(evaluated).links()
        values, weights = (jnp.concatenate([link[key].ravel() for link in links]) for key in ("value", "weight"))
        order = jnp.argsort(values)
        below = jnp.cumsum(weights[order])
        return values[order[jnp.searchsorted(below, jnp.asarray(shares) * below[-1], method="compare_all")]]

    def solve(
        self, residuals: Callable[[Array, Row], ArrayLike], start: ArrayLike, iterations: int | None = None
    ) -> Array:
        """A preliminary estimate: one-step GMM on `residuals(params, row)` times `row.z`, searched from `start`.

        With `iterations`, it is NaN unless the search ends within so many.
        """
        if self._has_histories:
            raise SpecificationError("data.solve needs row.z, which a DynamicEstimator lacks. Use data.mean.")
        start, layout = jnp.asarray(start, float), self._sample.layout

        def of_values(params: Array, values: dict[str, Array]) -> Array:
            return jnp.ravel(residuals(params, Row(values, layout)))

        closed = jax.make_jaxpr(of_values)(start, dict(layout.row))

        def function(params: Array, values: dict[str, Array], *constants: Array) -> Array:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, params, *jax.tree.leaves(values))[0]

        problem = _Preliminary(self._sample, start, list(closed.consts), function)
        if iterations is None:
            return engine.preliminary(problem)
        state = engine.point_estimate(problem, engine.Settings("one-step", solver=GaussNewton(iterations)))
        return jnp.where(state.iterations <= iterations, state.last.theta, jnp.nan)


class Estimation(Observations):
    """An estimate with its sample, for `tests`. jaxgmm makes it. It has all that `Observations` has.

    params: The estimates, a vector, with no time effects.
    cov: Their covariance, as the user's `covariance` and `se` ask.
    """

    def __init__(
        self, fit: engine.Fit, state: EstimationState, parameter_names: tuple[str, ...], tuning: Mapping[str, Array]
    ) -> None:
        super().__init__(state.problem.sample, parameter_names, tuning)
        count = len(parameter_names)
        self._state, self._theta = state, fit.values
        self.params, self.cov = fit.values[:count], fit.cov[:count, :count]

    def moment_test(self, function: Callable[[Array, Row], ArrayLike], name: str, null: str) -> Statistic:
        """Test that a further moment, `function(params, row)`, has mean zero. It is a number or a vector.

        The test allows for the user's clusters or serial dependence, and for the estimation of `params` (Newey 1985).
        With h the sum of these moments, H its Jacobian and Bg_i each row's effect on the estimate, it is

            h'V⁻¹h ~ χ², where V is the variance of Σ_i (h_i − HBg_i).

        The correction follows the `params` that the function is given. `fit.params` in it counts as a constant.

        name, null: What the summary calls the test and its null hypothesis.
        """
        state, sample = self._state, self._sample

        def moments(theta: Array, part: Sample) -> Array:
            params = theta[: len(self.params)]
            return by_observation(over_rows(lambda row: jnp.ravel(function(params, row)), part, self._tuning), part)

        def total(theta: Array) -> Array:
            return sample.sum(lambda part: moments(theta, part) @ part.row_weights)

        def variances(part: Sample) -> tuple[Array, Array]:
            """V, and the moments' own sums of squares."""
            own = moments(self._theta, part) * part.score_weights[None, :]
            effects = state.last.bread @ state.problem.contributions(self._theta, part)
            scores = own - slope @ effects * part.score_weights[None, :]
            return state.moment_covariance.outer(part.clusters.sum(scores)), (own**2).sum(1)

        gap, slope = value_and_jacobian(total, self._theta)
        variance, squares = sample.sum(variances)
        fitted_exactly = ~independent(variance, noise=1e-10 * squares).all()
        return Statistic.wald(name, null, gap, variance).unless("the model's own moments imply it", fitted_exactly)
