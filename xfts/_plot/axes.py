"""What all pictures share: one series, and axes labelled from its coordinates."""

from collections.abc import Hashable
from textwrap import fill
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xfts._core.arrays import Array
from xfts._labelled.common.dates import as_dates, wall_clock
from xfts._labelled.common.layout import Dims, Labelled


def one_series(obj: Labelled, series: Dims) -> Labelled:
    """Return the only series, or say which dimensions to select along."""
    if many := [dim for dim in series if obj.sizes[dim] > 1]:
        choice = ", ".join(f"{dim}=0" for dim in many)
        raise ValueError(
            f"There are many series, along {many}. Select one to plot, as with .isel({choice})."
        )
    return obj.squeeze(series)


def current(ax: Any) -> Any:
    """Return the given axes, or the current ones."""
    return plt.gca() if ax is None else ax


def label(array: xr.DataArray, name: Hashable | None = None) -> str:
    """Return ``long name [units]``, as xarray does."""
    attrs = array.attrs
    text = attrs.get("long_name") or attrs.get("standard_name") or name or array.name or ""
    return fill(f"{text} [{attrs['units']}]" if attrs.get("units") else str(text), 34)


def caption(obj: xr.DataArray | xr.Dataset) -> str:
    """Return the scalar coordinates, which say what was selected."""
    return ", ".join(f"{name} = {c.values}" for name, c in obj.coords.items() if not c.ndim)


def positions(coord: xr.DataArray) -> Array:
    """Return a dimension's labels as numbers to draw at."""
    index = coord.to_index()
    dates = as_dates(index)
    if isinstance(dates, xr.CFTimeIndex):  # matplotlib has no other calendars: draw years.
        return np.asarray(coord.dt.decimal_year)
    if dates is not None:
        return np.asarray(mdates.date2num(wall_clock(dates).values))  # type: ignore[no-untyped-call]
    if index.dtype.kind == "m":
        return np.asarray(index.values / np.timedelta64(1, "h"))
    return np.asarray(index if index.dtype.kind in "iuf" else np.arange(len(index)), dtype=float)


def describe(axis: Axis, coord: xr.DataArray) -> None:
    """Give an axis the ticks and the label that go with ``positions(coord)``."""
    index = coord.to_index()
    dates = as_dates(index)
    if dates is not None and not isinstance(dates, xr.CFTimeIndex):
        locator = mdates.AutoDateLocator(maxticks=8)  # type: ignore[no-untyped-call]
        axis.set_major_locator(locator)
        axis.set_major_formatter(mdates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif dates is None and index.dtype.kind not in "iufm":
        names = dict(enumerate(map(str, index)))
        axis.set_major_locator(MaxNLocator(12, integer=True))
        axis.set_major_formatter(FuncFormatter(lambda at, _: names.get(at, "")))
    axis.set_label_text(label(coord) + (" [h]" if index.dtype.kind == "m" else ""))


def along(array: xr.DataArray, dim: Hashable) -> tuple[Array, Array]:
    """Return ascending positions along a dimension, and the values with that axis first."""
    places = positions(array[dim])
    order = np.argsort(places, kind="stable")
    return places[order], array.transpose(dim, ...).values[order]
