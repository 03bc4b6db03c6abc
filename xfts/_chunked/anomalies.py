"""The passes of ``anomalies``: a sample that decides the waves, their fit, and its residuals."""

import math

import numpy as np

from xfts._chunked import plan
from xfts._chunked.engine.chunks import Data, Index, even_chunks, is_lazy, slices
from xfts._chunked.engine.limits import require_memory
from xfts._chunked.engine.reading import Source
from xfts._chunked.engine.runner import Blocks, Graph, Ref, Runner, results
from xfts._core.arrays import Array, spread_sample
from xfts._core.curves import outliers
from xfts._core.curves.fineness import Design, apart, side_by_side
from xfts._core.curves.grid import refuse_infinite
from xfts._core.curves.regression import Fit, Sums

_SAMPLED_POINTS = 256  # Of each series: enough to meet a monsoon or an ice edge in a global field.
_TILE_POINTS = 2**14  # Wider tiles would have fewer rows than their sums have terms.


def remove_terms(data: Data, design: Design) -> Data:
    """Return (series, time, point) less the terms of the design."""
    n_series, n_rows, size = data.shape
    most = plan.TILE_VALUES // 2  # A tile's residuals are as large again, in double precision.
    columns = even_chunks(size, max(min(_TILE_POINTS, most // 8), most // n_rows))
    chunks = even_chunks(n_series, most // (n_rows * size)), even_chunks(n_rows, most // columns[0])
    if not is_lazy(data):
        require_memory(2 * math.prod(data.shape), "its result", "Use .chunk().", lazy=False)
    run = Graph("anomalies", data, plan.fields_of(design)) if is_lazy(data) else Runner()
    source = Source(data, (*chunks, columns))
    shared = run.share("design", design).result
    sampled = spread_sample(size, min(_SAMPLED_POINTS, max(2 * most // n_rows, 1)))

    def at_once(tile: Ref[Array], _: Index) -> Ref[Array]:
        return run.on_tile("anomalies", _of_whole_series, tile.result, shared, sampled)

    if len(chunks[1]) == len(columns) == 1:
        found = source.scan(run, at_once, after=None)
    else:
        found = _in_passes(run, source, design, shared, sampled)
    blocks = Blocks(list(found.values()), source.chunks)
    return run.arrays({"anomalies": blocks})["anomalies"]


def _in_passes(
    run: Runner, source: Source, design: Design, shared: Design, sampled: Array
) -> dict[Index, Ref[Array]]:
    """Take series that have several tiles each. ``shared`` stands for the design in steps."""
    series, rows, columns = map(slices, source.chunks)

    def take_sample(tile: Ref[Array], at: Index) -> Ref[Array]:
        own = sampled[(columns[at[2]].start <= sampled) & (sampled < columns[at[2]].stop)]
        return run.on_tile("sample", _sample, tile.result, own - columns[at[2]].start)

    heights = [run.share("choose", design.sure_heights(1))] * len(series)
    if design.has_choice:
        samples = list(source.scan(run, take_sample, after=run.all_of(heights)).values())
        by_series = slices([len(rows) * len(columns)] * len(series))
        heights = [
            run.call("choose", _choose, results(samples[own]), len(columns), shared)
            for own in by_series
        ]

    def add_up(tile: Ref[Array], at: Index) -> Ref[Sums]:
        own = shared, heights[at[0]].result, rows[at[1]]
        return run.on_tile("regression", _sums, tile.result, *own)

    parts = source.scan(run, add_up, after=run.all_of(heights))
    fits = {}
    for one, column in np.ndindex(len(series), len(columns)):
        sums = run.total("regression-sum", [parts[one, row, column] for row in range(len(rows))])
        fits[one, column] = run.call("regression", _solve, sums.result, shared, heights[one].result)

    def subtract(tile: Ref[Array], at: Index) -> Ref[Array]:
        own = shared, fits[at[0], at[2]].result, rows[at[1]]
        return run.on_tile("anomalies", _residuals, tile.result, *own)

    return source.scan(run, subtract, after=run.all_of(fits.values()))


def _tame(tile: Array) -> Array:
    """Return the tile with NaN for its outliers, which must not move the fit."""
    refuse_infinite(tile)
    return outliers.without(tile, outliers.find(tile, np.ones((len(tile), tile.shape[2]))))


def _of_whole_series(tile: Array, design: Design, sampled: Array) -> Array:
    tame = _tame(tile)
    return _residuals(
        tile, design, design.fit(tame, design.choose(tame[..., sampled])), slice(0, None)
    )


def _sample(tile: Array, points: Array) -> Array:
    return _tame(tile)[..., points]


def _choose(samples: list[Array], n_columns: int, design: Design) -> Array:
    rows = [samples[start : start + n_columns] for start in range(0, len(samples), n_columns)]
    return design.choose(np.block(rows))


def _sums(tile: Array, design: Design, heights: Array, rows: slice) -> Sums:
    return Sums.of(side_by_side(_tame(tile)), design.clock[rows], design.waves(heights)[0])


def _solve(sums: Sums, design: Design, heights: Array) -> Fit:
    return sums.solve(design.clock, *design.waves(heights))


def _residuals(tile: Array, design: Design, fit: Fit, rows: slice) -> Array:
    return apart(fit.residuals(side_by_side(tile), design.clock[rows], rows.start), len(tile))
