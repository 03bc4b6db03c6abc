"""Passes that take each curve whole: transforms, scores and reconstructions.

Every array has a first axis for the series, and a step sees one series at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.base import tokenize

from xfts._chunked.engine.reading import Index, Source, cut, even_chunks
from xfts._chunked.engine.runner import Blocks, Data, Graph, Ref, Runner, is_lazy
from xfts._chunked.limits import require_memory
from xfts._chunked.plan import TILE_VALUES
from xfts._core.arrays import Array

Step = Callable[..., Array]


def map_curves(name: str, step: Step, data: Data, shared: Sequence[Data], width: int) -> Data:
    """Map (series, time, a) to (series, time, width) with ``step(curves, *shared)``."""
    run = _runner(name, step, [data, *shared])
    if not isinstance(run, Graph):
        size = data.shape[0] * data.shape[1] * width
        require_memory(size, "its result", "Make it lazy with .chunk().", lazy=False)
    groups, rows = _tiling(data, width)
    refs = _scan(run, name, step, data, (groups, rows), shared, [])
    return _join(run, name, list(refs.values()), (groups, rows, (width,)))


def sum_curves(
    name: str,
    step: Step,
    data: Data,
    shape: Index,
    shared: Sequence[Data] = (),
    by_time: Sequence[Data] = (),
) -> Data:
    """Sum ``step(curves, *shared, *by_time)``, of this shape, over tiles of time."""
    run = _runner(name, step, [data, *shared, *by_time])
    groups, rows = _tiling(data, 0)
    parts = _scan(run, name, step, data, (groups, rows), shared, by_time)
    refs = [
        run.total(f"{name}-sum", [parts[group, row, 0] for row in range(len(rows))])
        for group in range(len(groups))
    ]
    return _join(run, name, refs, (groups, *((size,) for size in shape)))


def map_series(name: str, step: Step, arrays: Sequence[Data], shape: Index) -> Data:
    """Return ``step(*arrays)``, of this shape, for each series' small arrays."""
    run = _runner(name, step, arrays)
    groups = arrays[0].chunks[0] if is_lazy(arrays[0]) else (len(arrays[0]),)
    inputs = zip(*(cut(run, array, (groups,)) for array in arrays), strict=True)
    refs = [run.call(name, _each_series, first, step, *rest) for first, *rest in inputs]
    return _join(run, name, refs, (groups, *((size,) for size in shape)))


def _runner(name: str, step: Step, arrays: Sequence[Data]) -> Runner:
    return Graph(tokenize(name, step, *arrays)) if any(map(is_lazy, arrays)) else Runner()


def _tiling(data: Data, width: int) -> tuple[Index, Index]:
    n_series, n_rows, size = data.shape
    curves = max(TILE_VALUES // max(size, width), 1)
    # Series that are stored side by side are best read side by side.
    together = data.chunksize[0] if is_lazy(data) else 1
    groups = even_chunks(n_series, max(curves // n_rows, min(together, curves // 64)))
    return groups, even_chunks(n_rows, curves // groups[0])


def _scan(
    run: Runner,
    name: str,
    step: Step,
    data: Data,
    chunks: tuple[Index, Index],
    shared: Sequence[Data],
    by_time: Sequence[Data],
) -> dict[Index, Ref]:
    """Run the step on each tile, reading none before the other arrays are ready."""
    whole = [cut(run, array, chunks[:1]) for array in shared]
    timed = [cut(run, array, chunks) for array in by_time]
    lazy = [refs for a, refs in zip([*shared, *by_time], whole + timed, strict=True) if is_lazy(a)]
    marks = [run.call("wait", np.ndim, ref) for refs in lazy for ref in refs]

    def args(at: Index) -> tuple[Any, ...]:
        tile = at[0] * len(chunks[1]) + at[1]
        return step, *(refs[at[0]] for refs in whole), *(refs[tile] for refs in timed)

    source = Source(run, data, (*chunks, data.shape[2:]))
    after = run.call("wait", len, marks) if marks else None
    return source.scan(name, _each_series, args, after)


def _join(run: Runner, name: str, refs: list[Ref], chunks: tuple[Index, ...]) -> Data:
    return run.arrays({name: Blocks(refs, chunks, np.float64)})[name]


def _each_series(first: Array, step: Step, *others: Array) -> Array:
    return np.stack([step(*arrays) for arrays in zip(first, *others, strict=True)])
