"""Spare columns of zeros, so that regressions that differ only in their controls share one compiled program.

The coefficient of a spare column is fixed at zero, and the engine drops its moment as redundant.
"""

from typing import NamedTuple

import numpy as np

from ...extend import Sample
from .moments import PaddedLayout

# The controls are filled up to a multiple of this.
_CONTROLS = 16
# Past this many values in the controls, the spare ones would cost more than a few milliseconds.
_MOST_VALUES = 2**17


class PaddedSample(NamedTuple):
    sample: Sample
    # Where the original's regressors and instruments are in it.
    regressors: np.ndarray
    instruments: np.ndarray


def with_spare_controls(sample: Sample) -> PaddedSample | None:
    """x is the controls, the spare ones and the endogenous regressors. z has the excluded instruments in their place.

    None if the sample is too large for that to pay.
    """
    layout = sample.layout
    controls = [name for name in layout.regressors if name in layout.instruments]
    width = _CONTROLS * max(1, -(-len(controls) // _CONTROLS))
    if width * len(sample.present) > _MOST_VALUES:
        return None

    def padded(key: str, names: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...], np.ndarray]:
        """The columns, names for them that say nothing of the data, and the places of the real ones."""
        others = [name for name in names if name not in controls]
        places = np.array([controls.index(n) if n in controls else width + others.index(n) for n in names], int)
        columns = np.zeros((width + len(others), len(sample.present)))
        columns[places] = sample[key]
        return columns, tuple(f"{'control' if j < width else key} {j}" for j in range(len(columns))), places

    x, x_names, regressors = padded("x", layout.regressors)
    z, z_names, instruments = padded("z", layout.instruments)
    wide = sample.replace(x=x, z=z).updated(layout=PaddedLayout("y", x_names, z_names), reading=None)
    return PaddedSample(wide, regressors, instruments)
