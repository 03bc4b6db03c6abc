"""One series as cleaned tiles: the survey pass, and the passes that build on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xfts._chunked.engine.reading import Index, Source
from xfts._chunked.engine.runner import SKIP, Data, Ref, Runner
from xfts._chunked.plan import Plan, Stretch
from xfts._core.arrays import Array
from xfts._core.curves.grid import Grid
from xfts._core.curves.survey import Survey, checked_weights, count_values
from xfts._core.curves.wavelets import Wavelet
from xfts._core.inference.multiplier import assign_blocks
from xfts._core.modes.kernel import MIN_PAIRS
from xfts._core.modes.sums import Times
from xfts._core.settings import Settings


@dataclass(frozen=True, eq=False)
class Series:
    """A series that can be analysed: ``size`` curves, which start pairs before ``stop``."""

    settings: Settings
    survey: Survey
    size: int
    stop: int

    def times(self, stretch: Stretch, n_blocks: int = 1) -> Times:
        """Return a stretch's present curves, with the series cut into at most ``n_blocks``."""
        present, bootstrap = self.survey.present, self.settings.bootstrap
        positions = stretch.positions(present)
        ranks = np.count_nonzero(present[: stretch.rows.start]) + np.arange(positions.size)
        blocks = assign_blocks(ranks, self.size, n_blocks, bootstrap.block if bootstrap else 1)
        return Times(positions, blocks, self.stop)


class Tiles:
    """The tiles of one series, given as (1, time, point). Building them plans the survey."""

    def __init__(self, run: Runner, data: Data, weights: Ref, plan: Plan) -> None:
        self.run, self.plan = run, plan
        self.source = Source(run, data, ((1,), *plan.chunks))
        weights = run.call("weights", checked_weights, run.item(weights, 0))
        by_band = [run.item(weights, band.points) for band in plan.bands]
        count = np.min_scalar_type(plan.grid.size)  # A long series keeps a count for each curve.
        found = self._grid(
            self.source.scan("survey", _survey, lambda at: (by_band[at[2]], count), weights)
        )
        points = [
            run.total("survey-sum", [run.item(ref, 0) for ref in band])
            for band in zip(*found, strict=True)
        ]
        rows = [run.total("survey-sum", [run.item(ref, 1) for ref in row]) for row in found]
        shared = run.share("plan", plan)
        survey = run.call("survey", _take_census, points, rows, weights)
        self.holes = run.call("count-holes", _count_holes, survey, shared)
        self.series = run.call("count-pairs", _admit, survey, shared)
        self._kept: dict[Wavelet | None, Ref] = {}

    def scan(
        self,
        name: str,
        step: Callable[..., Any],
        args: Callable[[int, int], tuple[Any, ...]],
        denoise: Wavelet | None,
        after: Ref = None,
    ) -> list[list[Ref]]:
        """Run ``step(cleaned tile, *args(stretch, band))``; return results by stretch and band."""
        stretches, bands = self.plan.stretches, self.plan.bands

        def place(at: Index) -> tuple[Any, ...]:
            return self.series, stretches[at[1]].rows, bands[at[2]], denoise

        if len(stretches) == len(bands) == 1:
            if denoise not in self._kept:
                self._kept[denoise] = self.source.scan("clean", _clean, place)[0, 0, 0]
            return [[self.run.call(name, step, self._kept[denoise], *args(0, 0))]]
        return self._grid(
            self.source.scan(
                name,
                _on_clean,
                lambda at: (*place(at), step, *args(*at[1:])),
                self.series if after is None else after,
            )
        )

    def _grid(self, results: dict[Index, Ref]) -> list[list[Ref]]:
        bands = range(len(self.plan.bands))
        return [[results[0, s, b] for b in bands] for s in range(len(self.plan.stretches))]


def _survey(tile: Array, weights: Array, count: np.dtype) -> tuple[Array, Array]:
    points, rows = count_values(tile[0], weights)
    return points, rows.astype(count)


def _take_census(points: list[Array], rows: list[Array], weights: Array) -> Survey:
    return Survey.take(np.hstack(points), np.concatenate(rows), weights)


def _count_holes(survey: Survey, plan: Plan) -> dict[str, Array]:
    n_absent = plan.length - np.count_nonzero(survey.present)
    if plan.settings.refuse_holes:
        refuse_holes(plan.subject, survey.n_filled, int(n_absent))
    return {
        "weights": survey.weights,
        "n_filled": np.array(survey.n_filled),
        "n_absent": np.array(n_absent),
    }


def refuse_holes(subject: str, n_filled: int, n_absent: int) -> None:
    """Raise if there are any holes."""
    if n_filled or n_absent:
        raise ValueError(
            f"missing='raise', but {subject} has {n_absent} absent curves, and {n_filled} "
            "missing points in the others. Fill them, or pass missing='warn'."
        )


def _admit(survey: Survey, plan: Plan) -> Any:
    """Return the series, if it has enough pairs of curves at every lag."""
    kernel, calendar = plan.settings.kernel, survey.present
    if plan.settings.refuse_holes:
        _count_holes(survey, plan)
    if plan.steps is not None:
        calendar = np.zeros(plan.length, dtype=bool)
        calendar[plan.steps] = survey.present
    end = calendar.size - int(np.argmax(calendar[::-1]))
    size, counts = int(np.count_nonzero(calendar)), kernel.count_pairs(calendar[:end])
    if counts.min() >= MIN_PAIRS:
        return Series(plan.settings, survey, size, end - kernel.reach)
    if plan.many:
        return SKIP
    raise ValueError(
        f"Lag {kernel.lags[counts.argmin()]} needs at least {MIN_PAIRS} pairs of curves, but "
        f"{plan.subject} has {counts.min()}: only {size} of its {plan.length} curves are present "
        "(one that misses over a quarter of its points is absent). Pass other lags=, or drop "
        "the points that are mostly missing."
    )


def _clean(tile: Array, series: Series, rows: slice, band: Grid, denoise: Wavelet | None) -> Array:
    return series.survey.clean(tile[0], rows, band, denoise)


def _on_clean(
    tile: Array,
    series: Series,
    rows: slice,
    band: Grid,
    denoise: Wavelet | None,
    step: Callable[..., Any],
    *args: Any,
) -> Any:
    return step(_clean(tile, series, rows, band, denoise), *args)
