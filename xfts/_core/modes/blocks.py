"""Blocks of time, whose curves share a random sign in a test, and the jackknife's groups."""

import numpy as np

from xfts._core.arrays import Array
from xfts._core.settings import Runs, Settings

BLOCKS = 40  # More would add little to the power of a test on a long series.
GROUPS = 20  # Of blocks, which the jackknife leaves out in turn.
# A series of these sizes loses power unless its blocks are only a few curves long.
_NEEDS_MORE_BLOCKS = range(65, 513)
# Runs that had their common mean removed are correlated by 1 / (runs - 1). From this many on,
# that is too little to matter, and different runs may have signs of their own.
_NEARLY_INDEPENDENT_RUNS = 20


def most_blocks(size: int) -> int:
    """Return the most blocks of a series of ``size`` curves that are all at hand."""
    return 2 * BLOCKS if size in _NEEDS_MORE_BLOCKS else BLOCKS


def assign_blocks(
    ranks: Array, positions: Array, size: int, most: int, settings: Settings
) -> Array:
    """Return the block of curves with these ranks among all ``size``, at these positions.

    Pooled runs may be correlated at the same time, so a block is the same times in every run.
    """
    if (runs := settings.runs) is None:
        blocks: Array = ranks * max(min(most, size // settings.block), 1) // size
        return blocks
    n_spans, n_sets = pooled_blocks(runs, most, settings.block)
    run, time = np.divmod(positions, runs.period)
    return np.asarray(run * n_sets // runs.count * n_spans + time * n_spans // runs.length)


def pooled_blocks(runs: Runs, most: int, shortest: int) -> tuple[int, int]:
    """Return into how many spans of time, and how many sets of runs, a pool is cut."""
    n_spans = max(min(most, runs.length // shortest), 1)
    needs_sets = n_spans < GROUPS and runs.count >= _NEARLY_INDEPENDENT_RUNS
    return n_spans, min(most // n_spans, runs.count) if needs_sets else 1


def kept_blocks(n_blocks: int) -> Array:
    """Flag (block, fit): each fit of a jackknife leaves a group out, but the last keeps all."""
    n_groups = min(GROUPS, n_blocks)
    groups = np.arange(n_blocks) * n_groups // n_blocks
    return np.asarray(groups[:, None] != np.arange(n_groups + 1), dtype=np.float64)
