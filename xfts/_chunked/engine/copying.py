"""Copies of the tasks behind an array, so that a pass can read it again.

Dask computes a key once, so two passes over the same keys would hold every chunk from the first
until the second. ``dask.graph_manipulation.bind`` copies tasks too, but it drops their
annotations, makes a whole array wait for one event, and cannot leave a read undone.
"""

import enum
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import Layer
from dask.task_spec import Alias, GraphNode, Task, TaskRef
from dask.utils import key_split

from xfts._chunked.engine.runner import SKIP, Graph, Ref, runs_once

_SHARED_REDUCTION_BYTES = 2**28  # Reductions up to this size are kept, which saves a whole pass.
_STATEFUL = (np.random.BitGenerator, np.random.Generator, np.random.RandomState)


class Unread(enum.Enum):
    """The result of a read that is not needed. ``SKIP`` may be an input to the task itself."""

    UNREAD = enum.auto()


@dataclass(frozen=True)
class _Original:
    """A task that may be copied, the keys that it takes, and its layer's depth and annotations."""

    key: Any
    task: Any
    needs: tuple[Any, ...]
    depth: int
    annotations: Mapping[str, Any]

    def __call__(self, gate: object, *inputs: Any) -> Any:
        """Run the task on these inputs, unless the gate is closed."""
        if gate is SKIP or any(value is Unread.UNREAD for value in inputs):
            return Unread.UNREAD
        known = dict(zip(self.needs, inputs, strict=True))
        if isinstance(self.task, GraphNode):
            return self.task(known)
        return dask.core.get({self.key: self.task}, [self.key], known)[0]


class Copier:
    """The tasks behind an array that can be run again. The rest are shared by all passes."""

    def __init__(self, array: da.Array) -> None:
        graph = array.dask
        depths: dict[str, int] = {}
        for name in TopologicalSorter(graph.dependencies).static_order():
            depths[name] = 1 + max((depths[below] for below in graph.dependencies[name]), default=0)
        layer_of = {key: name for name, layer in graph.layers.items() for key in layer}
        tasks, reductions = dict(graph), _small_reductions(graph.layers)

        self._array = array
        self._originals: dict[Any, _Original] = {}
        self._shared_layers: set[str] = set()
        wanted = list(dask.core.flatten(array.__dask_keys__()))
        while wanted:
            key = wanted.pop()
            if key in self._originals:
                continue
            name, task = layer_of[key], _without_gate(tasks[key])
            tasks[key] = task
            needs = dask.core.get_dependencies(tasks, key) - {key}
            if name in reductions or not needs <= tasks.keys() or not _can_run_again(task, needs):
                self._shared_layers.add(name)
                continue
            annotations = graph.layers[name].annotations or {}
            ordered = tuple(sorted(needs, key=str))
            self._originals[key] = _Original(key, task, ordered, depths[name], annotations)
            wanted += ordered

    @property
    def n_tasks(self) -> int:
        """The number of tasks that read the whole array."""
        return len(self._originals)

    def copy(
        self, run: Graph, keys: Iterable[Any], gate: Ref[object], copies: dict[Any, Any]
    ) -> list[Ref[Any]]:
        """Return these chunks, from copies that wait for the gate.

        ``copies`` maps the keys that this pass has copied so far to their new ones, and grows.
        """
        if not copies:
            run.take_from(self._array, self._shared_layers)
        keys, fresh = list(keys), []
        wanted, names = keys.copy(), dict[str, str]()
        suffix = run.token, run.number("copies")
        while wanted:
            key = wanted.pop()
            if key in copies or key not in self._originals:
                continue
            name, *index = key if isinstance(key, tuple) else (key,)
            if name not in names:
                label = key_split(key).removeprefix("xfts-").removeprefix("read-")
                names[name] = f"xfts-read-{label}-{tokenize(name, suffix)}"
            copies[key] = names[name], *index
            fresh.append(self._originals[key])
            wanted += fresh[-1].needs
        for original in sorted(fresh, key=lambda each: (each.depth, str(each.annotations))):
            waits = copies.keys().isdisjoint(original.needs)
            inputs = (TaskRef(copies.get(need, need)) for need in original.needs)
            task = Task(copies[original.key], original, gate.result if waits else None, *inputs)
            run.put(task, original.annotations)
        return [Ref(TaskRef(copies.get(key, key))) for key in keys]


def _can_run_again(task: Any, needs: set[Any]) -> bool:
    """Whether this is an ordinary task that keeps no state, in itself or on the scheduler."""
    if type(task) is Alias:
        return True
    if type(task) is Task:
        function, args = task.func, task.args
    elif isinstance(task, tuple) and task and callable(task[0]):
        function, args = task[0], task[1:]
    else:  # Data that is already in memory, a future, a barrier, or a bare key as an alias.
        return bool(needs) and isinstance(task, tuple | str)
    on_scheduler = str(getattr(function, "__module__", "")).startswith("distributed")
    stateful = any(isinstance(getattr(arg, "value", arg), _STATEFUL) for arg in args)
    return not (on_scheduler or stateful or runs_once(task))


def _without_gate(task: Any) -> Any:
    """Free an earlier call's copy from its gate, which would run that call's pass once more."""
    if type(task) is Task and isinstance(task.func, _Original):
        return Task(task.key, task.func, None, *task.args[1:])
    return task


def _small_reductions(layers: Mapping[str, Layer]) -> set[str]:
    """Return the layers that end reductions, such as a climatology, if all of them fit."""
    sizes = {}
    for name, layer in layers.items():
        array = layer.collection_annotations or {}
        if "-aggregate-" in name and "shape" in array:
            sizes[name] = math.prod(array["shape"]) * np.dtype(array["dtype"]).itemsize
    return set(sizes) if sum(sizes.values()) <= _SHARED_REDUCTION_BYTES else set()
