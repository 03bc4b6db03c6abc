"""The steps of ``forecast`` and ``backtest``: whole series in a task, or a wide one by regions."""

from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np

from xfts._chunked import variables
from xfts._chunked.engine.chunks import Data, Index, even_chunks, is_lazy
from xfts._chunked.engine.limits import require_memory
from xfts._chunked.engine.reading import Source, cut
from xfts._chunked.engine.runner import SKIP, Blocks, Graph, Ref, Runner, computed, results
from xfts._chunked.plan import TILE_VALUES, Plan
from xfts._chunked.series import Series, Tiles, admit, survey_variables
from xfts._chunked.spaces import GramSpace
from xfts._chunked.variables import Variable, Variables
from xfts._core.arrays import Array, inner
from xfts._core.curves import outliers
from xfts._core.curves.grid import Grid
from xfts._core.curves.survey import Counts, Survey, checked_weights
from xfts._core.forecast.ensemble import SCALE_ROWS, WINDOW, Ensemble, Track
from xfts._core.forecast.outlook import outlook, with_bands
from xfts._core.forecast.past import Past, Task, mended
from xfts._core.modes.spaces import Basis
from xfts._core.threads import single_blas_thread

BAND = ("forecast", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Input:
    """An input's ``name`` and ``grid``. Each row in ``needed`` must have it, under that label."""

    name: str
    grid: Grid
    needed: dict[int, str]

    def prepared(self, values: Array) -> Array:
        """Return (row, point) with holes filled, or raise if a needed row is absent."""
        unmasked = np.count_nonzero(~np.isnan(values), axis=0) > 0
        whole = mended(values, self.grid, unmasked) if unmasked.any() else values
        for row, label in self.needed.items():
            if np.isnan(whole[row]).any():
                raise ValueError(
                    f"The input {self.name!r} has no values, or too few, at {label}. Extend it to "
                    "the last step, or forecast fewer steps."
                )
        return whole


@dataclass(frozen=True, eq=False)
class Job:
    """All that the steps need besides the data."""

    plan: Plan
    task: Task
    inputs: list[Input]

    @property
    def identity(self) -> tuple[object, ...]:
        """All that the steps depend on, in a form that dask gives the same token each time."""
        task = self.task
        inputs = [
            (each.name, each.grid.axes, each.grid.unordered, each.needed) for each in self.inputs
        ]
        settings = (
            task.n_modes,
            repr(task.origins),
            task.steps,
            task.coverage,
            task.period,
            task.update,
        )
        return self.plan.identity, settings, task.calendar, inputs

    @property
    def is_wide(self) -> bool:
        """Whether a series is too large for one task, and is forecast in its own span."""
        size, length = self.plan.grid.size, self.plan.length
        return size > length and size * length > 2 * TILE_VALUES and not self.task.update

    @property
    def table(self) -> dict[str, Variable]:
        """The variables of each series."""
        shape = len(self.task.origins), self.task.steps, self.plan.grid.size
        counts = dict.fromkeys(["n_modes", "order"], Variable("choices", dtype=np.int64))
        return (
            variables.survey_table(self.plan)
            | counts
            | dict.fromkeys(BAND, Variable("band", shape))
        )

    def on_calendar(self, rows: Array, present: Array | None = None) -> Array:
        """Spread the rows, or those that are present, over the calendar, with NaN between."""
        out = np.full((self.plan.length, rows.shape[1]), np.nan)
        present = np.ones(self.plan.n_rows, bool) if present is None else present
        out[self.plan.whole.positions(present)] = rows
        return out


def forecast(
    data: Data, weights: Data, inputs: list[Data], job: Job, *, progress: bool = False
) -> dict[str, Data]:
    """Return the variables of (series, time, point). Each input is (series or 1, row, point)."""
    lazy = is_lazy(data) or any(map(is_lazy, inputs))
    _check(job, len(data), inputs, lazy=lazy)
    if not lazy and len(data) == 1 and not job.is_wide:
        with single_blas_thread():
            arrays = [np.asarray(each) for each in inputs]
            return dict(_whole_series(np.asarray(data), np.asarray(weights), arrays, job, progress))
    run = Graph("forecast", data, weights, inputs, job.identity) if lazy else Graph(uuid4().hex)
    route = _by_regions if job.is_wide else _in_groups
    arrays_by_name = run.arrays(route(run, data, weights, inputs, job))
    return arrays_by_name if lazy else computed(arrays_by_name, progress=progress)


def _check(job: Job, n_series: int, inputs: list[Data], *, lazy: bool) -> None:
    task, plan = job.task, job.plan
    width = max(region.size for region in plan.regions) if job.is_wide else plan.grid.size
    result = 3 * len(task.origins) * task.steps * (width if lazy else n_series * plan.grid.size)
    record = 2 * min(plan.length, len(task.origins) + WINDOW + SCALE_ROWS) * min(task.steps, 366)
    way_out = "Pass fewer steps=, or a later start."
    require_memory(result + record * width, "the forecasts", way_out, lazy=lazy)
    size = 6 * (plan.length * width + sum(each[0].size for each in inputs))
    require_memory(size, "one series and its inputs", "Coarsen them first.", lazy=lazy)


def _inputs_by_group(run: Runner, inputs: list[Data], groups: Index) -> list[list[Array]]:
    """Return each group's inputs. One that all series share has a first axis of one."""
    parts = [
        cut(run, each, ((1,),)) * len(groups) if len(each) == 1 else cut(run, each, (groups,))
        for each in inputs
    ]
    return [results(each[group] for each in parts) for group in range(len(groups))]


def _in_groups(
    run: Graph, data: Data, weights: Data, inputs: list[Data], job: Job
) -> dict[str, Blocks]:
    each = data[0].size + 3 * int(np.prod(job.table["forecast"].shape))
    groups = even_chunks(len(data), min(TILE_VALUES // each, len(data) // 32))
    shared, own_weights = run.share("job", job), cut(run, weights, (groups,))
    own_inputs = _inputs_by_group(run, inputs, groups)

    def visit(tile: Ref[Array], at: Index) -> Ref[Variables]:
        own = own_weights[at[0]].result, own_inputs[at[0]], shared.result
        return run.on_tile("forecast", _whole_series, tile.result, *own)

    found = Source(data, (groups, *((size,) for size in data.shape[1:]))).scan(run, visit, None)
    return variables.blocks_of_groups(run, list(found.values()), job.table, groups)


def _whole_series(
    data: Array, weights: Array, inputs: list[Array], job: Job, progress: bool = False
) -> Variables:
    plan, rule, found = job.plan, job.plan.settings.outliers, []
    for index, (curves, own) in enumerate(zip(data, checked_weights(weights), strict=True)):
        survey = Survey.of(Counts.screened(curves, own, rule), own, rule)
        if rule == "mask":
            curves = outliers.without(curves, outliers.find(curves, own))
        counts = survey_variables(_less_unseen(survey, curves, job), plan)
        if admit(replace(survey, n_filled=0), _lenient(plan)) is SKIP:
            survey = replace(survey, weights=0 * own)
        known = _prepared([each[index % len(each)] for each in inputs], job)
        result = outlook(
            job.on_calendar(curves),
            plan.grid,
            survey.weights,
            known,
            job.task,
            _draw_bar if progress else None,
        )
        choices = {"n_modes": np.array(result.n_modes), "order": np.array(result.order)}
        found.append(counts | choices | dict(zip(BAND, result.values, strict=True)))
    return {name: np.stack([each[name] for each in found]) for name in job.table}


def _draw_bar(share: float) -> None:
    """Draw a bar like dask's, for one series: that is a single task."""
    line = f"\r[{'#' * int(40 * share):<40}] | {int(100 * share)}% Completed"
    print(line, end="\n" if share == 1 else "", flush=True)


def _less_unseen(survey: Survey, curves: Array, job: Job) -> Survey:
    """With ``update``, what the last curve lacks is no hole."""
    if not job.task.update:
        return survey
    filled = int(np.isnan(curves[-1, survey.weights > 0]).sum()) * int(survey.present[-1])
    present = np.append(survey.present[:-1], True)
    return replace(survey, present=present, n_filled=survey.n_filled - filled)


def _lenient(plan: Plan) -> Plan:
    return replace(plan, settings=replace(plan.settings, refuse_holes=False))


def _prepared(inputs: list[Array], job: Job) -> list[Array]:
    return [each.prepared(values) for each, values in zip(job.inputs, inputs, strict=True)]


def _by_regions(
    run: Graph, data: Data, weights: Data, inputs: list[Data], job: Job
) -> dict[str, Blocks]:
    each, plan, shared = (1,) * len(data), job.plan, run.share("job", job).result
    blocks = {
        name: Blocks([], (each, *((n,) for n in v.shape)), v.dtype) for name, v in job.table.items()
    }
    for name in BAND:
        blocks[name] = Blocks([], (*blocks[name].chunks[:-1], plan.chunks[1]))
    own = zip(cut(run, weights, (each,)), _inputs_by_group(run, inputs, each), strict=True)
    for index, (own_weights, own_inputs) in enumerate(own):
        tiles = Tiles(run, data[index : index + 1], own_weights, plan)
        parts = _wide_series(tiles, own_inputs, shared)
        for name, variable in job.table.items():
            pieces = [variable]
            if name in BAND:
                pieces = [Variable("band", (*variable.shape[:-1], n)) for n in plan.chunks[1]]
            for piece, part in zip(pieces, parts[variable.part], strict=True):
                ref = run.always("collect", piece.of, name, part.result, tiles.series.result)
                blocks[name].refs.append(ref)
    return blocks


def _wide_series(tiles: Tiles, inputs: list[Array], job: Job) -> dict[str, list[Ref[Variables]]]:
    """Forecast the curves' coordinates, and then take each region's points from them."""
    run, series = tiles.run, tiles.series.result
    basis = GramSpace(tiles, None).basis.result
    track = run.call("forecast", _in_span, basis, series, inputs, job)

    def visit(tile: Ref[Array], _: int, region: int) -> Ref[Variables]:
        own = tiles.plan.regions[region], basis, track.result, series, job
        return run.on_tile("bands", _on_region, tile.result, *own)

    (band,) = tiles.scan(visit, None, after=track)
    return {
        "survey": [tiles.holes],
        "choices": [run.call("select", _choices, track.result)],
        "band": band,
    }


def _in_span(basis: Basis, series: Series, inputs: list[Array], job: Job) -> Track:
    curves = job.on_calendar(basis.coordinates, series.survey.present)
    known = _prepared([each[0] for each in inputs], job)
    return Ensemble(Past(curves, np.ones(curves.shape[1]), known, on_points=False), job.task).run()


def _choices(track: Track) -> Variables:
    return {"n_modes": track.n_modes[-1], "order": track.order[-1]}


def _on_region(
    tile: Array, region: Grid, basis: Basis, track: Track, series: Series, job: Job
) -> Variables:
    roots, shift = series.survey.root_weights[region.points], series.survey.shift[region.points]
    values = np.full((3, *track.ahead.shape[:2], region.size), np.nan)
    if (unmasked := roots > 0).any():
        curves = tile[:, unmasked] / roots[unmasked] + shift[unmasked]
        mean = curves.mean(axis=0)
        functions = inner(basis.weights, curves - mean)
        record, ahead = (mean + each @ functions for each in (track.record, track.ahead))
        whole = job.on_calendar(curves, series.survey.present)
        values[..., unmasked] = with_bands(
            whole, replace(track, record=record, ahead=ahead), job.task
        )
    return dict(zip(BAND, values, strict=True))
