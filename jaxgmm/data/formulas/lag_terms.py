"""Reading a regressor as a lag of something, for default instruments and long-run effects."""

import ast
import re
from collections.abc import Collection, Hashable, Sequence

from .terms import FUNCTIONS, Expression, Terms, Variable, resolve, split_outside_brackets


def standard_text(factor: Expression, earlier: int = 0) -> str:
    """A factor in a standard spelling that can be parsed again, with its lags shortened by `earlier`."""
    tree = ast.parse(re.sub(rf"\bnp\.({'|'.join(FUNCTIONS)})\(", r"\1(", factor.code), mode="eval").body
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I" and tree.args:
        tree = tree.args[0]

    def variable(alias: str) -> str:
        found = factor.aliases[alias]
        name = found.name if found.name.isidentifier() else f"`{found.name}`"
        return name if found.lag == earlier else f"lag({name}, {found.lag - earlier})"

    # Names alone: a level's text may look like an alias.
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in factor.aliases:
            node.id = variable(node.id)
    text = ast.unparse(tree)
    return text if isinstance(tree, ast.Name | ast.Call) else f"I({text})"


def lag_term(text: str, lag: int) -> str:
    """The text of a term's lag."""
    return f"lag({text})" if lag == 1 else f"lag({text}, {lag})"


def unlagged(product: Sequence[Expression]) -> str:
    """The series that a term is a lag of: "log(x)" for both lag(log(x), 2) and np.log(lag(x))."""
    common = min((variable.lag for factor in product for variable in factor.aliases.values()), default=0)
    return ":".join(standard_text(factor, common) for factor in product)


def series_of(name: str, columns: Collection[Hashable]) -> tuple[str, set[Variable]]:
    """For a coefficient's name: the series that it is a lag of, and the variables that it reads."""
    factors, levels = [], ""
    for part in [name] if name in columns else split_outside_brackets(name, ":"):
        label, *level = [part] if part in columns else split_outside_brackets(part, "[")
        factors.append(resolve(label, columns))
        levels += "".join(f"[{each}" for each in level)
    return unlagged(factors) + levels, {variable for factor in factors for variable in factor.aliases.values()}


def term_texts(terms: Terms, columns: Collection[Hashable]) -> list[str]:
    """Each term as text that can be parsed again."""
    return [":".join(standard_text(factor) for factor in product) for product in terms.products(columns)]


def with_earlier_periods(sides: Sequence[Terms], periods: int, columns: Collection[Hashable]) -> list[Terms]:
    """The sides, and terms that read their variables in each of so many earlier periods."""
    lags = range(1, periods + 1)
    products = (product for _ in lags[:1] for side in sides for product in side.products(columns))
    return [*sides, *(Terms(standard_text(factor, -lag)) for each in products for factor in each for lag in lags)]
