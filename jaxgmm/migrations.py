"""All that opens older pickles.

Release 0.1 pickled its objects as they were, with no version, and prepared samples still are. Those name the package's
own classes, so a class that moves or is renamed needs a row in `MOVED`, and one whose fields change needs an entry in
`_OLD_FIELDS`. Everything else is stored with a version number (estimator/storage.py), and passes through `unpickled`.
"""

import dataclasses
import functools
import pickle
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import jax
import pandas as pd

from .cautions import NOTE, Caution
from .core import Robust, Sample
from .data import Instrument
from .errors import DataError
from .estimator import GridLayout, storage
from .estimator.build_results import summary_header
from .inference import USUAL
from .models.exponential_panel.model import ExponentialPanel
from .models.exponential_panel.moments import ExponentialLayout
from .models.selection.model import SelectionCorrected
from .report import Results

State = dict[str, Any]


# Pickles with a version number.


def unpickled(version: int, name: str | type, state: State | bytes) -> object:
    """Bring the `state` that a release stored up to date, one version at a time, and make the object from it."""
    if version > storage.VERSION:
        raise DataError(
            f"This pickle has version {version}, and this release reads up to {storage.VERSION}. Upgrade jaxgmm."
        )
    with jax.enable_x64(True):
        fields = pickle.loads(state) if isinstance(state, bytes) else state
        if version < 2:
            fields = _results_of_version_1(fields) if name == "Results" else _arguments_of_version_1(name, fields)
        return storage.restored(name, fields)


def _arguments_of_version_1(name: str | type, stored: State) -> State:
    arguments = dict(stored)
    if not arguments.get("small"):
        arguments.pop("small", None)  # False was a default, and no choice of a convention.
    if name == "SelectionCorrected":
        arguments.setdefault("error", "additive")
    if name == "IV" and arguments.get("entity") and not arguments["covariance"]:
        arguments["covariance"] = Robust()  # It did not cluster by the entity.
    return arguments


def _results_of_version_1(stored: State) -> State:
    """They keep the usual intervals that they had. Their notes had no codes."""
    state = dict(stored)
    state["cautions"] = [Caution("stored", NOTE, (), text) for text in state.pop("notes")]
    state["inference"] = pd.Series(USUAL, state["params"].index, name="inference")
    return state


# Objects that were pickled as they were, and whose fields have changed.


def _gmm(kind: type, state: bytes) -> object:
    return kind(**{name: value for name, value in pickle.loads(state).items() if name != "_traced_for"})


def _with_the_papers_error(model: SelectionCorrected, state: State) -> None:
    vars(model).update({"error": "additive"} | state)


def _exponential_layout(old: GridLayout, model: ExponentialPanel) -> ExponentialLayout:
    """Release 0.1 centred no regressor within entities, which is what taking none as exogenous does."""
    in_changes = tuple(isinstance(each, Instrument) for each in model.instruments or ()) or (True,)
    exogenous = (False,) * len(old.regressors)
    return ExponentialLayout(old.outcome, old.regressors, old.sources, old.columns, in_changes, exogenous)


def _unversioned_results(results: Results, state: State) -> None:
    """Their sample and record still serve for tables and predictions, and a new fit on them for the rest."""
    fitted, title, facts = state.pop("_fitted"), state.pop("_title"), state.pop("_facts")
    model, layout = fitted.model, fitted.sample.layout
    if isinstance(model, ExponentialPanel):
        layout = _exponential_layout(layout, model)
    elif isinstance(model, SelectionCorrected):
        layout = dataclasses.replace(layout, annual=_exponential_layout(layout.annual, model.annual_model))
    fitted.__dict__.update(sample=fitted.sample.updated(layout=layout), fit=fitted.fit.updated(internals=None))
    results.__class__ = model.results_type
    vars(results).update(
        _results_of_version_1(state),
        outcome=fitted.labels.outcome,
        moment_names=list(fitted.labels.moments),
        _head=summary_header(title, facts, fitted),
        _origin=storage.StoredSource(model, {"inputs": None, "imprints": [], "values": fitted.fit.values}, fitted),
    )


# How many options shaped a prepared sample before `exogenous` and `predetermined` did too.
_BEFORE_DECLARATIONS = {"DynamicPanel": 6, "QuasiDifference": 3}


def _present_reading(owner: str, options: Any, grouping: object) -> tuple[object, ...]:
    """A sample's record of the model that prepared it, with the defaults of the options that have been added since."""
    if isinstance(options, tuple):
        return owner, (*options, None, None) if len(options) == _BEFORE_DECLARATIONS.get(owner) else options, grouping
    # Any other is the model's structure, whose fixed options now have `small` after method, covariance and se.
    kind, fixed = options.node_data()
    if len(fixed) + len(options.children()) < len(dataclasses.fields(kind)):
        node = (kind, (*fixed[:3], None, *fixed[3:]))
        options = options.from_node_data_and_children(jax.tree_util.default_registry, node, options.children())
    return owner, options, grouping


def _prepared_sample(sample: Sample, state: State) -> None:
    """With no `reading`, every model refuses it and asks for `prepare`. That is so for those of release 0.1."""
    vars(sample).update(state)
    # An annual stage with this layout has the instruments from before they were corrected.
    outdated = type(getattr(sample.layout, "annual", None)) is GridLayout
    if sample.reading is not None:
        vars(sample)["reading"] = None if outdated else _present_reading(*state["reading"])


# Each becomes the `__setstate__` of its class.
_OLD_FIELDS: dict[type, Callable[[Any, State], None]] = {
    Sample: _prepared_sample,
    Results: _unversioned_results,
    SelectionCorrected: _with_the_papers_error,
}


# Names that have moved.

# For each old module, what its names stand for. Text is the present name of a class, wherever that now is.
MOVED: dict[str, dict[str, object]] = {
    "core.estimate": {"Estimate": "Estimate"},
    "core.steps": {"Status": "Status"},
    "core.path": {"Status": "Status"},
    "core.sample": {"Cells": "PanelCells", "Crossed": "MultiwayClusters"},
    "data.evaluate": {"Recipe": "TermEncoding"},
    "data.feedback": {"Feedback": "Feedback"},
    "data.instruments": {"Cell": "Cell", "Column": "Column", "Instrument": "Instrument", "Lags": "Lags"},
    "data.panel": {"Panel": "Panel"},
    "data.reader": {"Record": "DataRecord"},
    "data.time": {"Clock": "TimeScale"},
    "estimator.regression": {"Layout": "RegressionLayout"},
    "inference.fitted": {"Fitted": "FittedModel"},
    "models.within": {"FixedEffects": "FixedEffects", "Layout": "RegressionLayout"},
    "models.singletons": {"SingletonFE": "SingletonFE", "SingletonResults": "SingletonResults"},
    "models.iv": {
        "IV": "IV",
        "ExponentialIV": "ExponentialIV",
        "Layout": "IVLayout",
        "IVResults": "IVResults",
        "ExponentialIVResults": "ExponentialIVResults",
    },
    "models.iv.moments": {"Layout": "IVLayout"},
    "models.exponential_panel": {
        "ExponentialPanel": "ExponentialPanel",
        "ExponentialPanelResults": "ExponentialPanelResults",
    },
    "models.hausman_taylor": {"Layout": "HausmanTaylorLayout"},
    "models.minimum_distance": {"Layout": "DistanceLayout"},
    "models.panel_model": {"GridLayout": "GridLayout"},
    "models.gmm": {"GMM": "GMM", "_Layout": "FunctionLayout", "_restore": _gmm},
    "models.gmm.moments": {"Layout": "FunctionLayout", "FunctionLayout": "FunctionLayout"},
    "models.minimum_distance.model": {"DistanceLayout": "DistanceLayout", "MinimumDistance": "MinimumDistance"},
    "models.extension.model": {"Estimator": "Estimator", "PanelEstimator": "PanelEstimator"},
    "models.extension.dynamic": {"DynamicEstimator": "DynamicEstimator"},
    "models.extension.dated": {"DatedLayout": "DatedLayout"},
    "models.extension.estimation": {"Estimation": "Estimation", "Observations": "Observations"},
    "models.extension.row": {"ExtensionLayout": "ExtensionLayout", "Row": "Row"},
    "models.dynamic_panel": {"DynamicPanel": "DynamicPanel", "DynamicPanelResults": "Results"},
    "models.dynamic_panel_moments": {"Layout": "DynamicLayout"},
    "models.dynamic_panel.moments": {"Layout": "DynamicLayout", "DynamicLayout": "DynamicLayout"},
    "models.quasi_difference": {"QuasiDifference": "QuasiDifference", "QuasiDifferenceResults": "Results"},
    "models.quasi_difference_moments": {"Layout": "QuasiDifferenceLayout"},
    "models.quasi_difference.layout": {"Layout": "QuasiDifferenceLayout"},
    "models.selection.arrange": {"Layout": "SelectionLayout"},
    "models.selection.coefficients": {"Equation": "OutcomeEquation"},
}


def _class_named(name: str) -> type:
    """No two of the package's classes share a name."""
    for place, module in list(sys.modules.items()):
        found = vars(module).get(name) if place.startswith("jaxgmm.") else None
        if isinstance(found, type) and found.__module__ == place:
            return found
    raise LookupError(f"jaxgmm has no class {name}.")


def _moved(module: str, name: str) -> object:
    """The `__getattr__` of an old module, which Python calls only for a name that the module lacks."""
    if name == "__path__" and any(old.startswith(f"{module}.") for old in MOVED):
        return []  # It was a package.
    if name not in MOVED.get(module, ()):
        raise AttributeError(f"module 'jaxgmm.{module}' has no attribute {name!r}")
    now = MOVED[module][name]
    return _class_named(now) if isinstance(now, str) else now


class _OldModules(MetaPathFinder, Loader):
    """Python asks it last, so it makes a module only if that has gone and a pickle wants it."""

    def __init__(self) -> None:
        parts = [f"jaxgmm.{old}".split(".") for old in MOVED]
        # With the packages that held them.
        self.names = {".".join(each[:end]) for each in parts for end in range(2, len(each) + 1)}

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self.names else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_moved, module.__name__.removeprefix("jaxgmm."))


def install() -> None:
    finder = _OldModules()
    sys.meta_path.append(finder)
    for name in finder.names & sys.modules.keys():
        finder.exec_module(sys.modules[name])
    for kind, upgrade in _OLD_FIELDS.items():
        kind.__setstate__ = upgrade  # type: ignore[attr-defined]
