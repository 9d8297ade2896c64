"""The one model through which a `DynamicEstimator` reads its outcomes, and makes its instruments."""

from dataclasses import KW_ONLY, dataclass, replace

from ..core import Sample, namespace
from ..data import Group, Instrument, Lags, PanelGrid, Terms, term_texts
from ..errors import DataError, SpecificationError, listing
from ..estimator import DifferenceGMM, DynamicLayout


@dataclass(frozen=True, kw_only=True)
class OutcomesLayout(DynamicLayout):
    outcomes: tuple[str, ...]


class SeveralOutcomes(DifferenceGMM):
    """The first outcome on the others and on the regressors. So a row is used only if it has every variable.

    Its sample has all the outcomes as "y".
    """

    _: KW_ONLY
    outcomes: tuple[str, ...]
    # How many of the first regressors the model cannot do without.
    essential: int

    def _check_terms(self, grid: PanelGrid) -> None:
        texts = [term_texts(Terms(name), grid.columns) for name in self.outcomes]
        for name, own in zip(self.outcomes, texts, strict=True):
            if len(own) != 1 or len(Terms(name).products(grid.columns)[0]) != 1:
                raise SpecificationError(f"The outcome {name!r} is not one series. Make it a column first.")
            if texts.count(own) > 1:
                raise SpecificationError(f"The outcomes list {name!r} twice. List each once.")
        for product in Terms(self.exogenous).products(grid.columns) if self.exogenous else ():
            if made := [name for name in self.outcomes if grid.depends_on(Terms(name), product)]:
                raise SpecificationError(f"exogenous={self.exogenous!r} is made from {made[0]!r}. Leave that term out.")

    def _default_instruments(self, grid: PanelGrid) -> tuple[Group, ...]:
        first, *plain = super()._default_instruments(grid)
        others = [Terms(name) for name in self.outcomes[1:]]
        exogenous = [
            text
            for terms in (Terms(group.variable) for group in plain)
            for text, product in zip(term_texts(terms, grid.columns), terms.products(grid.columns), strict=True)
            if not any(grid.depends_on(outcome, product) for outcome in others)
        ]
        lags = [Lags(term_texts(outcome, grid.columns)[0], 2) for outcome in others]
        return (first, *lags, *([Instrument(" + ".join(exogenous))] if exogenous else []))

    def read_grid(self, grid: PanelGrid) -> Sample:
        self._check_terms(grid)
        others = len(self.outcomes) - 1
        needed = grid.names["x"][: others + self.essential]
        if dummies := [name for name in needed if name.endswith("]")]:
            raise DataError(f"The outcomes must be numbers, and {dummies[0]!r} is a category. Convert it.")
        sample = super().read_grid(grid)
        layout = sample.layout
        if lost := [name for name in needed if name not in layout.regressors]:
            raise DataError(
                f"{listing(lost)} add nothing to the other outcomes, their lags and the effects. Leave out an outcome "
                "that is constant over time or that the others add up to, or use fewer lags."
            )
        few_clusters = grid.cluster_count(sample) < len(self.outcomes) * len(layout.columns)
        layout = replace(layout, regressors=layout.regressors[others:], few_clusters=few_clusters)
        outcomes = namespace(sample["y"], sample["x"]).concatenate([sample["y"], sample["x"][:others]])
        return sample.updated(
            values=sample.values | {"y": outcomes, "x": sample["x"][others:]},
            layout=OutcomesLayout(**vars(layout), outcomes=(layout.outcome, *needed[:others])),
        )
