"""formulaic's parser, with a bound on its work and a word for each operation that silently does nothing."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from ...errors import SpecificationError, listing

MAX_COLUMNS = 1_000
# Instruments may be more than regressors, and a formula may take terms away again.
MAX_TERMS = 4_000
_MAX_PRODUCTS = 100_000


def shortened(text: str, limit: int = 120) -> str:
    return text if len(text) <= limit else f"{text[: limit - 30]} ... {text[-25:]}"


@contextlib.contextmanager
def reading(text: str) -> Iterator[None]:
    """Turn the failures of formulaic's and Python's parsers into refusals."""
    try:
        yield
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        if isinstance(error, RecursionError | MemoryError) or "too many nested" in str(error):
            raise SpecificationError(
                f"{shortened(text)!r} is too long or too deeply nested to read. Compute it as a column first."
            ) from None
        reason = shortened(str(error).splitlines()[0], 160).rstrip(".")
        raise SpecificationError(
            f"Cannot read the formula part {shortened(text)!r}: {reason}. Put arithmetic inside I(), as in I(2 * x), "
            "and names with spaces or symbols in `backticks`."
        ) from error


class _Operators(DefaultOperatorResolver):
    def __init__(self, text: str) -> None:
        super().__init__()
        self.text, self.traps = text, list[str]()

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        self.interact = next(operator.to_terms for operator in operators if operator.symbol == ":")
        for operator in operators:
            if operator.symbol in ("**", "^"):
                operator._to_terms = self._power
            elif operator.arity and not operator.structural:
                operator._to_terms = functools.partial(self._apply, operator.symbol, operator._to_terms)
        return operators

    def _apply(self, symbol: str, operation: Callable[..., OrderedSet], *sides: OrderedSet) -> OrderedSet:
        if symbol == "-":
            there = sides[0] if len(sides) == 2 else ()
            if absent := [str(term) for term in sides[-1] if term.degree and term not in there]:
                self.traps.append(
                    f"A minus in a formula removes a term, and {listing(absent)} is not there to remove, so it does "
                    "nothing. To subtract, write I(a - b)."
                )
        elif symbol != "+":
            if not all(sides):
                raise SyntaxError(f"one side of {symbol!r} has no terms")
            if all(len(side) == 1 for side in sides):
                left, right = (next(iter(side)) for side in sides)
                if twice := [factor for factor in left.factors if factor in right.factors]:
                    self._collapses(f"{left}{symbol}{right}", str(left * right), f"{twice[0]}**2")
            return self._product(operation, *sides)
        return self._bounded(operation(*sides))

    def _power(self, base: OrderedSet, exponent: OrderedSet) -> OrderedSet:
        text = " + ".join(map(str, exponent))
        if not text.isdecimal() or int(text) < 1:
            raise SyntaxError("a power of terms must be a positive whole number")
        if len(base) == 1 and int(text) > 1:
            term = next(iter(base))
            product = " * ".join(map(str, term.factors))
            self._collapses(f"{term}**{text}", str(term), f"{f'({product})' if term.degree > 1 else term}**{text}")
        terms = base
        for _ in range(min(int(text), len(base)) - 1):
            terms = self._product(self.interact, terms, base)
        return terms

    def _collapses(self, written: str, meaning: str, arithmetic: str) -> None:
        self.traps.append(
            f"In a formula, {written} is just {meaning}: **, ^, * and : make interactions, and a term does not "
            f"interact with itself. For the power, write I({arithmetic})."
        )

    def _product(self, operation: Callable[..., OrderedSet], left: OrderedSet, right: OrderedSet) -> OrderedSet:
        if len(left) * len(right) > _MAX_PRODUCTS:
            raise too_many_terms(self.text)
        return self._bounded(operation(left, right))

    def _bounded(self, terms: OrderedSet) -> OrderedSet:
        if len(terms) > MAX_TERMS:
            raise too_many_terms(self.text)
        return terms


def too_many_terms(text: str) -> SpecificationError:
    return SpecificationError(
        f"{shortened(text)!r} makes more columns than the limit of {MAX_COLUMNS:,}. Use fewer terms or interactions."
    )


class Parsed(NamedTuple):
    formula: SimpleFormula
    # Warnings of what the text seems to say and does not.
    traps: tuple[str, ...]


@functools.lru_cache(maxsize=2 * MAX_TERMS)
def parse(text: str) -> Parsed:
    operators = _Operators(text)
    with reading(text):
        terms = DefaultFormulaParser(operator_resolver=operators).get_terms(text)._simplify()
    if not isinstance(terms, OrderedSet):
        raise SpecificationError(f"Cannot read {shortened(text)!r}. Write terms joined by +, with no ~ or |.")
    return Parsed(SimpleFormula(list(terms)), tuple(operators.traps))
