"""How a series is cut up, and which way it is analysed.

A plan depends on the series' shape and the settings alone, never on chunks or workers. That is
why every scheduler gives the same result.
"""

import enum
import math
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property

import numpy as np

from xfts._chunked.engine.chunks import even_chunks, slices
from xfts._chunked.survey import Checks
from xfts._core.arrays import Array
from xfts._core.curves.cycles import Cycle
from xfts._core.curves.grid import Grid
from xfts._core.forecast.past import Task
from xfts._core.inference.sequential import BROAD_SHARE
from xfts._core.modes.blocks import BLOCKS
from xfts._core.modes.subspace import CLOSE, EXACT, MOST_IMAGES, Search, Tolerance
from xfts._core.settings import Bootstrap, Settings

SHORT_CURVES = 4096  # The longest series whose curves' coordinates are held in one task.
STRETCH_CURVES = 2**15  # The most curves in a tile, so that narrow series too have many tasks.
TILE_VALUES = 2**22  # 32 MB in double precision: far more work than a task's overhead.
REGION_POINTS = 4096  # Of a long and wide series, whose tiles then have a thousand curves.
MANY_TILES, _MOST_GROWTH = 2**12, 16  # Past so many, tiles grow, up to half a gigabyte.
MOMENT_VALUES = 2**24  # The most values that a long series' lag products may hold.
# In a pool every run adds to every block, so each partial sum is as large as the whole. Several
# wait at once, and may each hold only this part of those values: as much as a tile.
_POOLED_PART = 1 / 4
SKETCH_RANK = 128  # Directions that hold most of a real field's variance.
MOST_TILE_READS = 300_000  # In all of a search's passes: its graph holds them, needed or not.
EXACT_VALUES = 2**27  # Up to this size, a search for the modes goes on until they are exact.


_PASSES_IF_SMALL, _PASSES_IF_LARGE = 80, (8, 26)  # The most that a search may take by default.
_WAVESTRAP_POINTS = 512  # Up to here, a wavestrap is faster on the points than by regions.
# Replicates in a task: refitted ones cost enough to spread, and quadratic forms hardly anything.
_REFITS_A_TASK, _FORMS_A_TASK = 128, 1024


def tile_growth(n_values: int) -> int:
    """Return how much larger the tiles of a huge archive are, so that its graph stays workable."""
    return min(max(n_values // (MANY_TILES * TILE_VALUES), 1), _MOST_GROWTH)


def fields_of(value: object) -> object:
    """Return a record's fields, and theirs in turn, as nested lists."""
    if is_dataclass(value):
        return [fields_of(getattr(value, each.name)) for each in fields(value)]
    if isinstance(value, dict):
        return fields_of(list(value.items()))
    return [fields_of(each) for each in value] if isinstance(value, list | tuple) else value


class Route(enum.Enum):
    """The coordinates in which a series is analysed."""

    POINTS = "its weighted points"
    GRAM = "its own span, from the Gram matrix"
    SUBSPACE = "a subspace that is searched for its modes"


@dataclass(frozen=True, eq=False)
class Stretch:
    """A run of rows, and their calendar positions. Stretch ``index`` has its own random draws."""

    index: int
    rows: slice
    steps: Array | None

    def positions(self, present: Array) -> Array:
        """Return the calendar positions of the rows flagged in ``present``."""
        chosen = np.flatnonzero(present[self.rows])
        positions: Array = chosen + self.rows.start if self.steps is None else self.steps[chosen]
        return positions


@dataclass(frozen=True, eq=False)
class Plan:
    """The analysis of series of ``n_rows`` curves on a ``grid``.

    ``steps`` are the rows' calendar positions, or None where they are consecutive. With ``many``
    series, one that is too short gets missing results. ``cycles`` are those that a user might have
    removed from the rows, or None if no allowance is made. A forecast has its ``task``.
    """

    settings: Settings
    grid: Grid
    n_rows: int
    steps: Array | None
    checks: Checks
    many: bool
    cycles: dict[str, Cycle] | None = None
    max_passes: int | None = None
    task: Task | None = None

    @property
    def identity(self) -> object:
        """All that the steps depend on, in a form that dask gives the same token each time."""
        return fields_of(self)

    @property
    def length(self) -> int:
        """The number of calendar positions."""
        return self.n_rows if self.steps is None else int(self.steps[-1]) + 1

    @property
    def short(self) -> bool:
        """Whether the coordinates of all curves fit one task."""
        one_tile = self.settings.bootstrap is None and self.length * self.grid.size <= TILE_VALUES
        return self.length <= SHORT_CURVES or one_tile or self.task is not None

    @property
    def at_hand(self) -> bool:
        """Whether one task holds every curve's coordinates: a short series', or a subspace's."""
        return self.short or self.route is Route.SUBSPACE

    @property
    def is_small(self) -> bool:
        """Whether a series is small enough to be read as often as exact modes need."""
        return self.n_rows * self.grid.size <= EXACT_VALUES

    @property
    def tolerance(self) -> Tolerance:
        """When a search for the modes may stop."""
        can_be_exact = len(self.settings.kernel.mixing) <= MOST_IMAGES
        return EXACT if self.is_small and can_be_exact else CLOSE

    @property
    def n_steps(self) -> int:
        """The most steps of a search. Each takes two passes, and two more are always needed."""
        n_tiles = len(self.stretches) * len(self.regions)
        affordable = int(np.clip(MOST_TILE_READS // n_tiles, *_PASSES_IF_LARGE))
        usual = _PASSES_IF_SMALL if self.is_small else affordable
        return max((self.max_passes or usual) // 2 - 1, 1)

    @property
    def whole(self) -> Stretch:
        """All the rows as one stretch."""
        return Stretch(0, slice(0, self.n_rows), self.steps)

    @property
    def wavestraps(self) -> bool:
        """Whether replicates leave the span of the curves."""
        bootstrap = self.settings.bootstrap
        return bootstrap is not None and bootstrap.scheme.needs_coefficients

    @property
    def route(self) -> Route:
        """The smallest coordinates that are exact, or a subspace where none are small."""
        size = self.grid.size
        if self.short:
            narrow = size <= max(self.length, _WAVESTRAP_POINTS if self.wavestraps else 0)
            return Route.POINTS if narrow else Route.GRAM
        fits = len(self.settings.kernel.lags) * size**2 <= MOMENT_VALUES
        return Route.POINTS if fits or size <= self.sketch_rank else Route.SUBSPACE

    @property
    def sketch_rank(self) -> int:
        """The number of leading directions of variance in a subspace."""
        return max(SKETCH_RANK, 2 * self.settings.n_modes)

    @property
    def width(self) -> int:
        """The most coordinates that a curve can have."""
        widths = {
            Route.GRAM: self.n_rows,
            Route.SUBSPACE: self.sketch_rank + Search.most_added(self.settings),
        }
        return widths.get(self.route, self.grid.size)

    @property
    def block_width(self) -> int:
        """The most coordinates for which every block of a long series can keep lag products."""
        values = MOMENT_VALUES * (1 if self.settings.runs is None else _POOLED_PART)
        values /= BLOCKS * len(self.settings.kernel.lags)
        return max(math.isqrt(int(values)), 2 * self.settings.n_modes)

    @cached_property
    def regions(self) -> list[Grid]:
        """The parts of a curve that are read apart."""
        if self.route is Route.POINTS:
            return [self.grid]
        if self.short:
            return self.grid.regions(2 * self._growth * TILE_VALUES // self.length)
        return self.grid.regions(math.isqrt(self._growth) * REGION_POINTS)

    @property
    def _growth(self) -> int:
        return tile_growth(self.length * self.grid.size)

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The parts of the calendar that are read apart, less any that hold no row."""
        values = TILE_VALUES // 2 if self.route is Route.POINTS else TILE_VALUES
        limit = self._growth * min(
            STRETCH_CURVES, values // max(region.size for region in self.regions)
        )
        stretches = []
        for index, span in enumerate(
            slices(even_chunks(self.length, self.length if self.short else limit))
        ):
            if self.steps is None:
                stretches.append(Stretch(index, span, None))
                continue
            rows = slice(*np.searchsorted(self.steps, [span.start, span.stop]).tolist())
            if rows.start < rows.stop:
                stretches.append(Stretch(index, rows, self.steps[rows]))
        return stretches

    @property
    def chunks(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The sizes of the tiles along time and along the curve."""
        rows = tuple(each.rows.stop - each.rows.start for each in self.stretches)
        return rows, tuple(region.size for region in self.regions)

    @property
    def replicate_values(self) -> int:
        """The size of a replicate's sums, if replicates need a pass over the data; else 0."""
        bootstrap = self.settings.bootstrap
        if bootstrap is None or not bootstrap.always_refits:
            return 0
        if not self.at_hand:
            return len(self.settings.kernel.lags) * (self.width + 1) ** 2
        return self.n_rows**2 if self.wavestraps and self.route is Route.GRAM else 0

    def batch_size(self, bootstrap: Bootstrap) -> int:
        """Return the number of replicates in one task."""
        size = _REFITS_A_TASK if bootstrap.always_refits or self.may_refit else _FORMS_A_TASK
        if self.replicate_values:
            size = int(np.clip(TILE_VALUES // self.replicate_values, 1, size))
        return min(bootstrap.batch_size or size, bootstrap.n_resamples)

    def batches(self, bootstrap: Bootstrap) -> list[range]:
        """Return the replicates of each task."""
        everything = range(bootstrap.n_resamples)
        size = self.batch_size(bootstrap)
        return [everything[start : start + size] for start in everything[::size]]

    @property
    def may_refit(self) -> bool:
        """Whether the default test can choose the wild bootstrap."""
        bootstrap = self.settings.bootstrap
        automatic = bootstrap is not None and bootstrap.method == "auto"
        return automatic and self.short and self.width > BROAD_SHARE * self.n_rows
