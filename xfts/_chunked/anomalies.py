"""The two passes of ``anomalies``: the sums of a regression at each point, and its residuals."""

import math

from xfts._chunked.engine.chunks import Data, Index, even_chunks, is_lazy
from xfts._chunked.engine.limits import require_memory
from xfts._chunked.engine.reading import Source, cut
from xfts._chunked.engine.runner import Blocks, Graph, Ref, Runner, results
from xfts._chunked.plan import TILE_VALUES
from xfts._core.arrays import Array
from xfts._core.curves.cycles import Coefficients, Regression, design
from xfts._core.curves.grid import refuse_infinite


def remove_terms(data: Data, clock: Array, orders: tuple[int, ...], base: Array) -> Data:
    """Return (1, time, point) less the terms of the clock, fitted on the rows flagged as base."""
    _, n_rows, size = data.shape
    n_terms = design(orders, clock[:1]).shape[1]
    stored = int(data.chunksize[2]) if is_lazy(data) else size
    widest = min(max(stored, TILE_VALUES // (2 * n_rows)), max(TILE_VALUES // n_terms**2, 1))
    columns = even_chunks(size, widest)
    rows = even_chunks(n_rows, TILE_VALUES // (2 * max(columns[0], n_terms)))
    if not is_lazy(data):
        require_memory(2 * math.prod(data.shape), "its result", "Use .chunk().", lazy=False)
    run = Graph("anomalies", data, clock, orders, base) if is_lazy(data) else Runner()
    source = Source(data, ((1,), rows, columns))
    clocks, bases = (results(cut(run, array, (rows,))) for array in (clock, base))

    def add_up(tile: Ref[Array], at: Index) -> Ref[Regression]:
        return run.on_tile("regression", _sums, tile.result, orders, clocks[at[1]], bases[at[1]])

    parts = source.scan(run, add_up, after=run.share("wait", True))
    fits = []
    for column in range(len(columns)):
        sums = run.total("regression-sum", [parts[0, row, column] for row in range(len(rows))])
        fits.append(run.call("regression", Regression.solve, sums.result))

    def subtract(tile: Ref[Array], at: Index) -> Ref[Array]:
        own = clocks[at[1]], fits[at[2]].result
        return run.on_tile("anomalies", _residuals, tile.result, orders, *own)

    found = source.scan(run, subtract, after=run.all_of(fits))
    return run.arrays({"anomalies": Blocks(list(found.values()), ((1,), rows, columns))})[
        "anomalies"
    ]


def _sums(tile: Array, orders: tuple[int, ...], clock: Array, base: Array) -> Regression:
    refuse_infinite(tile)
    return Regression.of(tile[0] if base.all() else tile[0, base], design(orders, clock[base]))


def _residuals(tile: Array, orders: tuple[int, ...], clock: Array, fit: Coefficients) -> Array:
    return fit.residuals(tile[0], design(orders, clock))[None]
