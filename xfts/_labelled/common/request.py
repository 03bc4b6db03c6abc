"""What the calls that analyse a whole series share: their arguments, plan, run and labels."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import dask
import numpy as np
import xarray as xr

from xfts._chunked.analysis import Analysis
from xfts._chunked.engine.chunks import Data, is_lazy
from xfts._chunked.plan import Plan
from xfts._chunked.survey import Checks, refuse_holes
from xfts._core.curves.wavelets import DEFAULT_WAVELET, Wavelet
from xfts._core.modes.kernel import MIN_PAIRS, Kernel
from xfts._core.modes.long import SKETCH_CURVES
from xfts._core.settings import Runs, Settings
from xfts._labelled.common import arguments, findings
from xfts._labelled.common.arguments import Lags, Missing, OutlierRule, TestOptions, Window
from xfts._labelled.common.dimensions import DimLike
from xfts._labelled.common.layout import Layout, Weights
from xfts._labelled.common.seasons import removable_cycles
from xfts._labelled.common.storage import WINDOW_LENGTH
from xfts._labelled.common.values import subject_of

_FEWEST_PASSES = 4  # The survey, one step of the search, and the modes' points.

Table: TypeAlias = dict[str, tuple[tuple[str, ...], str]]

COUNTS: Table = {
    "n_filled": ((), "missing points that were filled"),
    "n_absent": ((), "absent curves"),
    "n_outliers": ((), "values far from all others"),
    "n_patchy": ((), "points at which holes come again and again"),
}
SURVEY: Table = COUNTS | {"weights": (("curve",), "quadrature weight")}


@dataclass(frozen=True)
class Request:
    """The arguments of a fit, as the user gave them."""

    lags: Lags = None
    n_modes: int = 10
    aggregate: Window | None = None
    time: Hashable | None = None
    dim: DimLike = None
    weights: Weights = None
    missing: Missing = "warn"
    outliers: OutlierRule = "warn"
    standard_errors: bool = False
    standardize: bool = True
    progress: bool = False
    whiten: bool = False
    pool: DimLike = None
    test: TestOptions | None = None
    wavelet: Wavelet = DEFAULT_WAVELET


def make_checks(layout: Layout, request: Request, *, lazy: bool) -> Checks:
    """Return what the survey is to do about holes and outliers."""
    arguments.check_rules(request.missing, request.outliers)
    along = f" along {layout.time[0]!r}" if layout.is_series and layout.time else ""
    checks = Checks(
        subject=subject_of(layout.obj) + along,
        # In memory the refusal waits for the end, where the outlier's labels are known.
        outliers="warn" if request.outliers == "raise" and not lazy else request.outliers,
        refuse_holes=request.missing == "raise",
        n_gaps=layout.n_gaps * layout.size(layout.pool),
        run_rows=layout.size(layout.time) if layout.pool else None,
    )
    if checks.refuse_holes and lazy:
        refuse_holes(checks.subject, 0, checks.n_gaps)
    return checks


def make_plan(
    curves: xr.DataArray, layout: Layout, request: Request, *, lazy: bool = False
) -> Plan:
    """Check the request against the curves. The result is ``lazy`` if so, or if they are."""
    checks = make_checks(layout, request, lazy=lazy or curves.chunks is not None)
    window_length = int(curves.attrs.get(WINDOW_LENGTH, 1))
    n_runs = layout.size(layout.pool)
    by_default = request.lags is None or isinstance(request.lags, arguments.Default)
    spare_lags = by_default and request.aggregate is None
    kernel = _kernel(curves, layout, request, spare_lags=spare_lags)

    steps = layout.calendar.steps
    runs = None
    length = layout.size(layout.time) + layout.n_gaps
    if n_runs > 1:
        runs = Runs(n_runs, length, period=length + kernel.reach)
        steps = np.add.outer(runs.period * np.arange(n_runs), layout.positions).ravel()
    bootstrap = None
    if request.test is not None:
        bootstrap = request.test.checked(max(window_length, kernel.lags[0]), length)
    asked = bootstrap.max_dimension if bootstrap else request.n_modes
    settings = Settings(
        replace(kernel, all_pairs=runs is not None),
        n_modes=min(
            arguments.whole_number("n_modes", asked), layout.grid.size, n_runs * length - 1
        ),
        bootstrap=bootstrap,
        wavelet=request.wavelet,
        standard_errors=bool(request.standard_errors),
        whiten=bool(request.whiten),
        runs=runs,
        spare_lags=spare_lags,
    )
    plan = Plan(settings, layout.grid, layout.size(layout.rows), steps, checks, bool(layout.series))
    if (passes := dask.config.get("xfts.max-passes", None)) is not None:
        passes = arguments.whole_number("xfts.max-passes", passes, _FEWEST_PASSES)
        plan = replace(plan, max_passes=passes)
    if bootstrap is None:
        return plan

    arguments.check_resolution(bootstrap, max(settings.lag_sets.values()), n_runs * length, runs)
    if (
        runs is not None
        and bootstrap.always_refits
        and not (bootstrap.method == "wild" and plan.at_hand)
    ):
        raise ValueError(
            f"method={bootstrap.method!r} would resample each run of pool= apart from the others, "
            "though runs may be correlated at the same time. Use method='auto' or 'multiplier'."
        )
    if bootstrap.always_refits or plan.n_rows > SKETCH_CURVES:
        return plan
    cycles = removable_cycles(layout.dates, layout.step, layout.positions)
    in_each_run = np.arange(plan.n_rows) % layout.size(layout.time)
    return replace(plan, cycles={name: each.take(in_each_run) for name, each in cycles.items()})


def _kernel(curves: xr.DataArray, layout: Layout, request: Request, *, spare_lags: bool) -> Kernel:
    """Return the kernel. Of the default lags, it takes those that the calendar has pairs for."""
    window_length = int(curves.attrs.get(WINDOW_LENGTH, 1))
    n_runs = layout.size(layout.pool)
    kernel = arguments.make_kernel(request.lags, request.aggregate, window_length)
    if spare_lags and (layout.n_gaps or n_runs > 1):
        times = layout.positions
        n_pairs = [n_runs * np.isin(times + lag, times).sum() for lag in kernel.lags]
        lags = [lag for lag, count in zip(kernel.lags, n_pairs, strict=True) if count >= MIN_PAIRS]
        kernel = Kernel.plain(lags) if lags else kernel
    n_rows = layout.size(layout.time)
    least = kernel.reach + (MIN_PAIRS if n_runs == 1 else 1)
    if n_rows < least:
        shown = kernel.lags[-1] if kernel.lags[-1] == len(kernel.lags) else list(kernel.lags)
        raise ValueError(
            f"lags={shown} needs at least {least} curves, but {subject_of(curves)} has {n_rows} "
            f"along {layout.time[0]!r}. Pass a smaller lags=."
        )
    return kernel


def run(
    analysis: Analysis,
    curves: xr.DataArray,
    layout: Layout,
    plan: Plan,
    request: Request,
    inputs: Sequence[Data] = (),
) -> dict[str, Data]:
    """Run the analysis, and report on the holes and outliers of an in-memory result."""
    data = layout.pack(curves, layout.series, layout.rows, layout.curve)
    weights = layout.weights(request.weights)
    found = analysis.run(data, weights, layout.streams, plan, inputs, progress=request.progress)
    if not is_lazy(found["n_filled"]):
        findings.report(layout, subject_of(curves), found, request.missing, request.outliers)
    return found


def labelled(
    found: dict[str, Data], table: Table, layout: Layout, without: Collection[str] = ()
) -> dict[str, xr.Variable]:
    """Give the variables their dimensions and long names. Axes in ``without`` have one entry."""
    axes = {"time": layout.rows, "curve": layout.curve} | dict.fromkeys(without, ())
    variables = {}
    for name, (own, long_name) in table.items():
        groups = (axes.get(axis, (axis,)) for axis in own)
        attrs: dict[Hashable, str] = {"long_name": long_name}
        variables[name] = layout.unpack(found[name], layout.series, *groups, attrs=attrs)
    return variables
