"""The selection corrections on simulated data. The paper's own data are confidential."""

from functools import partial
from typing import Any

from ..models.selection.model import SelectionCorrected
from ..report import Block, Report
from ..simulation.designs.annual_selection import AnnualSelection
from ..simulation.monte_carlo import monte_carlo

REPS = 500
COLUMNS = ["truth", "bias", "sd", "rmse", "mean_se", "coverage", "j_rejection", "failed"]
POWER = {"error": "multiplicative", "shared_effect": True}
CURVED = POWER | {"curvature": 0.5}
_model = partial(SelectionCorrected, "sales ~ L + K", "annual ~ L + K", "id", "year", error="additive")


def _bandwidths(error: str, *widths: float) -> dict[str, SelectionCorrected]:
    return {"auto": _model(error=error, bandwidth="auto")} | {
        f"h = {h}": _model(error=error, bandwidth=h) for h in widths
    }


def report(reps: int, seed: int) -> Report:
    def study(models: dict[str, SelectionCorrected], *points: dict[str, Any], **options: Any) -> Any:
        return (
            monte_carlo(AnnualSelection(), models, reps, seed, grid=points, **options).summary().dropna(subset="truth")
        )

    plain = {"uncorrected": _model(kernel=None), "corrected": _model()}
    lags = {f"selection_lag={lag}": _model(selection_lag=lag) for lag in (0, 1)}
    forms = {"uncorrected": _model(error="multiplicative", kernel=None), "additive": _model()}
    forms |= {
        "multiplicative": _model(error="multiplicative"),
        "control": _model(error="multiplicative", correction="control"),
    }
    by_form = study(forms, {}, POWER, CURVED, {"shared_effect": True}, tests=["additive", "multiplicative"])
    tables = {
        "The paper's correction": study(plain, {"firms": 1_000}, {}, {"firms": 16_000}, {"selection_effect": 0}),
        "Last year's selection and this year's error": study(lags, {"selection_lag": 1, "effect_lag": 0}),
        "A shared firm effect, and a selection effect that is a power or curved": by_form.xs("multiplicative"),
        "Bandwidths of the additive kernel": study(_bandwidths("additive", 0.02, 0.03, 0.045), {"firms": 4_000}),
        "Bandwidths of the multiplicative kernel": study(_bandwidths("multiplicative", 0.07, 0.1, 0.15), CURVED),
    }
    rejections = by_form["additive_rejection"].fillna(by_form["multiplicative_rejection"]).xs("L", level="parameter")
    blocks = [Block.indexed(table[COLUMNS], 4, title=title) for title, table in tables.items()]
    blocks.append(Block.indexed(rejections.dropna().to_frame("rejected"), 3, title="Tests of each fitted form, at 5%"))
    note = f"{reps:,} replications of jg.designs.AnnualSelection. The paper's Table 1 cannot be rerun."
    return Report(blocks, [note])
