"""The fit and test of (series, time, point) data, in memory or lazily."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask.base import tokenize
from dask.diagnostics import ProgressBar

from xfts._chunked.engine.reading import Source, cut, even_chunks, slices
from xfts._chunked.engine.runner import SKIP, Blocks, Data, Graph, Ref, Runner, is_lazy
from xfts._chunked.limits import check_graph, check_plan
from xfts._chunked.plan import TILE_VALUES, Plan, Stretch, tile_growth
from xfts._chunked.series import Series, Tiles
from xfts._chunked.spaces import make_frame
from xfts._chunked.trials import fit_and_test
from xfts._core.arrays import Array, ratio
from xfts._core.modes.model import Model
from xfts._core.modes.spectrum import orthonormal, signs_of_peaks
from xfts._core.threads import single_blas_thread

# Up to this many series, each spreads its own replicates over the workers.
FEW_SERIES = 4
_FEWER_SERIES = "Analyse the series in parts, as with .isel(), and save each part's result."


@dataclass(frozen=True)
class _Variable:
    """One series' share of a result, and the ``part`` of the analysis that gives it."""

    part: str
    shape: tuple[int, ...] = ()
    dtype: type = np.float64

    def of(self, found: Any, name: str) -> Array:
        """Return the variable with a first axis for the series; missing if it was skipped."""
        if found is SKIP:
            return np.full((1, *self.shape), np.nan if self.dtype is np.float64 else 0, self.dtype)
        return np.asarray(found[name], dtype=self.dtype)[None]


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

    run = Graph(_token(data, weights, streams, plan) if lazy else uuid4().hex)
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


def _token(data: Data, weights: Data, streams: Array, plan: Plan) -> str:
    settings, kernel = plan.settings, plan.settings.kernel
    text = repr((settings.bootstrap, settings.wavelet, settings.n_modes, settings.refuse_holes))
    place = plan.grid.axes, weights, plan.steps, plan.many
    return str(tokenize(data.name, text, kernel.lags, kernel.mixing, kernel.reach, place, streams))


def _at_once(data: Array, weights: Array, streams: Array, plan: Plan) -> dict[str, Array]:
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
    source = Source(run, data, (groups, *((size,) for size in data.shape[1:])))
    by_group = cut(run, weights, (groups,))
    results = source.scan(
        "analyse-series", _at_once, lambda at: (by_group[at[0]], streams[members[at[0]]], shared)
    )
    return {
        name: Blocks(
            [run.item(ref, name) for ref in results.values()],
            (groups, *((size,) for size in variable.shape)),
            variable.dtype,
        )
        for name, variable in variables.items()
    }


def _one_by_one(
    run: Runner, data: Data, weights: Data, streams: Array, plan: Plan
) -> dict[str, Blocks]:
    """Analyse each series in steps of its own."""
    variables, series = _variables(plan), (1,) * len(data)
    blocks = {
        name: Blocks([], (series, *((size,) for size in variable.shape)), variable.dtype)
        for name, variable in variables.items()
    }
    blocks["scores"] = Blocks([], (series, plan.chunks[0], (plan.settings.n_modes,)), np.float64)
    for index, own_weights in enumerate(cut(run, weights, (series,))):
        tiles = Tiles(run, data[index : index + 1], own_weights, plan)
        parts, scores = _series(tiles, int(streams[index]))
        for name, variable in variables.items():
            ref = run.call("collect", variable.of, parts[variable.part], name, always=True)
            blocks[name].refs.append(ref)
        blocks["scores"].refs.extend(scores)
        if index == 0 and len(data) > 1 and isinstance(run, Graph):
            check_graph(len(data) * len(run.tasks), _FEWER_SERIES)
    return blocks


def _series(tiles: Tiles, stream: int) -> tuple[dict[str, Ref], list[Ref]]:
    """Return the parts of one series' analysis, and its scores by stretch."""
    run, settings = tiles.run, tiles.plan.settings
    denoises = settings.bootstrap is not None and settings.bootstrap.scheme.thresholds_curves
    frame = make_frame(tiles, settings.wavelet if denoises else None)
    if settings.bootstrap is None:
        tested = model = frame.model()
        lifted, test = frame.lift(model), None
    else:
        model, lifted, tested, test = fit_and_test(frame, stream)
    functions = run.call("eigenfunctions", _functions, lifted, tiles.series)
    projection = run.call("scores", _projection, model, functions)
    scores = [
        run.on_tile("collect", _place_scores, ref, (1, size, settings.n_modes), always=True)
        for ref, size in zip(
            frame.scan("scores", _scores, projection, after=projection),
            tiles.plan.chunks[0],
            strict=True,
        )
    ]
    parts = {
        "holes": tiles.holes,
        "spectrum": run.call("eigenvalues", _spectrum, model),
        "functions": functions,
        "variance": run.call("variance-kept", _variance_kept, tested, lifted),
        "test": test,
    }
    return parts, scores


def _spectrum(model: Model) -> dict[str, Any]:
    spectrum = model.spectrum
    return {
        "eigenvalues": spectrum.values,
        "explained": spectrum.explained,
        "ratio_dimension": spectrum.ratio_dimension,
    }


def _functions(lifted: tuple[Array, Array, float], series: Series) -> dict[str, Array]:
    mean, modes, _ = lifted
    roots = series.survey.root_weights
    functions = orthonormal(modes, roots > 0)
    functions *= ratio(1.0, roots)[:, None]
    signs = signs_of_peaks(functions)
    functions *= signs
    functions[roots == 0] = np.nan
    mean_curve = series.survey.shift + ratio(mean, roots, default=np.nan)
    return {"eigenfunctions": functions.T, "mean_curve": mean_curve, "signs": signs}


def _variance_kept(model: Model, lifted: tuple[Array, Array, float]) -> dict[str, float]:
    lost = lifted[2] - model.variance
    exact = lost <= 1e-10 * lifted[2] + model.rounding_variance
    return {"variance_kept": 1.0 if exact else 1 - lost / lifted[2]}


def _projection(model: Model, functions: dict[str, Array]) -> tuple[Array, Array]:
    vectors = model.spectrum.vectors * functions["signs"]
    return vectors, model.centre @ vectors


def _scores(
    curves: Array, series: Series, stretch: Stretch, projection: tuple[Array, Array]
) -> Array:
    present, (vectors, centre) = series.survey.present[stretch.rows], projection
    scores = np.full((present.size, centre.size), np.nan)
    scores[present] = curves @ vectors - centre
    return scores


def _place_scores(scores: Any, shape: tuple[int, ...]) -> Array:
    return np.full(shape, np.nan) if scores is SKIP else np.reshape(scores, shape)
