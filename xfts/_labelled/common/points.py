"""What the labels of a curve's points say: their order, their positions and their weights."""

import calendar
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xfts._core.arrays import Array
from xfts._labelled.common.dates import Index, as_dates, ticks

_NAMES = re.compile(r"(.*_)?(station|site|sensor|meter|gauge|member|variable|id)s?(_?id)?", re.I)
_ANGLES = {
    "longitude": (re.compile(r"(nav_|x|geo)?lon(g|gitude)?(_\w+)?", re.I), r"degrees?_?e(ast)?"),
    "latitude": (re.compile(r"(nav_|x|geo)?lat(itude)?(_\w+)?", re.I), r"degrees?_?n(orth)?"),
}
_SEQUENCES = [
    [name[:3].lower() for name in names] for names in (calendar.month_abbr[1:], calendar.day_abbr)
]


def is_angle(kind: str, name: Hashable, coord: xr.Variable | xr.DataArray) -> bool:
    """Whether a coordinate is the longitude or latitude, by its CF attributes or its name."""
    names, units = _ANGLES[kind]
    declared = re.fullmatch(units, str(coord.attrs.get("units")), re.I)
    named = declared or coord.attrs.get("standard_name") == kind or names.fullmatch(str(name))
    return bool(named) and coord.dtype.kind in "iuf"


def unwrapped(longitudes: Array) -> Array:
    """Return longitudes that rise across their box, also if it holds the labels' seam."""
    ordered = np.sort(longitudes.astype(np.float64))
    gaps = np.diff(ordered)
    seam = ordered[0] + 360 - ordered[-1]
    if ordered.size < 3 or not 0 < 1.5 * seam < gaps.max():
        return longitudes
    return np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360.0, longitudes)


def point_labels(
    index: "Index | None", name: Hashable, obj: xr.DataArray | xr.Dataset
) -> "Index | None":
    """Return the labels in a form that sorts in the points' true order."""
    if index is None or isinstance(index, pd.MultiIndex):
        return index
    if index.inferred_type == "time":
        return pd.to_timedelta(index.astype(str))
    if is_angle("longitude", name, obj.coords.variables[name]) and not index.hasnans:
        return pd.Index(unwrapped(index.to_numpy()))
    return index


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension of a curve: its ``positions`` in mean steps, and its cells' ``widths``.

    Points that are not ``ordered`` have no neighbours. Integers are ``doubtful`` if their steps
    are so erratic that they may be names.
    """

    positions: Array
    widths: Array
    ordered: bool = True
    doubtful: bool = False

    @classmethod
    def of(
        cls, index: "Index | None", size: int, name: Hashable, attrs: dict[Hashable, object]
    ) -> "Axis":
        """Read sorted labels."""
        even = np.arange(size, dtype=np.float64), np.ones(size)
        names = "cf_role" in attrs or (_NAMES.fullmatch(str(name)) and "units" not in attrs)
        if index is None or size == 1:
            return cls(*even, ordered=not names)
        dates = as_dates(index)
        if dates is None and index.dtype.kind not in "iufm":
            return cls(*even, ordered=not names and _in_sequence(index))
        values = index.to_numpy() if dates is None else ticks(dates)
        values = values.astype(np.float64) if values.dtype.kind in "uf" else values
        positions = (values - values[0]).astype(np.float64)
        whole = dates is None and index.dtype.kind != "m" and not (values % 1).any()
        if names and whole:
            return cls(*even, ordered=False)
        positions *= (size - 1) / positions[-1]
        steps = _without_gaps(np.diff(positions))
        if whole and "units" not in attrs and _is_erratic(steps):
            return cls(*even, ordered=False, doubtful=True)
        return cls(positions, np.gradient(np.append(0, steps.cumsum())))


def _without_gaps(steps: Array) -> Array:
    """Return the steps, with any that is a gap in the axis set to the size of those around it."""
    if steps.size < 3 or np.ptp(steps) < 0.5 * steps.min():
        return steps
    padded = np.pad(steps, 3, constant_values=np.nan)
    windows = np.sort(sliding_window_view(padded, 3), axis=1)
    middle = np.where(np.isnan(windows[:, 2]), windows[:, 0], windows[:, 1])
    around = np.fmax(middle[:-4], middle[4:])
    # On an even axis one missing point is a gap. On any other, a step must be far out of line.
    on_even_axis = np.mean(np.abs(steps / steps.min() - 1) < 0.01) > 0.6
    return np.where(steps > (1.9 if on_even_axis else 10) * around, around, steps)


def _is_erratic(steps: Array) -> bool:
    changes = steps[1:] / steps[:-1]
    rises, falls = np.count_nonzero(changes > 2.1), np.count_nonzero(changes < 1 / 2.1)
    return bool(min(rises, falls) >= max(1, changes.size / 8) and rises + falls >= 3)


def _in_sequence(index: Index) -> bool:
    """Whether labels that are not numbers still run in an order: months, clock times, bins."""
    if isinstance(index, pd.IntervalIndex) or getattr(index, "ordered", False):
        return True
    text = [str(label).lower() for label in index]
    for names in _SEQUENCES:
        if all(label[:3] in names for label in text):
            return bool(
                (np.diff([names.index(label[:3]) for label in text]) % len(names) == 1).all()
            )
    # The likes of "00:30", "H07" and "15-19", but not of "station 7".
    found = [re.fullmatch(r"(?:h|he|hour|age)?[ _]?(\d[\d:.+-]*) ?[hmy]?", label) for label in text]
    numbers = [[int(part) for part in re.findall(r"\d+", each[1])] for each in found if each]
    return len(numbers) == len(text) and numbers == sorted(numbers)


def has_latitude(obj: xr.DataArray | xr.Dataset, dims: set[Hashable]) -> bool:
    """Whether a latitude coordinate runs along these dimensions."""
    return any(_is_latitude(name, coord, dims) for name, coord in obj.coords.items())


def _is_latitude(name: Hashable, coord: xr.DataArray, dims: set[Hashable]) -> bool:
    return is_angle("latitude", name, coord) and bool(coord.dims) and set(coord.dims) <= dims


def cosine_of_latitude(obj: xr.DataArray | xr.Dataset, dims: set[Hashable]) -> xr.DataArray:
    """Return the cosine of the latitude coordinate that runs along these dimensions."""
    for name, coord in obj.coords.items():
        if _is_latitude(name, coord, dims):
            degrees = coord.reset_coords(drop=True).astype(np.float64).compute()
            if abs(degrees).max() > 90.001:
                raise ValueError(
                    f"weights='area' needs degrees of latitude, but {name!r} reaches "
                    f"{float(abs(degrees).max()):g}. Pass the cell areas as weights=."
                )
            cosine = np.nan_to_num(np.cos(np.deg2rad(degrees.values)).clip(min=0))
            return xr.DataArray(cosine, dims=degrees.dims)
    raise ValueError(
        f"weights='area' needs a latitude coordinate along the curve, but found only "
        f"{list(obj.coords)}. Give it units='degrees_north', or pass the cell areas as weights=."
    )
