"""The way from a frame to results, top to bottom."""

from collections.abc import Sequence
from dataclasses import replace

import jax

from ..cautions import NOTE
from ..core import Status
from ..inference import FittedModel, PreparedData, choose_inference
from ..report import Results
from .build_results import common_fields
from .contract import Contract, Diagnostics
from .inputs import read_frames
from .programs import solve
from .storage import StoredSource
from .testing import tests_of


def fit_data(model: Contract, data: Sequence[object] | PreparedData, weights: str | None = None) -> Results:
    """Fit a model to its frames, or to what has already been read from them."""
    # 1. The model reads its variables into a sample. The record keeps account of what is left out.
    prepared = data if isinstance(data, PreparedData) else read_frames(model, data, weights)
    fitted, diagnostics = estimated(model, prepared)
    with jax.enable_x64(True):
        # 5. The arrays become errors, warnings, tests and tables.
        return results_of(model, fitted, diagnostics)


def estimated(model: Contract[Diagnostics], prepared: PreparedData) -> tuple[FittedModel, Diagnostics]:
    """A fit before it is put into words, with its diagnostics."""
    sample, record = prepared.sample, prepared.record
    with jax.enable_x64(True):
        # 2. Any function of the user's is traced, with the values that it reads at this moment.
        bound = model.bind(sample)
        # 3. What cannot work is refused before anything is compiled.
        labels = bound.labels_with_fixed(sample, record.periods)
        bound.check(sample, record, labels)
        # 4. One compiled program makes the moments, the estimate, its variance and the diagnostics.
        fit, diagnostics = solve(bound, sample)
    return FittedModel(sample, record, fit, labels, bound), diagnostics


def results_of(model: Contract[Diagnostics], fitted: FittedModel, diagnostics: Diagnostics) -> Results:
    """The last step, which also serves for a baseline that another model's program has fitted."""
    if fitted.fit.status != Status.OK:
        model.explain(fitted, diagnostics)
    tests = tests_of(model, fitted.fit, diagnostics, fitted.sample, fitted.labels)
    fields = common_fields(fitted, StoredSource.of(model, fitted), tests)
    results = model.report(fields, fitted, diagnostics)
    # Only now are all the failures known that leave a parameter with no interval.
    results.inference = choose_inference(fitted)
    # A warning that names no parameter touches all.
    results.cautions = [
        each if each.parameters or each.severity == NOTE else replace(each, parameters=tuple(results.params.index))
        for each in fitted.record.cautions
    ]
    return results
