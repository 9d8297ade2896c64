"""Terms to numbers, from a frame on the host or from traced arrays inside a compiled program."""

import ast
import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ..core.errors import DataError, SpecificationError, listing
from .formula import FUNCTIONS, Expression, Terms, Variable
from .panel import PanelIndex, shift
from .table import Table, no_such_column, require_finite

MAX_COLUMNS = 1_000


@dataclass
class Recipe:
    """What a frame taught the terms (means, knots, category levels), to apply them to new data."""

    state: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    numeric: set[str] = field(default_factory=set)
    spec: ModelSpec | None = None


@dataclass(frozen=True)
class Columns:
    """Evaluated terms, (columns, observations...). The constant is left out."""

    values: Any
    names: tuple[str, ...]
    recipe: Recipe | None = None


def _needs_panel(variable: Variable) -> SpecificationError:
    return SpecificationError(
        f"lag({variable.name}) needs to know each row's entity and time, and this model does not. "
        "Give it time= if it takes one, or compute the lag as a column first."
    )


def _multiply(products: list[list[Expression]], values: Mapping[str, Any], ndim: int) -> tuple[list[Any], list[str]]:
    """One column for each term, or several where a factor is a vector in each observation."""
    columns, names = [], []
    for product in products:
        label = ":".join(factor.label for factor in product)
        factors = [values[factor.label] for factor in product]
        if all(np.ndim(factor) <= ndim for factor in factors):
            columns.append(functools.reduce(operator.mul, factors))
            names.append(label)
            continue
        wide = functools.reduce(operator.mul, [f if np.ndim(f) > ndim else f[..., None] for f in factors])
        columns += [wide[..., index] for index in range(wide.shape[-1])]
        names += [f"{label}[{index}]" for index in range(wide.shape[-1])]
    return columns, names


class FrameSource:
    """Evaluates terms on chosen rows of a table."""

    def __init__(self, table: Table, index: PanelIndex | None = None) -> None:
        self.table, self.index = table, index

    def _rows_of(self, variable: Variable) -> np.ndarray:
        if self.index is None:
            raise _needs_panel(variable)
        return self.index.lagged_rows(variable.lag)

    def available(self, *sides: Terms, lags: bool = True) -> np.ndarray:
        """The rows on which the terms have every value that they read."""
        present = np.ones(len(self.table), bool) if self.index is None else self.index.period >= 0
        for variable in {variable for terms in sides for variable in terms.variables(self.table.names)}:
            missing = self.table.missing(variable.name)
            if variable.lag == 0:
                present &= ~missing
            elif lags:
                present &= ~np.append(missing, True)[self._rows_of(variable)]
        return present

    def lacks_only_history(self, *sides: Terms) -> np.ndarray:
        """The rows with no missing value whose lags reach a period in which the entity has no row."""
        lagged = [variable for terms in sides for variable in terms.variables(self.table.names) if variable.lag]
        absent = np.logical_or.reduce([self._rows_of(variable) < 0 for variable in lagged])
        return self.available(*sides, lags=False) & absent

    def _read(self, variable: Variable, rows: np.ndarray, bare: bool) -> Any:
        table, name = self.table, variable.name
        rows = rows if variable.lag == 0 else self._rows_of(variable)[rows]
        if table.is_numeric(name) and not variable.categorical:
            numbers = table.numbers(name)[rows]
            boolean = not bare and not table.trailing_shape(name) and pd.api.types.is_bool_dtype(table.series(name))
            return _Flag(numbers) if boolean else numbers
        if bare and table.is_date(name):
            raise DataError(f"Column {name!r} holds dates. Write C({name}) for dummies, or convert it to a number.")
        if bare:
            table.reject_numbers_as_text(name)
        codes, levels = table.codes(name)
        if pd.api.types.is_float_dtype(levels) and (levels == levels.to_numpy().round()).all():
            levels = levels.astype("int64")  # A missing value must not rename year 70 to 70.0.
        categories = pd.Series(pd.Categorical.from_codes(codes[rows], levels)).cat.remove_unused_categories()
        if bare or variable.categorical:
            return categories
        return categories.astype(levels.dtype)

    def _factor(self, factor: Expression, rows: np.ndarray, recipe: Recipe) -> Any:
        inputs = {alias: self._read(variable, rows, factor.bare) for alias, variable in factor.aliases.items()}
        if factor.bare:
            return inputs[factor.code]
        scope = TRANSFORMS | {name: getattr(np, name) for name in FUNCTIONS} | inputs
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(factor.code, scope, {}, recipe.state, ModelSpec(formula=[]))
        except Exception as error:
            for variable in factor.aliases.values():
                if not variable.categorical and not isinstance(error, NameError):
                    self.table.numbers(variable.name)
            raise SpecificationError(
                f"Cannot evaluate {factor.label!r}: {error}. Formulas know NumPy as np, formulaic's transforms and "
                "lag(); compute anything else as a column first."
            ) from error

    def columns(self, terms: Terms, rows: np.ndarray, recipe: Recipe | None = None) -> Columns:
        """`rows` is a mask, on all of which the terms must be available."""
        recipe, count = recipe or Recipe(), int(rows.sum())
        products = terms.products(self.table.names)
        factors = {factor.label: factor for product in products for factor in product}
        values = {label: self._factor(factor, rows, recipe) for label, factor in factors.items()}
        for label in values:
            if label in recipe.levels and _is_plain(values[label]):
                values[label] = pd.Series(values[label]).astype("category")
            elif label in recipe.numeric and not _is_plain(values[label]):
                raise DataError(f"{label!r} held numbers in the fit, and here holds categories. Convert it to numbers.")
        recipe.numeric |= {label for label, value in values.items() if _is_plain(value)}
        if all(_is_plain(value) for value in values.values()):
            numbers = {label: np.asarray(value, float) for label, value in values.items()}
            values.clear()
            columns, names = _multiply(products, numbers, 1)
            numbers.clear()
            matrix = np.empty((len(names), count))
            for position in reversed(range(len(names))):
                matrix[position] = columns.pop()
        else:
            matrix, names = _encode(terms, products, values, count, recipe)
        for name, column in zip(names, matrix, strict=True):
            require_finite(name, column, lambda: self.table.index[rows])
        return Columns(matrix, tuple(names), recipe)

    def outcome(self, terms: Terms, rows: np.ndarray) -> Columns:
        """The left side of a formula: one column of numbers."""
        for factor in terms.products(self.table.names)[0]:
            if factor.bare and not self.table.is_numeric(factor.aliases[factor.code].name):
                self.table.numbers(factor.aliases[factor.code].name)
        columns = self.columns(terms, rows)
        if columns.names != (":".join(factor.label for factor in terms.products(self.table.names)[0]),):
            raise DataError(f"The outcome {terms.text!r} must be one column of numbers, not categories. Convert it.")
        return columns


class _Flag(np.ndarray):
    """A boolean column as 0 and 1, so that `a + b` counts while `a & ~b` keeps its meaning."""

    def __new__(cls, numbers: np.ndarray) -> "_Flag":
        return numbers.view(cls)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        logical = ufunc in (np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor)
        plain = [np.asarray(x, bool if logical else float) if isinstance(x, _Flag) else x for x in inputs]
        return getattr(ufunc, method)(*plain, **options)


def _is_plain(value: Any) -> bool:
    return (
        not isinstance(value, FactorValues | dict)
        and np.asarray(value).dtype.kind in "biuf"
        and (getattr(value, "dtype", None) != "category")
    )


def _encode(
    terms: Terms, products: list[list[Expression]], values: dict[str, Any], count: int, recipe: Recipe
) -> tuple[np.ndarray, list[str]]:
    """Let formulaic code the categories and splines, once their size is known to be sane."""
    widths = {}
    for label, value in values.items():
        metadata = getattr(value, "__formulaic_metadata__", None)
        if _is_plain(value):
            values[label] = np.broadcast_to(np.asarray(value, float), (count, *np.shape(value)[1:]))
        elif metadata is None or metadata.kind is Factor.Kind.CATEGORICAL:
            levels = list(pd.unique(pd.Series(getattr(value, "__wrapped__", value))))
            unseen = set(levels) - set(recipe.levels.setdefault(label, levels))
            if unseen:
                raise DataError(f"{label!r} has levels that the fit did not see: {listing(unseen)}. Drop those rows.")
            widths[label] = len(levels)
    for product in products:
        width = np.prod([widths.get(factor.label, 1) for factor in product], dtype=float)
        if width > MAX_COLUMNS:
            raise DataError(
                f"{':'.join(factor.label for factor in product)!r} would make {width:,.0f} dummies, over the limit of "
                f"{MAX_COLUMNS:,}. Group its levels, or convert it to numbers if it is not a category."
            )
    lookups = [Term([Factor(factor.label, eval_method="lookup") for factor in product]) for product in products]
    constant = [Term([Factor("1", eval_method="literal")])] * terms.intercept
    spec = recipe.spec or ModelSpec(SimpleFormula(constant + lookups), output="numpy", na_action="ignore")
    matrix = spec.get_model_matrix(pd.DataFrame(index=range(count)), context=values)
    recipe.spec = matrix.model_spec
    names = list(matrix.model_spec.column_names)[terms.intercept :]
    return np.ascontiguousarray(np.asarray(matrix, float).T[int(terms.intercept) :]), names


class ArraySource:
    """Evaluates terms on JAX arrays. With `periods`, the first axis is time and lags are allowed."""

    def __init__(self, arrays: Mapping[str, Any], mask: Any, periods: bool = False) -> None:
        self.arrays, self.mask, self.periods = arrays, mask, periods

    def available(self, *sides: Terms) -> Any:
        lags = {variable.lag for terms in sides for variable in terms.variables(self.arrays)}
        return functools.reduce(operator.and_, [shift(self.mask, lag) for lag in lags], self.mask)

    def read(self, variable: Variable) -> Any:
        if variable.name not in self.arrays:
            raise no_such_column(variable.name, self.arrays)
        if variable.lag and not self.periods:
            raise _needs_panel(variable)
        values = jnp.asarray(self.arrays[variable.name], float)
        mask = self.mask.reshape(self.mask.shape + (1,) * (values.ndim - self.mask.ndim))
        # Whatever stands in an absent cell must reach neither a result nor a gradient.
        return jnp.roll(jnp.where(mask, values, 1.0), variable.lag, 0)

    def _factor(self, factor: Expression) -> Any:
        scope = {name: getattr(jnp, name) for name in FUNCTIONS} | {"np": jnp, "I": lambda values: values}
        inputs = {alias: self.read(variable) for alias, variable in factor.aliases.items()}
        try:
            return jnp.asarray(eval(factor.code, scope, inputs), float)
        except (NameError, AttributeError, TypeError, jax.errors.JAXTypeError) as error:
            raise SpecificationError(
                f"{factor.label!r} cannot be computed inside a compiled program ({error}). There, formulas take "
                "arithmetic, np functions, lag() and C(g, levels=[...]); return other terms as columns."
            ) from error

    def _dummies(self, product: list[Expression], intercept: bool) -> tuple[list[Any], list[str]] | None:
        """Shapes are fixed before values are known, so a category must list its levels."""
        factor = product[0]
        call = ast.parse(factor.code, mode="eval").body
        if len(product) > 1 or not (intercept and isinstance(call, ast.Call) and ast.unparse(call.func) == "C"):
            return None
        if [keyword.arg for keyword in call.keywords] != ["levels"] or len(call.args) != 1:
            return None
        values = self._factor(Expression(factor.label, ast.unparse(call.args[0]), factor.aliases))
        levels = list(eval(ast.unparse(call.keywords[0].value), {}))
        listed = jnp.where(jnp.isin(values, np.asarray(levels)), 0.0, jnp.nan)
        return [listed + (values == level) for level in levels[1:]], [
            f"{factor.label}[T.{level}]" for level in levels[1:]
        ]

    def columns(self, terms: Terms, present: Any) -> Columns:
        columns, names = [], []
        for product in terms.products(self.arrays):
            made = self._dummies(product, terms.intercept) or _multiply(
                [product], {factor.label: self._factor(factor) for factor in product}, self.mask.ndim
            )
            columns += [jnp.where(present, column, 0.0) for column in made[0]]
            names += made[1]
        return Columns(jnp.stack(columns) if columns else jnp.zeros((0, *self.mask.shape)), tuple(names))
