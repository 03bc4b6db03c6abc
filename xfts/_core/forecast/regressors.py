"""What a curve is regressed on: earlier curves' scores, the inputs' scores, and the calendar.

Modes, thresholds and scales all come from the rows before ``end``.
"""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array, inner, ratio
from xfts._core.forecast.past import Task, carried_forward
from xfts._core.forecast.scalings import Scaling
from xfts._core.modes.kernel import MIN_PAIRS, Kernel, on_calendar
from xfts._core.modes.short import ShortModel
from xfts._core.modes.spectrum import leading_modes
from xfts._core.settings import Settings

MOST_MODES = 12
_INPUT_MODES, _HINGE_MODES, _HINGES = 6, 3, (0.3, 0.6, 0.85)


@dataclass(frozen=True)
class Choice:
    """Which regressors a member of the ensemble takes, and its ridge penalty, in curves.

    ``lags`` is 1 for the last curve, 2 for the last three and the last cycle, and 3 for all.
    ``inputs`` is 0 for none, 1 for straight effects, and 2 for bent ones too.
    """

    n_modes: int
    lags: int
    calendar: bool
    inputs: int
    penalty: float


class Regressors:
    """The regressors of every row, on one scaling."""

    def __init__(self, scaling: Scaling, task: Task, end: int) -> None:
        past, self.scaling = scaling.past, scaling
        rows = np.flatnonzero(past.present[:end])
        curves = scaling.encode(past.curves[rows], rows)
        self.mean, self.lowest, self.highest = curves.mean(axis=0), curves.min(0), curves.max(0)
        weighted = (curves - self.mean) * past.roots
        self.reach = 3 * float(np.linalg.norm(weighted, axis=1).max())
        vectors = _modes(weighted, rows, task)
        self.n_modes = vectors.shape[1]
        self._shapes = vectors.T / past.roots
        self._carry = 0.0 if task.n_modes is not None else _persistence(weighted, vectors, rows)
        self.modes = vectors * past.roots[:, None]
        if past.has_end:  # The last value seen says most about the start of the next curve.
            self.modes = np.column_stack(
                [self.modes, np.arange(past.roots.size) == past.roots.size - 1]
            )

        self._windows, levels = _windows(task)
        self._order = np.array([np.flatnonzero(window)[-1] + 1 for window in self._windows])
        mode = np.tile(np.arange(self.modes.shape[1]), len(levels))
        window = np.repeat(np.arange(len(levels)), self.modes.shape[1])
        self._kept = (mode < self.n_modes) | (window == 0)
        self._mode, self._window = (mode % max(self.n_modes, 1))[self._kept], window[self._kept]
        self._level = levels[self._window]
        known = [(task.calendar, -1)]
        for values in past.inputs:
            known += _of_input(values, task.period, end)
        self._known = np.hstack([columns for columns, _ in known])
        self._kind = np.concatenate([np.full(columns.shape[1], kind) for columns, kind in known])

        self._centre, self._scale = np.zeros(1), np.ones(1)
        sample = self.of(self.history(rows), rows)
        spread = sample.std(axis=0)
        self._centre = np.append(0, sample.mean(axis=0)[1:])
        self._scale = ratio(spread > 1e-12 * np.abs(self._centre), spread)
        self._scale[0] = 1
        # Later modes and longer lags are less likely to matter, so their penalty is higher.
        ranks = [(1 + self._mode) * self._level]
        ranks += [1 + np.arange(columns.shape[1]) * (kind > 0) for columns, kind in known]
        self.penalties = np.concatenate([[0], np.concatenate(ranks) ** 1.5])

    def history(self, origins: Array) -> Array:
        """Return the scores (origin, lag, mode) of the curves before each origin."""
        return self.scaling.history(origins, self._windows.shape[1], self.modes)

    def of(self, history: Array, rows: Array) -> Array:
        """Return the standardised regressors (row, regressor) of rows that follow these scores."""
        scores = (self._windows @ history).reshape(len(rows), -1)[:, self._kept]
        known = self._known.take(rows, axis=0, mode="clip")
        regressors: Array = np.hstack([np.ones((len(rows), 1)), scores, known]) - self._centre
        regressors *= self._scale
        return regressors

    def carried(self, last: Array) -> Array:
        """Return the mean, plus what lasts of the last curves' part outside the modes."""
        centred = last - self.mean
        outside = centred - centred @ self.modes[:, : self.n_modes] @ self._shapes
        carried: Array = self.mean + self._carry * outside
        return carried

    def columns(self, choice: Choice) -> Array:
        """Return the regressors that a member takes."""
        scores = (self._mode < choice.n_modes) & (self._level <= choice.lags)
        known = np.where(self._kind < 0, choice.calendar, self._kind <= choice.inputs)
        return np.flatnonzero(np.concatenate([[True], scores, known]))

    def order(self, choice: Choice) -> int:
        """Return the longest lag that a member takes."""
        taken = (self._mode < choice.n_modes) & (self._level <= choice.lags)
        return int(self._order[self._window[taken]].max(initial=0))


def _windows(task: Task) -> tuple[Array, Array]:
    """Return weights (window, lag) that average past scores, and each window's ``Choice.lags``."""
    period = task.period
    main = sorted({1, 2, 3, period, *task.kernel.lags[:1]})
    rest = sorted({4, 5, 6, 7, *(lag for lag in task.kernel.lags[-4:] if lag <= 366)} - {*main})
    spans = [(lag, lag) for lag in main] + [(1, 2 * period)] + [(lag, lag) for lag in rest]
    windows = np.zeros((len(spans), max(last for _, last in spans)))
    for window, (first, last) in zip(windows, spans, strict=True):
        window[first - 1 : last] = 1 / (last - first + 1)
    return windows, np.array([1] + [2] * len(main) + [3] * len(rest))


def _modes(curves: Array, rows: Array, task: Task) -> Array:
    """Return the lag kernel's leading modes (point, mode), as far as they are not zero."""
    count = min(MOST_MODES if task.n_modes is None else task.n_modes, *curves.shape)
    present = on_calendar(np.ones((rows.size, 1), bool), rows)[:, 0]
    kernels = (task.kernel, Kernel.plain([1]))
    usable = [each for each in kernels if each.count_pairs(present).min() >= MIN_PAIRS]
    if not count or not usable:
        return np.empty((curves.shape[1], 0))
    basis = np.linalg.qr(curves.T)[0] if curves.shape[1] > 2 * len(curves) else None
    curves = curves if basis is None else curves @ basis
    spectrum = ShortModel.of(Settings(usable[0], count), 0.0, curves, rows).spectrum
    vectors = spectrum.vectors[:, : int(spectrum.rank)]
    return vectors if basis is None else np.asarray(basis @ vectors)


def _persistence(curves: Array, modes: Array, rows: Array) -> float:
    """Return the autocorrelation of what lies outside the modes."""
    outside, pairs = curves - curves @ modes @ modes.T, np.flatnonzero(np.diff(rows) == 1)
    total = np.vdot(outside, outside) + 1e-12 * np.vdot(curves, curves)
    return float(ratio(np.vdot(outside[pairs], outside[pairs + 1]), total).clip(0, 1))


def _of_input(values: Array, period: int, end: int) -> list[tuple[Array, int]]:
    """Return an input's regressors (row, regressor), each set with its ``Choice.inputs``."""
    seen = ~np.isnan(values[:end, 0])
    if seen.sum() < 4:
        return []
    values, rows = carried_forward(values), np.arange(len(values))
    scores = _leading_scores(values, np.flatnonzero(seen), _INPUT_MODES)
    recent = np.mean([scores[(rows - lag).clip(min=0)] for lag in range(1, period + 1)], axis=0)
    found = [(scores[(rows - lag).clip(min=0)], 1) for lag in (0, 1, period)] + [(recent, 1)]
    for knot in np.unique(np.quantile(known := values[:end][seen], _HINGES)):
        if known.min() < knot < known.max():
            bent = _leading_scores((values - knot).clip(min=0), np.flatnonzero(seen), _HINGE_MODES)
            found += [(bent[(rows - lag).clip(min=0)], 2) for lag in (0, 1)]
    return found


def _leading_scores(values: Array, rows: Array, count: int) -> Array:
    """Return all rows' scores on the leading principal components of some rows."""
    centred = values - values[rows].mean(axis=0)
    known, count = centred[rows], min(count, values.shape[1], rows.size)
    wide = known.shape[1] > len(known)
    spectrum = leading_modes(inner(known.T, known.T) if wide else inner(known, known), count)
    vectors = spectrum.vectors[:, spectrum.values > 1e-10 * spectrum.values[0]]
    scores: Array = centred @ (inner(known, vectors) if wide else vectors)
    return scores
