"""Time axes: which curves are neighbours, and which stamps come next.

Each kind of calendar has one rule. It gives a ``_Scale``, or None if the dates are not its kind.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._core.arrays import Array
from xfts._labelled.common.dates import (
    DAY,
    Index,
    as_dates,
    day_of_year,
    months,
    refuse_strays,
    ticks,
    typical_step,
    wall_clock,
)
from xfts._labelled.common.notices import warn


@dataclass(frozen=True, eq=False)
class Calendar:
    """Sorted labels' positions on a regular calendar (None if consecutive), and what follows.

    ``after(k)`` gives the label ``k`` steps past the last.
    """

    steps: Array | None = None
    after: Callable[[int], Any] | None = None

    @classmethod
    def of(cls, index: "Index | None", name: Hashable) -> "Calendar":
        """Read the calendar of sorted, distinct labels."""
        if index is None or len(index) < 2:
            return cls()
        if (dates := as_dates(index)) is not None:
            gap = typical_step(np.diff(ticks(dates[:10_000])))
            scale = next(found for rule in _RULES if (found := rule(dates, gap)) is not None)
        elif index.dtype.kind in "iufm":
            scale = _Scale(index.to_numpy(), partial(_add, index.to_numpy()[-1]))
        else:
            return cls()
        steps, step = _regular_steps(scale.values, index, name)
        return cls(steps, lambda count: scale.advance(count * step))


@dataclass(frozen=True, eq=False)
class _Scale:
    """The dates as numbers that rise evenly, and the map from a rise to a later date."""

    values: Array
    advance: Callable[[Any], Any]


def _monthly(dates: Any, gap: float) -> _Scale | None:
    """Read months, quarters and years, stamped anywhere in the month."""
    if gap < 27.5 * DAY:
        return None
    local = wall_clock(dates)
    if np.ptp(np.asarray(local.day)) > 3 or not np.diff(months(local)).all():
        return None
    return _Scale(months(dates), partial(_add_months, dates))


def _within_a_day(dates: Any, gap: float) -> _Scale | None:
    """Read steps of elapsed time, which take no notice of a change of clock."""
    if gap >= 0.9 * DAY:
        return None
    if isinstance(dates, xr.CFTimeIndex):
        return _Scale(ticks(dates), partial(_add_ticks, dates[-1]))
    utc = dates if dates.tz is None else dates.tz_convert(None)
    return _Scale(utc.to_numpy(), partial(_add, dates[-1]))


def _working_week(dates: Any, gap: float) -> _Scale | None:
    """Read days, less the weekdays that never have data."""
    days = (ticks(wall_clock(dates)) + 30_000_000) // DAY  # A stamp may be seconds early.
    worked = working_days(dates, days)
    if gap > 6 * DAY or worked.all() or not np.diff(days).all():
        return None
    place, count = (np.cumsum(worked) - 1)[days % 7], int(worked.sum())
    values = days // 7 * count + place

    def advance(rise: int) -> Any:
        week, index = divmod(int(values[-1] + rise), count)
        return _on_clock(dates[-1], (7 * week + np.flatnonzero(worked)[index] - days[-1]) * DAY)

    return _Scale(values, advance)


def working_days(dates: Any, days: Array) -> Array:
    """Flag the values of ``days % 7`` that belong on the calendar.

    A weekday is off it if it is never seen in three weeks or more. A weekend needs less proof.
    """
    seen = np.bincount(days % 7, minlength=7) > 0
    weekend = isinstance(dates, pd.DatetimeIndex) and not seen[2:4].any()  # Day 0 is a Thursday.
    if seen.sum() >= 2 and np.ptp(days) >= 21:
        return seen
    crosses = np.ptp((days + 3) // 7) > 0
    return ~np.isin(np.arange(7), [2, 3] if weekend and crosses and seen.sum() > 1 else [])


@dataclass(frozen=True, eq=False)
class YearPlaces:
    """The same few days in each year, as for 8-day composites, pentads and dekads.

    ``days`` are those days of a common year, from 0, and ``index`` says which each date has.
    """

    days: Array
    index: Array
    skips_leap_day: bool

    @classmethod
    def of(cls, dates: Any, gap: float) -> "YearPlaces | None":
        """Return the places, if the dates keep to some that cover the whole year."""
        if not 1.5 * DAY < gap < 27.5 * DAY:
            return None
        day = day_of_year(dates)
        for skips, own in [(False, day), (True, day - _past_leap_day(dates))]:
            days, index = np.unique(own, return_inverse=True)
            gaps = np.diff(days, append=days[0] + year_length(dates)) * (DAY / gap)
            if days.size < own.size and gaps.max() < 1.6 and gaps[:-1].min(initial=1) > 0.55:
                return cls(days, index, skips)
        return None


def year_length(dates: Any) -> int:
    """Return the days in a year, less any leap day that only some years have."""
    return {"360_day": 360, "all_leap": 366, "366_day": 366}.get(
        getattr(dates, "calendar", ""), 365
    )


def _past_leap_day(dates: Any) -> Array:
    month, day, of_year = np.asarray(dates.month), np.asarray(dates.day), day_of_year(dates) + 1
    common = np.cumsum([0, 0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])[month] + day
    past: Array = ((of_year > common) | ((month == 2) & (day == 29))) & (year_length(dates) == 365)
    return past


def _composites(dates: Any, gap: float) -> _Scale | None:
    """Read steps of some days, which start afresh each year."""
    if (places := YearPlaces.of(wall_clock(dates), gap)) is None:
        return None
    values = np.asarray(dates.year, dtype=np.int64) * places.days.size + places.index

    def advance(rise: int) -> Any:
        year, index = divmod(int(values[-1] + rise), places.days.size)
        first, day = dates[-1].replace(year=year, month=1, day=1), int(places.days[index])
        leap = year_length(dates) == 365 and _on_clock(first, 59 * DAY).month == 2
        return _on_clock(first, (day + (places.skips_leap_day and leap and day >= 59)) * DAY)

    return _Scale(values, advance)


def _by_the_clock(dates: Any, _: float) -> _Scale:
    """Read any other step of a day or more."""
    return _Scale(ticks(wall_clock(dates)), partial(_on_clock, dates[-1]))


_RULES = (_monthly, _within_a_day, _working_week, _composites, _by_the_clock)


def _on_clock(date: Any, rise: int) -> Any:
    if getattr(date, "tz", None) is None:
        return _add_ticks(date, rise)
    later = _add_ticks(date.tz_localize(None), rise)
    return later.tz_localize(date.tz, ambiguous=True, nonexistent="shift_forward")


def _regular_steps(values: Array, labels: Index, name: Hashable) -> tuple[Array | None, Any]:
    first = values[1] - values[0]
    starts = range(0, len(values), 2**20)
    if all((np.diff(values[start : start + 2**20 + 1]) == first).all() for start in starts):
        return None, first
    refuse_strays(values, labels.__getitem__, name)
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
