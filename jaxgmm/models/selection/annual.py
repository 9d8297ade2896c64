"""The first stage, and what it gives the second: a weight for each pair of periods, or one more regressor."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from ...extend import Identification, PyTreeNode, Sample, engine, mask_key, parameter_strengths, shift, static
from ..exponential_panel.moments import ExponentialMoments
from .kernels import KERNELS, comparable, tau
from .options import Options


def annual_sample(sample: Sample) -> Sample:
    layout = sample.layout.annual
    values = {key: sample[key] for name in ("y", "x", *layout.sources) for key in (name, mask_key(name))}
    return sample.updated(values=values, weights=None, layout=layout)


class AnnualFit(PyTreeNode):
    """The annual fit, for the selected entities. Its methods take its parameters, so that they can be varied."""

    fit: engine.Fit
    # That of the estimate alone, so that a study need not compute standard errors that it does not report.
    status: Array
    # Each entity's, in the whole population, on those parameters.
    influence: Array
    selected: ExponentialMoments
    # For each lag, the (period, entity) pairs at which τ is defined.
    defined: list[Array]
    lags: tuple[int, ...] = static()
    delay: int = static()

    @classmethod
    def of(cls, model: Options, sample: Sample, count: int) -> "AnnualFit":
        fit, state = model.annual_model.run(annual_sample(sample))
        if model.selection_instruments is not None:
            strengths = parameter_strengths(state, len(fit.theta), updating=False)
        else:
            strengths = Identification.certain(len(fit.theta))
        fit = fit.updated(identification=strengths)
        problem, lags, delay = cast(ExponentialMoments, state.problem), model.lags, model.selection_lag
        influence = -state.last.bread @ problem.contributions(fit.theta, problem.sample)
        selected = problem.updated(sample=jax.tree.map(lambda leaf: leaf[..., :count], problem.sample))
        defined = [comparable(sample["y"][0], sample[mask_key("y")], lag, delay)[1][:, :count] for lag in lags]
        return cls(fit, state.final_status(state.overidentified)[0], influence, selected, defined, lags, delay)

    def ratios(self, theta: Array) -> list[Array]:
        """τ for each lag, from the annual errors e = y / exp(x'β) of the paper's eq. 8."""
        residuals = self.selected.scaled_outcome(theta, self.selected.sample)
        return [tau(residuals, known, lag, self.delay) for known, lag in zip(self.defined, self.lags, strict=True)]

    def kernels(self, theta: Array, kernel: str, bandwidths: Array) -> list[Array]:
        """The weights K(τ / h) of the paper's eq. 6, as (period, entity) for each lag."""
        each = zip(self.defined, self.ratios(theta), bandwidths, strict=True)
        return [known * KERNELS[kernel].weight(ratio / bandwidth) for known, ratio, bandwidth in each]

    def logs(self, theta: Array) -> tuple[Array, Array]:
        """log e of the year that moves each period's outcome, and where it exists."""
        residuals = shift(self.selected.multiplicative_residuals(theta, self.selected.sample), self.delay)
        return jnp.log(jnp.where(residuals > 0, residuals, 1.0)), residuals > 0
