"""What the periods that nobody has cost a model, and telling the user."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...errors import listing
from ..formulas.evaluate import FrameSource
from ..formulas.terms import Terms
from ..panels.panel import PanelIndex
from ..panels.time import OFFER_OBSERVED
from .reader import FrameReader

Masks = Mapping[str, np.ndarray]
# A time that fewer entities have than this share of those before and after it is probably a stray.
_STRAY_SHARE = 0.05


def _common(index: PanelIndex) -> np.ndarray:
    counts = np.bincount(index.period[index.period >= 0], minlength=len(index.periods))
    around = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return (counts == 0) | (counts >= _STRAY_SHARE * around)


def report_gaps(
    reader: FrameReader, sides: Mapping[str, Sequence[Terms]], observations: Callable[[Masks], Masks]
) -> None:
    """Count the observations that the model lacks, and would have if the empty periods were not periods.

    `observations` takes the cells at which each of `sides` is available, and gives the cells that have an
    observation, under the plural name of its kind. All are grids with slots first and units last.
    """
    index, step, record = reader.index, reader.step, reader.record
    if index is None:
        return
    held = _common(index) if index.clock.times else index.held
    if held.all():
        return

    def under(index: PanelIndex, periods: np.ndarray) -> Masks:
        """A number for each observation, from its place in the whole calendar, where the index has these `periods`."""
        source = FrameSource(reader.table, index)
        rows = {key: source.available(*terms) & reader.eligible for key, terms in sides.items()}
        numbers = {}
        for kind, cells in observations(
            {key: np.append(mask, False)[index.rows] for key, mask in rows.items()}
        ).items():
            slots, *others = np.nonzero(cells)
            dates = periods[slots + index.starts[others[-1]]]
            numbers[kind] = np.ravel_multi_index((dates, *others), (len(held), *cells.shape[1:]))
        return numbers

    actual, possible = under(index, np.arange(len(held))), under(index.only(held), np.flatnonzero(held))
    lost = {kind: int(np.isin(numbers, actual[kind], invert=True).sum()) for kind, numbers in possible.items()}
    cost = " and ".join(f"{count:,} {kind}" for kind, count in lost.items() if count)
    if not cost:
        return
    if index.clock.times:
        record.caution(
            "gaps",
            f"Hardly any {index.units.name!r} has {reader.time!r} equal to "
            f"{listing([index.periods[t] for t in np.flatnonzero(~held)], 3)}. With time_step='observed' each such "
            f"time is a period, which costs the others {cost}. Correct those times, or drop their rows.",
        )
        return
    first = int(np.argmin(held))
    message = (
        f"No row falls in {(~held).sum():,} of the {len(held):,} periods of {reader.time!r} (step "
        f"{index.clock.describe()}; the first gap is between {index.periods[first - 1]} and "
        f"{index.periods[first + np.argmax(held[first:])]}), which costs {cost}. {OFFER_OBSERVED}"
    )
    if step is None:
        record.caution("gaps", f"{message} If the gaps are real, pass {index.clock.as_argument()} to silence this.")
    else:
        record.caution("gaps", message, mild=True)
