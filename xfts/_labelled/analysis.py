"""``eigen`` and ``dimension``: from labelled curves to a fit Dataset."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xfts._chunked.analysis import analyse
from xfts._chunked.plan import Plan
from xfts._chunked.series import refuse_holes
from xfts._core.curves.wavelets import DEFAULT_WAVELET, Wavelet
from xfts._core.modes.kernel import MIN_PAIRS
from xfts._core.settings import Settings
from xfts._labelled.common import arguments
from xfts._labelled.common.arguments import Lags, Missing, TestOptions, Window
from xfts._labelled.common.layout import DimLike, Dims, Layout, subject_of
from xfts._labelled.common.notices import warn, warn_of_holes
from xfts._labelled.common.storage import FORMAT, WINDOW_LENGTH, description, refuse_clashes

# Each variable's axes after the series', and its long name.
VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "eigenvalues": (("mode",), "eigenvalue of the lag kernel"),
    "eigenfunctions": (("mode", "curve"), "eigenfunction"),
    "scores": (("time", "mode"), "score"),
    "mean_curve": (("curve",), "mean curve"),
    "weights": (("curve",), "quadrature weight"),
    "explained": (("mode",), "share of the kernel's trace"),
    "variance_kept": ((), "share of the variance in the analysed subspace"),
    "n_filled": ((), "missing points that were filled"),
    "n_absent": ((), "absent curves"),
}
_TEST_VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "dimension": ((), "number of modes with significant dynamics"),
    "ratio_dimension": ((), "eigenvalue-ratio estimate of the dimension"),
    "pvalue": (("mode",), "p-value for a zero eigenvalue"),
    "capped": ((), "every test up to max_dimension rejected"),
    "swamped": ((), "noise is so strong that the dimension may be wrong"),
    "statistic": (("mode", "lag_set"), "test statistic"),
    "null_distribution": (("mode", "replicate", "lag_set"), "replicates of the test statistic"),
    "effective_rank": (("mode",), "effective rank of the residuals before this mode"),
    "used_wild": (("mode",), "the test chose the wild bootstrap over the multiplier"),
}


@dataclass(frozen=True)
class Request:
    """The arguments of a fit, as the user gave them."""

    lags: Lags = None
    n_modes: int = 10
    aggregate: Window | None = None
    time: Hashable | None = None
    dim: DimLike = None
    weights: xr.DataArray | None = None
    missing: Missing = "warn"
    progress: bool = False
    test: TestOptions | None = None
    wavelet: Wavelet = DEFAULT_WAVELET


def fit(curves: xr.DataArray, request: Request) -> xr.Dataset:
    """Return the fit, with the test's variables if the request has a test."""
    layout = Layout.of(curves, request.time, request.dim)
    table = VARIABLES | (_TEST_VARIABLES if request.test else {})
    refuse_clashes(curves, {*table, "mode", *(("replicate", "lag_set") if request.test else ())})
    plan = _plan(curves, layout, request)
    data = layout.pack(curves, layout.series, layout.time, layout.curve)
    weights = layout.weights(request.weights)
    found = analyse(data, weights, layout.streams, plan, progress=request.progress)

    axes: dict[str, Dims] = {"time": layout.time, "curve": layout.curve}
    coords: dict[Hashable, Any] = layout.coords(curves.dims)
    coords["mode"] = np.arange(1, plan.settings.n_modes + 1)
    if (bootstrap := plan.settings.bootstrap) is not None:
        if bootstrap.method != "auto":
            del table["used_wild"]
        if bootstrap.always_refits:
            axes["lag_set"] = ()
        else:
            names = ["first", "all"][-len(plan.settings.lag_sets) :]
            coords["lag_set"] = np.array(names, dtype=object)
    variables = {}
    for name, (own, long_name) in table.items():
        groups = (axes.get(axis, (axis,)) for axis in own)
        attrs = _attrs(name, long_name, curves)
        variables[name] = layout.unpack(found[name], layout.series, *groups, attrs=attrs)
    if curves.chunks is None:
        _report(found, plan, subject_of(curves), request.missing)
    return xr.Dataset(variables, coords, _record(curves, plan.settings, request))


def _plan(curves: xr.DataArray, layout: Layout, request: Request) -> Plan:
    arguments.check_missing(request.missing)
    (time,), n_rows, steps = layout.time, layout.size(layout.time), layout.calendar.steps
    length = n_rows + layout.n_gaps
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
    n_modes = min(arguments.whole_number("n_modes", asked), layout.grid.size, length - 1)
    settings = Settings(kernel, n_modes, bootstrap, request.wavelet, request.missing == "raise")
    if bootstrap is not None:
        arguments.check_resolution(bootstrap, max(settings.lag_sets.values()), length)
    subject = f"{subject_of(curves)} along {time!r}"
    if settings.refuse_holes and curves.chunks is not None:
        refuse_holes(subject, 0, layout.n_gaps)
    return Plan(settings, layout.grid, n_rows, steps, subject, many=bool(layout.series))


def _attrs(name: str, long_name: str, curves: xr.DataArray) -> dict[Hashable, Any]:
    own = description(curves.attrs)
    if name == "mean_curve":
        return own
    if "units" in own and name in ("scores", "eigenvalues"):
        units = own["units"] if name == "scores" else f"({own['units']})^4"
        return {"long_name": long_name, "units": units}
    return {"long_name": long_name}


def provenance(curves: xr.DataArray) -> dict[str, Any]:
    """Return the attributes that every result Dataset starts with."""
    return {"xfts_format": FORMAT} | ({} if curves.name is None else {"variable": str(curves.name)})


def _record(curves: xr.DataArray, settings: Settings, request: Request) -> dict[str, Any]:
    attrs = provenance(curves) | {"lags": _listed(settings.kernel.lags)}
    if request.aggregate is not None:
        attrs["aggregate"] = _listed(np.asarray(request.aggregate, dtype=np.float64))
    if (bootstrap := settings.bootstrap) is None:
        return attrs
    for name in ("method", "alpha", "n_resamples", "max_dimension", "seed"):
        attrs[name] = getattr(bootstrap, name)
    attrs["block_length"] = bootstrap.block
    if bootstrap.scheme.uses_wavelets:
        attrs["wavelet"] = settings.wavelet.name
        attrs["level"] = settings.wavelet.level or "auto"
    return attrs


def _listed(values: Any) -> Any:
    """Return a list, or one value bare, which is how netCDF gives it back."""
    return np.squeeze(values).tolist()


def _report(found: dict[str, Any], plan: Plan, subject: str, missing: Missing) -> None:
    """Warn of whatever qualifies an in-memory result."""
    if missing == "warn":
        warn_of_holes(subject, int(found["n_filled"].sum()), int(found["n_absent"].sum()))

    def where(flags: Any) -> str:
        return f" in {np.count_nonzero(flags)} of {flags.size} series" if plan.many else ""

    if (reduced := found["variance_kept"] < 0.99).any():
        warn(
            f"{subject} is both long and wide, so it was analysed in a subspace, which holds as "
            f"little as {np.nanmin(found['variance_kept']):.1%} of the variance{where(reduced)}. "
            "Weak modes may be missed: see variance_kept."
        )
    if plan.settings.bootstrap is None:
        return
    if found["capped"].any():
        warn(
            f"Every test up to max_dimension={plan.settings.n_modes} rejected"
            f"{where(found['capped'])}, so the dimension is capped: it is a lower bound. Compare "
            "ratio_dimension and explained, remove any trend or seasonal cycle, or raise "
            "max_dimension=."
        )
    if found["swamped"].any():
        warn(
            f"The noise has many dimensions and swamps the weakest mode{where(found['swamped'])}, "
            "so the dimension may well be wrong. Smooth the curves first, as with "
            ".fts.decompose().fts.threshold(), or use a longer series."
        )
