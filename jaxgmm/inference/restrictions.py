"""Linear restrictions R @ params = q, from text, a dict or a matrix."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..data import shortened, split_outside_brackets
from ..errors import SpecificationError, listing
from .names import ParameterNames

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_SYMBOL = re.compile(r"\*\*|==|[-−+*/^()=,]")
_SPELLINGS = {"==": "=", "−": "-", "^": "**"}
_NONLINEAR = "It is not linear. Pass a function of the parameters instead."


class _Text:
    """A parser. An expression is a row of weights that ends with its constant; a whole term has several rows."""

    def __init__(self, text: str, names: ParameterNames) -> None:
        self.text, self.names, self.rest = text, names, text.strip()

    def refusal(self, reason: str) -> SpecificationError:
        return SpecificationError(f"Cannot read the restriction {shortened(self.text)!r}. {reason}")

    def take(self, *symbols: str) -> str | None:
        match = _SYMBOL.match(self.rest)
        if match is None or (symbol := _SPELLINGS.get(match[0], match[0])) not in symbols:
            return None
        self.rest = self.rest[match.end() :].lstrip()
        return symbol

    def rows(self) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                rows = self.equalities()
                while (self.take(",") or self.bracketed_equation()) and self.rest:
                    rows += self.equalities()
        except RecursionError:
            raise self.refusal("It is nested too deeply. Multiply it out.") from None
        if self.rest:
            raise self.refusal(f"{shortened(self.rest)!r} is not expected. Write equations such as 'a + b = 1, c = 0'.")
        return np.concatenate(rows)

    def bracketed_equation(self) -> str:
        """What is inside the next bracket, if it is an equation, as in Stata's `(a = 0) (b = 0)`."""
        inside, *after = split_outside_brackets(self.rest[1:], ")")
        return inside if self.rest[:1] == "(" and after and split_outside_brackets(inside, "=")[1:] else ""

    def equalities(self) -> list[np.ndarray]:
        if inside := self.bracketed_equation():
            self.rest = self.rest[len(inside) + 2 :].lstrip()
            return [_Text(inside, self.names).rows()]
        sides = [self.sum()]
        while self.take("="):
            sides.append(self.sum())
        if len(sides) == 1:
            return sides
        # Against a number, so that `C(g) = x = 0` means what it says.
        last = sides.pop(next((place for place, side in enumerate(sides) if _is_number(side)), -1))
        return [self.added(side, -last) for side in sides]

    def added(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if len(left) + len(right) > 2 and not (_is_number(left) or _is_number(right)):
            raise self.refusal("A term with several coefficients can only equal a number. Name single coefficients.")
        return left + right

    def sum(self) -> np.ndarray:
        total = self.product()
        while symbol := self.take("+", "-"):
            total = self.added(total, self.product() * (1 if symbol == "+" else -1))
        return total

    def product(self) -> np.ndarray:
        total = self.signed()
        while symbol := self.take("*", "/"):
            factor = self.signed()
            if symbol == "*" and _is_number(total):
                total, factor = factor, total
            if not _is_number(factor):
                raise self.refusal(_NONLINEAR)
            total = total * factor[0, -1] if symbol == "*" else total / factor[0, -1]
        return total

    def signed(self) -> np.ndarray:
        if not self.names.starts(self.rest) and (symbol := self.take("+", "-")):
            return self.signed() * (1 if symbol == "+" else -1)
        base = self.operand()
        if self.take("**"):
            power = self.signed()
            if not (_is_number(base) and _is_number(power)):
                raise self.refusal(_NONLINEAR)
            base[0, -1] **= power[0, -1]
        return base

    def operand(self) -> np.ndarray:
        number, written = _NUMBER.match(self.rest), self.names.starts(self.rest)
        if number and written == number[0]:
            # A column may be called 2001, but in `a = 2001` or `2001 * a` it is not meant.
            before, after = self.text.strip().removesuffix(self.rest).rstrip(), self.rest[number.end() :].lstrip()
            written = written if before[-1:] in ("", ",") and after[:1] in ("", ",", "=") else ""
        if number and len(written) < number.end():
            self.rest = self.rest[number.end() :].lstrip()
            return np.append(np.zeros(len(self.names)), float(number[0]))[None]
        if not written and self.take("("):
            inner = self.sum()
            if not self.take(")"):
                raise self.refusal("A bracket is not closed. Close it.")
            return inner
        try:
            positions, length = self.names.read(self.rest)
        except LookupError as error:
            raise self.refusal(error.args[0]) from None
        self.rest = self.rest[length:].lstrip()
        return 1.0 * np.equal.outer(positions, np.arange(len(self.names) + 1))


def _is_number(rows: np.ndarray) -> bool:
    return len(rows) == 1 and not rows[0, :-1].any()


def _numbers(argument: str, given: object) -> np.ndarray:
    try:
        if np.asarray(given).dtype.kind != "c":
            return np.asarray(given, float)
    except (TypeError, ValueError):
        pass
    raise SpecificationError(
        f"{argument} must be real numbers, not {shortened(repr(given))}. wald_test takes text, a list of texts, a "
        "dict of values, a matrix with its values, or a function of the parameters."
    )


def targets(value: object, count: int) -> np.ndarray:
    """The right-hand sides of `count` restrictions."""
    values = _numbers("The restrictions' values", 0 if value is None else value)
    if values.ndim and (values.size != count or count not in values.shape):
        raise SpecificationError(
            f"The values have shape {values.shape}, for {count} restriction(s). Give one number, or one for each."
        )
    return np.broadcast_to(values.ravel(), count)


def matched(value: Any, labels: Iterable[object]) -> Any:
    """Labelled right-hand sides in the order of the restrictions' `labels`. pandas's own numbering is no label."""
    if not isinstance(value, pd.Series | Mapping):
        return value
    own, labels = list(value.keys()), list(labels)
    if len(own) == len(labels) and set(own) == set(labels):
        return [value[label] for label in labels]
    if own == list(range(len(own))) or len(own) == len(labels) == 1:
        return [value[label] for label in own]
    raise SpecificationError(
        f"value is labelled {listing(own, 8)}, and the restrictions {listing(labels, 8)}. Match them, or pass an array."
    )


def _equal_to(rows: np.ndarray, value: object) -> np.ndarray:
    return np.column_stack([rows[:, :-1], rows[:, -1] - targets(value, len(rows))])


def _from_matrix(matrix: object, value: object, names: ParameterNames) -> np.ndarray:
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    weights = np.atleast_2d(_numbers("A restriction matrix", matrix))
    columns = np.eye(names.reported, len(names) + 1)
    if isinstance(matrix, pd.DataFrame):
        value = matched(value, matrix.index)
        if any(isinstance(label, str) for label in matrix.columns):
            columns = np.concatenate([_Text(f"`{label}`", names).rows() for label in matrix.columns])
    elif isinstance(value, pd.Series) and set(value.index) <= set(names.names):
        # Such a matrix has no names for its rows, so the only order that can be trusted is the fit's.
        in_order = [name for name in names.names if name in value.index]
        if list(value.index) != in_order:
            raise SpecificationError("value names parameters in another order than the fit's. Test them as a dict.")
    if weights.ndim != 2 or weights.shape[1] != len(columns):
        raise SpecificationError(
            f"The restriction matrix has shape {weights.shape}. Give it a row for each restriction and "
            f"{len(columns)} columns, one for each of {listing(names.names[: names.reported], 8)}."
        )
    return _equal_to(weights @ columns, value)


def _from_dict(values: Mapping[object, object], names: ParameterNames) -> Iterable[np.ndarray]:
    for key, value in values.items():
        if isinstance(key, Integral) and 0 <= int(key) < names.reported:
            key = f"`{names.names[int(key)]}`"
        text = _Text(str(key), names)
        if str(key) not in names.names and "=" in re.sub(r"[(\[`].*[)\]`]", "", str(key)):
            raise text.refusal("A dict's key is the left side alone. Write it as {'a + b': 1}.")
        yield _equal_to(text.rows(), value)


def _equation(row: np.ndarray, names: ParameterNames) -> str:
    parts = [f"{row[i]:+g} * {names.names[i]}" for i in np.flatnonzero(row[:-1])]
    left = " ".join(f"{part[0]} {part[1:].removeprefix('1 * ')}" for part in parts)
    return f"{left.removeprefix('+ ')} = {0 - row[-1]:g}"


def linear_restrictions(
    restrictions: object, value: object, names: ParameterNames
) -> tuple[np.ndarray, np.ndarray, str]:
    """R, q, and the hypothesis in words."""
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    elif isinstance(restrictions, tuple) and len(restrictions) == 2 and value is None and _is_array(restrictions[0]):
        restrictions, value = restrictions
    elif isinstance(restrictions, Iterable) and not isinstance(restrictions, Mapping | np.ndarray | pd.Series):
        restrictions = restrictions if isinstance(restrictions, pd.DataFrame) else list(restrictions)
    texts = _texts(restrictions)
    if value is not None and (texts or isinstance(restrictions, Mapping)):
        raise SpecificationError("value= goes with a matrix. Put the values in the restrictions, as in 'a = 1'.")
    if isinstance(restrictions, Mapping) and restrictions:
        rows = np.concatenate(list(_from_dict(restrictions, names)))
    elif texts:
        rows = np.concatenate([_Text(text, names).rows() for text in texts])
    else:
        rows = _from_matrix(restrictions, value, names)
    words = ", ".join(texts or [_equation(row, names) for row in rows])
    _require_testable(rows, shortened(words))
    return rows[:, :-1], -rows[:, -1], words


def _is_array(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _texts(restrictions: object) -> list[str]:
    if isinstance(restrictions, Mapping | pd.DataFrame) or not isinstance(restrictions, Iterable):
        return []
    items = list(restrictions) if getattr(restrictions, "ndim", 1) else []
    return items if all(isinstance(item, str) for item in items) else []


def _require_testable(rows: np.ndarray, words: str) -> None:
    if not np.isfinite(rows).all():
        raise SpecificationError(f"The restrictions {words!r} hold a number that is not finite. Correct it.")
    sizes = abs(rows[:, :-1]).max(1, keepdims=True)
    if not (sizes.size and sizes.all()):
        raise SpecificationError(f"The restrictions {words!r} include one with no parameter in it. Name one in each.")
    if np.linalg.matrix_rank(rows[:, :-1] / sizes) < len(rows):
        raise SpecificationError(f"The restrictions {words!r} repeat or contradict each other. Remove one.")
