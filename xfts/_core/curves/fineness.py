"""How fine each cycle is: a rung of waves is real if the cycle's turns agree on it.

The turns (years, weeks or days) are dealt into folds. Each fold gives its own estimate ``m_f`` of
the rung's waves at every point, from what a coarse fit left. A real cycle is the same in all folds,
while weather differs, and so does an event that came once. The statistic is

    F = n_folds |mean of m_f|^2 / variance of m_f,

as in a functional analysis of variance (Shen and Faraway, 2004). All points of a series get the
same waves: were the choice made point by point, the differences would be cycles of their own.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from xfts._core.arrays import Array, inner, ratio, squared_norms
from xfts._core.curves.cycles import CYCLES, Cycle, Ladder
from xfts._core.curves.regression import Clock, Fit, Sums
from xfts._core.modes.spectrum import leading_modes
from xfts._core.modes.whitening import LEVEL_EOF, Whitening

_CHANCE = 0.01  # That noise alone makes a cycle finer. A ladder's rungs share it.
_MOST_FOLDS = 8  # More would add little to the test's power.
_NEARLY_WHOLE = 0.03  # Of a turn: a year that lacks its last few days is still one.
_MOST_FAILURES = 2  # Rungs in a row, after which no finer one is tried.


@dataclass(frozen=True, eq=False)
class Design:
    """The ``clock``, the ``ladders``, and by cycle, each row's fold; -1 where it is in none."""

    clock: Clock
    ladders: list[Ladder]
    folds: Mapping[str, Array]

    @classmethod
    def of(
        cls, clock: Clock, ladders: list[Ladder], cycles: Mapping[str, Cycle], positions: Array
    ) -> "Design":
        """Deal the whole turns of the base into folds. Rows lie at these calendar positions."""
        since, folds = positions - positions[clock.base][0], {}
        for name, cycle in cycles.items():
            n_turns = int((since[clock.base][-1] + 1) / cycle.n_steps + _NEARLY_WHOLE)
            turn = (since / cycle.n_steps + _NEARLY_WHOLE / cycle.n_steps).astype(np.int64)
            folds[name] = np.where(clock.base & (turn < n_turns), turn % _MOST_FOLDS, -1)
        return cls(clock, ladders, folds)

    @property
    def has_choice(self) -> bool:
        """Whether the data has any rung to decide on."""
        return any(self._is_open(ladder) for ladder in self.ladders)

    def _is_open(self, ladder: Ladder) -> bool:
        return len(ladder.rungs) > ladder.n_sure and self.folds[ladder.judged_by].max() > 0

    def waves(self, heights: Array) -> tuple[Array, Array]:
        """Return the waves that any series takes, and flags (series, wave) for each one's.

        ``heights`` (series, ladder) are the numbers of rungs.
        """
        waves = [np.empty((0, len(CYCLES)))]
        taken = [np.empty((len(heights), 0), bool)]
        for ladder, own in zip(self.ladders, heights.T, strict=True):
            for index, rung in enumerate(ladder.rungs[: own.max()]):
                waves.append(rung)
                taken.append(np.repeat(own[:, None] > index, len(rung), axis=1))
        return np.vstack(waves), np.hstack(taken)

    def sure_heights(self, n_series: int) -> Array:
        """Return the ``heights`` of the coarsest fit."""
        return np.tile(np.array([each.n_sure for each in self.ladders], int), (n_series, 1))

    def fit(self, data: Array, heights: Array) -> Fit:
        """Fit whole series (series, row, point)."""
        waves, taken = self.waves(heights)
        return Sums.of(side_by_side(data), self.clock, waves).solve(self.clock, waves, taken)

    def choose(self, sample: Array) -> Array:
        """Return the ``heights``, from some points of whole series (series, row, point)."""
        heights = self.sure_heights(len(sample))
        if not self.has_choice:
            return heights
        left = self.fit(sample, heights).residuals(side_by_side(sample), self.clock)
        left = np.nan_to_num(apart(left, len(sample)), copy=False) * self.clock.base[:, None]
        # A cycle in a quiet direction matters as much to the test of dimension as a loud one.
        whitening = Whitening.of(leading_modes(inner(left, left), LEVEL_EOF))
        left = whitening.of_curves(left)
        for ladder, own in zip(self.ladders, heights.T, strict=True):
            n_open = (len(ladder.rungs) - ladder.n_sure) * self._is_open(ladder)
            for index in range(ladder.n_sure, ladder.n_sure + n_open):
                if not (trying := index - own < _MOST_FAILURES).any():
                    break
                moments = self._by_fold(left, ladder.rungs[index], self.folds[ladder.judged_by])
                own[trying & (_chance_of_agreement(moments) <= _CHANCE / n_open)] = index + 1
        return heights

    def _by_fold(self, left: Array, waves: Array, folds: Array) -> Array:
        """Return each fold's products with the waves, as (series, fold, term, point)."""
        moments = np.zeros((len(left), folds.max() + 1, 2 * len(waves), left.shape[-1]))
        for fold in range(folds.max() + 1):
            for rows, terms in self.clock.terms(waves, np.flatnonzero(folds == fold)):
                moments[:, fold] += inner(terms[:, 2:], left[:, rows])
        return moments


def _chance_of_agreement(moments: Array) -> Array:
    """Return each series' p-value of ``F``, for moments (series, fold, term, point).

    Its degrees of freedom count the terms and the points that are, in effect, independent.
    """
    n_series, n_folds, n_terms, n_points = moments.shape
    mean = moments.mean(axis=1, keepdims=True)
    by_term = squared_norms(moments - mean).sum(axis=1)
    within, count = by_term.sum(axis=1), (n_folds - 1) * n_terms
    statistic = ratio(n_folds * (n_folds - 1) * squared_norms(mean).sum(axis=(1, 2)), within)

    deviations = (moments - mean).reshape(n_series, -1, n_points)
    squares = squared_norms(inner(deviations, deviations)).sum(axis=1)
    # The squares of a covariance from so few deviations are too large by about this much.
    free_points = ratio(within**2, squares - within**2 / (count + 1)).clip(1, n_points)
    free = free_points * ratio(within**2, squared_norms(by_term), default=1.0)
    return np.asarray(fdtrc(free, free * (n_folds - 1), statistic))


def side_by_side(data: Array) -> Array:
    """Map (series, row, point) to (row, series and point)."""
    return data.swapaxes(0, 1).reshape(data.shape[1], -1)


def apart(values: Array, n_series: int) -> Array:
    """Undo ``side_by_side``."""
    return values.reshape(len(values), n_series, -1).swapaxes(0, 1)
