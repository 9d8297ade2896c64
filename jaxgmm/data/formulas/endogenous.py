"""Whatever is built from an endogenous variable is endogenous too."""

from collections.abc import Collection, Hashable, Sequence

from .instruments import Group, Lags
from .lag_terms import series_of, term_texts
from .terms import Terms, Variable


def _reads(text: str, columns: Collection[Hashable]) -> set[Variable]:
    """x and C(x) are one variable."""
    return {Variable(each.name, each.lag) for each in Terms(text).variables(columns)}


def endogenous_variables(terms: Sequence[str], columns: Collection[Hashable]) -> set[Variable]:
    """A term of one variable shows that it is endogenous. One of several, such as x:w, does not say which is."""
    return {variable for text in terms if len(read := _reads(text, columns)) == 1 for variable in read}


def built_from(names: Sequence[str], variables: Collection[Variable], columns: Collection[Hashable]) -> list[str]:
    """The coefficients among `names` whose terms read any of these variables, at any date."""
    wanted = {each.name for each in variables}
    return [name for name in names if any(each.name in wanted for each in series_of(name, columns)[1])]


def made_from_endogenous(
    regressors: Terms, instruments: Terms, columns: Collection[Hashable], remedy: str
) -> list[str]:
    """A warning for each instrument that is built from a regressor which is no instrument itself."""
    included, exogenous = term_texts(regressors, columns), term_texts(instruments, columns)
    suspects = endogenous_variables([text for text in included if text not in exogenous], columns)
    names, messages = {each.name for each in suspects}, []
    for text in exogenous:
        read = _reads(text, columns)
        if text in included and any(each.name in names for each in read):
            messages.append(f"{text!r} is made from an endogenous variable, yet counts as exogenous. {remedy}.")
        # Its lags are the usual instruments.
        elif not suspects.isdisjoint(read):
            messages.append(
                f"The instrument {text!r} is made from an endogenous variable, so it is not valid. Remove it."
            )
    return messages


def too_recent(groups: Sequence[Group], columns: Collection[Hashable]) -> list[str]:
    """A warning for each panel instrument that reads a variable later than that variable's own `Lags` allow."""
    dated = [
        # In levels an instrument may be one period more recent.
        (text, (group.first if isinstance(group, Lags) else 0) + (group.equation == "levels"), group)
        for group in groups
        for text in term_texts(Terms(group.variable), columns)
    ]
    allowed: dict[str, int] = {}
    for text, first, group in dated:
        for variable in endogenous_variables([text] * isinstance(group, Lags), columns):
            allowed[variable.name] = min(first + variable.lag, allowed.get(variable.name, first + variable.lag))
    return [
        f"The instrument {text!r} is made from {variable.name!r}, which jg.Lags takes as valid only from lag "
        f"{allowed[variable.name]}. Give it a jg.Lags too, or remove it."
        for text, first, _ in dated
        for variable in _reads(text, columns)
        if first + variable.lag < allowed.get(variable.name, 0) > 0
    ]
