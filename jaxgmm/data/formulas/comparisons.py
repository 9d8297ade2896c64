"""Comparisons in formulas: categories in their own order, and truth values that add up as numbers."""

import ast
from collections.abc import Iterator

import pandas as pd

from ...errors import DataError, listing
from .summaries import called

_BY_ORDER = {"lt", "le", "gt", "ge", "between", "min", "max", "minimum", "maximum", "clip"}
_BY_ORDER |= {"less", "less_equal", "greater", "greater_equal"}


def ranked_names(tree: ast.AST) -> Iterator[ast.Name]:
    """The uses of a column that depend on how its values are ordered."""
    for node in ast.walk(tree):
        operands: list[ast.AST | None] = []
        if isinstance(node, ast.Compare) and any(
            isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops
        ):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and called(node) in _BY_ORDER:
            operands = [getattr(node.func, "value", None), *node.args]
        for operand in operands:
            while isinstance(operand, ast.Call) and called(operand) == "I" and operand.args:
                operand = operand.args[0]
            if isinstance(operand, ast.Name):
                yield operand


def own_order(name: str, column: pd.Series) -> pd.CategoricalDtype | None:
    """The column's type, if it orders the values otherwise than they would be as plain numbers or text."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    levels, numeric = column.cat.categories, pd.api.types.is_numeric_dtype(column.cat.categories)
    if column.cat.ordered:
        return None if levels.is_monotonic_increasing and levels.dtype.kind in "iufM" else column.dtype
    if not (numeric or levels.is_monotonic_increasing):
        raise DataError(
            f"Column {name!r} is compared by order, and its categories ({listing(levels)}) are not ordered. "
            "Use .cat.as_ordered(), or .astype(str) for alphabetical order."
        )
    return None


def in_order(name: str, values: pd.Series, order: pd.CategoricalDtype) -> pd.Series:
    codes = order.categories.get_indexer(values)
    if (codes < 0).any():
        raise DataError(
            f"{name!r} has levels that the fit did not see: {listing(values[codes < 0].unique())}. Drop those rows."
        )
    return pd.Series(pd.Categorical.from_codes(codes, dtype=order))


def _is_truth(node: ast.AST) -> bool:
    logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _is_truth(node.right) and _is_truth(node.left)
    if isinstance(node, ast.Call) and called(node) == "I" and node.args:
        return _is_truth(node.args[0])
    return logical or isinstance(node, ast.Compare) or called(node).startswith(("is", "logical_", "between"))


def count_truths(tree: ast.AST) -> None:
    """Make (a > 0) + (b > 0) a count, where NumPy would take the plus for "or"."""
    for node in ast.walk(tree):
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)):
            continue
        if _is_truth(node.right) and _is_truth(node.left):
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
