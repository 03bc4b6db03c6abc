"""What the calls that analyse a whole series share: their arguments, plan, run and labels."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import dask
import xarray as xr

from xfts._chunked.analysis import Analysis
from xfts._chunked.engine.chunks import Data
from xfts._chunked.plan import Plan
from xfts._chunked.series import refuse_holes
from xfts._core.curves.wavelets import DEFAULT_WAVELET, Wavelet
from xfts._core.modes.kernel import MIN_PAIRS
from xfts._core.modes.long import SKETCH_CURVES
from xfts._core.settings import Settings
from xfts._labelled.common import arguments, findings
from xfts._labelled.common.arguments import Lags, Missing, OutlierRule, TestOptions, Window
from xfts._labelled.common.layout import DimLike, Layout, Weights
from xfts._labelled.common.seasons import removable_cycles
from xfts._labelled.common.storage import WINDOW_LENGTH
from xfts._labelled.common.values import subject_of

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
    test: TestOptions | None = None
    wavelet: Wavelet = DEFAULT_WAVELET


def make_plan(curves: xr.DataArray, layout: Layout, request: Request) -> Plan:
    """Check the request against the curves."""
    arguments.check_rules(request.missing, request.outliers)
    (time,), n_rows, steps = layout.time, layout.size(layout.time), layout.calendar.steps
    length, lazy = n_rows + layout.n_gaps, curves.chunks is not None
    window_length = int(curves.attrs.get(WINDOW_LENGTH, 1))
    kernel = arguments.make_kernel(request.lags, request.aggregate, window_length)
    if n_rows < kernel.reach + MIN_PAIRS:
        lags = kernel.lags[-1] if kernel.lags[-1] == len(kernel.lags) else list(kernel.lags)
        raise ValueError(
            f"lags={lags} needs at least {kernel.reach + MIN_PAIRS} curves, but "
            f"{subject_of(curves)} has {n_rows} along {time!r}. Pass a smaller lags=."
        )
    bootstrap = None
    if request.test is not None:
        bootstrap = request.test.checked(max(window_length, kernel.lags[0]), length)
    asked = bootstrap.max_dimension if bootstrap else request.n_modes
    settings = Settings(
        kernel,
        n_modes=min(arguments.whole_number("n_modes", asked), layout.grid.size, length - 1),
        bootstrap=bootstrap,
        wavelet=request.wavelet,
        refuse_holes=request.missing == "raise",
        standard_errors=bool(request.standard_errors),
        # In memory the refusal waits for the end, where the outlier's labels are known.
        outliers="warn" if request.outliers == "raise" and not lazy else request.outliers,
    )
    subject = f"{subject_of(curves)} along {time!r}"
    if settings.refuse_holes and lazy:
        refuse_holes(subject, 0, layout.n_gaps)
    plan = Plan(settings, layout.grid, n_rows, steps, subject, many=bool(layout.series))
    if (passes := dask.config.get("xfts.max-passes", None)) is not None:
        plan = replace(plan, max_passes=arguments.whole_number("xfts.max-passes", passes, 4))
    if bootstrap is None:
        return plan
    arguments.check_resolution(bootstrap, max(settings.lag_sets.values()), length)
    if bootstrap.always_refits or n_rows > SKETCH_CURVES:
        return plan
    return replace(plan, cycles=removable_cycles(layout.dates, layout.positions))


def run(
    analysis: Analysis, curves: xr.DataArray, layout: Layout, plan: Plan, request: Request
) -> dict[str, Data]:
    """Run the analysis, and report on the holes and outliers of in-memory curves."""
    data = layout.pack(curves, layout.series, layout.time, layout.curve)
    weights = layout.weights(request.weights)
    found = analysis.run(data, weights, layout.streams, plan, progress=request.progress)
    if curves.chunks is None:
        findings.report(layout, subject_of(curves), found, request.missing, request.outliers)
    return found


def labelled(
    found: dict[str, Data], table: Table, layout: Layout, without: Collection[str] = ()
) -> dict[str, xr.Variable]:
    """Give the variables their dimensions and long names. Axes in ``without`` have one entry."""
    axes = {"time": layout.time, "curve": layout.curve} | dict.fromkeys(without, ())
    variables = {}
    for name, (own, long_name) in table.items():
        groups = (axes.get(axis, (axis,)) for axis in own)
        attrs: dict[Hashable, str] = {"long_name": long_name}
        variables[name] = layout.unpack(found[name], layout.series, *groups, attrs=attrs)
    return variables
