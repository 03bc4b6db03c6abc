"""Cutting a long series into one curve for each day, week or year."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked.engine.limits import require_memory
from xfts._chunked.folding import scatter
from xfts._core.arrays import Array
from xfts._labelled.common import calendar
from xfts._labelled.common.calendar import DAY
from xfts._labelled.common.layout import check_values, find_time, subject_of
from xfts._labelled.common.notices import warn
from xfts._labelled.common.storage import (
    refuse_clashes,
    regular_chunks,
    savable_attrs,
    savable_coords,
)

_SECOND, _HOUR = DAY // 86_400, DAY // 24
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclass(frozen=True, eq=False)
class _Table:
    """Each stamp's flat slot (-1 to leave it out), each period's start, and the positions."""

    slots: Array
    starts: Any
    positions: Array
    units: str


def fold(series: xr.DataArray, period: str, dim: Hashable, time: Hashable | None) -> xr.DataArray:
    """Return the series as (..., time, dim)."""
    check_values(series)
    time = find_time(series, time)
    refuse_clashes(series, {dim})
    dates = calendar.as_dates(series.indexes[time], parse=True) if time in series.indexes else None
    if dates is None or dates.hasnans:
        raise ValueError(
            f"fold needs a date for every entry along {time!r}. Convert the labels with "
            "pd.to_datetime() or xr.decode_cf(), and drop any that are missing."
        )
    table = _table(calendar.wall_clock(dates), period, subject_of(series))
    rest = tuple(name for name in series.dims if name != time)
    data, slots = series.variable.transpose(*rest, time).data, table.slots
    if slots[0] < 0 or (np.diff(slots) < 0).any():
        order = np.argsort(slots, kind="stable")[np.count_nonzero(slots < 0) :]
        data, slots = data[..., order], slots[order]
    shape = len(table.starts), table.positions.size
    if series.chunks is None:
        size = series.size // series.sizes[time] * shape[0] * shape[1]
        require_memory(size, "the curves", "Check for stray dates, or use .chunk().", lazy=False)

    zone = {} if getattr(dates, "tz", None) is None else {"timezone": str(dates.tz)}
    along = {"long_name": "position in the period", "units": table.units}
    coords = savable_coords(series, rest)
    coords[time] = xr.Variable((time,), np.asarray(table.starts), zone)
    coords[dim] = xr.Variable((dim,), table.positions, along)
    curves = regular_chunks(scatter(data, slots, *shape))
    return xr.DataArray(
        curves, coords, (*rest, time, dim), series.name, savable_attrs(series.attrs)
    )


def _table(dates: Any, period: str, subject: str) -> _Table:
    frequency = _frequency(period)
    ticks = calendar.ticks(dates)
    ordered = ticks if (np.diff(ticks) >= 0).all() else np.sort(ticks)
    gaps = np.diff(ordered)
    if not gaps.any():
        raise ValueError(f"{subject} has only one time stamp, so there is nothing to fold.")
    step = int(calendar.typical_step(gaps[gaps > 0]))
    yearly = frequency.startswith("YS")
    if yearly and 27.5 * DAY <= step <= 185 * DAY:
        return _by_month(dates, frequency)

    # A year is no whole number of weeks, so only steps that fill a day can fill every year.
    span = 7 * DAY if frequency.startswith("W") else DAY
    count = round(span / step)
    if count < (1 if yearly else 2) or abs(count * step - span) > 0.02 * span:
        raise ValueError(
            f"period={period!r} cannot be filled: {subject} has a value every "
            f"{timedelta(microseconds=step)}, and a curve needs two or more, at the same places "
            f"in every period. Choose a longer period, or resample to a step that divides a "
            f"{'week' if span > DAY else 'day'}."
        )
    step = span // _round_count(span, step)
    phase = _phase(ticks, step)
    snapped = (ticks - phase + step // 2) // step * step + phase
    if (off := np.abs(ticks - snapped) > step / 4).any() or span % step:
        raise ValueError(
            f"period={period!r} cannot be filled: {subject} has a value about every "
            f"{timedelta(microseconds=step)}, but the one at {dates[off.argmax()]} falls between "
            "those places. Resample to a step that divides the period, as with "
            ".resample(time='h').mean()."
        )
    starts = _starts(dates, ticks, snapped, frequency)
    edges = calendar.ticks(starts)
    rows = np.searchsorted(edges, snapped, side="right") - 1
    offsets = snapped - edges[rows]
    length, kept = span, np.ones(ticks.size, dtype=bool)
    if yearly:
        length, offsets, kept = _without_leap_days(starts, edges, rows, offsets)
    width, first = length // step, int(offsets[0] % step)
    slots = np.where(kept, (rows - rows.min()) * width + offsets // step, -1)
    _warn_of_repeats(slots, dates, step, ordered[-1] - ordered[0])
    unit, units = (_HOUR, "hour") if frequency == "D" else (DAY, "day")
    positions = (first + step * np.arange(width)) / unit
    return _Table(slots, starts[rows.min() : rows.max() + 1], positions, units)


def _frequency(period: Any) -> str:
    """Return the pandas frequency of the periods' starts."""
    found = re.fullmatch(r"1?(D|W|YS|YE|Y)(?:-([A-Z]{3}))?", str(period).upper())
    unit, anchor = found.groups() if found else (None, None)
    if unit == "D" and anchor is None:
        return "D"
    # As in pandas, a week is named for its last day, and so is a year unless it says "YS".
    if unit == "W" and (anchor or "SUN") in _WEEKDAYS:
        return f"W-{_WEEKDAYS[(_WEEKDAYS.index(anchor or 'SUN') + 1) % 7]}"
    if unit in ("YS", "YE", "Y") and (anchor is None or anchor in _MONTHS):
        first = 0 if anchor is None else _MONTHS.index(anchor) + (unit != "YS")
        return f"YS-{_MONTHS[first % 12]}"
    raise ValueError(
        f"period={period!r} is not one that fold knows. Pass 'D' for days, 'W' for weeks, 'YS' "
        "for years, or one such as 'YS-JUL'. Months and quarters differ in length, so their "
        "curves would not share points."
    )


def _round_count(span: int, step: int) -> int:
    """Return the steps in a span: with jitter, the near count that gives the roundest step."""
    if span % step == 0:
        return span // step
    for unit in (_HOUR, 60 * _SECOND, _SECOND):
        rounded = round(step / unit) * unit
        if rounded and abs(rounded - step) <= 0.02 * step and span % rounded == 0:
            return span // rounded
    return round(span / step)


def _phase(ticks: Array, step: int) -> int:
    """Return where in a step the stamps fall, such as 51 minutes past the hour."""
    remainders = ticks[:: max(ticks.size // 100_000, 1)] % step
    centred = (remainders - remainders[0] + step // 2) % step - step // 2 + remainders[0]
    phase = int(np.quantile(centred, 0.5, method="lower"))
    if np.mean(centred == phase) < 0.5:  # Jitter: the nearest round time is the one meant.
        unit = next((u for u in (60 * _SECOND, _SECOND) if step >= 5 * u), 1)
        unit = 60 * _SECOND if step == 60 * _SECOND else unit
        phase = round(phase / unit) * unit
    return phase % step


def _starts(dates: Any, ticks: Array, snapped: Array, frequency: str) -> Any:
    """Return period starts from before the first stamp until after the last."""
    margin = timedelta(days={"D": 1, "W": 7, "Y": 367}[frequency[0]])
    first, last = (
        dates[i] + timedelta(microseconds=int(snapped[i] - ticks[i]))
        for i in (ticks.argmin(), ticks.argmax())
    )
    cftime = isinstance(dates, xr.CFTimeIndex)
    span = {"start": first - margin, "end": last + margin, "normalize": True}
    if not cftime:
        return pd.date_range(freq=frequency, **span).as_unit(dates.unit)
    weekly = frequency.startswith("W")
    starts = xr.date_range(
        freq="D" if weekly else frequency, calendar=dates.calendar, use_cftime=True, **span
    )
    return (
        starts[(_WEEKDAYS.index(frequency[2:]) - starts[0].dayofwk) % 7 :: 7] if weekly else starts
    )


def _without_leap_days(
    starts: Any, edges: Array, rows: Array, offsets: Array
) -> tuple[int, Array, Array]:
    """Return a year's length, and the offsets and flags that leave 29 February out."""
    lengths = np.diff(edges)
    fixed = getattr(starts, "calendar", "standard") in ("360_day", "all_leap", "366_day")
    if fixed:
        return int(lengths[0]), offsets, np.ones(rows.size, dtype=bool)
    leap_day = (pd.Timestamp(2001, 3, 1) - pd.Timestamp(2001, starts[0].month, 1)).days % 365
    start = (leap_day or 365) * DAY
    after = (lengths[rows] > 365 * DAY) & (offsets >= start)
    return 365 * DAY, offsets - DAY * after, ~(after & (offsets < start + DAY))


def _by_month(dates: Any, frequency: str) -> _Table:
    months = calendar.months(dates) - _MONTHS.index(frequency[3:])
    distinct = np.unique(months)
    step = int(calendar.typical_step(np.diff(distinct)))
    if 12 % step or np.ptp(months % step) or distinct.size < months.size:
        raise ValueError(
            "A year cannot be filled: the stamps are a month or more apart, but do not fall once "
            "in the same months of each year. Resample first, as with .resample(time='MS').mean()."
        )
    years = months // 12
    start = f"{years.min():04d}-{_MONTHS.index(frequency[3:]) + 1:02d}-01"
    cftime = isinstance(dates, xr.CFTimeIndex)
    starts = xr.date_range(
        start,
        periods=int(np.ptp(years)) + 1,
        freq=frequency,
        calendar=dates.calendar if cftime else "standard",
        use_cftime=cftime,
        unit="us" if cftime else dates.unit,
    )
    positions = np.arange(months[0] % step, 12, step, dtype=np.float64)
    return _Table((months - 12 * years.min()) // step, starts, positions, "month")


def _warn_of_repeats(slots: Array, dates: Any, step: int, duration: int) -> None:
    """Warn of more repeated stamps than the clock's going back can explain."""
    repeated = np.bincount(slots + 1)[1:] > 1
    if np.count_nonzero(repeated) * step > (duration // (365 * DAY) + 1) * _HOUR:
        first = dates[np.argmax(slots == repeated.argmax())]
        warn(
            f"{np.count_nonzero(repeated)} times stand more than once, first {first}; each got "
            "the mean of its values. If they belong to different series, give those a dimension."
        )
