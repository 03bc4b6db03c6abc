"""Pictures of forecasts and of backtests."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xfts._core.arrays import Array
from xfts._plot import maps
from xfts._plot.axes import (
    along,
    caption,
    current,
    describe,
    figure,
    headed,
    label,
    name_ticks,
    one_series,
    texts,
    units,
)

_MOST_MAPS, _BACKTEST_CURVES = 5, 14
_BAND = ["forecast", "lower", "upper"]


def forecast(result: xr.Dataset, *, ax: Any = None, **keywords: Any) -> Any:
    """Draw the forecast after its recent past: curves one after another, or maps."""
    result, style = one_series(result, result.n_modes.dims), maps.Style.of(keywords)
    if not result.horizon.dims:
        raise ValueError("Select steps with a list, as in .isel(time=[0]), to draw them.")
    result = result[[name for name in (*_BAND, "recent") if name in result]].compute()
    (time,) = result.horizon.dims
    curve = [dim for dim in result.forecast.dims if dim != time]
    if len(curve) > 1:
        return _maps(result, time, ax, style)
    ax, places = current(ax, style.figsize), result.horizon.values - 1
    ticks = dict(zip(places.tolist(), texts(result[time]), strict=True))
    if "recent" in result:
        past = result.recent.sel(before=result.before <= max(3, places.size))
        x, values = _end_to_end(past, "before", -past.before.values)
        ax.plot(x, values, color="black", lw=1.2, label="observed")
        ax.axvline(0, color="0.7", lw=0.8)
        if "before_time" in past.coords and time in result.coords:
            both = xr.DataArray(np.concatenate([past.before_time, result[time]]))
            ticks = dict(zip([*(-past.before.values).tolist(), *ticks], texts(both), strict=True))
    line = _with_band(ax, result, time, places, style)
    name_ticks(ax.xaxis, ticks, 5)
    ax.set_xlabel(_across(result, time, curve[0]))
    headed(ax, caption(result))
    return line


def _end_to_end(curves: xr.DataArray, time: Hashable, places: Array) -> tuple[Array, Array]:
    """Return the positions and values of curves that each fill the unit after their place."""
    (point,) = (dim for dim in curves.dims if dim != time)
    x, values = along(curves, point)
    period = np.ptp(x) * x.size / max(x.size - 1, 1) or 1.0
    return (places[:, None] + (x - x[0]) / period).ravel(), values.T.ravel()


def _with_band(
    ax: Any, result: xr.Dataset, time: Hashable, places: Array, style: maps.Style
) -> Any:
    (x, centre), (_, lower), (_, upper) = (_end_to_end(result[n], time, places) for n in _BAND)
    (line,) = ax.plot(x, centre, **{"label": "forecast", "color": "C0"} | style.mesh)
    band = f"{100 * result.attrs['coverage']:g}% band"
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=band)
    ax.set_ylabel(label(result.forecast, result.attrs.get("variable")))
    return line


def _across(result: xr.Dataset, time: Hashable, point: Hashable) -> str:
    return f"{label(result[time])}; each curve along {point}"


def _maps(result: xr.Dataset, time: Hashable, ax: Any, style: maps.Style) -> Any:
    """Draw the last observed field and some of the steps, on one colour scale."""
    count, names = result.sizes[time], texts(result[time])
    steps = np.unique(np.linspace(0, count - 1, min(count, _MOST_MAPS)).round().astype(int))
    fields = {f"Forecast for {names[k]}": result.forecast.isel({time: k}).squeeze() for k in steps}
    if "recent" in result and (ax is None or np.size(ax) > len(fields)):
        fields = {"Last observed": result.recent.isel(before=-1).squeeze()} | fields
    values = np.stack([each.values for each in fields.values()])
    axes = np.ravel(maps.panels(len(fields), [*fields.values()][-1], style) if ax is None else ax)
    if axes.size != len(fields):
        raise ValueError(f"These maps need {len(fields)} axes, but ax= has {axes.size}.")
    scale = maps.colours(values, signed=bool((values < 0).any() and (values > 0).any()))
    for own, (title, each) in zip(axes, fields.items(), strict=True):
        maps.draw(own, each, scale, style, units(result.forecast))
        own.set_title(title)
    if ax is None:
        name = label(result.forecast, result.attrs.get("variable")).replace("\n", " ")
        axes[0].figure.suptitle(caption(result, name))
    return axes


def backtest(result: xr.Dataset, *, fig: Figure | None = None, **keywords: Any) -> Figure:
    """Draw the last forecasts beside what happened, and the errors by time and by point."""
    result, style = one_series(result, result.n_modes.dims), maps.Style.of(keywords)
    if "horizon" in result.dims:
        result = result.isel(horizon=0)
    result, (time, *curve) = result.compute(), result.observed.dims
    fig = figure(fig, style.figsize or (11, 6.5 if len(curve) == 1 else 3.8))
    grid = fig.add_gridspec(2 if len(curve) == 1 else 1, 2)
    if len(curve) == 1:
        ax, last = fig.add_subplot(grid[0, :]), result.isel({time: slice(-_BACKTEST_CURVES, None)})
        places = np.arange(last.sizes[time])
        ax.plot(*_end_to_end(last.observed, time, places), color="black", lw=1, label="observed")
        _with_band(ax, last, time, places, style)
        name_ticks(ax.xaxis, dict(enumerate(texts(last[time]))), 7)
        headed(ax, f"The last {places.size} curves")

    errors, name = abs(result.forecast - result.observed), f"absolute error{units(result.observed)}"
    ax = fig.add_subplot(grid[-1, 0], title="Mean error of each curve", ylabel=name)
    ax.plot(*along(errors.mean(curve), time), lw=0.8)
    ax.set_ylim(bottom=0)
    describe(ax.xaxis, result[time])
    ax = fig.add_subplot(grid[-1, 1], **style.axes if len(curve) > 1 else {})
    by_point = errors.mean(time)
    if len(curve) > 1:
        maps.draw(ax, by_point.squeeze(), maps.colours(by_point.values, signed=False), style, name)
    else:
        ax.plot(*along(by_point, curve[0]))
        ax.set_ylim(bottom=0)
        describe(ax.xaxis, result[curve[0]])
    ax.set_title("Mean error at each point")
    scores = f"MAE {result.mae:.3g}, RMSE {result.rmse:.3g}, skill {result.skill:.2f}"
    fig.suptitle(caption(result, scores, f"{result.covered:.0%} inside the band"))
    return fig
