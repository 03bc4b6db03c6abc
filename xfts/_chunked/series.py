"""One series as cleaned tiles: the survey pass, and the passes that build on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from xfts._chunked.engine.chunks import Data, Index
from xfts._chunked.engine.reading import Source
from xfts._chunked.engine.runner import SKIP, Ref, Runner, Skip, results
from xfts._chunked.plan import Plan, Stretch
from xfts._core.arrays import Array
from xfts._core.curves.grid import Grid
from xfts._core.curves.survey import Counts, Survey, checked_weights
from xfts._core.curves.wavelets import Wavelet
from xfts._core.inference.multiplier import assign_blocks
from xfts._core.modes.kernel import MIN_PAIRS
from xfts._core.modes.sums import Times
from xfts._core.settings import Settings

T = TypeVar("T")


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

    def __init__(self, run: Runner, data: Data, weights: Ref[Array], plan: Plan) -> None:
        self.run, self.plan = run, plan
        self.source = Source(data, ((1,), *plan.chunks))
        weights = run.call("weights", checked_weights, run.part(weights, 0).result)
        by_region = [run.part(weights, region.points) for region in plan.regions]

        def count(tile: Ref[Array], at: Index) -> Ref[Counts]:
            return run.on_tile("survey", _count, tile.result, by_region[at[2]].result)

        found = self._by_stretch(self.source.scan(run, count, after=weights))
        stretches = [run.call("survey-join", Counts.beside, results(row)) for row in found]
        counts = run.combine("survey-join", Counts.below, stretches)
        survey = run.call("survey-join", Survey.of, counts.result, weights.result)
        shared = run.share("plan", plan)
        self.holes = run.call("count-holes", _count_holes, survey.result, shared.result)
        self.series = run.call("count-pairs", _admit, survey.result, shared.result)
        self._only_tile: dict[Wavelet | None, Ref[Array]] = {}

    def scan(
        self,
        visit: Callable[[Ref[Array], int, int], Ref[T]],
        denoise: Wavelet | None,
        after: Ref[object] | None = None,
    ) -> list[list[Ref[T]]]:
        """Return ``visit(cleaned tile, stretch, region)``, by stretch and then by region."""
        stretches, regions = self.plan.stretches, self.plan.regions

        def clean(tile: Ref[Array], at: Index) -> Ref[Array]:
            rows, region, series = stretches[at[1]].rows, regions[at[2]], self.series.result
            return self.run.on_tile("clean", _clean, tile.result, series, rows, region, denoise)

        if len(stretches) == len(regions) == 1:
            if denoise not in self._only_tile:
                self._only_tile[denoise] = self.source.scan(self.run, clean, self.series)[0, 0, 0]
            return [[visit(self._only_tile[denoise], 0, 0)]]
        found = self.source.scan(
            self.run, lambda tile, at: visit(clean(tile, at), at[1], at[2]), after or self.series
        )
        return self._by_stretch(found)

    def _by_stretch(self, found: dict[Index, Ref[T]]) -> list[list[Ref[T]]]:
        regions = range(len(self.plan.regions))
        return [[found[0, s, r] for r in regions] for s in range(len(self.plan.stretches))]


def _count(tile: Array, weights: Array) -> Counts:
    return Counts.of(tile[0], weights)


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


def _admit(survey: Survey, plan: Plan) -> Series | Skip:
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


def _clean(
    tile: Array, series: Series, rows: slice, region: Grid, denoise: Wavelet | None
) -> Array:
    return series.survey.clean(tile[0], rows, region, denoise)
