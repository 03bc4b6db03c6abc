"""``forecast`` and ``backtest``: the same forecasts, of the next curves or of each past one."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked import forecasting
from xfts._chunked.engine.chunks import Data
from xfts._chunked.engine.limits import require_memory
from xfts._chunked.forecasting import BAND, Job
from xfts._chunked.plan import SHORT_CURVES
from xfts._core.arrays import Array
from xfts._core.forecast.past import Task
from xfts._labelled import analysis
from xfts._labelled.common import findings
from xfts._labelled.common.arguments import DEFAULT_LAGS, Seed, fraction, make_seed, whole_number
from xfts._labelled.common.inputs import lined_up
from xfts._labelled.common.layout import Layout
from xfts._labelled.common.request import COUNTS, Request, Table, labelled, make_plan
from xfts._labelled.common.seasons import calendar_terms, period_of, step_in_days
from xfts._labelled.common.storage import WINDOW_LENGTH, description, refuse_clashes, savable_coord
from xfts._labelled.common.values import readable, subject_of

_RECENT = 7
_CHOICES: Table = {"n_modes": ((), "modes used"), "order": ((), "lags used")} | COUNTS


@dataclass(frozen=True)
class Options:
    """The arguments of a forecast, as the user gave them."""

    request: Request
    steps: int
    n_modes: int | None = None
    coverage: float = 0.9
    inputs: xr.DataArray | xr.Dataset | None = None
    update: bool = False
    rng: Seed = None


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The variables ``found`` for the ``curves`` that were used, and their ``layout``."""

    curves: xr.DataArray
    layout: Layout
    job: Job
    found: dict[str, Data]
    attrs: dict[str, Any]

    def choices(self) -> dict[str, xr.Variable]:
        """Return what the last forecast used, and the counts of holes and outliers."""
        return labelled(self.found, _CHOICES, self.layout)


def make(curves: xr.DataArray, layout: Layout, options: Options, first: int | None) -> Forecasts:
    """Forecast what follows the curves; or given the ``first``, each sorted curve from it on."""
    steps, coverage = whole_number("steps", options.steps), fraction("coverage", options.coverage)
    each, (time,) = curves.size // layout.size(layout.time), layout.time
    require_memory(3 * steps * (each + 128), "the forecasts", "Pass fewer steps=.", lazy=False)
    refuse_clashes(curves, {*BAND, "horizon", "n_modes", "order"})
    n_modes = None if options.n_modes is None else whole_number("n_modes", options.n_modes, 0)
    full, size = layout, layout.grid.size
    if skipped := _unused_rows(layout.positions, first, size):
        curves = curves.isel({time: layout.order(time)[skipped:]})
        layout = replace(layout, obj=curves)
    request = options.request
    if request.lags is None and WINDOW_LENGTH not in curves.attrs:  # Short series get fewer lags.
        request = replace(request, lags=min(DEFAULT_LAGS, max(curves.sizes[time] // 4, 1)))
    plan = make_plan(curves, layout, replace(request, n_modes=n_modes or 1))

    end = plan.length - bool(options.update)
    origins = range(end, end + 1)
    if first is not None:
        origins = range(max(int(layout.positions[first - skipped]) - steps + 1, 1), plan.length)
    n_rows = end + steps if first is None else plan.length
    labels = _row_labels(layout, full, n_rows)
    dates = layout.dates
    calendar = (
        np.empty((n_rows, 0))
        if labels is None or dates is None
        else calendar_terms(labels, step_in_days(dates))
    )
    task = Task(
        kernel=plan.settings.kernel,
        n_modes=n_modes,
        origins=origins,
        steps=steps,
        coverage=coverage,
        period=period_of(dates) or 7,
        calendar=calendar,
        update=bool(options.update),
    )
    rows, needed = (
        range(skipped, skipped + n_rows),
        range(end if first is None else n_rows - 1, n_rows),
    )
    inputs = lined_up(options.inputs, layout, labels, rows, needed)
    job = Job(replace(plan, in_one_piece=True), task, [each for each, _ in inputs])
    data = layout.pack(curves, layout.series, layout.time, layout.curve)
    weights, values = layout.weights(request.weights), [values for _, values in inputs]
    found = forecasting.forecast(data, weights, values, job, progress=request.progress)
    if isinstance(found["n_filled"], np.ndarray):
        findings.report(layout, subject_of(curves), found, request.missing, request.outliers)
    if n_modes is not None:
        found["n_modes"] = 0 * found["n_modes"] + n_modes
    attrs = analysis.record(curves, plan.settings, request) | {"coverage": coverage}
    if n_modes is None:  # Nothing is drawn, but programs read this attribute.
        attrs["seed"] = make_seed(0 if options.rng is None else options.rng)
    if inputs:
        attrs["inputs"] = " ".join(each.name for each, _ in inputs)
    return Forecasts(curves, layout, job, found, attrs)


def _unused_rows(positions: Array, first: int | None, size: int) -> int:
    """Return how many curves are too old to matter. The cut moves only once in a long while."""
    most = int(np.clip(2**20 // size, SHORT_CURVES, 8 * SHORT_CURVES))
    end, stride = positions[-1] + 1 if first is None else positions[first], most // 4
    return int(np.searchsorted(positions, -(-max(end - most, 0) // stride) * stride))


def _row_labels(layout: Layout, full: Layout, n_rows: int) -> Any:
    """Return the labels of the calendar's rows and of those that follow."""
    own, after, positions = layout.labels(layout.time[0]), full.calendar.after, layout.positions
    if own is None or after is None:
        return None
    labels = np.full(n_rows, None, dtype=object)
    labels[positions] = np.asarray(own, dtype=object)
    labels[positions[-1] + 1 :] = [after(k) for k in range(1, n_rows - positions[-1])]
    for row in np.flatnonzero(pd.isna(labels)):
        labels[row] = after(int(row - positions[-1]))
    return xr.CFTimeIndex(labels) if isinstance(own, xr.CFTimeIndex) else pd.Index(list(labels))


def forecast(curves: xr.DataArray, options: Options) -> xr.Dataset:
    """Return the next curves, with a pointwise band and the last few that were observed."""
    curves = readable(curves)
    whole = Layout.of(curves, options.request.time, options.request.dim)
    made = make(curves, whole, options, first=None)
    (time,), series, curve, steps = whole.time, whole.series, whole.curve, made.job.task.steps
    future = Layout(curves.isel({time: 0}, drop=True), series, (), curve)
    attrs = description(curves.attrs)
    variables = {
        name: future.unpack(made.found[name][:, 0], series, (time,), curve, attrs=attrs)
        for name in BAND
    }
    horizon = np.arange(1, steps + 1)
    coords: dict[Hashable, Any] = whole.coords(series, curve)
    coords["horizon"] = (time,), horizon, {"long_name": "steps ahead"}
    if (after := whole.calendar.after) is not None:
        labels = pd.Index([after(int(count) - bool(options.update)) for count in horizon])
        own = curves[time].attrs if time in curves.coords else {}
        coords[time] = savable_coord(xr.IndexVariable((time,), labels, own))
    variables |= made.choices()
    if "before" not in (*curves.dims, *curves.coords) and "recent" not in curves.coords:
        variables["recent"], coords["before"] = _recent(curves, whole, future, bool(options.update))
        if after is not None:
            past = [after(1 - bool(options.update) - int(count)) for count in coords["before"][1]]
            coords["before_time"] = savable_coord(xr.Variable("before", pd.Index(past)))
    return xr.Dataset(variables, coords, made.attrs)


def _recent(
    curves: xr.DataArray, layout: Layout, future: Layout, update: bool
) -> tuple[xr.Variable, Any]:
    """Return the last curves for a picture to start from, and how long before the first step."""
    (time,), positions = layout.time, layout.positions
    before = np.arange(_RECENT if len(layout.curve) == 1 else 1, 0, -1)
    wanted = positions[-1] + 1 - update - before
    rows = np.searchsorted(positions, wanted)
    last = curves.isel({time: layout.order(time)[rows]})
    values = future.pack(last, layout.series, (time,), layout.curve)
    values = values * np.where(positions[rows] == wanted, 1.0, np.nan)[:, None]
    attrs = description(curves.attrs)
    variable = future.unpack(values, layout.series, ("before",), layout.curve, attrs=attrs)
    return variable, (("before",), before, {"long_name": "steps before the first forecast"})
