"""Formulas: parsed by formulaic, with `lag()` resolved into lagged variables."""

import ast
import functools
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Token
from formulaic.transforms import TRANSFORMS

from ...errors import SpecificationError
from .parser import MAX_COLUMNS, parse, reading, shortened, too_many_terms
from .summaries import check_call

INTERCEPT = "Intercept"
FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "arcsinh")


@dataclass(frozen=True)
class Variable:
    """One use of a column. `categorical` says that it stands directly inside C()."""

    name: str
    lag: int = 0
    categorical: bool = False


@dataclass(frozen=True)
class Expression:
    """A factor of a formula. `code` is Python in which `aliases` stand for variables."""

    label: str
    code: str
    aliases: dict[str, Variable]

    @property
    def bare(self) -> bool:
        return self.code in self.aliases


def _has_number(operation: ast.BinOp) -> bool:
    """Whether a side is a number or arithmetic, and so no truth value."""
    return any(
        isinstance(side, ast.Constant) or isinstance(getattr(side, "op", None), ast.Add | ast.Sub | ast.Div | ast.USub)
        for side in (operation.left, operation.right)
    )


class _Resolver(ast.NodeTransformer):
    """Replace columns by aliases and push each lag down to the columns beneath it."""

    def __init__(self, label: str, columns: Collection[Hashable], quoted: dict[str, str]) -> None:
        self.label, self.columns, self.quoted = label, columns, quoted
        self.variables: dict[Variable, str] = {}
        self.lag, self.categorical = 0, False

    def alias(self, name: str) -> ast.Name:
        variable = Variable(name, self.lag, self.categorical)
        # Stateful transforms are remembered by their text, so an alias must identify its variable.
        return ast.Name(
            self.variables.setdefault(variable, f"_v{name.encode().hex()}_{self.lag % 10**6}_{self.categorical:d}"),
            ast.Load(),
        )

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and _has_number(node):
            raise SpecificationError(
                f"In {shortened(self.label)!r}, ^ would be Python's exclusive or. Write ** for a power."
            )
        # Inside C(x > 0), x is still a number.
        outer, self.categorical = self.categorical, False
        node = super().generic_visit(node)
        self.categorical = outer
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self.columns and node.id in (*TRANSFORMS, *FUNCTIONS) and node.id not in ("C", "I", "Q"):
            return node
        return self.alias(self.quoted.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self.alias(dotted) if dotted in self.columns else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.alias(str(node.args[0].value))
        if function == "offset":
            raise SpecificationError(
                f"Cannot read {shortened(self.label)!r}. In an exponential model, give that term as offset=. In a "
                "linear model, take it off the outcome, as in 'I(y - w) ~ x'."
            )
        if function in ("lag", "lead"):
            periods = self._periods(node, function) * (1 if function == "lag" else -1)
            self.lag += periods
            inner = self.visit(node.args[0])
            self.lag -= periods
            return inner
        outer, self.categorical = self.categorical, function == "C"
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if function is None:
            self.categorical = False
            node.func = self.visit(node.func)
        self.categorical = outer
        check_call(self.label, node, lagged=bool(self.lag))
        return node

    def _periods(self, node: ast.Call, function: str) -> int:
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "p")]
        text = ast.unparse(given[0]) if given else "1"
        if len(node.args) + len(node.keywords) != 1 + len(given) or given[1:] or not re.fullmatch(r"-?\d+", text):
            raise SpecificationError(
                f"Cannot read {self.label!r}. Write {function}(v) or {function}(v, 2), one term for each {function}."
            )
        return int(text)


def resolve(label: str, columns: Collection[Hashable], is_column: bool = False) -> Expression:
    if label == INTERCEPT:
        raise SpecificationError(f"{INTERCEPT!r} is the constant's name. Remove that term, or rename the column.")
    if is_column or label in columns:
        return Expression(label, "_v", {"_v": Variable(label)})
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        quoted[alias := f"_q{len(quoted)}"] = match[1]
        return alias

    resolver = _Resolver(label, columns, quoted)
    with reading(label):
        code = ast.unparse(resolver.visit(ast.parse(re.sub(r"`([^`]*)`", unquote, label), mode="eval")))
    return Expression(label, code, {alias: variable for variable, alias in resolver.variables.items()})


@dataclass(frozen=True)
class Terms:
    """One side of a formula. The constant is a flag and never a column."""

    text: str

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise SpecificationError(f"Expected terms as text, such as 'z1 + z2', and got {self.text!r}.")
        parse(self.text)

    @property
    def formula(self) -> Any:
        return parse(self.text).formula

    @property
    def traps(self) -> tuple[str, ...]:
        return parse(self.text).traps

    @property
    def intercept(self) -> bool:
        return any(term.degree == 0 for term in self.formula)

    def products(self, columns: Collection[Hashable]) -> list[list[Expression]]:
        """The factors of each term."""
        columns = set(columns)
        return [
            [resolve(factor.expr, columns, factor.eval_method is Factor.EvalMethod.LOOKUP) for factor in term.factors]
            for term in self.formula
            if term.degree
        ]

    def variables(self, columns: Collection[Hashable]) -> list[Variable]:
        found = [
            variable for product in self.products(columns) for factor in product for variable in factor.aliases.values()
        ]
        return list(dict.fromkeys(found))


@functools.lru_cache(256)
def _outcome(text: str) -> Terms:
    """On the left of ~, operators are arithmetic."""
    with reading(text):
        tokens = [token for token in tokenize(text) if token.kind is not Token.Kind.CONTEXT]
    operators = {token.token for token in tokens if token.kind is Token.Kind.OPERATOR}
    named = sum(token.kind in (Token.Kind.NAME, Token.Kind.PYTHON) for token in tokens)
    if named > 1 and not operators:
        raise SpecificationError(f"Cannot read {shortened(text)!r}. Put a name with spaces or symbols in `backticks`.")
    if named == 0 or (named > 1 and operators <= {"+", ","}):
        raise SpecificationError(f"{shortened(text)!r} must be exactly one outcome. For a sum, write I(a + b).")
    outcome = Terms(text if operators <= {":"} else f"I({text})")
    if outcome.traps:
        raise SpecificationError(outcome.traps[0])
    return outcome


def as_term(text: object, columns: Collection[Hashable]) -> Terms | None:
    """What a moment function looks up, if it is a call or arithmetic on columns, and so no mistyped name."""
    if not isinstance(text, str) or text.isidentifier():
        return None
    try:
        terms = Terms(f"I({text})")
        names = {variable.name for variable in terms.variables(columns)}
    except SpecificationError:
        return None
    return terms if names and ("(" in text or names <= set(columns)) else None


def split_formula(formula: str) -> tuple[Terms, Terms]:
    """The outcome and the regressors of "y ~ x1 + x2"."""
    parts = split_outside_brackets(formula, "~") if isinstance(formula, str) else ()
    if len(parts) > 1 and len(sections := split_outside_brackets(parts[1], "|")) > 1:
        raise SpecificationError(
            f"Cannot read {shortened(formula)!r}: formulas have no |. For fixed effects, use jg.IV with "
            f"absorb={sections[1].strip()!r}. For instruments, write 'y ~ x + [w ~ z]'."
        )
    if len(parts) != 2 or not all(part.strip() for part in parts):
        raise SpecificationError(f"Cannot read the formula {shortened(repr(formula))}. Write it as 'y ~ x1 + x2'.")
    if len(split_outside_brackets(parts[1], "[")) > 1:
        raise SpecificationError(
            f"This model takes no [endogenous ~ instruments] bracket. Remove it from {shortened(formula)!r}."
        )
    outcome, regressors = _outcome(parts[0].strip()), Terms(parts[1].strip())
    if len(regressors.formula) - regressors.intercept > MAX_COLUMNS:
        raise too_many_terms(regressors.text)
    return outcome, regressors


def split_panel_formula(formula: str) -> tuple[Terms, Terms]:
    """Entity effects have a mean, so there is a constant, and categories lose a level, whatever the formula says."""
    outcome, regressors = split_formula(formula)
    return outcome, with_intercept(regressors)


def as_sum(terms: Any) -> Any:
    """A list of terms as one text, or None if it is empty. Anything else is left for its reader to judge."""
    is_list = isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms)
    return " + ".join(terms) or None if is_list else terms


def with_intercept(terms: Terms) -> Terms:
    """The terms with a constant, whatever they said of it."""
    return terms if terms.intercept else Terms(f"{terms.text} + 1")


def split_iv_formula(formula: str) -> tuple[Terms, Terms, Terms]:
    """The outcome, regressors and instruments of "y ~ x + [w ~ z1 + z2]"."""
    if isinstance(formula, str) and len(split_outside_brackets(formula, "[")) > 1:
        return _with_a_bracket(formula)
    outcome, regressors = split_formula(formula)
    return outcome, regressors, regressors


@functools.lru_cache(256)
def _with_a_bracket(formula: str) -> tuple[Terms, Terms, Terms]:
    before, *after = split_outside_brackets(formula, "[")
    inside, *rest = split_outside_brackets(after[0], "]")
    sides = split_outside_brackets(inside, "~")
    joined = before.rstrip()[-1:] in "+~" and len(rest) == 1 and rest[0].strip()[:1] in "+-"
    if len(split_outside_brackets("".join(rest), "[")) > 1 or len(after) > 1 or len(sides) != 2 or not joined:
        raise SpecificationError(
            f"Cannot read {shortened(formula)!r}. Write one bracket, as in 'y ~ x + [w1 + w2 ~ z1 + z2]'."
        )
    outcome, regressors = split_formula(f"{before}({sides[0]}){rest[0]}")
    instruments = split_formula(f"{before}({sides[1]}){rest[0]}")[1]
    if twice := [term for term in Terms(sides[0]).formula if term.degree and term in list(instruments.formula)]:
        raise SpecificationError(
            f"In {shortened(formula)!r}, {str(twice[0])!r} would be its own instrument. List it only on the left "
            "of the bracket."
        )
    if not regressors.intercept and re.search(r"(^|\+)\s*1\s*(\+|$)", sides[1]):
        raise SpecificationError(
            f"In {formula!r}, a constant is an instrument only if it is a regressor. Use a column of ones."
        )
    if not regressors.intercept:
        instruments = Terms(f"{instruments.text} - 1")
    return outcome, regressors, instruments


@functools.lru_cache(1024)
def split_outside_brackets(text: str, separator: str) -> tuple[str, ...]:
    parts, depth, start = [], 0, 0
    for token in re.finditer(r"`[^`]*`|\"[^\"]*\"|'[^']*'|[][(){}]|" + re.escape(separator), text):
        if token[0] == separator and depth == 0:
            parts.append(text[start : token.start()])
            start = token.end()
        else:
            depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
    return *parts, text[start:]
