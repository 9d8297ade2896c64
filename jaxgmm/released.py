"""Opening what earlier releases pickled under names that have since changed, and the unversioned results of 0.1."""

import pickle
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

from .core.sample import MultiwayClusters, PanelCells
from .core.state import Status
from .data.formulas.evaluate import TermEncoding
from .data.formulas.instruments import Cell, Column, Instrument, Lags
from .data.panels.feedback import Feedback
from .data.panels.panel import Panel
from .data.panels.time import TimeScale
from .data.reading.record import DataRecord
from .estimator.build_results import summary_header
from .estimator.estimate import Estimate
from .estimator.panel import GridLayout
from .estimator.regression import RegressionLayout
from .estimator.storage import StoredSource, results_of_version_1
from .inference.fitted import FittedModel
from .models.dynamic_panel.model import DynamicPanel
from .models.dynamic_panel.moments import DynamicLayout
from .models.exponential_panel.model import ExponentialPanel
from .models.exponential_panel.moments import ExponentialLayout
from .models.exponential_panel.results import ExponentialPanelResults
from .models.fixed_effects import FixedEffects
from .models.gmm.model import GMM
from .models.gmm.moments import FunctionLayout
from .models.hausman_taylor import HausmanTaylorLayout
from .models.iv.model import IV, ExponentialIV
from .models.iv.moments import IVLayout
from .models.iv.results import ExponentialIVResults, IVResults
from .models.minimum_distance.model import DistanceLayout
from .models.quasi_difference.layout import QuasiDifferenceLayout
from .models.quasi_difference.model import QuasiDifference
from .models.selection.arrange import SelectionLayout
from .models.selection.coefficients import OutcomeEquation
from .models.selection.model import SelectionCorrected
from .models.singletons.model import SingletonFE, SingletonResults
from .report.results import Results


def _gmm(kind: type[GMM], state: bytes) -> GMM:
    return kind(**{name: value for name, value in pickle.loads(state).items() if name != "_traced_for"})


def _with_the_papers_error(model: SelectionCorrected, state: dict[str, Any]) -> None:
    vars(model).update({"error": "additive"} | state)


def _exponential_layout(old: GridLayout, model: ExponentialPanel) -> ExponentialLayout:
    """That release centred no regressor within entities, which is what taking none as exogenous does."""
    in_changes = tuple(isinstance(each, Instrument) for each in model.instruments or ()) or (True,)
    exogenous = (False,) * len(old.regressors)
    return ExponentialLayout(old.outcome, old.regressors, old.sources, old.columns, in_changes, exogenous)


def _migrate(results: Results, state: dict[str, Any]) -> None:
    """Their sample and record still serve for tables and predictions, and a new fit on them for the rest."""
    fitted, title, facts = state.pop("_fitted"), state.pop("_title"), state.pop("_facts")
    model, layout = fitted.model, fitted.sample.layout
    if isinstance(model, ExponentialPanel):
        layout = _exponential_layout(layout, model)
    elif isinstance(model, SelectionCorrected):
        layout = replace(layout, annual=_exponential_layout(layout.annual, model.annual_model))
    object.__setattr__(fitted, "sample", fitted.sample.updated(layout=layout))
    origin = StoredSource(fitted.model, {"inputs": None, "imprints": [], "values": fitted.fit.values}, fitted)
    added = {"outcome": fitted.labels.outcome, "moment_names": list(fitted.labels.moments)}
    results.__class__ = fitted.model.results_type
    vars(results).update(
        results_of_version_1(state) | added, _head=summary_header(title, facts, fitted), _origin=origin
    )


# What the releases called each class that their pickles may name, by its module within the package.
_MOVED: dict[str, dict[str, object]] = {
    "core.estimate": {"Estimate": Estimate},
    "core.steps": {"Status": Status},
    "core.path": {"Status": Status},
    "core.sample": {"Cells": PanelCells, "Crossed": MultiwayClusters},
    "data.evaluate": {"Recipe": TermEncoding},
    "data.feedback": {"Feedback": Feedback},
    "data.instruments": {"Cell": Cell, "Column": Column, "Instrument": Instrument, "Lags": Lags},
    "data.panel": {"Panel": Panel},
    "data.reader": {"Record": DataRecord},
    "data.time": {"Clock": TimeScale},
    "estimator.regression": {"Layout": RegressionLayout},
    "inference.fitted": {"Fitted": FittedModel},
    "models.within": {"FixedEffects": FixedEffects, "Layout": RegressionLayout},
    "models.singletons": {"SingletonFE": SingletonFE, "SingletonResults": SingletonResults},
    "models.iv": {
        "IV": IV,
        "ExponentialIV": ExponentialIV,
        "Layout": IVLayout,
        "IVResults": IVResults,
        "ExponentialIVResults": ExponentialIVResults,
    },
    "models.iv.moments": {"Layout": IVLayout},
    "models.exponential_panel": {
        "ExponentialPanel": ExponentialPanel,
        "ExponentialPanelResults": ExponentialPanelResults,
    },
    "models.hausman_taylor": {"Layout": HausmanTaylorLayout},
    "models.minimum_distance": {"Layout": DistanceLayout},
    "models.panel_model": {"GridLayout": GridLayout},
    "models.gmm": {"GMM": GMM, "_Layout": FunctionLayout, "_restore": _gmm},
    "models.gmm.moments": {"Layout": FunctionLayout},
    "models.dynamic_panel": {"DynamicPanel": DynamicPanel, "DynamicPanelResults": Results},
    "models.dynamic_panel_moments": {"Layout": DynamicLayout},
    "models.dynamic_panel.moments": {"Layout": DynamicLayout},
    "models.quasi_difference": {"QuasiDifference": QuasiDifference, "QuasiDifferenceResults": Results},
    "models.quasi_difference_moments": {"Layout": QuasiDifferenceLayout},
    "models.quasi_difference.layout": {"Layout": QuasiDifferenceLayout},
    "models.selection.arrange": {"Layout": SelectionLayout},
    "models.selection.coefficients": {"Equation": OutcomeEquation},
}


def install() -> None:
    """Let pickle find each old name, in an empty module of the old name if that has gone too."""
    for old, names in _MOVED.items():
        module = sys.modules.setdefault(f"jaxgmm.{old}", ModuleType(f"jaxgmm.{old}"))
        vars(module).update(names)
    SelectionCorrected.__setstate__ = _with_the_papers_error  # type: ignore[attr-defined]
    Results.__setstate__ = _migrate  # type: ignore[attr-defined]
