"""The selection corrections on simulated data. The paper's own data are confidential."""

import warnings
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..errors import JaxGMMWarning
from ..estimator import road
from ..models.selection.model import SelectionCorrected
from ..report.tables import Block, Report
from ..runtime.lapack import inverse
from ..simulation.designs.annual_selection import AnnualSelection
from ..simulation.monte_carlo import monte_carlo
from .beyond_estimates import over_samples
from .side_by_side import side_by_side

REPS = 500
COLUMNS = ["truth", "bias", "sd", "rmse", "mean_se", "coverage", "j_rejection"]
_model = partial(SelectionCorrected, "sales ~ L + K", "annual ~ L + K", "id", "year")
ADDITIVE, MULTIPLICATIVE, CONTROL = _model(), _model(error="multiplicative"), _model(correction="control")
PAPERS = AnnualSelection()
LINEAR, CURVED = (AnnualSelection(shared_effect=True, error="multiplicative", curvature=each) for each in (0.0, 0.5))


def _cases() -> dict[str, tuple[AnnualSelection, dict[str, SelectionCorrected]]]:
    plain = {"uncorrected": _model(kernel=None), "corrected": ADDITIVE}
    forms = {"additive": ADDITIVE, "multiplicative": MULTIPLICATIVE, "control": CONTROL}
    forms = {"uncorrected": _model(error="multiplicative", kernel=None)} | forms

    def bandwidths(error: str, *widths: float) -> dict[str, SelectionCorrected]:
        fixed = {f"h = {h}": _model(error=error, bandwidth=h) for h in widths}
        return {"auto": _model(error=error, bandwidth="auto")} | fixed

    lags = {f"selection_lag={lag}": _model(selection_lag=lag) for lag in (0, 1)}
    return {f"{firms:,} firms": (AnnualSelection(firms), plain) for firms in (1_000, 4_000, 16_000)} | {
        "4,000 firms, no selection effect": (AnnualSelection(selection_effect=0), plain),
        "Last year's selection and this year's error": (AnnualSelection(selection_lag=1, effect_lag=0), lags),
        "A shared firm effect, and a selection effect that is a power": (LINEAR, forms),
        "A shared firm effect, and a curved selection effect": (CURVED, forms),
        "Bandwidths of the additive kernel, 4,000 firms": (PAPERS, bandwidths("additive", 0.02, 0.03, 0.045)),
        "Bandwidths of the multiplicative kernel, curved effect": (
            CURVED,
            bandwidths("multiplicative", 0.07, 0.1, 0.15),
        ),
    }


def _form_statistic(model: SelectionCorrected, drawn: Any) -> tuple[Array, int]:
    form = model.diagnose(*model.run(road.read_arrays(model, drawn).updated(hasty=True))).form
    assert form is not None
    scale = jnp.sqrt(jnp.diag(form[1]))
    return (form[0] / scale) @ inverse(form[1] / jnp.outer(scale, scale)) @ (form[0] / scale), len(scale)


def _form_tests(reps: int, seed: int) -> Block:
    designs = {
        "additive, separate effects": PAPERS,
        "multiplicative, a power": LINEAR,
        "multiplicative, curved": CURVED,
        "additive, shared effect": AnnualSelection(shared_effect=True),
    }

    def row(name: str) -> list[str]:
        models = (model.updated(bandwidth=None) for model in (ADDITIVE, MULTIPLICATIVE, CONTROL))
        found = (over_samples(designs[name], reps, seed, _form_statistic, model) for model in models)
        return [name, *(f"{np.mean(special.chdtrc(df, stat) < 0.05):.3f}" for stat, df in found)]

    header = ["true form", "additive", "multiplicative", "control"]
    return Block(side_by_side(row, list(designs)), header, "How often each fitted form is rejected at 5%")


def report(reps: int, seed: int) -> Report:
    cases = _cases()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxGMMWarning)  # The tables count the failures.
        studies = side_by_side(lambda case: monte_carlo(*case, reps, seed, progress=False), list(cases.values()))
    tables = [
        Block(
            [
                [f"{model}: {term}", *(f"{row[name]:.4f}" for name in COLUMNS), f"{row['failed']:.0f}"]
                for (model, term), row in study.summary().dropna(subset="truth").iterrows()
            ],
            ["", *COLUMNS, "failed"],
            f"{title}, {reps:,} replications",
        )
        for title, study in zip(cases, studies, strict=True)
    ]
    note = "These data are simulated, by jg.designs.AnnualSelection. The paper's Table 1 cannot be rerun."
    return Report([*tables, _form_tests(reps, seed)], [note])
