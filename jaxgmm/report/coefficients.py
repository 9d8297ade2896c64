"""The table of estimates, standard errors and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..errors import SpecificationError, listing, require_level
from .tables import NamedTable


def critical_value(level: float, df_resid: int | None = None) -> float:
    """That of a two-sided interval."""
    require_level(level)
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if df_resid is None else special.stdtrit(df_resid, tail))


def chosen_names(names: str | Sequence[str] | None, known: pd.Index) -> list[str]:
    chosen = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in chosen if name not in known]:
        raise SpecificationError(f"There is no parameter {listing(unknown)}. Use some of {listing(known, 8)}.")
    return chosen


def coefficient_table(values: pd.Series, cov: Any, df_resid: int | None = None, level: float = 0.95) -> pd.DataFrame:
    """Estimates with their standard errors, tests and usual intervals."""
    estimates = values.to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.sqrt(np.diag(cov))
        ratio = estimates / errors
    tail = special.ndtr(-abs(ratio)) if df_resid is None else special.stdtr(df_resid, -abs(ratio))
    margin = critical_value(level, df_resid) * errors
    return NamedTable(
        {
            "estimate": estimates,
            "std_error": errors,
            "z" if df_resid is None else "t": ratio,
            "p-value": 2 * tail,
            "lower": estimates - margin,
            "upper": estimates + margin,
        },
        values.index,
    )
