"""Forecasts of curves: an autoregression of the scores, mapped back to the points."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from xfts._chunked.curvewise import Curves, map_series
from xfts._chunked.engine.chunks import Data
from xfts._chunked.engine.limits import require_memory
from xfts._core.forecast import prediction
from xfts._labelled import analysis, fits
from xfts._labelled.common.arguments import fraction, whole_number
from xfts._labelled.common.layout import Layout, find_time
from xfts._labelled.common.notices import require_extra
from xfts._labelled.common.request import Request
from xfts._labelled.common.storage import description, refuse_clashes, savable_coord


def forecast(
    curves: xr.DataArray,
    steps: int,
    n_modes: int | None,
    coverage: float,
    request: Request,
) -> xr.Dataset:
    """Return the next ``steps`` curves, with a pointwise band."""
    steps, coverage = whole_number("steps", steps), fraction("coverage", coverage)
    each = curves.size // curves.sizes[find_time(curves, request.time)]
    require_memory(3 * steps * (each + 128), "the forecasts", "Pass fewer steps=.", lazy=False)
    require_extra("statsmodels", "forecast")
    refuse_clashes(curves, {"forecast", "lower", "upper", "horizon", "n_modes", "order"})
    if n_modes is not None:
        n_modes = whole_number("n_modes", n_modes, 0)
        request = replace(request, n_modes=max(n_modes, 1), test=None)
    fit = analysis.fit(curves, request)

    layout = Layout.of(curves, request.time, request.dim)
    series, size, width = layout.series, layout.grid.size, fit.sizes["mode"]
    data = layout.pack(curves, series, layout.time, layout.curve)
    scores = layout.pack(fit.scores, series, layout.time, ("mode",))
    used = fits.modes_to_use(fit, layout, n_modes)
    mean, functions = fits.packed_modes(fit, layout)
    weights = layout.pack(fit.weights, series, layout.curve)

    step = partial(prediction.predict_scores, layout.calendar.steps, steps)
    table = map_series(
        "autoregression", step, [scores, used], prediction.shape(data.shape[1], steps, width)
    )
    ahead, innovations, order = prediction.unpack(table, steps, width)
    step = partial(prediction.residual_sums, layout.grid)
    shared = [mean, functions, weights, used]
    sums = Curves(data).sum("residuals", step, (width + 2, size), shared, [scores, innovations])
    centre = Curves(ahead, size).map("forecast", prediction.centre, size, [mean, functions])
    spread = Curves(ahead, size).map("forecast-error", prediction.spread, size, [functions, sums])
    half = float(ndtri((1 + coverage) / 2)) * spread

    future = Layout(fit.drop_dims(layout.time), series, (), layout.curve)

    def labelled(values: Data) -> xr.Variable:
        return future.unpack(
            values, series, layout.time, layout.curve, attrs=description(curves.attrs)
        )

    variables = {
        "forecast": labelled(centre),
        "lower": labelled(centre - half),
        "upper": labelled(centre + half),
        "n_modes": future.unpack(used.sum(axis=1), series, attrs={"long_name": "modes used"}),
        "order": future.unpack(order.astype(np.int64), series, attrs={"long_name": "lags used"}),
    }
    coords = layout.coords(series, layout.curve) | _future_coords(curves, layout, steps)
    attrs = fit.attrs | {"coverage": coverage}
    return xr.Dataset(variables, coords, attrs)


def _future_coords(curves: xr.DataArray, layout: Layout, steps: int) -> dict[Hashable, Any]:
    (time,), after = layout.time, layout.calendar.after
    horizon = np.arange(1, steps + 1)
    coords: dict[Hashable, Any] = {"horizon": (layout.time, horizon, {"long_name": "steps ahead"})}
    if after is not None:
        labels = pd.Index([after(int(count)) for count in horizon])
        coords[time] = savable_coord(xr.IndexVariable(layout.time, labels, curves[time].attrs))
    return coords
