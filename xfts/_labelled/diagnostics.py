"""``acf`` and ``change_point``: the checks of what the test of dimension assumes."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked.autocorrelation import ACF
from xfts._chunked.changes import CHANGE_POINT
from xfts._chunked.engine.chunks import Data, is_lazy
from xfts._core.arrays import Array
from xfts._core.inference.changes import N_DRAWS
from xfts._labelled.common.arguments import DEFAULT_LAGS, Seed, TestOptions, fraction
from xfts._labelled.common.layout import Layout
from xfts._labelled.common.request import COUNTS, Request, Table, labelled, make_plan, run
from xfts._labelled.common.storage import description, provenance, refuse_clashes
from xfts._labelled.common.values import readable, subject_of

_FEWEST_CURVES = 8
_SHARED: Table = {"variance_kept": ((), "share of the variance in the tested subspace")} | COUNTS
_ACF: Table = {
    "acf": (("lag",), "functional autocorrelation"),
    "bound": (("lag",), "autocorrelation that white noise passes with the chance alpha"),
    "pvalue": (("lag",), "p-value for no autocorrelation at any lag up to this one"),
} | _SHARED
_CHANGE: Table = {
    "pvalue": ((), "p-value for a stable mean curve"),
    "shift": (("curve",), "mean curve after the change, less that before it"),
    "cusum": (("time",), "squared size of the centred curves' partial sum, over their number"),
} | _SHARED


def acf(curves: xr.DataArray, request: Request, alpha: float, rng: Seed) -> xr.Dataset:
    """Return the autocorrelation at each lag, with its bound and the p-values."""
    curves = readable(curves)
    refuse_clashes(curves, {*_ACF, "lag"})
    layout = Layout.of(curves, request.time, request.dim)
    n_resamples = max(round(50 / fraction("alpha", alpha)), 1000) - 1
    test = TestOptions("multiplier", alpha, n_resamples, max_dimension=4, rng=rng, keep_null=False)
    # To show the correlation that aggregation leaves is the point here, and needs no warning.
    plan = make_plan(curves.drop_attrs(deep=False), layout, replace(request, test=test))
    plan = replace(plan, settings=replace(plan.settings, all_pairs=True))
    found = run(ACF, curves, layout, plan, request)
    coords = layout.coords(layout.series)
    coords["lag"] = xr.Variable("lag", np.array(plan.settings.kernel.lags))
    assert plan.settings.bootstrap is not None
    attrs = provenance(curves) | {"alpha": alpha, "n_resamples": n_resamples}
    attrs |= {"seed": plan.settings.bootstrap.seed, "outliers": request.outliers}
    return xr.Dataset(labelled(found, _ACF, layout), coords, attrs)


def change_point(curves: xr.DataArray, request: Request, rng: Seed) -> xr.Dataset:
    """Return the test for a change in the mean curve, with its time and its shape."""
    curves = readable(curves)
    refuse_clashes(curves, {*_CHANGE, "change_time"})
    layout = Layout.of(curves, request.time, request.dim)
    (time,), size = layout.time, layout.size(layout.time)
    if size < _FEWEST_CURVES:
        raise ValueError(
            f"change_point needs at least {_FEWEST_CURVES} curves, but {subject_of(curves)} has "
            f"{size} along {time!r}. Use a longer series."
        )
    plain = curves.drop_attrs(deep=False)  # Any correlation counts, whatever its cause.
    test = TestOptions(method="multiplier", n_resamples=N_DRAWS, rng=rng, keep_null=False)
    plan = make_plan(plain, layout, replace(request, lags=min(DEFAULT_LAGS, size // 8), test=test))
    found = run(CHANGE_POINT, curves, layout, replace(plan, cycles=()), request)

    coords, variables = layout.coords(curves.dims), labelled(found, _CHANGE, layout)
    if units := description(curves.attrs).get("units"):
        variables["shift"].attrs["units"] = units
    labels = _time_labels(coords, layout)
    attrs: dict[Hashable, Any] = {"long_name": "time of the first curve after the change"}
    times = _labels_at(found["change_row"], labels, may_lack=plan.many)
    variables = {"change_time": layout.unpack(times, layout.series, attrs=attrs)} | variables
    assert plan.settings.bootstrap is not None
    record = {"seed": plan.settings.bootstrap.seed, "outliers": request.outliers}
    return xr.Dataset(variables, coords, provenance(curves) | record)


def _time_labels(coords: dict[Hashable, xr.Variable], layout: Layout) -> Array:
    """Return the sorted curves' labels, as the result has them; without any, their positions."""
    (time,), order = layout.time, layout.order(layout.time[0])
    if time in coords:
        return coords[time].values[order]
    return order if (labels := layout.labels(time)) is None else np.asarray(labels)


def _labels_at(rows: Data, labels: Array, *, may_lack: bool) -> Data:
    """Return the labels of these rows. A series that was too short has none."""
    if may_lack:
        labels = pd.Series(labels).reindex(range(labels.size + 1)).to_numpy()
    if is_lazy(rows):
        taken: Data = rows.map_blocks(_take, labels, meta=labels[:0])
        return taken
    return _take(np.asarray(rows), labels)


def _take(rows: Array, labels: Array) -> Array:
    taken: Array = labels[np.nan_to_num(rows, nan=-1).astype(np.intp)]
    return taken
