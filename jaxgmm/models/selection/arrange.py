"""The selected sample and the annual population as one sample of entities."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...extend import (
    INTERCEPT,
    Columns,
    Data,
    DataError,
    DataRecord,
    GridLayout,
    Keys,
    Masks,
    Sample,
    SpecificationError,
    listing,
    mask_key,
    shift,
    survey_of,
)
from .coefficients import Coefficients, OutcomeEquation
from .kernels import comparable, pairs
from .options import Options


@dataclass(frozen=True)
class SelectionLayout:
    annual: GridLayout
    coefficients: Coefficients
    periods: int
    # Whether the survey has every firm of the annual frame, in every period that it covers.
    has_everyone: bool = False


def _coefficients(model: Options, equations: list[OutcomeEquation], seasons: list[object]) -> Coefficients:
    if model.reference is not None and model.reference not in seasons:
        raise SpecificationError(
            f"reference={model.reference!r} is not a value of {model.season!r}. Use one of {listing(seasons, 12)}."
        )
    reference = len(seasons) - 1 if model.reference is None else seasons.index(model.reference)
    coefficients = Coefficients(tuple(equations), model.season, tuple(seasons), reference, model.shared)  # type: ignore[arg-type]
    for name in () if isinstance(model.shared, bool) else model.shared:
        alone, every = Coefficients((), None, (), 0, (name,)), coefficients.with_control().equations
        if not any(alone.is_shared(equation, term) for equation in every for term in equation.terms):
            terms = dict.fromkeys(term for equation in equations for term in equation.terms)
            raise SpecificationError(
                f"shared names {name!r}, which is not a coefficient. Use some of {listing(terms, 12)}."
            )
    return coefficients


def _equation(model: Options, outcome: str, intercept: bool, x: Columns, outside: list[Columns]) -> OutcomeEquation:
    """A multiplicative firm effect absorbs the constant."""
    constant = (INTERCEPT,) * (intercept and model.error != "multiplicative")
    if not constant + x.names:
        raise SpecificationError(f"The formula of {outcome!r} has no term that varies over time. Add one.")
    if outside and len(outside[0].names) < len(x.names):
        raise SpecificationError(
            f"instruments= has {listing(outside[0].names)} for the regressors {listing(x.names)}. List the exogenous "
            "regressors too, and an outside instrument for each of the others."
        )
    return OutcomeEquation(outcome, constant + x.names, constant + outside[0].names if outside else ())


def arrange(model: Options, data: Data) -> Sample:
    survey, first = survey_of(data, Keys(model.entity, model.time, model.time_step), model.season), model.annual_model
    grid = first.grid(survey.population)
    grid.follow_calendar()
    annual_layout = first.layout_of(grid)

    every, equations = [(*sides, *model.outside_terms) for sides in model.equations], []
    survey.join(grid, every, partial(_paired, model.lags))
    for number, sides in enumerate(every):
        y, x, *outside = survey.add(number, sides, within=model.error == "multiplicative")
        equations.append(_equation(model, y.names[0], sides[1].intercept, x, outside))
    layout = SelectionLayout(annual_layout, _coefficients(model, equations, survey.seasons), survey.periods)
    sample = survey.sample(layout)
    if data.record is None:
        return sample
    _count_pairs(model, sample, data.record, len(equations))
    return sample.updated(layout=replace(layout, has_everyone=_has_everyone(sample, len(equations))))


def _has_everyone(sample: Sample, outcomes: int) -> bool:
    surveyed = np.logical_and.reduce([sample[mask_key(f"outcome {number}")].any(1) for number in range(outcomes)])
    annual = sample[mask_key("y")] & surveyed.any(1)[:, None]
    return bool(annual.sum() == (annual[:, : surveyed.shape[1]] & surveyed).sum() > 0)


def _paired(lags: tuple[int, ...], outcomes: Masks) -> Masks:
    """(period, lag, entity): whether some outcome, in some season, is at both ends of the difference."""
    seasons = np.concatenate([cells.reshape(len(cells), -1, cells.shape[-1]) for cells in outcomes.values()], 1)
    return {"pairs of periods": np.stack([(seasons & shift(seasons, lag)).any(1) for lag in lags], 1)}


def _count_pairs(model: Options, sample: Sample, record: DataRecord, outcomes: int) -> None:
    early = unknown = zeros = 0
    control = model.has_control
    for lag in model.lags:
        both = np.logical_or.reduce(
            [pairs(sample[mask_key(f"outcome {number}")], lag) for number in range(outcomes)]
        ).any(1)
        known, defined = (
            mask[:, : both.shape[1]]
            for mask in comparable(sample["y"][0], sample[mask_key("y")], lag, model.selection_lag)
        )
        if control:
            defined = pairs(shift(sample["y"][0] > 0, model.selection_lag), lag)[:, : both.shape[1]]
        if not (both & defined).any():
            raise DataError(
                f"No {model.entity!r} is selected, and in the annual data, in two periods {lag} apart. Remove "
                f"{lag} from "
                f"lags=, and check that {model.time!r} means the same in both frames."
            )
        early += both[: model.selection_lag].sum()
        unknown, zeros = unknown + (both & ~known)[model.selection_lag :].sum(), zeros + (both & known & ~defined).sum()
    if early and model.corrected:
        record.caution(
            "dropped-rows",
            f"Dropped {early:,} pairs of periods whose lagged annual error is from before the data.",
            mild=True,
        )
    if unknown and model.corrected:
        record.caution(
            "dropped-rows",
            f"Dropped {unknown:,} pairs of periods that are missing from the annual data. Add those rows to use them.",
        )
    if zeros and model.corrected:
        cause = "include a zero, which has no log" if control else "are both zero, so that tau is undefined"
        record.caution("dropped-rows", f"Dropped {zeros:,} pairs of periods whose annual outcomes {cause}.")
