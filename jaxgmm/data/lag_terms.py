"""Reading a regressor as a lag of something, for default instruments and long-run effects."""

import re
from collections.abc import Collection
from typing import Any

from .formula import Terms, split_outside_brackets


def unlagged(label: str) -> tuple[str, int]:
    """("log(x)", 2) for "lag(log(x), 2)". Anything else is itself at lag zero."""
    inside, *after = split_outside_brackets(label.removeprefix("lag("), ")")
    if not label.startswith("lag(") or after != [""]:
        return label, 0
    inner, *periods = split_outside_brackets(inside, ",")
    base, deeper = unlagged(inner.strip())
    return base, deeper + (int(re.sub(r"[^-\d]", "", periods[0])) if periods else 1)


def term_texts(terms: Terms, columns: Collection[Any]) -> list[str]:
    """Each term as text that can be parsed again."""

    def text(label: str) -> str:
        if label in columns:
            return label if label.isidentifier() else f"`{label}`"
        return label if re.match(r"[\w.]+\(", label) and label.endswith(")") else f"{{{label}}}"

    return [":".join(text(factor.label) for factor in product) for product in terms.products(columns)]
