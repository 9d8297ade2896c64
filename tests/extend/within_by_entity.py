"""The within estimator as an author would write it on a whole entity, rightly and wrongly."""

import jax.numpy as jnp

from jaxgmm.extend import EntityMoments, Labels, PanelModel


class Deviations(EntityMoments):
    def counted(self, entity):
        return entity.present

    def starts(self):
        return jnp.zeros((1, len(self.sample.layout.regressors)))

    def moments(self, theta, entity):
        x = entity.x - entity.x.sum(0, keepdims=True) / self.counted(entity).sum()
        return (self.counted(entity) * (entity.y - entity.x @ theta)) @ x


class OverAllPeriods(Deviations):
    def counted(self, entity):
        return jnp.ones_like(entity.present)


class Within(PanelModel):
    def labels(self, sample, periods):
        names = list(sample.layout.regressors)
        return Labels("Within", sample.layout.outcome, names, names)

    def problem(self, sample):
        return Deviations(sample)


class WithinOverAllPeriods(Within):
    def problem(self, sample):
        return OverAllPeriods(sample)
