"""The inputs of a forecast: things known ahead, lined up with the curves by their labels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xfts._chunked.engine.chunks import Data
from xfts._chunked.forecasting import Input
from xfts._labelled.common.dates import Index, as_dates, ticks, time_labels, wall_clock
from xfts._labelled.common.layout import Layout, align, find_time
from xfts._labelled.common.members import bounds_of
from xfts._labelled.common.values import readable


def lined_up(
    inputs: xr.DataArray | xr.Dataset | None,
    layout: Layout,
    labels: "Index | None",
    rows: range,
    needed: range,
) -> list[tuple[Input, Data]]:
    """Return each input, and its values (series or 1, row, point) on the calendar.

    ``labels`` are those of the calendar's rows. Without any, the inputs go by position,
    and ``rows`` says which of theirs those are. The ``needed`` rows must have values.
    """
    if inputs is None:
        return []
    if isinstance(inputs, xr.DataArray):
        arrays = {"inputs" if inputs.name is None else inputs.name: inputs}
    elif isinstance(inputs, xr.Dataset):
        bounds = bounds_of(inputs)
        arrays = {name: inputs[name] for name in inputs.data_vars if name not in bounds}
    else:
        raise TypeError(
            f"inputs= takes a DataArray or a Dataset, not a {type(inputs).__name__}. Put several "
            "in one with xr.Dataset({...})."
        )
    return [
        _one(name, readable(each), layout, labels, rows, needed) for name, each in arrays.items()
    ]


def _one(
    name: Hashable,
    array: xr.DataArray,
    layout: Layout,
    labels: "Index | None",
    rows: range,
    needed: range,
) -> tuple[Input, Data]:
    try:
        time = layout.time[0] if layout.time[0] in array.dims else find_time(array, None)
    except ValueError:
        raise ValueError(
            f"The input {name!r} has no dimension {layout.time[0]!r}, only {array.dims}. Each "
            "input needs a value or a curve at each time."
        ) from None
    own = time_labels(array, time)
    if labels is None or own is None:
        places = np.where(np.array(rows) < array.sizes[time], rows, -1)
    else:
        places = _places(name, own, labels)
    texts = {
        row: f"position {rows[row]}" if labels is None else _text(labels[row]) for row in needed
    }
    for row, text in texts.items():
        if places[row] < 0:
            raise ValueError(
                f"The input {name!r} does not reach {text}, which is to be forecast. Extend it to "
                "the last step, or forecast fewer steps."
            )
    series = tuple(dim for dim in layout.series if dim in array.dims)
    array = align(array, layout.obj, series, f"The input {name!r}")
    for dim in {*array.dims} & {*layout.obj.coords} - {*layout.obj.dims}:
        if layout.obj[dim].ndim == 0 and dim in array.indexes:  # One series, selected from many.
            array = array.sel({dim: layout.obj[dim].values}, drop=True)
    points = tuple(dim for dim in array.dims if dim != time and dim not in series)
    array = array.drop_vars([n for n, c in array.coords.items() if time in c.dims])
    array = array.isel({time: places.clip(min=0)}).where(xr.DataArray(places >= 0, dims=[time]))
    if series:
        array = array.expand_dims(
            {d: layout.obj.sizes[d] for d in layout.series if d not in series}
        )
    inner = Layout(array, layout.series if series else (), (time,), points, is_series=False)
    return Input(str(name), inner.grid, texts), inner.pack(array, inner.series, (time,), points)


def _places(name: Hashable, own: Index, wanted: Index) -> Any:
    """Return where the wanted labels stand among an input's own, or -1."""
    if not own.is_unique:
        raise ValueError(
            f"The input {name!r} has the time {own[own.duplicated()][0]} twice. Keep one, with "
            ".drop_duplicates()."
        )
    own_dates, dates = as_dates(own), as_dates(wanted)
    if own_dates is not None and dates is not None:
        if getattr(own_dates, "tz", None) is None or getattr(dates, "tz", None) is None:
            own_dates, dates = wall_clock(own_dates), wall_clock(dates)
        if (
            len(own) > 1
            and np.median(np.diff(np.sort(ticks(own_dates)))) < 0.6 * np.diff(ticks(dates)).min()
        ):
            raise ValueError(
                f"The input {name!r} has several values within each curve's period. Fold it as the "
                "curves were, with .fts.fold(), or average it with .resample()."
            )
        return own_dates.get_indexer(dates)
    return own.get_indexer(wanted)


def _text(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")
