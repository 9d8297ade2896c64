"""Average marginal effects: how a prediction changes with a variable, through every term that reads it.

A formula may hold splines and categories, which only the host can evaluate. So a variable is moved a little, or set
to a level, and the terms are evaluated again. The slope of that change in the parameters is by autodiff.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cautions import caution
from ..core import Robust
from ..data import FrameReader, Table, TermEncoding, Terms, is_nested, lag_term, series_of, with_lags
from ..errors import DataError, SpecificationError, listing
from ..inference import FittedModel, RowMeans, by_observation, effects_in, weights_of_cells
from .means import used_columns

# A variable's step, as a share of its standard deviation.
_STEP = 1e-5
# A column and a lag.
Use = tuple[str, int]


class IndexForm(NamedTuple):
    """A prediction is the `mean` of an index, plus the first few regressors if those enter in a `linear` way.

    An exponential mean may lack its level, which is in each entity's effect. A row's own outcome then stands for it.
    """

    mean: Callable[[Any], Any]
    linear: int = 0
    has_level: bool = True


class _Contrast(NamedTuple):
    """Two values of a variable, and what to divide their difference in the prediction by."""

    name: str
    high: Any
    low: Any
    step: Any = 1.0


class _FittedRows:
    """One outcome's fitted rows, and their regressors and offset under other values of some variables."""

    def __init__(self, fitted: FittedModel, line: Any, offsets: Sequence[tuple[Terms, Any]], keys: Any) -> None:
        self.line, self.sides = line, [(line.terms, line.recipe), *offsets]
        self.reader = with_lags(FrameReader(used_columns(fitted.record), Robust(), None), keys)
        self.table, self.used = self.reader.table, line.rows >= 0
        self.mask = np.isin(np.arange(len(self.table)), line.rows[self.used])
        self._order = (np.cumsum(self.mask) - 1)[line.rows[self.used]]
        self.uses: dict[Use, bool] = {}
        for each in (each for terms, _ in self.sides for each in terms.variables(self.table.names)):
            is_category = each.categorical or not self.table.is_numeric(each.name)
            self.uses[each.name, each.lag] = self.uses.get((each.name, each.lag), False) or is_category
        self._as_fitted = self._evaluated({})

    def _evaluated(self, changes: Mapping[Use, Any]) -> np.ndarray:
        """Regressors that the model made itself, and not from the formula, are zero."""
        source, names = self.reader.source, self.line.layout.regressors
        source.instead = {use: self._table(use[0], values) for use, values in changes.items() if use in self.uses}
        x, *offsets = (source.columns(terms, self.mask, copy.deepcopy(recipe)) for terms, recipe in self.sides)
        own, zeros = dict(zip(x.names, x.values, strict=True)), np.zeros(len(self._order))
        offset = sum((each.values[0] for each in offsets), zeros)
        return np.stack([*(own.get(name, zeros) for name in names), offset])[:, self._order]

    def _table(self, name: str, values: Any) -> Table:
        """A level keeps the column's type, so that it is read as the column was."""
        series = self.table.series(name)
        if not np.ndim(values) and len(same := np.flatnonzero(series.eq(values).fillna(False))):
            return Table({name: series.iloc[np.full(len(series), same[0])].reset_index(drop=True)})
        return Table({name: values + np.zeros(len(series))})

    def under(self, changes: Mapping[Use, Any]) -> np.ndarray:
        """(regressors and the offset, rows)."""
        fitted = np.vstack([self.line.x[:, self.used], self._as_fitted[-1:]])
        return fitted + (self._evaluated(changes) - self._as_fitted) if changes else fitted

    def rows_of(self, lag: int) -> np.ndarray:
        """The frame's rows from which the fitted ones read a variable at this lag."""
        rows = self.line.rows[self.used]
        return self.reader.index.lagged_rows(lag)[rows] if lag and self.reader.index else rows

    def levels(self, use: Use) -> list[Any]:
        codes, labels = self.table.codes(use[0])
        return labels[np.unique(codes[self.rows_of(use[1])])].tolist()

    def is_absorbed(self, use: Use, effects: Sequence[str]) -> bool:
        """Whether it has no term to itself, and is constant within an effect, which then holds its own part."""
        reads = (series_of(name, self.table.names)[1] for name in self.line.layout.regressors)
        if any({each.name for each in variables} == {use[0]} for variables in reads):
            return False
        own = self.table.codes(use[0])[0][self.mask]
        return any(is_nested(self.reader.codes(effect, self.mask)[0], own) for effect in effects)

    def require_possible(self, at: Mapping[Use, Any]) -> None:
        for use, value in ((use, value) for use, value in at.items() if use in self.uses):
            levels = self.levels(use) if self.uses[use] else []
            if np.ndim(value) or not (
                value in levels if levels else isinstance(value, Real) and np.isfinite(float(value))
            ):
                raise DataError(
                    f"at gives {label_of(use)!r} the value {value!r}. Use {listing(levels) or 'one number'}."
                )

    def contrasts(self, use: Use, at: Mapping[Use, Any], coarseness: float = 1.0) -> list[_Contrast]:
        name, rows = label_of(use), self.rows_of(use[1])
        if self.uses[use]:
            shown = [
                (level, int(level) if isinstance(level, float) and level % 1 == 0 else level)
                for level in self.levels(use)
            ]
            own = [each for each in self.line.layout.regressors if use[0] in each]
            bases = [level for level, text in shown if not any(f"[T.{text}]" in each for each in own)] or [shown[0][0]]
            return [_Contrast(f"{name}[T.{text}]", level, bases[0]) for level, text in shown if level != bases[0]]
        values = self.table.numbers(use[0])
        if values.ndim > 1:
            raise SpecificationError(f"{name!r} has several numbers in each row. Use results.average, or name terms=.")
        seen = values[rows]
        if np.isin(seen, (0, 1)).all():
            return [_Contrast(name, 1, 0)]
        values = np.full(len(values), float(at[use])) if use in at else values
        least, most, step = min(seen.min(), values[rows[0]]), max(seen.max(), values[rows[0]]), _STEP * seen.std()
        # A variable that keeps its sign may be inside a log, and one at its end may be at a spline's last knot.
        step = coarseness * (np.clip(_STEP * np.abs(values), 1e-6 * step, step) if least * most > 0 else step)
        high, low = np.minimum(values + step, most), np.maximum(values - step, least)
        return [_Contrast(name, high, low, (high - low)[rows])]


def label_of(use: Use) -> str:
    return lag_term(*use) if use[1] else use[0]


def _chosen(argument: str, names: Sequence[str], uses: Sequence[Use]) -> list[Use]:
    known = {label_of(use): use for use in uses}
    if unknown := [name for name in names if name not in known]:
        raise SpecificationError(f"{argument} names {listing(unknown)}. Use variables among {listing(known, 20)}.")
    return [known[name] for name in names]


def _effects(form: IndexForm, move: Array, rows: dict[str, Array], high: Array, low: Array, step: Array) -> Any:
    """The mean effect and each row's, if the parameters are their estimates plus `move`."""
    own = (rows["coefficients"] + rows["loadings"] @ move)[rows["slots"]].T

    def index(x: Array) -> Array:
        return own[0] + (own[1 + form.linear :] * x[form.linear : -1]).sum(0) + x[-1]

    def predicted(x: Array) -> Array:
        mean = form.mean(index(x)) if form.has_level else rows["y"] * jnp.exp(index(x) - index(rows["x"]))
        return mean + (own[1 : 1 + form.linear] * x[: form.linear]).sum(0)

    effects = (predicted(high) - predicted(low)) / step
    return effects @ rows["weights"], effects


def _of_one_outcome(
    fitted: FittedModel, design: _FittedRows, form: IndexForm, wanted: Sequence[Use], at: dict[Use, Any]
) -> Iterator[tuple[Any, ...]]:
    """Each effect's name, mean, slope in the parameters, and deviations."""
    line, used, effects = design.line, design.used, effects_in(fitted.bound)
    weights, slots = weights_of_cells(fitted, line.rows)[used], np.broadcast_to(line.slots, used.shape)[used]
    # An effect that a period lacks is a constant, which a linear mean does not need.
    rows = {"coefficients": np.nan_to_num(line.coefficients), "loadings": line.loadings, "slots": slots}
    rows |= {"y": line.y[used], "x": design.under({}), "weights": weights}
    with_slope = jax.jit(jax.value_and_grad(lambda *given: _effects(form, *given), has_aux=True))

    def effect(use: Use, contrast: _Contrast) -> Any:
        high, low = (design.under(at | {use: value}) for value in (contrast.high, contrast.low))
        with jax.enable_x64(True):
            found = with_slope(np.zeros(len(fitted.labels.params)), rows, high, low, contrast.step + 0 * weights)
        return jax.tree.map(np.asarray, found)

    def is_smooth(use: Use, contrast: _Contrast, mean: float, size: float) -> bool:
        """A slope is the same over a longer step. And a column that moves over the whole range moves within a step."""
        rows = design.rows_of(use[1])
        ends = ((contrast.high[rows].max(), contrast.low[rows].min()), (contrast.high, contrast.low))
        far, near = ((design.under(at | {use: high}) != design.under(at | {use: low})).any(1) for high, low in ends)
        return (near | ~far).all() and abs(effect(use, design.contrasts(use, at, 4.0)[0])[0][0] - mean) <= 1e-2 * size

    design.require_possible(at)
    for use, contrast in ((one, each) for one in wanted if one in design.uses for each in design.contrasts(one, at)):
        if design.is_absorbed(use, effects):
            caution(
                "dropped-terms",
                f"There is no margin for {label_of(use)!r}, as its own part is in the absorbed effects.",
            )
            continue
        (mean, of_rows), slope = effect(use, contrast)
        if np.ndim(contrast.step) and not is_smooth(use, contrast, mean, np.abs(of_rows) @ weights):
            caution(
                "dropped-terms",
                f"There is no margin for {contrast.name!r}, as the prediction jumps or has no finite slope at some of "
                "its values. Make such a term a column of its own.",
            )
        else:
            yield contrast.name, mean, slope, by_observation(fitted, line.rows, ((of_rows - mean) * weights)[None])[0]


def marginal_effects(
    fitted: FittedModel,
    lines: Sequence[Any],
    form: IndexForm,
    offsets: Sequence[tuple[Terms, TermEncoding | None]],
    keys: Any,
    terms: str | Sequence[str] | None,
    at: Mapping[str, object] | None,
) -> RowMeans:
    if not isinstance(at := {} if at is None else at, Mapping):
        raise SpecificationError(f"at={at!r} is not allowed. Use a dict of values, such as {{'age': 40}}.")
    designs = [_FittedRows(fitted, line, offsets, keys) for line in lines]
    uses = list(dict.fromkeys(use for design in designs for use in design.uses))
    wanted = uses if terms is None else _chosen("terms", [terms] if isinstance(terms, str) else list(terms), uses)
    point = dict(zip(_chosen("at", list(at), uses), at.values(), strict=True))
    found = [
        (f"{design.line.layout.outcome}: {name}" if lines[1:] else name, *numbers)
        for design in designs
        for name, *numbers in _of_one_outcome(fitted, design, form, wanted, point)
    ]
    if not found:
        raise SpecificationError("There is no variable with a margin. Name another in terms=, or in the formula.")
    names, *arrays = zip(*found, strict=True)
    return RowMeans(list(names), *map(np.stack, arrays))
