"""What a forecast starts from: the curves on their calendar, and what is known ahead."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xfts._core.arrays import Array, ratio
from xfts._core.curves.grid import Grid, is_present
from xfts._core.modes.kernel import Kernel


@dataclass(frozen=True, eq=False)
class Task:
    """What to forecast: each row ``t`` in ``origins`` and those after it, from the rows before.

    ``calendar`` (row, term) reaches to the last step. A cycle has ``period`` rows, such as 7 for
    days. ``n_modes`` is None to choose it. With ``update``, a part of row ``t`` itself is seen.
    """

    kernel: Kernel
    n_modes: int | None
    origins: range
    steps: int
    coverage: float
    period: int
    calendar: Array
    update: bool


@dataclass(frozen=True, eq=False)
class Past:
    """Curves (row, point) on their calendar, NaN if absent, and the ``roots`` of their weights.

    They are ``on_points``, unless these are coordinates that only linear methods can use. The
    ``inputs`` (row, point) reach to the last step, and are NaN where they are absent.
    """

    curves: Array
    roots: Array
    inputs: list[Array]
    on_points: bool = True
    has_end: bool = False

    @cached_property
    def present(self) -> Array:
        """Flag the rows that have a curve."""
        present: Array = ~np.isnan(self.curves[:, 0])
        return present

    @cached_property
    def filled(self) -> Array:
        """The curves, with the last present one in the place of each that is absent."""
        return carried_forward(self.curves)


def last_present(present: Array) -> Array:
    """Return the last flagged row up to each row; the first flagged one for any before it."""
    return np.maximum.accumulate(np.where(present, np.arange(present.size), present.argmax()))


def carried_forward(curves: Array) -> Array:
    """Fill rows of NaN with the last row that has values."""
    present = ~np.isnan(curves[:, 0])
    return curves if present.all() else np.nan_to_num(curves[last_present(present)])


def mended(curves: Array, grid: Grid, unmasked: Array) -> Array:
    """Return the unmasked points, with holes filled from no later curve than their own."""
    whole = grid.mend(curves, unmasked, np.full(grid.size, np.nan))[:, unmasked]
    present = is_present(np.isnan(curves[:, unmasked]).sum(axis=1), int(unmasked.sum()))
    if (holes := np.isnan(whole) & present[:, None]).any():
        known = ~np.isnan(whole)
        means = ratio(np.nancumsum(whole, axis=0), known.cumsum(axis=0), default=np.nan)
        whole[holes] = means[holes]
        whole[np.isnan(whole).any(axis=1)] = np.nan
    return whole
