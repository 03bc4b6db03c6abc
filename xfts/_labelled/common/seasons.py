"""The year, the week and the day, as the curves' stamps see them."""

from typing import Any

import numpy as np
import xarray as xr

from xfts._core.arrays import Array
from xfts._core.curves.cycles import Cycle, harmonics
from xfts._labelled.common.calendar import working_days, year_length
from xfts._labelled.common.dates import DAY, HOUR, day_of_year, ticks, typical_step, wall_clock

_UNDATED_PERIODS = (7, 12, 24, 52, 365, 365.25)


def step_in_days(dates: Any) -> float:
    """Return the typical step between sorted dates."""
    return float(typical_step(np.diff(ticks(dates[:10_000])))) / DAY if len(dates) > 1 else np.inf


def cycles(dates: Any, step: float) -> dict[str, Cycle]:
    """Return the cycles that dates ``step`` days apart pass through in more than one step."""
    dates, found = wall_clock(dates), {}
    # Half a minute of grace, for stamps that are seconds early.
    days, within = np.divmod(ticks(dates) + (30_000_000 if step > 0.003 else 0), DAY)
    slot = within // max(round(step * 86_400) * 1_000_000, 1) if step < 0.9 else 0 * within
    if step < 200:
        found["year"] = _year(dates, step, within // HOUR)
    if step < 4:
        groupings = (days % 7, days % 7 * 24 + within // HOUR) if step < 0.9 else (days % 7,)
        found["week"] = Cycle(days % 7 / 7, days // 7, groupings)
    if step < 0.9:
        found["day"] = Cycle(slot * step, days, (within // HOUR, slot))
    return found


def _year(dates: Any, step: float, hour: Array) -> Cycle:
    month, year = np.asarray(dates.month, np.int64) - 1, np.asarray(dates.year, np.int64)
    groupings = [(month + 1) // 3 % 4, month]
    if step > 27.5:
        return Cycle(month / 12, year, tuple(groupings))
    day = day_of_year(dates)
    groupings += [day, 31 * month + np.asarray(dates.day)]
    if not isinstance(dates, xr.CFTimeIndex):
        groupings.append(dates.isocalendar().week.to_numpy(np.int64))
    if step < 0.9:
        groupings += [24 * month + hour, 24 * day + hour]
    leaps = getattr(dates, "calendar", "standard") not in ("noleap", "365_day")
    length = 365.2425 if leaps and year_length(dates) == 365 else year_length(dates)
    return Cycle(ticks(dates) / (DAY * length) % 1, year, tuple(groupings))


def removable_cycles(dates: Any, positions: Array) -> tuple[Cycle, ...]:
    """Return the cycles that a user might have removed, from dates if there are any."""
    if dates is None:
        return tuple(Cycle.of_period(positions, period) for period in _UNDATED_PERIODS)
    found = cycles(dates, step_in_days(dates))
    return tuple(found.values()) or (Cycle.of_period(positions, np.inf),)


def calendar_terms(dates: Any, step: float) -> Array:
    """Return regressors (date, term) for the weekday, the season and the time of day."""
    found, terms = cycles(dates, step), [np.empty((len(dates), 0))]
    for name, count in [("year", 2), ("day", 3)]:
        if name in found:
            terms.append(harmonics(found[name].phase, count).reshape(len(dates), -1))
    if "week" in found:
        terms.append(np.eye(7)[found["week"].groupings[0]])
    return np.hstack(terms)


def period_of(dates: Any) -> int | None:
    """Return the number of curves in a day, a week or a year: the shortest that has several."""
    step = np.inf if dates is None else step_in_days(dates)
    if 0.9 <= step < 4:
        days = ticks(wall_clock(dates)) // DAY
        return int(working_days(dates, days).sum()) if step < 1.1 else None
    count = round((1 if step < 0.9 else 365.25) / step)
    return count if 2 <= count <= 96 else None
