"""The level of a category that the user chose as its base."""

import ast
from typing import Any

import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.sentinels import UNSET

from ...errors import DataError, listing
from .terms import Expression


def _chosen_base(factor: Expression) -> Any:
    """From the `base` of C()'s contrasts, or else the first of its `levels`. `UNSET` if there is neither."""
    call = ast.parse(factor.code, mode="eval").body
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "C"):
        return UNSET
    given = dict(zip(["contrasts"], call.args[1:], strict=False)) | {
        str(each.arg): each.value for each in call.keywords
    }
    # One that reads a column is no plain choice.
    texts = {
        name: ast.unparse(node)
        for name, node in given.items()
        if not any(isinstance(each, ast.Name) and each.id in factor.aliases for each in ast.walk(node))
    }
    options = {name: eval(text, dict(TRANSFORMS)) for name, text in texts.items()}
    if options.get("contrasts") is not None:
        return getattr(options["contrasts"], "base", UNSET)
    return next(iter(options.get("levels", ())), UNSET)


def base_dummies(factor: Expression, value: object) -> list[str]:
    """The names that the base's dummy may have. An interaction makes one for every level, the base too."""
    if (base := _chosen_base(factor)) is UNSET:
        return []
    levels = list(pd.unique(pd.Series(getattr(value, "__wrapped__", value))))
    if base not in levels and "levels=" not in factor.code:
        raise DataError(
            f"The base of {factor.label!r} is {base!r}, which has no complete row. Choose one of {listing(levels, 8)}."
        )
    spellings = {base, *(level for level in levels if level == base)}
    return [f"{factor.label}[{prefix}{level}]" for level in {*map(str, spellings)} for prefix in ("", "T.")]
