"""The coefficients of each outcome and season, as a reference season and differences from it."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...extend import INTERCEPT

CONTROL = "log(annual error)"


def season_name(term: str, column: str | None, season: object) -> str:
    return f"{term}:{column}[T.{season}]"


@dataclass(frozen=True)
class OutcomeEquation:
    outcome: str
    # With the constant first, if there is one.
    terms: tuple[str, ...]
    # The user's own instruments, with any constant.
    outside: tuple[str, ...] = ()

    @property
    def intercept(self) -> bool:
        return self.terms[0] == INTERCEPT

    @property
    def regressors(self) -> tuple[str, ...]:
        """The terms that are columns of the selected frame."""
        return tuple(term for term in self.terms if term not in (INTERCEPT, CONTROL))


@dataclass(frozen=True)
class Coefficients:
    equations: tuple[OutcomeEquation, ...]
    column: str | None
    seasons: tuple[Any, ...]
    reference: int
    shared: tuple[str, ...] | bool

    def with_control(self) -> "Coefficients":
        equations = tuple(
            replace(each, terms=(*each.terms, CONTROL), outside=(*each.outside, CONTROL) * bool(each.outside))
            for each in self.equations
        )
        return replace(self, equations=equations)

    def without_constant(self) -> "Coefficients":
        def others(terms: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(term for term in terms if term != INTERCEPT)

        equations = (replace(each, terms=others(each.terms), outside=others(each.outside)) for each in self.equations)
        return replace(self, equations=tuple(equations))

    def prefix(self, equation: OutcomeEquation) -> str:
        return f"{equation.outcome}: " if len(self.equations) > 1 else ""

    def is_shared(self, equation: OutcomeEquation, term: str) -> bool:
        if isinstance(self.shared, bool):
            return self.shared or len(self.seasons) == 1
        # A category's name shares all its dummies.
        return any(
            name in self.shared
            for stem in (term, re.sub(r"\[[^]]*\]", "", term))
            for name in (stem, f"{equation.outcome}: {stem}")
        )

    def parameters(self) -> list[tuple[int, int, int]]:
        """The equation, the season and the term of each. The controls come last."""
        others = [season for season in range(len(self.seasons)) if season != self.reference]
        found = [
            (number, season, j)
            for number, equation in enumerate(self.equations)
            for season in (self.reference, *others)
            for j, term in enumerate(equation.terms)
            if season == self.reference or not self.is_shared(equation, term)
        ]
        return sorted(found, key=lambda each: self.equations[each[0]].terms[each[2]] == CONTROL)

    @property
    def names(self) -> tuple[str, ...]:
        def name(equation: OutcomeEquation, season: int, term: str) -> str:
            own = term if season == self.reference else season_name(term, self.column, self.seasons[season])
            return self.prefix(equation) + own

        return tuple(name(self.equations[n], season, self.equations[n].terms[j]) for n, season, j in self.parameters())

    def to_levels(self) -> list[np.ndarray]:
        """For each equation, the (season, term, parameter) array that gives its coefficients in levels."""
        parameters = self.parameters()
        maps = [np.zeros((len(self.seasons), len(equation.terms), len(parameters))) for equation in self.equations]
        for position, (number, season, j) in enumerate(parameters):
            maps[number][slice(None) if season == self.reference else season, j, position] = 1
        return maps

    def centrable(self, equation: OutcomeEquation) -> np.ndarray:
        """The terms whose mean the constants can absorb without changing the model."""
        free = equation.intercept and not self.is_shared(equation, INTERCEPT)
        return np.array(
            [
                term != INTERCEPT and equation.intercept and (free or self.is_shared(equation, term))
                for term in equation.terms
            ]
        )
