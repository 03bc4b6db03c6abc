"""Time axes: which curves are neighbours, and which stamps come next."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfts._core.arrays import Array
from xfts._labelled.common.notices import warn

Index: TypeAlias = "pd.Index[Any]"

DAY = 86_400_000_000  # Microseconds, the unit of all ticks.


def as_dates(index: Index, *, parse: bool = False) -> Any:
    """Return the labels as a DatetimeIndex or CFTimeIndex, or None if they are not dates."""
    if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    with suppress(ValueError, TypeError):
        if index.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(index)
        if parse and index.inferred_type == "string":
            return pd.to_datetime(index, format="ISO8601")
    return None


def wall_clock(dates: Any) -> Any:
    """Return the dates as a local clock shows them."""
    return dates if getattr(dates, "tz", None) is None else dates.tz_localize(None)


def ticks(dates: Any) -> Array:
    """Return the microseconds since 1970, in the dates' own calendar."""
    return np.asarray((dates if isinstance(dates, xr.CFTimeIndex) else dates.as_unit("us")).asi8)


def months(dates: Any) -> Array:
    """Return the months since year 0."""
    return np.asarray(12 * np.asarray(dates.year, dtype=np.int64) + np.asarray(dates.month) - 1)


def typical_step(gaps: Array) -> Any:
    """Return the sampling step: the smallest gap that is common, whatever the jitter."""
    small = np.quantile(gaps, 0.1, method="lower")
    return np.quantile(gaps[np.abs(gaps - small) <= small / 4], 0.5, method="lower")


def is_monthly(dates: Any, step: float) -> bool:
    """Whether dates that are about ``step`` ticks apart follow months, and not a fixed step."""
    if step < 27.5 * DAY:
        return False
    day = np.asarray(dates.day)
    return bool(np.ptp(day) <= 3 and np.diff(months(dates)).all())


@dataclass(frozen=True, eq=False)
class Calendar:
    """Sorted labels' positions on a regular calendar (None if consecutive), and what follows.

    ``after(k)`` gives the label ``k`` steps past the last.
    """

    steps: Array | None = None
    after: Callable[[int], Any] | None = None

    @classmethod
    def of(cls, index: "Index | None", name: object) -> "Calendar":
        """Read the calendar of sorted, distinct labels."""
        if index is None or len(index) < 2:
            return cls()
        if (dates := as_dates(index, parse=True)) is not None:
            values, advance = _date_scale(dates)
        elif index.dtype.kind in "iufm":
            values = index.to_numpy()
            advance = partial(_add, values[-1])
        else:
            return cls()
        steps, step = _regular_steps(values, index, name)
        return cls(steps, lambda count: advance(count * step))


def _date_scale(dates: Any) -> tuple[Array, Callable[[Any], Any]]:
    """Return the dates as numbers that rise evenly, and the map from a rise to a later date."""
    last, step = dates[-1], typical_step(np.diff(ticks(dates[:10_000])))
    if is_monthly(wall_clock(dates), step):
        return months(dates), partial(_add_months, dates)
    if step < 0.9 * DAY:
        if isinstance(dates, xr.CFTimeIndex):
            return ticks(dates), partial(_add_ticks, last)
        utc = dates if dates.tz is None else dates.tz_convert(None)
        return utc.to_numpy(), partial(_add, last)
    local = ticks(wall_clock(dates))
    if step < 1.1 * DAY and isinstance(dates, pd.DatetimeIndex):
        days = wall_clock(dates).round("min").values.astype("datetime64[D]")
        if np.is_busday(days).all() and (np.diff(days) > 0).all():
            weekdays = np.busday_count(days[0], days)
            if local[-1] - local[0] > (weekdays[-1] + 1) * DAY:
                return weekdays, lambda count: last + pd.offsets.BDay(int(count))
    if isinstance(dates, xr.CFTimeIndex):
        return local, partial(_add_ticks, last)
    return local, lambda rise: _add_ticks(last.tz_localize(None), rise).tz_localize(
        last.tz, ambiguous=True, nonexistent="shift_forward"
    )


def _regular_steps(values: Array, labels: Index, name: object) -> tuple[Array | None, Any]:
    first = values[1] - values[0]
    starts = range(0, len(values), 2**20)
    if all((np.diff(values[start : start + 2**20 + 1]) == first).all() for start in starts):
        return None, first
    gaps = np.diff(values)
    sizes = gaps.astype(np.float64)
    step = typical_step(sizes)
    lengths = sizes / step
    counts = np.maximum(np.rint(lengths), 1).astype(np.int64)
    # A step's own error adds up over a long gap, so only the short ones are held to the grid.
    if (off := (np.abs(lengths - counts) > 0.3) & (counts <= 10)).any():
        warn(
            f"The labels along {name!r} are not evenly spaced (see {labels[off.argmax() + 1]}). "
            "Each gap was rounded to a whole number of steps. Resample to a regular step, or "
            f"use drop_vars({name!r}) to take the curves as consecutive."
        )
    steps = np.concatenate([[0], np.cumsum(counts)])
    if steps[-1] > max(100 * len(values), 10**5):
        raise ValueError(
            f"{name!r} has {len(values)} labels spread over {steps[-1] + 1} steps; the largest gap "
            f"ends at {labels[counts.argmax() + 1]}. Correct or drop the stray label, or use "
            f"drop_vars({name!r}) to take the curves as consecutive."
        )
    return steps if (counts > 1).any() else None, gaps[np.argmax(sizes == step)]


def _add(last: Any, rise: Any) -> Any:
    return last + rise


def _add_ticks(last: Any, rise: int) -> Any:
    return last + timedelta(microseconds=int(rise))


def _add_months(dates: Any, count: int) -> Any:
    last = dates[-1]
    year, month = divmod(int(months(dates[-1:])[0] + count), 12)
    first = last.replace(year=year, month=month + 1, day=1)
    length = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
    at_end = (np.asarray(dates.day) == np.asarray(dates.days_in_month)).all()
    return first.replace(day=length if at_end else min(last.day, length))
