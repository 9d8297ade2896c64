"""Which equations, instruments and later residuals a panel has."""

from dataclasses import dataclass

import numpy as np

from ...extend import GridLayout


@dataclass(frozen=True)
class QuasiDifferenceLayout(GridLayout):
    # The periods that have an equation. It spans that period and the `factors` before it.
    dates: tuple[int, ...]
    invariant: tuple[bool, ...]
    factors: int = 1
    # For each regressor, which lag of the outcome it is, or 0.
    own_lags: tuple[int, ...] = ()
    # Equations this many periods apart are uncorrelated, if the instruments are valid.
    distance: int = 2
    # Each covariance moment's equation, and the later period whose residual is its instrument.
    later: tuple[tuple[int, int], ...] = ()

    @property
    def bounds_variance(self) -> bool:
        """Whether neighbouring residuals are taken to be correlated by the effects alone."""
        return bool(self.later) and self.distance == self.factors + 1

    def stretches(self) -> list[np.ndarray]:
        """The places in `dates` of each run of consecutive equations. ψ has its own scale in each."""
        return np.split(np.arange(len(self.dates)), np.flatnonzero(np.diff(self.dates) > 1) + 1)

    def path_periods(self) -> list[np.ndarray]:
        """The periods of each stretch of ψ."""
        return [np.arange(self.dates[run[0]] - self.factors, self.dates[run[-1]] + 1) for run in self.stretches()]

    def windows(self) -> np.ndarray:
        """(equation, lag): the periods of each equation, its own first."""
        return np.array(self.dates)[:, None] - np.arange(self.factors + 1)

    def cells(self) -> np.ndarray:
        """Four rows: each cell's column, its equation's place in `dates`, its series and its period."""
        cells = [(number, *cell) for number, column in enumerate(self.columns) for cell in column.cells]
        column, equation, series, period = np.array(cells).T
        return np.stack([column, np.searchsorted(self.dates, equation), series, period])

    def later_cells(self) -> np.ndarray:
        """Two rows: each covariance moment's place in `dates`, and its later period."""
        equation, period = np.array(self.later, int).reshape(-1, 2).T
        return np.stack([np.searchsorted(self.dates, equation), period])
