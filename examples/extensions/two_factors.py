"""Ahn, Lee and Schmidt's (2013) panel with two factors: y_it = x_it'β + λ_i'f_t + u_it, for strictly exogenous x."""

from dataclasses import dataclass

import jax.numpy as jnp
import pandas as pd

from jaxgmm.extend import Block, EntityMoments, Labels, PanelModel, Results


def instruments(entity):
    """A constant, and the regressors of all periods, later ones too."""
    return jnp.append(1.0, entity.x.ravel())


class FactorMoments(EntityMoments):
    """The factors are scaled to be (1, 0) and (0, 1) in the last two periods. θ is β, and then f_t of each other."""

    def moments(self, theta, entity):
        beta, factors = jnp.split(theta, [entity.x.shape[1]])
        v = entity.y - entity.x @ beta
        # The last two residuals stand in for λ_i, so the three periods must all be there.
        errors = (v[:-2] - factors.reshape(-1, 2) @ v[-2:]) * entity.present[:-2] * entity.present[-2:].prod()
        return jnp.outer(errors, instruments(entity)).ravel()

    def gram(self):
        """The first step's weight is the inverse of this, which makes it 2SLS in each period."""
        products = self.summed(lambda entity: jnp.outer(instruments(entity), instruments(entity)))
        return jnp.kron(jnp.eye(self.sample["x"].shape[-2] - 2), products)

    def starts(self):
        regressors, periods = self.sample["x"].shape[-3:-1]
        return jnp.array([[0.0] * regressors + [*guess] * (periods - 2) for guess in [(0, 0), (0.5, 0.5), (1, -1)]])


@dataclass(repr=False, eq=False, kw_only=True)
class FactorResults(Results):
    factors: pd.DataFrame

    def _extra_blocks(self):
        return [Block.of(self.factors, "Factors")]


class TwoFactors(PanelModel):
    results_type = FactorResults

    def labels(self, sample, periods):
        names, periods = sample.layout.regressors, periods or range(1, sample["x"].shape[-2] + 1)
        dated = ["Intercept", *(f"{name} of {period}" for period in periods for name in names)]
        moments = tuple(f"{name} in {period}" for period in periods[:-2] for name in dated)
        factors = tuple(f"factor {number} in {period}" for period in periods[:-2] for number in (1, 2))
        return Labels("Two factors", sample.layout.outcome, names, moments, nuisance=factors)

    def problem(self, sample):
        return FactorMoments(sample)

    def report(self, common, fitted, found):
        values = common.nuisance["estimate"].to_numpy().reshape(-1, 2)
        return FactorResults(**vars(common), factors=pd.DataFrame(values, fitted.record.periods[:-2], [1, 2]))
