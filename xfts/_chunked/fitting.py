"""The steps of ``eigen`` and ``dimension`` for one series."""

from dataclasses import dataclass

import numpy as np

from xfts._chunked import variables
from xfts._chunked.analysis import Analysis, Parts
from xfts._chunked.engine.runner import Ref
from xfts._chunked.plan import Plan, Stretch
from xfts._chunked.series import Series, Tiles
from xfts._chunked.spaces import Space, make_space
from xfts._chunked.stacks import analyse_stacks, stack_size
from xfts._chunked.trials import run_tests
from xfts._chunked.variables import Variables
from xfts._core.arrays import Array
from xfts._core.inference.relevance import Jackknife, shares
from xfts._core.modes.model import Model
from xfts._core.modes.sums import BLOCKS, GROUPS


def _steps(tiles: Tiles, stream: int) -> Parts:
    run, settings, series = tiles.run, tiles.plan.settings, tiles.series.result
    bootstrap = settings.bootstrap
    denoises = bootstrap is not None and bootstrap.scheme.thresholds_curves
    space = make_space(tiles, settings.wavelet if denoises else None)
    in_blocks = space.keeps_blocks and (bootstrap is not None or settings.standard_errors)
    tested = model = space.model(BLOCKS if in_blocks else 1)
    on_points, variance = space.on_points(model), space.variance(model).result
    errors = space.errors(model).result
    parts = {
        "spectrum": run.call("eigenvalues", variables.spectrum, model.result, errors),
        "shares": run.call("shares", shares, model.result, variance),
        "functions": run.call("eigenfunctions", variables.functions, on_points.result, series),
    }
    if bootstrap is not None:
        verdict = run_tests(space, model, on_points, bootstrap, stream)
        tested, parts["test"] = verdict.tested, verdict.variables
        known = verdict.blocks.result, parts["shares"].result, verdict.variables.result
        parts["relevance"] = run.call("relevance", variables.relevant, *known, bootstrap)
    parts["variance"] = run.call("variance", variables.variance_kept, tested.result, variance)
    if settings.standard_errors:
        parts["errors"] = _standard_errors(space, model)
    projection = run.call("scores", _Projection.of, model.result, parts["functions"].result)

    def score(curves: Ref[Array], at: Stretch) -> Ref[Variables]:
        return run.on_tile("scores", _scores, curves.result, series, at, projection.result)

    whole = {name: [part] for name, part in parts.items()}
    return whole | {"scores": space.scan(score, after=projection)}


def _standard_errors(space: Space, model: Ref[Model]) -> Ref[Variables]:
    run, name = space.run, "standard-errors"
    grouped = model if space.keeps_blocks else space.model(GROUPS)
    jackknife = run.call(name, Jackknife.of, grouped.result, with_vectors=True)
    weighted = space.standard_errors(grouped, jackknife).result
    return run.call(name, variables.errors, weighted, jackknife.result, space.series.result)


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


def _together(data: Array, weights: Array, streams: Array, plan: Plan) -> Variables:
    if not stack_size(plan):
        return FIT.at_once(data, weights, streams, plan)

    def alone(index: int) -> Variables:
        return FIT.at_once(data[[index]], weights[[index]], streams[[index]], plan)

    return analyse_stacks(data, weights, streams, plan, alone)


FIT = Analysis("fit", variables.fit_table, _steps, ("scores",), _together)
