"""Two ways to run the same steps: at once, or as a dask graph."""

import enum
import operator
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from xfts._chunked.engine.resources import release_memory
from xfts._core.threads import single_blas_thread

# A step's result, or a reference to it in a graph. Only later steps may look inside.
Ref: TypeAlias = Any
Data: TypeAlias = Any  # A NumPy or a dask array.

_FAN_IN = 3


class Skip(enum.Enum):
    """The result of a step that is not needed. Any step that takes it is skipped in turn."""

    SKIP = enum.auto()


SKIP = Skip.SKIP


@dataclass(frozen=True)
class Blocks:
    """An array as the results of steps, one a chunk, in C order."""

    refs: list[Ref]
    chunks: tuple[tuple[int, ...], ...]
    dtype: type


class Runner:
    """Runs each step as it is given."""

    def call(self, name: str, step: Callable[..., Any], *args: Any, always: bool = False) -> Ref:
        """Run ``step(*args)``; arguments may be results or lists of them.

        The step is skipped if any of them was, unless it must run ``always``.
        """
        return _run(step, always, *args)

    def on_tile(self, name: str, step: Callable[..., Any], *args: Any, always: bool = False) -> Ref:
        """Like ``call``, for a step whose results grow with the data and must not pile up."""
        return self.call(name, step, *args, always=always)

    def share(self, name: str, value: Any) -> Ref:
        """Make a large value available to many steps, without a copy for each."""
        return value

    def total(self, name: str, refs: list[Ref]) -> Ref:
        """Add results up, in a tree whose shape does not depend on the scheduler."""
        while len(refs) > 1:
            groups = [refs[start : start + _FAN_IN] for start in range(0, len(refs), _FAN_IN)]
            refs = [self.call(name, _sum, group) for group in groups]
        return refs[0]

    def item(self, ref: Ref, key: object) -> Ref:
        """Return one item of a result."""
        return self.call("select", operator.getitem, ref, key)

    def arrays(self, blocks: Mapping[str, Blocks]) -> dict[str, Data]:
        """Join results into arrays."""
        joined = {}
        for name, block in blocks.items():
            grid = np.empty(len(block.refs), dtype=object)
            for index, ref in enumerate(block.refs):
                grid[index] = ref
            nested = grid.reshape(tuple(map(len, block.chunks))).tolist()
            joined[name] = block.refs[0] if grid.size == 1 else np.block(nested)
        return joined


class Graph(Runner):
    """Collects the steps as dask tasks. ``token`` must identify all that they depend on."""

    def __init__(self, token: str) -> None:
        self.token = token
        self.tasks: dict[Any, Any] = {}
        self._inputs: dict[str, Data] = {}
        self._counts: Counter[str] = Counter()

    def key(self, name: str) -> tuple[str, int]:
        """Return a new key, which dask's progress displays show as ``xfts-<name>``."""
        self._counts[name] += 1
        return f"xfts-{name}-{self.token}", self._counts[name] - 1

    def call(self, name: str, step: Callable[..., Any], *args: Any, always: bool = False) -> Ref:
        return self._add(name, _run_summary, step, always, *args)

    def on_tile(self, name: str, step: Callable[..., Any], *args: Any, always: bool = False) -> Ref:
        return self._add(name, _run_on_tile, step, always, *args)

    def _add(self, name: str, runner: Callable[..., Any], *args: Any) -> Ref:
        key = self.key(name)
        nested = (List(*arg) if isinstance(arg, list) else arg for arg in args)
        self.tasks[key] = Task(key, runner, *nested)
        return TaskRef(key)

    def share(self, name: str, value: Any) -> Ref:
        key = self.key(name)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def blocks_of(self, array: da.Array) -> list[Ref]:
        """Return the chunks of a dask array, in C order."""
        self._inputs[array.name] = array
        return [TaskRef((array.name, *index)) for index in np.ndindex(*array.numblocks)]

    def arrays(self, blocks: Mapping[str, Blocks]) -> dict[str, Data]:
        steps = f"xfts-steps-{self.token}"
        graph = HighLevelGraph.from_collections(steps, self.tasks, list(self._inputs.values()))
        joined = {}
        for variable, block in blocks.items():
            name = f"xfts-result-{variable}-{self.token}"
            keys = [(name, *index) for index in np.ndindex(*map(len, block.chunks))]
            layer = {key: Alias(key, ref.key) for key, ref in zip(keys, block.refs, strict=True)}
            whole = HighLevelGraph(
                {**graph.layers, name: MaterializedLayer(layer)},
                {**graph.dependencies, name: {steps}},
            )
            joined[variable] = da.Array(whole, name, block.chunks, dtype=block.dtype)
        return joined


def is_lazy(data: Data) -> bool:
    """Whether this is a dask array."""
    return isinstance(data, da.Array)


def is_summary(task: Any) -> bool:
    """Whether this task is a step whose result is better kept than computed again."""
    return isinstance(task, Task) and task.func is _run_summary


def _run(step: Callable[..., Any], always: bool, *args: Any) -> Any:
    skipped = (each is SKIP for arg in args for each in (arg if isinstance(arg, list) else (arg,)))
    return SKIP if not always and any(skipped) else step(*args)


def _run_summary(step: Callable[..., Any], always: bool, *args: Any) -> Any:
    with single_blas_thread():
        return _run(step, always, *args)


def _run_on_tile(step: Callable[..., Any], always: bool, tile: Any, *args: Any) -> Any:
    if getattr(tile, "nbytes", 0) >= 2**22:
        release_memory()
    return _run_summary(step, always, tile, *args)


def _sum(parts: list[Any]) -> Any:
    return sum(parts[1:], start=parts[0])
