"""``backtest``: past forecasts beside what happened, and their scores."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked.engine.chunks import Data
from xfts._chunked.forecasting import BAND
from xfts._core.arrays import Array
from xfts._labelled.common.layout import Dims, Layout
from xfts._labelled.common.seasons import period_of
from xfts._labelled.common.storage import description, refuse_clashes, regular_chunks
from xfts._labelled.common.values import readable
from xfts._labelled.forecast import Forecasts, Options, make

_FEWEST_CURVES = 4
_SCORES = {
    "mae": "mean absolute error",
    "rmse": "root mean squared error",
    "covered": "share of the values inside the band",
    "skill": "one less the ratio of the mean absolute error to the better naive forecast's",
}


def backtest(curves: xr.DataArray, start: Any, options: Options) -> xr.Dataset:
    """Return the forecasts of each curve from ``start`` on, and their scores."""
    curves = readable(curves)
    refuse_clashes(curves, {"observed", *_SCORES})
    whole = Layout.of(curves, options.request.time, options.request.dim)
    first = _first_row(whole, start)
    made = make(curves, whole, options, first)
    layout, task, (time,) = made.layout, made.job.task, whole.time
    count = whole.size(whole.time) - first
    ordered = made.curves.isel({time: layout.order(time)}).astype(np.float64)
    observed = ordered.isel({time: slice(-count, None)})
    shown = Layout(observed, layout.series, (time,), layout.curve, is_series=False)

    # A row's forecast at each horizon comes from another origin.
    targets, steps = layout.positions[-count:], np.arange(task.steps)
    origins = targets - steps[:, None] - task.origins.start
    attrs = description(curves.attrs)
    groups = layout.series, ("horizon",), (time,), layout.curve
    result = xr.Dataset(coords=shown.coords(curves.dims), attrs=made.attrs)
    for name in BAND:
        values: Data = np.stack(
            [_of_step(made.found[name], origins[h], h) for h in range(task.steps)], axis=1
        )
        result[name] = shown.unpack(values, *groups, attrs=attrs)
    result["observed"] = xr.Variable(observed.dims, regular_chunks(observed.data), attrs).transpose(
        *layout.series, time, *layout.curve
    )
    result = result.assign(_scores(result, ordered, made, options.update)).assign(made.choices())
    result.coords["horizon"] = ("horizon",), steps + 1, {"long_name": "steps ahead"}
    return result if task.steps > 1 else result.squeeze("horizon", drop=True)


def _first_row(layout: Layout, start: Any) -> int:
    (time,), size = layout.time, layout.size(layout.time)
    labels = layout.labels(time)
    rows = xr.DataArray(np.arange(size), {time: pd.RangeIndex(size) if labels is None else labels})
    start = start.values[()] if isinstance(start, xr.DataArray) else start
    span = " to ".join(
        layout.describe((time,), at) for at in (min(_FEWEST_CURVES, size - 1), size - 1)
    )
    try:
        chosen = rows.sel({time: slice(start, None)})
    except (KeyError, TypeError, ValueError):
        chosen = rows[:0]
    if not chosen.size or chosen[0] < _FEWEST_CURVES:
        raise ValueError(
            f"start={start!r} must be a label along {time!r} that has {_FEWEST_CURVES} curves "
            f"before it. Pass one from {span}."
        )
    return int(chosen[0])


def _of_step(values: Data, origins: Array, step: int) -> Data:
    """Take one step's forecasts from (series, origin, step, point); NaN before the first origin."""
    taken: Data = (
        values[:, :, step][:, origins.clip(min=0)] * np.where(origins < 0, np.nan, 1)[:, None]
    )
    return taken


def _scores(
    result: xr.Dataset, ordered: xr.DataArray, made: Forecasts, update: bool
) -> dict[str, xr.Variable]:
    layout, (time,) = made.layout, made.layout.time
    over: Dims = (time, *layout.curve)
    observed, forecast = result.observed.variable, result.forecast.variable
    if update:  # What was seen is no forecast.
        unseen = ordered.variable.isel({time: -1}).isnull()
        observed = observed.where(
            unseen | xr.Variable("horizon", np.arange(made.job.task.steps) > 0)
        )
    errors = abs(forecast - observed)
    inside = (result.lower.variable <= observed) & (observed <= result.upper.variable)

    def mean(values: xr.Variable) -> xr.Variable:
        count = values.count(over)
        average: xr.Variable = values.sum(over) / count.where(count > 0)
        return average

    ratios = []
    for period in {1, period_of(layout.dates) or 1}:
        naive = abs(_naive(ordered, made, period, result.sizes[time]) - observed)
        theirs = mean(naive.where(errors.notnull()))
        ratios.append(mean(errors.where(naive.notnull())) / theirs.where(theirs > 0))
    scores = {
        "mae": mean(errors),
        "rmse": mean(errors**2) ** 0.5,
        "covered": mean(inside.where(errors.notnull())),
        "skill": 1 - np.fmax(ratios[0], ratios[-1]),
    }
    units: dict[Hashable, Any] = {k: v for k, v in result.observed.attrs.items() if k == "units"}
    return {
        name: xr.Variable(
            value.dims,
            value.data,
            {"long_name": _SCORES[name]} | (units if name in ("mae", "rmse") else {}),
        ).transpose(*layout.series, "horizon")
        for name, value in scores.items()
    }


def _naive(ordered: xr.DataArray, made: Forecasts, period: int, count: int) -> xr.Variable:
    """Return the latest curve a whole number of periods back that was known at each horizon."""
    (time,), positions, parts = made.layout.time, made.layout.positions, []
    for horizon in range(1, made.job.task.steps + 1):
        wanted = positions[-count:] + horizon // -period * period
        rows = np.searchsorted(positions, wanted)
        exists = xr.Variable((time,), positions[rows] == wanted)
        parts.append(ordered.variable.isel({time: rows}).where(exists))
    naive: xr.Variable = xr.Variable.concat(parts, "horizon")
    return naive
