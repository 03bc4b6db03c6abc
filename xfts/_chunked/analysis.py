"""The analysis of (series, time, point) data: at once or as a graph, alone or in groups."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from uuid import uuid4

import numpy as np

from xfts._chunked.engine.chunks import Data, Index, even_chunks, is_lazy, slices
from xfts._chunked.engine.limits import MAX_TASKS, check_graph
from xfts._chunked.engine.reading import Source, cut
from xfts._chunked.engine.runner import Blocks, Graph, Ref, Runner, computed
from xfts._chunked.needs import check_plan
from xfts._chunked.plan import TILE_VALUES, Plan, tile_growth
from xfts._chunked.series import Tiles
from xfts._chunked.variables import Variable, Variables, blocks_of_groups
from xfts._core.arrays import Array
from xfts._core.threads import single_blas_thread

# Up to this many series, each spreads its own replicates over the workers.
FEW_SERIES = 4
_FEWER_SERIES = "Analyse the series in parts, as with .isel(), and save each part's result."

Parts = dict[str, list[Ref[Variables]]]


@dataclass(frozen=True)
class Analysis:
    """What a call does with each series.

    ``steps(tiles, stream)`` gives the parts that the ``table`` names: each whole, or if it is in
    ``by_stretch``, in a piece for each stretch. ``together`` may do many series faster.
    """

    name: str
    table: Callable[[Plan], dict[str, Variable]]
    steps: Callable[[Tiles, int], Parts]
    by_stretch: tuple[str, ...] = ()
    together: Callable[[Array, Array, Array, Plan], Variables] | None = None

    def run(
        self, data: Data, weights: Data, streams: Array, plan: Plan, *, progress: bool = False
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
                return dict(self.at_once(data, weights, streams, plan))

        run = (
            Graph(self.name, data, weights, streams, plan.identity) if lazy else Graph(uuid4().hex)
        )
        if n_series > FEW_SERIES and math.prod(data.shape[1:]) <= 2 * TILE_VALUES:
            blocks = self._in_groups(run, data, weights, streams, plan)
        else:
            blocks = self._one_by_one(run, data, weights, streams, plan)
        arrays = run.arrays(blocks)
        return arrays if lazy else computed(arrays, progress=progress)

    def at_once(self, data: Data, weights: Data, streams: Array, plan: Plan) -> Variables:
        """Analyse series that are in memory, one after another."""
        run = Runner()
        found = run.arrays(self._one_by_one(run, data, weights, streams, plan))
        return {name: np.asarray(values) for name, values in found.items()}

    def _in_groups(
        self, run: Graph, data: Data, weights: Data, streams: Array, plan: Plan
    ) -> dict[str, Blocks]:
        """Analyse whole series in each task."""
        table = self.table(plan)
        each = math.prod(data.shape[1:]) + sum(math.prod(v.shape) for v in table.values())
        most = tile_growth(len(data) * each) * TILE_VALUES // (2 * each)
        if 2 * len(table) * len(data) > most * MAX_TASKS:  # Larger groups, rather than a refusal.
            most *= 2
        groups = even_chunks(len(data), min(most, max(len(data) // 16, min(len(data) // 4, 128))))
        check_graph(2 * len(groups) * len(table), _FEWER_SERIES)
        members, shared = slices(groups), run.share("plan", plan)
        source = Source(data, (groups, *((size,) for size in data.shape[1:])))
        by_group, step = cut(run, weights, (groups,)), self.together or self.at_once

        def visit(tile: Ref[Array], at: Index) -> Ref[Variables]:
            own = by_group[at[0]].result, streams[members[at[0]]]
            return run.on_tile("analyse-series", step, tile.result, *own, shared.result)

        found = source.scan(run, visit, after=None)
        return blocks_of_groups(run, list(found.values()), table, groups)

    def _one_by_one(
        self, run: Runner, data: Data, weights: Data, streams: Array, plan: Plan
    ) -> dict[str, Blocks]:
        """Analyse each series in steps of its own."""
        table, each, blocks, pieces = self.table(plan), (1,) * len(data), {}, {}
        for name, variable in table.items():
            chunks: list[Index] = [(size,) for size in variable.shape]
            pieces[name] = [variable]
            if variable.part in self.by_stretch:
                chunks[0], rest = plan.chunks[0], variable.shape[1:]
                pieces[name] = [Variable(variable.part, (rows, *rest)) for rows in chunks[0]]
            blocks[name] = Blocks([], (each, *chunks), variable.dtype)
        for index, own_weights in enumerate(cut(run, weights, (each,))):
            tiles = Tiles(run, data[index : index + 1], own_weights, plan)
            parts = {"survey": [tiles.holes]} | self.steps(tiles, int(streams[index]))
            for name, variable in table.items():
                for piece, part in zip(pieces[name], parts[variable.part], strict=True):
                    ref = run.always("collect", piece.of, name, part.result, tiles.series.result)
                    blocks[name].refs.append(ref)
            if index == 0 and len(data) > 1 and isinstance(run, Graph):
                check_graph(len(data) * run.n_tasks, _FEWER_SERIES)
        return blocks


def _is_light(plan: Plan) -> bool:
    """Whether the work is too small, or too serial, to gain from a graph."""
    bootstrap, values = plan.settings.bootstrap, plan.n_rows * plan.grid.size
    refits = bootstrap is not None and bootstrap.always_refits
    if values > 2**20 and not refits:  # Large products, which BLAS spreads over the cores.
        return values <= 2 * TILE_VALUES or (plan.short and plan.grid.size <= 2 * plan.length)
    if bootstrap is None or not (refits or plan.may_refit):
        return True
    # The default test seldom refits, so a graph would mostly be paid for in vain.
    return values * bootstrap.n_resamples < (2**23 if refits else 2**28)
