"""The selection correction on simulated data. The paper's own data are confidential."""

import warnings

from ..errors import JaxGMMWarning
from ..models.selection.model import SelectionCorrected
from ..report.tables import Block, Report
from ..simulation.designs.annual_selection import AnnualSelection
from ..simulation.monte_carlo import monte_carlo
from .side_by_side import side_by_side

REPS = 500


def report(reps: int, seed: int) -> Report:
    arguments = ("sales ~ L + K", "annual ~ L + K", "id", "year")
    models = {"uncorrected": SelectionCorrected(*arguments, kernel=None), "corrected": SelectionCorrected(*arguments)}
    designs = {f"{firms:,} firms": AnnualSelection(firms) for firms in (1_000, 4_000, 16_000)}
    designs["4,000 firms, no selection effect"] = AnnualSelection(selection_effect=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxGMMWarning)  # The tables count the failures.
        studies = side_by_side(
            lambda design: monte_carlo(design, models, reps, seed, progress=False), list(designs.values())
        )
    columns = ["truth", "bias", "sd", "rmse", "mean_se", "coverage", "j_rejection"]
    tables = [
        Block(
            [
                [f"{model}: {term}", *(f"{row[name]:.4f}" for name in columns), f"{row['failed']:.0f}"]
                for (model, term), row in study.summary().iterrows()
            ],
            ["", *columns, "failed"],
            f"{title}, {reps:,} replications",
        )
        for title, study in zip(designs, studies, strict=True)
    ]
    return Report(
        tables, ["These data are simulated, by jg.designs.AnnualSelection. The paper's Table 1 cannot be rerun."]
    )
