"""An outcome that moves alike in every entity, such as the price of oil. It has T values, and not N × T."""

from collections.abc import Sequence

from ..core import Sample, Values, namespace
from ..data import DataRecord, dates_of, difference, highest_by_period, mask_key
from ..errors import DataError, listing

# Single precision leaves a tenth of this between entities' changes, as a share of the level.
_ROUNDING = 1e-6


def are_common(sample: Sample) -> Values:
    """For each outcome of a grid, whether in every period all entities have the same change in it."""
    levels, present = sample["y"], sample[mask_key("y")]
    xp = namespace(levels, present)
    changes, known = difference(levels, present)
    dates, periods = dates_of(sample.values), sample.layout.calendar
    highest, lowest = (
        highest_by_period(xp.where(known[None], sign * changes, -xp.inf), dates, periods) for sign in (1, -1)
    )
    spread, size = (highest + lowest).max(1), xp.abs(changes).max((1, 2))
    # A level so large that its rounding is as much as any change says nothing either way.
    limit = xp.minimum(_ROUNDING * xp.abs(levels).max((1, 2)), size / 1_000)
    return (spread <= limit) & (size > 0) & (known.sum() > xp.isfinite(highest).sum(1))


def require_own_outcomes(sample: Sample, names: Sequence[str], record: DataRecord) -> None:
    if common := [name for name, is_common in zip(names, are_common(sample), strict=True) if is_common]:
        raise DataError(
            f"{listing(common)} does not vary between entities, so its equation has one observation for each of the "
            f"{len(record.periods):,} periods, and errors clustered by entity would be far too small. Make it a "
            "regressor instead (in a PanelVAR, with exogenous=), or model it as one time series."
        )
