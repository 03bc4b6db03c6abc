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
from xfts._core.curves.outliers import Outliers
from xfts._core.curves.survey import Counts, Survey, checked_weights
from xfts._core.curves.wavelets import Wavelet
from xfts._core.modes.kernel import MIN_PAIRS
from xfts._core.modes.sums import Times, assign_blocks
from xfts._core.settings import Settings

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Series:
    """A series that can be analysed: ``size`` curves, which start pairs before ``stop``."""

    settings: Settings
    survey: Survey
    size: int
    stop: int

    def n_before(self, stretch: Stretch) -> int:
        """Return the number of present curves before a stretch."""
        return int(np.count_nonzero(self.survey.present[: stretch.rows.start]))

    def times(self, stretch: Stretch, n_blocks: int = 1) -> Times:
        """Return a stretch's present curves, with the series cut into at most ``n_blocks``."""
        positions = stretch.positions(self.survey.present)
        ranks = self.n_before(stretch) + np.arange(positions.size)
        blocks = assign_blocks(ranks, self.size, n_blocks, self.settings.block)
        return Times(positions, blocks, self.stop)


class Tiles:
    """The tiles of one series, given as (1, time, point). Building them plans the survey."""

    def __init__(self, run: Runner, data: Data, weights: Ref[Array], plan: Plan) -> None:
        self.run, self.plan = run, plan
        self.source = Source(data, ((1,), *plan.chunks))
        weights = run.call("weights", checked_weights, run.part(weights, 0).result)
        rule = plan.settings.outliers
        by_region = [run.part(weights, region.points) for region in plan.regions]

        def count(tile: Ref[Array], at: Index) -> Ref[Counts]:
            corner = plan.stretches[at[1]].rows.start, plan.regions[at[2]].start
            return run.on_tile("survey", _count, tile.result, by_region[at[2]].result, rule, corner)

        found = self._by_stretch(self.source.scan(run, count, after=run.all_of(by_region)))
        stretches = [run.call("survey-join", Counts.beside, results(row)) for row in found]
        counts = run.combine("survey-join", Counts.below, stretches)
        survey = run.call("survey-join", Survey.of, counts.result, weights.result, rule)
        shared = run.share("plan", plan)
        self.holes = run.call("count-holes", survey_variables, survey.result, shared.result)
        self.series = run.call("count-pairs", admit, survey.result, shared.result)
        self._only_tile: dict[Wavelet | None, Ref[Array]] = {}

    def scan(
        self,
        visit: Callable[[Ref[Array], int, int], Ref[T]],
        denoise: Wavelet | None,
        after: Ref[object] | None = None,
    ) -> list[list[Ref[T]]]:
        """Return ``visit(cleaned tile, stretch, region)``, by stretch and then by region."""
        stretches, regions, series = self.plan.stretches, self.plan.regions, self.series
        one_tile = len(stretches) == len(regions) == 1
        if after is not None and not one_tile:
            # Tiles that are at hand would otherwise be cleaned for every pass at once.
            series = self.run.call("wait", _once_done, series.result, after.result)

        def clean(tile: Ref[Array], at: Index) -> Ref[Array]:
            own = series.result, stretches[at[1]].rows, regions[at[2]], denoise
            return self.run.on_tile("clean", _clean, tile.result, *own)

        if one_tile:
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


def _once_done(series: Series, _after: object) -> Series:
    return series


def _count(tile: Array, weights: Array, rule: str, corner: tuple[int, int]) -> Counts:
    return Counts.screened(tile[0], weights, rule, *corner)


def survey_variables(survey: Survey, plan: Plan) -> dict[str, Array]:
    """Return what the survey adds to a result, or raise if it found what the user refuses."""
    worst = survey.outliers
    if plan.settings.outliers == "raise":
        refuse_outliers(plan.subject, worst)
    n_absent = plan.length - np.count_nonzero(survey.present)
    if plan.settings.refuse_holes:
        refuse_holes(plan.subject, survey.n_filled, int(n_absent))
    return {
        "weights": survey.weights,
        "n_filled": np.array(survey.n_filled),
        "n_absent": np.array(n_absent),
        "n_outliers": np.array(worst.count),
        "worst_outlier": np.array([worst.size, worst.value, worst.row, worst.point]),
        "patchy": survey.patchy,
        "n_patchy": np.array(np.count_nonzero(survey.patchy)),
    }


def refuse_outliers(subject: str, worst: Outliers) -> None:
    """Raise if there are any outliers."""
    if worst.count:
        raise ValueError(
            f"outliers='raise', but {subject} has {counted(worst.count, 'outlier')}. The worst is "
            f"{worst.value:.6g}, in curve {worst.row} at point {worst.point} (counted from 0, in "
            "ascending order). Correct them, or pass outliers='mask' to take them as missing."
        )


def counted(count: int, thing: str) -> str:
    """Return "1 curve" or "2 curves"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def refuse_holes(subject: str, n_filled: int, n_absent: int) -> None:
    """Raise if there are any holes."""
    if n_filled or n_absent:
        holes = [(n_absent, "absent curve"), (n_filled, "missing point")]
        found = " and ".join(counted(*each) for each in holes if each[0])
        raise ValueError(
            f"missing='raise', but {subject} has {found}. Fill them, or pass missing='warn'."
        )


def admit(survey: Survey, plan: Plan) -> Series | Skip:
    """Return the series, if it has enough pairs of curves at every lag."""
    kernel, calendar = plan.settings.kernel, survey.present
    survey_variables(survey, plan)
    if plan.steps is not None:
        calendar = np.zeros(plan.length, dtype=bool)
        calendar[plan.steps] = survey.present
    end = calendar.size - int(np.argmax(calendar[::-1]))
    size, counts = int(np.count_nonzero(calendar)), kernel.count_pairs(calendar[:end])
    if counts.min() >= MIN_PAIRS:
        stop = end if plan.settings.all_pairs else end - kernel.reach
        return Series(plan.settings, survey, size, stop)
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
