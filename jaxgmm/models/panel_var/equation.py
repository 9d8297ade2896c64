"""The one `DynamicPanel` through which a panel VAR reads its data."""

from dataclasses import KW_ONLY, replace

from ...core import Sample
from ...data import PanelGrid, Terms, term_texts
from ...errors import DataError, SpecificationError, listing
from ..dynamic_panel.model import DynamicPanel


class VAREquation(DynamicPanel):
    """The first variable on the others and on all the lags. So a row is used only if it has every variable."""

    _: KW_ONLY
    variables: tuple[str, ...]
    lags: int

    def _check_terms(self, grid: PanelGrid) -> None:
        texts = [term_texts(Terms(name), grid.columns) for name in self.variables]
        for name, own in zip(self.variables, texts, strict=True):
            if len(own) != 1 or len(Terms(name).products(grid.columns)[0]) != 1:
                raise SpecificationError(f"variables has {name!r}, which is not one series. Make it a column first.")
            if texts.count(own) > 1:
                raise SpecificationError(f"variables lists {name!r} twice. List each once.")
        for product in Terms(self.exogenous).products(grid.columns) if self.exogenous else ():
            if made := [name for name in self.variables if grid.depends_on(Terms(name), product)]:
                raise SpecificationError(f"exogenous={self.exogenous!r} is made from {made[0]!r}. Leave that term out.")

    def read_grid(self, grid: PanelGrid) -> Sample:
        self._check_terms(grid)
        own = grid.names["x"][: len(self.variables) * (1 + self.lags) - 1]
        if dummies := [name for name in own if name.endswith("]")]:
            raise DataError(f"The variables of a VAR must be numbers, and {dummies[0]!r} is a category. Convert it.")
        sample = super().read_grid(grid)
        if lost := [name for name in own if name not in sample.layout.regressors]:
            raise DataError(
                f"{listing(lost)} add nothing to the other variables, their lags and the effects. Leave out a variable "
                "that is constant over time or that the others add up to, or use fewer lags."
            )
        few = grid.cluster_count(sample) < len(self.variables) * len(sample.layout.columns)
        return sample.updated(layout=replace(sample.layout, few_clusters=few))
