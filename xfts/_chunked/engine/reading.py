"""Passes over an array's tiles that never keep the array in memory.

Dask computes a key once. Two passes over the same keys would therefore hold every chunk from
the first until the second. A pass here reads through a copy of the array's tasks, which waits
for the result that the pass needs, and does nothing if that was skipped.

Each read also waits for the step some tiles before it. Left to itself, dask takes tiles in an
order that lets the unused ends of stored chunks pile up.
"""

import enum
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, product
from operator import add, itemgetter
from typing import Any

import dask.core
import numpy as np
from dask.task_spec import GraphNode, Task, TaskRef
from dask.utils import format_bytes, key_split

from xfts._chunked.engine.resources import n_threads
from xfts._chunked.engine.runner import SKIP, Data, Graph, Ref, Runner, is_lazy, is_summary

KEEP_BYTES = 2**27  # An array up to this size is read once, and kept between passes.
SWEEP_BYTES = 2**28
MAX_SWEEPS = 256
_MOST_WAVES = 64  # The read-ahead never serialises a pass more than this, on any cluster.

Index = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]


def even_chunks(size: int, limit: int) -> tuple[int, ...]:
    """Cut ``size`` into equal chunks of at most ``limit``; only the last may be shorter."""
    step = math.ceil(size / math.ceil(size / max(limit, 1)))
    return tuple(min(step, size - start) for start in range(0, size, step))


def slices(sizes: Sequence[int]) -> list[slice]:
    """Return the slice of each chunk."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def cut(run: Runner, array: Data, chunks: Chunks) -> list[Ref]:
    """Return a small array's blocks in C order, cut along its first axes and whole on the rest."""
    if is_lazy(array):
        assert isinstance(run, Graph)
        return run.blocks_of(array.rechunk((*chunks, *array.shape[len(chunks) :]), method="tasks"))
    return [run.share("input", array[block]) for block in product(*map(slices, chunks))]


class Source:
    """A NumPy or dask array, cut into tiles of the sizes in ``chunks``."""

    def __init__(self, run: Runner, data: Data, chunks: Chunks) -> None:
        self._run, self._data, self._chunks = run, data, chunks
        self._sweeps = _sweeps(data, chunks) if is_lazy(data) else []

    def scan(
        self,
        name: str,
        step: Callable[..., Any],
        args: Callable[[Index], tuple[Any, ...]],
        after: Ref = None,
    ) -> dict[Index, Ref]:
        """Run ``step(tile, *args(index))`` on each tile, reading none until ``after`` is done.

        With nothing to wait for, tiles stay independent, so that a selection computes only its own.
        """
        run, results = self._run, {}
        if not self._sweeps:
            cuts = [slices(sizes) for sizes in self._chunks]
            for index in np.ndindex(*map(len, cuts)):
                tile = self._data[tuple(cut[i] for cut, i in zip(cuts, index, strict=True))]
                results[index] = run.on_tile(name, step, tile, *args(index))
            return results
        assert isinstance(run, Graph)
        if len(self._sweeps) == 1 and (after is None or self._data.nbytes <= KEEP_BYTES):
            (sweep,) = self._sweeps
            tiles = zip(np.ndindex(*sweep.array.numblocks), run.blocks_of(sweep.array), strict=True)
            return {at: run.on_tile(name, step, tile, *args(at)) for at, tile in tiles}
        # Waiting on marks, and not on the results, lets dask release those.
        gate, waiting = run.call("wait", _done, after), deque[Ref]()
        ahead = max(4 * n_threads(), math.prod(map(len, self._chunks)) // _MOST_WAVES)
        for sweep in self._sweeps:
            run.blocks_of(sweep.array)
            copies: dict[Any, Any] = {}
            for index, key in sweep.tiles.items():
                while len(waiting) >= (ahead if copies else 1):
                    gate = run.call("wait", _done, gate, run.call("wait", _done, waiting.popleft()))
                tile = sweep.copy(run, key, gate, copies)
                results[index] = run.on_tile(name, step, tile, *args(index))
                waiting.append(results[index])
        return dict(sorted(results.items()))

    @property
    def n_tasks(self) -> int:
        """About how many tasks one pass adds to a graph."""
        tiles = math.prod(map(len, self._chunks))
        return tiles + sum(sweep.n_tasks for sweep in self._sweeps)


class _Sweep:
    """The tiles that are read together; ``offset`` is the index of the first."""

    def __init__(self, array: Data, chunks: Chunks, offset: Index) -> None:
        self.array = array.rechunk(chunks, method="tasks")
        # The ends of stored chunks wait for the next row of tiles: go the way that leaves fewest.
        axes = np.argsort(np.divide(array.chunksize, array.shape), kind="stable")
        indices = sorted(np.ndindex(*self.array.numblocks), key=itemgetter(*axes.tolist()))
        self.tiles = {tuple(map(add, at, offset)): (self.array.name, *at) for at in indices}
        # A peer-to-peer shuffle keeps state on the scheduler, and cannot be run twice.
        self._repeatable = not any("barrier" in str(name) for name in self.array.dask.layers)

    @cached_property
    def _tasks(self) -> dict[Any, tuple[Any, list[Any]]]:
        """Each key that a pass computes anew, with its task and the keys that this takes."""
        graph, tasks = dict(self.array.__dask_graph__()), {}
        wanted: list[Any] = list(self.tiles.values())
        while wanted:
            key = wanted.pop()
            if key not in tasks and not is_summary(graph[key]):
                needs = [need for need in dask.core.get_dependencies(graph, key) if need != key]
                tasks[key] = graph[key], needs
                wanted += needs
        return tasks

    @property
    def n_tasks(self) -> int:
        """The number of tasks that read all the tiles."""
        return len(self._tasks)

    def copy(self, run: Graph, tile: Any, gate: Ref, copies: dict[Any, Any]) -> Ref:
        """Copy the tasks behind a tile, but for those in ``copies``, and let them wait."""
        fresh, wanted = [], [tile] * self._repeatable
        while wanted:
            key = wanted.pop()
            if key in copies or key not in self._tasks:
                continue
            task, needs = self._tasks[key]
            if not needs and not dask.core.istask(task):  # Data that is already in memory.
                run.tasks[key] = task
                continue
            label = key_split(key).removeprefix("xfts-").removeprefix("read-")
            copies[key] = run.key(f"read-{label}")
            fresh.append(key)
            wanted += needs
        for key in fresh:
            task, needs = self._tasks[key]
            inputs = [TaskRef(copies.get(need, need)) for need in needs]
            if copies.keys().isdisjoint(needs):
                inputs.append(gate)
            replay = _Replay(key, task, needs, is_tile=key == tile)
            run.tasks[copies[key]] = Task(copies[key], replay, *inputs)
        return TaskRef(copies.get(tile, tile))


class _Unread(enum.Enum):
    """The result of a read that is not needed. ``SKIP`` may be an input to the task itself."""

    UNREAD = enum.auto()


class _Replay:
    """Another array's task, run on given inputs. Any input past those it needs is a gate."""

    def __init__(self, key: Any, task: Any, needs: list[Any], *, is_tile: bool) -> None:
        self._key, self._task, self._needs = key, task, needs
        self._skipped = SKIP if is_tile else _Unread.UNREAD

    def __call__(self, *inputs: Any) -> Any:
        closed = any(gate is SKIP for gate in inputs[len(self._needs) :])
        if closed or any(value is _Unread.UNREAD for value in inputs):
            return self._skipped
        known = dict(zip(self._needs, inputs, strict=False))
        if isinstance(self._task, GraphNode):
            return self._task(known)
        return dask.core.get({self._key: self._task}, [self._key], known)[0]


def _done(*_: Any) -> bool:
    return True


def _sweeps(data: Data, chunks: Chunks) -> list[_Sweep]:
    """Group the tiles so that the stored chunks that feed one group fit in memory.

    If chunks and tiles run across each other, as when maps stored by the hour are analysed by
    site, each tile needs a sliver of every chunk. The chunks are then read once for each group.
    """
    stored, tile = np.array(data.chunksize, dtype=float), np.array([max(c) for c in chunks])
    needed = np.maximum(stored, tile).prod() * data.dtype.itemsize
    if data.nbytes <= KEEP_BYTES or needed <= max(
        SWEEP_BYTES, 2 * stored.prod() * data.dtype.itemsize
    ):
        return [_Sweep(data, chunks, (0,) * data.ndim)]
    axis = int(np.argmax(stored / tile))
    per_sweep = max(int(SWEEP_BYTES / needed * stored[axis] / tile[axis]), 1)
    if stored[axis] / (per_sweep * tile[axis]) > MAX_SWEEPS:
        raise MemoryError(
            f"The data is stored in chunks of {data.chunksize} (series, time, point), but this "
            f"call works on tiles of {tuple(tile.tolist())}. Regrouping them would need "
            f"{format_bytes(int(needed))} at once. Save a copy with chunks that are short along "
            f"the {('series', 'time', 'point')[axis]} axis, and open that."
        )
    cuts, sweeps = slices(chunks[axis]), []
    for first in range(0, len(cuts), per_sweep):
        group = slice(first, first + per_sweep)
        part = data[(slice(None),) * axis + (slice(cuts[first].start, cuts[group][-1].stop),)]
        sizes = (*chunks[:axis], chunks[axis][group], *chunks[axis + 1 :])
        sweeps.append(_Sweep(part, sizes, tuple(first * (i == axis) for i in range(data.ndim))))
    return sweeps
