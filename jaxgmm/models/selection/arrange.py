"""The selected sample and the annual population as one sample of entities."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...core import Robust, Sample
from ...data import (
    INTERCEPT,
    Columns,
    Data,
    DataRecord,
    FrameData,
    FrameGrid,
    FrameReader,
    Masks,
    Panel,
    consecutive,
    drop_collinear,
    made_from_endogenous,
    mask_key,
    on_grid,
    panel_source,
    report_gaps,
    require_one_spelling,
    shift,
    without_rounding,
)
from ...errors import DataError, SpecificationError, listing
from ...estimator import GridLayout
from .coefficients import Coefficients, OutcomeEquation
from .kernels import comparable, pairs
from .options import Options
from .stages import SURVEY_WEIGHTS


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


def _informative(model: Options, survey: FrameReader, columns: Columns, intercept: bool, groups: np.ndarray) -> Columns:
    """`groups` has a code for each row's entity and season."""
    if model.error != "multiplicative":
        means, reason = intercept * columns.values.mean(1, keepdims=True), "constant"
    else:
        means = pd.DataFrame(columns.values.T).groupby(groups).transform("mean").to_numpy().T
        reason = f"absorbed by the effect of each {model.entity!r}"
    variation = without_rounding(columns.values - means, columns.values)
    return drop_collinear(survey.record, columns, variation, f"{reason}, or collinear with earlier terms")


def from_panels(model: Options, parts: list[Data]) -> Sample:
    panels = [part.arrays for part in parts]
    if len(panels) != 2 or not all(isinstance(panel, Panel) for panel in panels):
        raise DataError("This model takes a pair of jg.Panel, (selected, annual), or the result of its prepare().")
    selected, annual = panels
    if selected.shape[:2] != annual.shape or len(selected.shape) != 2 + (model.season is not None):
        raise DataError(
            f"The Panels have shapes {selected.shape} and {annual.shape}. Give them the same units and periods, and "
            "the selected one a third axis if and only if the model has season=."
        )
    first = model.annual_model
    grid = first.grid(parts[1])
    annual_layout, source, equations = first.layout_of(grid), panel_source(selected), []
    periods, entities = grid.values[mask_key("y")].shape
    values = {}
    for number, sides in enumerate(model.equations):
        present = source.available(*sides, *model.outside_terms)
        y, x, *outside = (source.columns(terms, present) for terms in (*sides, *model.outside_terms))
        equations.append(_equation(model, y.names[0], sides[1].intercept, x, outside))
        shape = (periods, present.size // (periods * entities), entities)
        values[f"outcome {number}"], values[mask_key(f"outcome {number}")] = (
            y.values.reshape(shape),
            jnp.reshape(present, shape),
        )
        for name, columns in zip(("regressors", "instruments"), (x, *outside), strict=False):
            values[f"{name} {number}"] = columns.values.reshape(len(columns.names), *shape)
    layout = SelectionLayout(annual_layout, _coefficients(model, equations, list(range(1, shape[1] + 1))), periods)
    sample = grid.sample(jnp.ones((1, entities), bool), layout)
    return sample.updated(values=sample.values | values)


def from_frames(model: Options, data: FrameData) -> Sample:
    assert data.other is not None
    first, population, survey = model.annual_model, data.other.reader, data.reader
    # Clusters are read from the annual frame.
    population.other, survey.other, survey.covariance = survey.table, population.table, Robust()
    grid = cast(FrameGrid, first.grid(data.other))
    grid.follow_calendar()
    annual_layout = first.layout_of(grid)
    sample = grid.sample(consecutive(grid.values[mask_key("y")]), None, grid.values[mask_key("y")].any(0))

    record, sides = survey.record, [side for equation in model.equations for side in (*equation, *model.outside_terms)]
    index = survey.index_panel(model.entity, model.time, model.time_step, sides, model.season)
    if replace(index.clock, zone=None) != replace(grid.index.clock, zone=None) or len(index.held) != len(grid.cells):
        raise DataError(
            f"The two frames' values of {model.time!r} do not line up. Drop the rows with no {model.entity!r}."
        )
    complete = [survey.source.available(*equation, *model.outside_terms) for equation in model.equations]
    usable = survey.usable(
        np.logical_or.reduce(complete), [v.name for side in sides for v in side.variables(survey.table.names)]
    )
    if not any(map(pd.api.types.is_numeric_dtype, (index.units, grid.index.units))):
        ids = index.units.append(grid.index.units).unique()
        require_one_spelling(f"Between the two frames, column {model.entity!r}", ids)
    place = grid.index.units[grid.kept].get_indexer(index.units)
    unmatched = usable & (place[index.unit] < 0)
    if unmatched.any():
        lost = listing(index.units[np.unique(index.unit[unmatched])], 3)
        if unmatched.sum() == usable.sum():
            raise DataError(
                f"No {model.entity!r} of the selected sample ({lost}) is in the annual data. Give both frames "
                "the same ids, of the same type."
            )
        record.caution(
            "dropped-rows",
            f"Dropped {unmatched.sum():,} rows whose {model.entity!r} ({lost}) has no annual data. Add it to use them.",
        )
    usable &= ~unmatched
    survey.eligible &= place[index.unit] >= 0
    report_gaps(survey, {sides[0].text: sides for sides in model.equations}, partial(_paired, model.lags))
    record.nobs, record.dropped = int(usable.sum()), int((~usable).sum())
    kept = np.bincount(index.unit[usable], minlength=len(place)) > 0
    cells = index.calendar().reshape(len(index.periods), -1, len(place))[..., kept]
    order = np.concatenate([place[kept], np.setdiff1d(np.arange(len(sample.present)), place[kept])])
    sample = jax.tree.map(lambda leaf: leaf[..., order], sample)

    equations, groups = [], np.zeros(len(usable), int)
    groups[cells[cells >= 0]] = np.broadcast_to(np.arange(cells[0].size).reshape(cells[0].shape), cells.shape)[
        cells >= 0
    ]
    for number, ((left, right), rows) in enumerate(zip(model.equations, complete, strict=True)):
        rows &= usable
        y, x = survey.source.outcome(left, rows), survey.source.columns(right, rows)
        if not (y.values > 0).any():
            raise DataError(f"{y.names[0]!r} has no positive value in the rows used. Check the column.")
        if (negative := y.values[y.values < 0]).size:
            record.caution(
                "doubtful-values",
                f"{y.names[0]!r} is negative in {negative.size:,} rows (the least is {negative.min():g}). They are "
                "kept, as dropping them would select again; if they are mistakes, set them to NaN.",
            )
        for terms in model.outside_terms:
            for message in made_from_endogenous(right, terms, survey.table.names, "Take it out of instruments="):
                record.caution("invalid-instrument", message)
        outside = [survey.source.columns(terms, rows) for terms in model.outside_terms]
        x, *outside = (_informative(model, survey, each, right.intercept, groups[rows]) for each in (x, *outside))
        record.recipes[f"x {number}"] = x.recipe
        equations.append(_equation(model, y.names[0], right.intercept, x, outside))
        outcome, sample.values[mask_key(f"outcome {number}")] = on_grid(y.values, rows, cells)
        sample.values[f"outcome {number}"] = outcome[0]
        for name, columns in zip(("regressors", "instruments"), (x, *outside), strict=False):
            sample.values[f"{name} {number}"] = on_grid(columns.values, rows, cells)[0]

    if (weights := survey.weights_of(usable)) is not None:
        sample = _weighted(sample, on_grid(weights[None], usable, cells)[0][0])
    record.entities, record.rows, record.first_stage = int(kept.sum()), cells, population.record
    assert population.record.clusters is not None
    record.clusters = population.record.clusters
    if record.clusters.name == model.entity:
        record.clusters = pd.Index(record.clusters[order])
    codes = getattr(sample.clusters, "codes", np.arange(len(order)))
    record.informative_clusters = record.clusters[np.unique(codes[: record.entities])]
    if population.record.ways:
        record.informative_clusters, record.ways = population.record.informative_clusters, population.record.ways
    record.cautions += population.record.cautions
    coefficients = _coefficients(model, equations, index.seasons or [1])
    layout = SelectionLayout(annual_layout, coefficients, len(index.periods), _has_everyone(sample, len(equations)))
    _count_pairs(model, sample, record, len(equations))
    return sample.updated(layout=layout)


def _has_everyone(sample: Sample, outcomes: int) -> bool:
    surveyed = np.logical_and.reduce([sample[mask_key(f"outcome {number}")].any(1) for number in range(outcomes)])
    annual = sample[mask_key("y")] & surveyed.any(1)[:, None]
    return bool(annual.sum() == (annual[:, : surveyed.shape[1]] & surveyed).sum() > 0)


def _weighted(sample: Sample, weights: np.ndarray) -> Sample:
    """Each entity's largest weight, and if they vary, each (period, season, entity) cell's share of that."""
    own = weights.max((0, 1))
    shares = weights / own
    values = {SURVEY_WEIGHTS: shares} if ((shares > 0) & (shares < 1)).any() else {}
    return sample.updated(
        values=sample.values | values, weights=np.append(own, np.ones(len(sample.present) - len(own)))
    )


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
