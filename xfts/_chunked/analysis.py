"""The fit and test of (series, time, point) data, in memory or lazily."""

from contextlib import nullcontext
from dataclasses import dataclass
from uuid import uuid4

import dask
import numpy as np
from dask.diagnostics import ProgressBar

from xfts._chunked.engine.chunks import Data, Index, even_chunks, is_lazy, slices
from xfts._chunked.engine.limits import check_graph
from xfts._chunked.engine.reading import Source, cut
from xfts._chunked.engine.runner import SKIP, Blocks, Graph, Ref, Runner, Skip
from xfts._chunked.needs import check_plan
from xfts._chunked.plan import TILE_VALUES, Plan, Stretch, tile_growth
from xfts._chunked.series import Series, Tiles
from xfts._chunked.spaces import make_space
from xfts._chunked.trials import Fitted, fit_and_test
from xfts._core.arrays import Array, ratio
from xfts._core.modes.model import Model
from xfts._core.modes.spaces import OnPoints
from xfts._core.modes.spectrum import orthonormal, signs_of_peaks
from xfts._core.threads import single_blas_thread

Variables = dict[str, Array]

# Up to this many series, each spreads its own replicates over the workers.
FEW_SERIES = 4
_FEWER_SERIES = "Analyse the series in parts, as with .isel(), and save each part's result."


@dataclass(frozen=True)
class _Variable:
    """One series' share of a result, and the ``part`` of the analysis that gives it."""

    part: str
    shape: tuple[int, ...] = ()
    dtype: type = np.float64

    def of(self, name: str, part: Variables | Skip, series: Series | Skip) -> Array:
        """Return the variable with a first axis for the series; missing if that was too short."""
        if part is not SKIP:
            return np.asarray(part[name], dtype=self.dtype)[None]
        if series is not SKIP:
            raise RuntimeError(
                f"The step that gives {name!r} was skipped, for a series that was analysed. This "
                "is a fault in xfts: please report it."
            )
        return np.full((1, *self.shape), np.nan if self.dtype is np.float64 else 0, self.dtype)


def _variables(plan: Plan) -> dict[str, _Variable]:
    modes, points, bootstrap = plan.settings.n_modes, plan.grid.size, plan.settings.bootstrap
    variables = {
        "eigenvalues": _Variable("spectrum", (modes,)),
        "eigenfunctions": _Variable("functions", (modes, points)),
        "mean_curve": _Variable("functions", (points,)),
        "weights": _Variable("holes", (points,)),
        "explained": _Variable("spectrum", (modes,)),
        "variance_kept": _Variable("variance"),
        "n_filled": _Variable("holes", dtype=np.int64),
        "n_absent": _Variable("holes", dtype=np.int64),
    }
    if bootstrap is None:
        return variables
    count: type = np.float64 if plan.many else np.int64  # Only a float can be missing.
    sets = len(plan.settings.lag_sets)
    return variables | {
        "dimension": _Variable("test", dtype=count),
        "ratio_dimension": _Variable("spectrum", dtype=count),
        "pvalue": _Variable("test", (modes,)),
        "capped": _Variable("test", dtype=np.bool_),
        "swamped": _Variable("test", dtype=np.bool_),
        "statistic": _Variable("test", (modes, sets)),
        "null_distribution": _Variable("test", (modes, bootstrap.n_resamples, sets)),
        "effective_rank": _Variable("test", (modes,)),
        "used_wild": _Variable("test", (modes,), np.bool_),
    }


def analyse(
    data: Data, weights: Data, streams: Array, plan: Plan, *, progress: bool = False
) -> dict[str, Data]:
    """Return the result's variables, each with a first axis for the series.

    ``weights`` are (series, point), and ``streams`` numbers the series' random streams.
    The result is lazy if the data is.
    """
    lazy, n_series = is_lazy(data), len(data)
    check_plan(plan, n_series, lazy=lazy)
    if not lazy and not progress and n_series == 1 and _is_light(plan):
        # Threads only slow down the small products that a test is made of.
        small = plan.settings.bootstrap is not None and data.size < 2**20
        with single_blas_thread() if small else nullcontext():
            return _at_once(data, weights, streams, plan)

    run = Graph(data, weights, streams, plan.identity) if lazy else Graph(uuid4().hex)
    if n_series > FEW_SERIES and data[0].size <= 2 * TILE_VALUES:
        blocks = _in_groups(run, data, weights, streams, plan)
    else:
        blocks = _one_by_one(run, data, weights, streams, plan)
    arrays = run.arrays(blocks)
    if lazy:
        return arrays
    with ProgressBar() if progress else nullcontext():
        computed: dict[str, Data] = dask.compute(arrays, scheduler="threads")[0]
    return computed


def _is_light(plan: Plan) -> bool:
    """Whether the work is too small, or too serial, to gain from a graph."""
    bootstrap, values = plan.settings.bootstrap, plan.n_rows * plan.grid.size
    if values > 2 * TILE_VALUES:
        return False
    if bootstrap is None or not (bootstrap.always_refits or plan.may_refit):
        return True
    return values * bootstrap.n_resamples < 2**23


def _at_once(data: Data, weights: Data, streams: Array, plan: Plan) -> dict[str, Data]:
    run = Runner()
    return run.arrays(_one_by_one(run, data, weights, streams, plan))


def _in_groups(
    run: Graph, data: Data, weights: Data, streams: Array, plan: Plan
) -> dict[str, Blocks]:
    """Analyse whole series in each task."""
    variables = _variables(plan) | {"scores": _Variable("", (plan.n_rows, plan.settings.n_modes))}
    each = data[0].size + sum(int(np.prod(variable.shape)) for variable in variables.values())
    most = tile_growth(len(data) * each) * TILE_VALUES // (2 * each)
    groups = even_chunks(len(data), min(most, len(data) // 16))
    check_graph(2 * len(groups) * len(variables), _FEWER_SERIES)
    members, shared = slices(groups), run.share("plan", plan)
    source = Source(data, (groups, *((size,) for size in data.shape[1:])))
    by_group = cut(run, weights, (groups,))

    def visit(tile: Ref[Array], at: Index) -> Ref[dict[str, Data]]:
        own = by_group[at[0]].result, streams[members[at[0]]]
        return run.on_tile("analyse-series", _at_once, tile.result, *own, shared.result)

    found = source.scan(run, visit, after=None)
    return {
        name: Blocks(
            [run.call("select", _variable, ref.result, name) for ref in found.values()],
            (groups, *((size,) for size in variable.shape)),
            variable.dtype,
        )
        for name, variable in variables.items()
    }


def _variable(variables: dict[str, Data], name: str) -> Array:
    return np.asarray(variables[name])


def _one_by_one(
    run: Runner, data: Data, weights: Data, streams: Array, plan: Plan
) -> dict[str, Blocks]:
    """Analyse each series in steps of its own."""
    variables, each, n_modes = _variables(plan), (1,) * len(data), plan.settings.n_modes
    blocks = {
        name: Blocks([], (each, *((size,) for size in variable.shape)), variable.dtype)
        for name, variable in variables.items()
    }
    blocks["scores"] = Blocks([], (each, plan.chunks[0], (n_modes,)))
    for index, own_weights in enumerate(cut(run, weights, (each,))):
        tiles = Tiles(run, data[index : index + 1], own_weights, plan)
        parts, scores = _series(tiles, int(streams[index]))
        for name, variable in variables.items():
            part = parts[variable.part].result
            ref = run.always("collect", variable.of, name, part, tiles.series.result)
            blocks[name].refs.append(ref)
        for rows, part in zip(plan.chunks[0], (ref.result for ref in scores), strict=True):
            collect = _Variable("scores", (rows, n_modes)).of
            ref = run.always("collect", collect, "scores", part, tiles.series.result)
            blocks["scores"].refs.append(ref)
        if index == 0 and len(data) > 1 and isinstance(run, Graph):
            check_graph(len(data) * run.n_tasks, _FEWER_SERIES)
    return blocks


def _series(tiles: Tiles, stream: int) -> tuple[dict[str, Ref[Variables]], list[Ref[Variables]]]:
    """Return the parts of one series' analysis, and its scores by stretch."""
    run, settings, series = tiles.run, tiles.plan.settings, tiles.series.result
    denoises = settings.bootstrap is not None and settings.bootstrap.scheme.thresholds_curves
    space = make_space(tiles, settings.wavelet if denoises else None)
    if settings.bootstrap is None:
        model = space.model()
        fit = Fitted(model, space.on_points(model), tested=model)
    else:
        fit = fit_and_test(space, settings.bootstrap, stream)
    functions = run.call("eigenfunctions", _functions, fit.on_points.result, series)
    projection = run.call("scores", _Projection.of, fit.model.result, functions.result)

    def score(curves: Ref[Array], at: Stretch) -> Ref[Variables]:
        return run.on_tile("scores", _scores, curves.result, series, at, projection.result)

    parts = {
        "holes": tiles.holes,
        "spectrum": run.call("eigenvalues", _spectrum, fit.model.result),
        "functions": functions,
        "variance": run.call("variance", _variance_kept, fit.tested.result, fit.on_points.result),
    }
    if fit.verdict is not None:
        parts["test"] = fit.verdict
    return parts, space.scan(score, after=projection)


def _spectrum(model: Model) -> Variables:
    spectrum = model.spectrum
    return {
        "eigenvalues": spectrum.values,
        "explained": spectrum.explained,
        "ratio_dimension": np.array(spectrum.ratio_dimension),
    }


def _functions(fit: OnPoints, series: Series) -> Variables:
    roots = series.survey.root_weights
    functions = orthonormal(fit.modes, roots > 0)
    functions *= ratio(1.0, roots)[:, None]
    signs = signs_of_peaks(functions)
    functions *= signs
    functions[roots == 0] = np.nan
    mean_curve = series.survey.shift + ratio(fit.mean, roots, default=np.nan)
    return {"eigenfunctions": functions.T, "mean_curve": mean_curve, "signs": signs}


def _variance_kept(model: Model, fit: OnPoints) -> Variables:
    lost = fit.variance - model.variance
    exact = lost <= 1e-10 * fit.variance + model.rounding_variance
    return {"variance_kept": np.array(1.0 if exact else 1 - lost / fit.variance)}


@dataclass(frozen=True, eq=False)
class _Projection:
    """Scores are coordinates times ``vectors``, less ``centre``."""

    vectors: Array
    centre: Array

    @classmethod
    def of(cls, model: Model, functions: Variables) -> "_Projection":
        vectors = model.spectrum.vectors * functions["signs"]
        return cls(vectors, model.centre @ vectors)


def _scores(curves: Array, series: Series, stretch: Stretch, projection: _Projection) -> Variables:
    present = series.survey.present[stretch.rows]
    scores = np.full((present.size, projection.centre.size), np.nan)
    scores[present] = curves @ projection.vectors - projection.centre
    return {"scores": scores}
