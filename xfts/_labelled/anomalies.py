"""``anomalies``: curves less their trend and their cycles, fitted at each point."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked.anomalies import remove_terms
from xfts._core.arrays import Array
from xfts._labelled.common.arguments import choice
from xfts._labelled.common.dates import DAY, ticks
from xfts._labelled.common.layout import Layout, find_time
from xfts._labelled.common.seasons import cycles, step_in_days
from xfts._labelled.common.storage import FORMAT, REMOVED, description, regular_chunks
from xfts._labelled.common.values import readable, subject_of

TERMS = ("trend", "year", "week", "day")
_NEEDS = {
    "trend": "four curves",
    "year": "dates, with several curves a year over a whole year (over two, for monthly curves)",
    "week": "dates, with several curves a week over two weeks",
    "day": "dates, with several curves a day over two days",
}


@dataclass(frozen=True, eq=False)
class _Term:
    """A straight line (``order`` 0), or that many harmonics of a phase."""

    values: Array
    order: int


def anomalies(
    curves: xr.DataArray, remove: str | Iterable[str], base: slice | None, time: Hashable | None
) -> xr.DataArray:
    """Return the curves less their mean and the terms."""
    curves = readable(curves)
    time = find_time(curves, time)
    rest = tuple(dim for dim in curves.dims if dim != time)
    layout = Layout(curves, rest, (time,), ())
    names = [remove] if isinstance(remove, str) else list(remove)
    for name in names:
        choice("remove", name, TERMS)
    in_base = _base_rows(layout, base)
    resolved = _resolved_terms(layout, in_base)
    if remove is not TERMS and (lacking := [name for name in names if name not in resolved]):
        raise ValueError(
            f"{subject_of(curves)} cannot resolve the term {lacking[0]!r}"
            f"{'' if base is None else ' within base='}: that needs {_NEEDS[lacking[0]]}. Leave it "
            f"out of remove=; these curves resolve {tuple(resolved)}."
        )
    terms = {name: term for name, term in resolved.items() if name in names}
    clock = np.reshape([term.values for term in terms.values()], (len(terms), in_base.size)).T
    orders = tuple(term.order for term in terms.values())
    found = remove_terms(layout.pack(curves, (), (time,), rest), clock, orders, in_base)

    attrs = description(curves.attrs) | {"xfts_format": FORMAT, REMOVED: " ".join(["mean", *terms])}
    attrs.pop("standard_name", None)
    if base is not None:
        first, last = (layout.describe((time,), int(at)) for at in np.flatnonzero(in_base)[[0, -1]])
        attrs["xfts_base"] = f"{first} to {last}".replace(f"{time}=", "")
    variable = layout.unpack(found, (), (time,), rest).transpose(*curves.dims)
    coords = layout.coords(curves.dims)
    if getattr(index := curves.indexes.get(time), "tz", None) is not None:
        coords[time] = xr.IndexVariable(time, index)  # A later fold needs the wall clock.
    return xr.DataArray(regular_chunks(variable.data), coords, curves.dims, curves.name, attrs)


def _base_rows(layout: Layout, base: slice | None) -> Array:
    """Flag the sorted curves that the terms are fitted on."""
    (time,), size = layout.time, layout.size(layout.time)
    if base is None:
        return np.ones(size, dtype=bool)
    if not isinstance(base, slice):
        raise TypeError(f"base={base!r} is not a slice. Pass one such as slice('1991', '2020').")
    labels = layout.labels(time)
    rows = xr.DataArray(np.arange(size), {time: pd.RangeIndex(size) if labels is None else labels})
    flags = np.isin(rows, rows.sel({time: base}))
    if not flags.any():
        first, last = (layout.describe((time,), at) for at in (0, size - 1))
        raise ValueError(f"base={base!r} holds no curve. Pass a slice between {first} and {last}.")
    return flags


def _resolved_terms(layout: Layout, in_base: Array) -> dict[str, _Term]:
    dates: Any = layout.dates
    terms, step = {}, np.inf if dates is None else step_in_days(dates)
    # Months differ in length, but a monthly trend takes the same step in each.
    times = layout.positions if step > 27.5 else ticks(dates) / DAY
    fitted = times[in_base]
    if fitted.size >= 4:
        terms["trend"] = _Term((times - fitted.mean()) / np.ptp(fitted), 0)
    if dates is None:
        return terms
    span, found = np.ptp(ticks(dates)[in_base]) / DAY + step, cycles(dates, step)
    # Each cycle's least span in days, and its harmonics. Where those are all that the step can
    # hold, they amount to a mean for each month, weekday or hour.
    rules = {
        "year": (715, 6) if step > 27.5 else (355, 4),
        "week": (14, 3),
        "day": (2, min(round(0.5 / step + 0.01), 12) if step else 12),
    }
    for name, cycle in found.items():
        if span >= rules[name][0] - 1e-6:
            terms[name] = _Term(cycle.phase, rules[name][1])
    return terms
