"""The steps of ``acf`` for one series."""

import numpy as np

from xfts._chunked import variables
from xfts._chunked.analysis import Analysis, Parts
from xfts._chunked.plan import Plan
from xfts._chunked.replicates import candidates
from xfts._chunked.series import Series, Tiles
from xfts._chunked.spaces import make_space
from xfts._chunked.variables import Variable, Variables
from xfts._core.arrays import Array
from xfts._core.inference.autocorrelation import autocorrelations, squared_norms
from xfts._core.inference.schemes import Stream
from xfts._core.modes.model import Model
from xfts._core.modes.sums import BLOCKS
from xfts._core.settings import Bootstrap


def _table(plan: Plan) -> dict[str, Variable]:
    by_lag = Variable("test", (len(plan.settings.kernel.lags),))
    own = dict.fromkeys(["acf", "bound", "pvalue"], by_lag)
    return variables.survey_table(plan) | own | {"variance_kept": Variable("variance")}


def _steps(tiles: Tiles, stream: int) -> Parts:
    run, series, bootstrap = tiles.run, tiles.series.result, tiles.plan.settings.bootstrap
    assert bootstrap is not None
    space, plan = make_space(tiles, None), run.share("plan", tiles.plan).result
    model = space.model(BLOCKS if space.keeps_blocks else 1)
    variance, tested = space.variance(model).result, space.narrowed(model)[1].result
    own = Stream(bootstrap.seed, stream), bootstrap
    return {
        "test": [run.call("acf", _test, model.result, tested, variance, series, plan, *own)],
        "variance": [run.call("variance", variables.variance_kept, tested, variance)],
    }


def _test(
    model: Model,
    tested: Model,
    variance: Array,
    series: Series,
    plan: Plan,
    stream: Stream,
    bootstrap: Bootstrap,
) -> Variables:
    length, total = int(np.ptp(plan.whole.positions(series.survey.present))) + 1, float(variance)
    squares, removable = squared_norms(model, length, total), candidates(series, plan)
    return autocorrelations(tested, length, total, squares, removable, stream, bootstrap)


ACF = Analysis("acf", _table, _steps)
