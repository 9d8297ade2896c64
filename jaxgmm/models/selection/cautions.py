"""The reasons not to trust a corrected fit, in words."""

import pandas as pd

from ...extend import DataRecord, HypothesisTest
from .options import Options

# A selection effect alone seldom moves the mean by more than this factor.
_LEVEL_GAP = 1.5


def form_name(model: Options) -> str:
    if model.error == "additive":
        return "Additive against multiplicative"
    return "Multiplicative against additive" + (" or curved" if model.correction == "control" else "")


def of_first_stage(record: DataRecord, model: Options, j: HypothesisTest) -> None:
    record.note_rejection(
        "overidentification",
        j.pval,
        f"J rejects the annual model {model.selection!r}, whose errors the correction rests on. Add terms such as "
        f"C({model.time}), or give selection_instruments=.",
    )


def of_second_stage(record: DataRecord, model: Options, j: HypothesisTest, form: HypothesisTest) -> None:
    record.note_rejection(
        "overidentification",
        j.pval,
        "Hansen's J rejects the model: differences over different lags disagree. A regressor may be endogenous, or act "
        "with a delay. Add its lag, or give instruments=.",
    )
    if model.error == "additive":
        finding = "The additive error is rejected: the outcome scales with the firm's annual effect or error"
        remedy = "Use error='multiplicative'"
    elif model.correction == "control":
        finding, remedy = "The control function's form is rejected", "Use correction='kernel'"
    else:
        finding, remedy = "The multiplicative error is rejected", "Try error='additive'"
    record.note_rejection(
        "error-form",
        form.pval,
        f"{finding}, so these slopes are biased. {remedy}. If every form is rejected, no correction here applies.",
    )


def of_level(record: DataRecord, model: Options, means: pd.DataFrame) -> None:
    if model.error == "multiplicative":
        record.caution(
            "convention",
            "A multiplicative error identifies slopes, and no level. predict() is scaled to the selected sample's mean"
            + (" in each season." if model.season else "."),
        )
        return
    for outcome, (actual, fitted) in means.iterrows():
        if not 1 / _LEVEL_GAP < fitted / actual < _LEVEL_GAP:
            record.caution(
                "level",
                f"The fitted mean of {outcome!r} is {fitted:,.4g} and the actual one {actual:,.4g}. The additive model "
                "finds the level only from the curvature of exp(), and here has not, so trust neither predict() nor "
                "the slopes. Use error='multiplicative'.",
            )
