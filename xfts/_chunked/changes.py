"""The steps of ``change_point`` for one series: its mean, its partial sums, and its dynamics."""

from dataclasses import dataclass

import numpy as np

from xfts._chunked import variables
from xfts._chunked.analysis import Analysis, Parts
from xfts._chunked.engine.runner import Ref, results
from xfts._chunked.plan import Plan, Route, Stretch
from xfts._chunked.series import Series, Tiles
from xfts._chunked.spaces import Space, make_space
from xfts._chunked.variables import Variable, Variables
from xfts._core.arrays import Array, ratio
from xfts._core.inference import changes
from xfts._core.inference.changes import Change
from xfts._core.modes.model import Model
from xfts._core.modes.spaces import Combinations


def _table(plan: Plan) -> dict[str, Variable]:
    return variables.survey_table(plan) | {
        "pvalue": Variable("test"),
        "change_row": Variable("test"),
        "shift": Variable("shift", (plan.grid.size,)),
        "cusum": Variable("cusum", (plan.n_rows,)),
        "variance_kept": Variable("variance"),
    }


@dataclass(frozen=True, eq=False)
class _Cusum:
    """A stretch's ``values`` for all its rows, and its likeliest ``change``."""

    values: Array
    change: Change


def _steps(tiles: Tiles, stream: int) -> Parts:
    run, series, bootstrap = tiles.run, tiles.series.result, tiles.plan.settings.bootstrap
    assert bootstrap is not None
    space, kept = _space(tiles)
    totals = space.scan(lambda curves, _: run.on_tile("sum", _total, curves.result))
    carried = run.call("sum", _carried, results(totals), series)

    starts = {at: run.part(carried, index) for index, at in enumerate(tiles.plan.stretches)}

    def add_up(curves: Ref[Array], at: Stretch) -> Ref[_Cusum]:
        return run.on_tile("partial-sums", _cusum, curves.result, starts[at].result, series, at)

    cusums = space.scan(add_up, after=run.all_of(starts.values()))
    change = run.total("change", [run.call("change", _change, each.result) for each in cusums])
    values = [run.call("select", _values, each.result) for each in cusums]

    def steadied(curves: Ref[Array], at: Stretch) -> Ref[Array]:
        return run.on_tile("steady", _less_change, curves.result, change.result, series, at)

    model = space.changed(steadied, after=change).model().result
    seed = bootstrap.seed, stream
    weights = run.call("shift", _contrast, change.result, series)
    return {
        "test": [run.call("pvalue", _test, results(values), change.result, model, series, seed)],
        "shift": [run.call("shift", _shift, results(space.combine(weights)), series)],
        "cusum": values,
        "variance": [kept],
    }


def _space(tiles: Tiles) -> tuple[Space, Ref[Variables]]:
    """Return the space to test in, and the share of the variance that it holds."""
    run, space = tiles.run, make_space(tiles, None)
    if tiles.plan.route is not Route.SUBSPACE:
        return space, run.call("variance", _all_variance, tiles.series.result)
    narrow, model = space.narrowed(space.model())
    variance = space.variance(model).result
    return narrow, run.call("variance", variables.variance_kept, model.result, variance)


def _all_variance(_: Series) -> Variables:
    return {"variance_kept": np.ones(())}


def _total(curves: Array) -> tuple[int, Array]:
    return len(curves), curves.sum(axis=0)


def _carried(totals: list[tuple[int, Array]], series: Series) -> Array:
    """Return for each stretch the mean, and the sum of the centred curves before it."""
    mean = np.sum([total for _, total in totals], axis=0) / series.size
    centred = np.array([total - count * mean for count, total in totals])
    return np.stack(np.broadcast_arrays(mean, centred.cumsum(axis=0) - centred), axis=1)


def _cusum(curves: Array, carried: Array, series: Series, stretch: Stretch) -> _Cusum:
    present, (mean, before) = series.survey.present[stretch.rows], carried
    values, first = np.full(present.size, np.nan), series.n_before(stretch)
    values[present], change = changes.partial_sums(curves - mean, before, first, series.size)
    return _Cusum(values, change)


def _change(cusum: _Cusum) -> Change:
    return cusum.change


def _values(cusum: _Cusum) -> Variables:
    return {"cusum": cusum.values}


def _less_change(curves: Array, change: Change, series: Series, stretch: Stretch) -> Array:
    after = series.n_before(stretch) + np.arange(len(curves)) >= change.n_before
    steady: Array = curves - np.outer(after - 1 + change.n_before / series.size, change.shift)
    return steady


def _test(
    values: list[Variables], change: Change, model: Model, series: Series, seed: tuple[int, int]
) -> Variables:
    statistic = sum(np.nansum(each["cusum"]) for each in values) / series.size
    return {
        "pvalue": np.array(changes.pvalue(statistic, model, np.random.default_rng(seed))),
        "change_row": np.flatnonzero(series.survey.present)[change.n_before],
    }


def _contrast(change: Change, series: Series) -> Array:
    """Return the weights that take the mean before the change from the mean after it."""
    after = np.arange(series.size)[:, None] >= change.n_before
    return np.where(after, 1 / (series.size - change.n_before), -1 / change.n_before)


def _shift(regions: list[Combinations], series: Series) -> Variables:
    weighted = np.concatenate([region.functions[:, 0] for region in regions])
    return {"shift": ratio(weighted, series.survey.root_weights, default=np.nan)}


CHANGE_POINT = Analysis("change-point", _table, _steps, by_stretch=("cusum",))
