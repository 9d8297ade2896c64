"""The variables of a formula with instruments in a bracket, such as "y ~ x + [w ~ z]"."""

from collections.abc import Sequence

from ..data import Columns, Data, Rows, Terms, made_from_endogenous


def warn_of_endogenous_instruments(data: Data, rows: Rows, sides: Sequence[Terms]) -> None:
    for message in made_from_endogenous(sides[1], sides[2], rows.names, "Move it into the bracket"):
        data.caution("invalid-instrument", message)


def bracket_columns(data: Data, rows: Rows, sides: Sequence[Terms]) -> list[Columns]:
    """The outcome, the regressors and the instruments."""
    outcome, regressors, instruments = sides
    y, x = rows.outcome(outcome), rows.columns(regressors)
    warn_of_endogenous_instruments(data, rows, sides)
    return [y, x, x if instruments == regressors else rows.columns(instruments)]


def without_collinear(rows: Rows, every_x: Columns, z: Columns, constant: bool, fixed: str) -> tuple[Columns, Columns]:
    """The regressors and the instruments that add something. `fixed` is what to call one that does not vary."""
    x = rows.regressors(every_x, constant, fixed)
    if z.names == every_x.names:
        return x, x
    # Exogenous regressors go first, so that an instrument is dropped before they are.
    order = [z.names.index(name) for name in x.names if name in z.names]
    order += [position for position, name in enumerate(z.names) if name not in every_x.names]
    if order != list(range(len(z.names))):
        z = z.take(order)
    return x, rows.independent(z, constant, "redundant as instruments")
