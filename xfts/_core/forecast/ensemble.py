"""The forecast: a blend of ridge regressions, weighted by their own past forecasts' errors.

Time is walked from the start of the record. Modes are fitted again as the series grows by a
quarter. The record's regressions are fitted again every few rows, and those of a forecast that is
asked for, at its own origin. All these rows depend on the row numbers alone, so a backtest gives
just the forecasts that the shorter series would.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from xfts._core.arrays import Array, inner, ratio
from xfts._core.forecast.past import Past, Task, last_present
from xfts._core.forecast.regressors import MOST_MODES, Choice
from xfts._core.forecast.ridge import Member, Ridges
from xfts._core.forecast.scalings import Damped, Scaling

WINDOW = 365  # The rows of past errors that the blend and the bands learn from.
SCALE_ROWS = 56
FEWEST_CURVES = 3
_DAMPED_POINTS = range(4, 129)
_MOST_HORIZONS, _GAP_HORIZONS = 366, 14

# Given a row, the origin, the row's forecast and earlier errors: the row finished, if any is seen.
Finish = Callable[[int, int, Array, Array], Array | None]


@dataclass(frozen=True, eq=False)
class Track:
    """Forecasts (origin, step, point): the ``record`` from row ``start`` on, and those ``ahead``.

    ``horizons`` (origin, step) says which step of the record each of those is like. ``n_modes``
    and ``order`` are those of the member that weighs most at each origin.
    """

    start: int
    record: Array
    ahead: Array
    horizons: Array
    n_modes: Array
    order: Array


def members(past: Past, task: Task) -> list[tuple[Scaling, list[Member]]]:
    """Return each scaling's members: small ones for short or plain series, and rich ones."""
    most, inputs = MOST_MODES if task.n_modes is None else task.n_modes, 2 * bool(past.inputs)
    if not most:
        return [(Scaling(past), [Member(Choice(0, 1, False, inputs, 1))])]
    sizes = [most] if task.n_modes else [0, 1, 2, 4, most]
    steady = [Choice(size, 1, False, 0, 0.1) for size in sizes]
    steady += [Choice(size, 1, True, inputs // 2, 0.1) for size in {sizes[0], *sizes[2:3]}]
    steady += [Choice(size, lags, False, 0, 1) for size in sizes[-3::2] for lags in (2, 3)]
    steady += [Choice(most, 1, False, inputs // 2, 30), Choice(most, 3, True, inputs, 100)]
    rich = [
        Member(Choice(most, 2, True, inputs, 3), 730),
        Member(Choice(most, 2, True, inputs, 10), 120),
    ]
    rich += [Member(Choice(most, 2, True, inputs // 2, 10), 40)]
    found = [(Scaling(past), [*map(Member, steady), *rich])]
    if past.on_points and past.roots.size in _DAMPED_POINTS:
        damped = [
            Member(Choice(most, 3, True, inputs // 2, 10), 365),
            Member(Choice(most, 1, True, inputs // 2, 3), 60),
            Member(Choice(sizes[-2:][0], 2, True, inputs // 2, 3), 30),
        ]
        found.append((Damped(past), [*rich, *damped]))
    return found


class Ensemble:
    """Walks through one series."""

    def __init__(self, past: Past, task: Task, finish: Finish | None = None) -> None:
        self._past, self._task, self._finish = past, task, finish
        self._members = members(past, task)
        self._sizes = np.cumsum([len(each) for _, each in self._members])
        self._first = int(np.searchsorted(past.present.cumsum(), FEWEST_CURVES)) + 1
        # A forecast starts after the last present curve, and runs on over any that are absent.
        self._origins = np.array(task.origins)
        self._starts = last_present(past.present)[(self._origins - 1).clip(min=0)] + 1
        gaps = (self._origins - self._starts).clip(0, _GAP_HORIZONS)
        self._horizons = (gaps[:, None] + np.arange(task.steps)).clip(max=_MOST_HORIZONS - 1)
        self._stop = int(self._starts[-1])
        self._depth = int(self._horizons.max()) + 1
        self._recorded = max(int(self._starts[0]) - WINDOW - SCALE_ROWS - 2 * self._depth, 0)
        self._errors = np.zeros((self._stop, self._sizes[-1], self._sizes[-1]))

    def run(self, tell: Callable[[float], None] | None = None) -> Track:
        """Return the forecasts and their record. ``tell`` hears what share is done."""
        size, start = self._past.roots.size, self._recorded
        record = np.full((self._stop - start, self._depth, size), np.nan)
        ahead = np.full((self._origins.size, self._task.steps, size), np.nan)
        chosen = np.zeros((2, self._origins.size), dtype=np.int64)
        track = Track(start, record, ahead, self._horizons, *chosen)
        for ridges, rows in self._stretches():
            self._record(ridges, rows, track)
            for index in np.flatnonzero((self._starts >= rows.start) & (self._starts < rows.stop)):
                self._forecast(ridges, int(index), track)
                if tell is not None:
                    tell((index + 1) / self._origins.size)
        return track

    def _stretches(self) -> Iterator[tuple[list[Ridges], range]]:
        """Yield the runs of rows that share one fit of the record's regressions."""
        eras, refits = _schedule(self._first, self._stop)
        skipped = max(
            bisect_right(refits, refits[max(bisect_right(refits, self._recorded) - 1, 0)] - WINDOW)
            - 1,
            0,
        )
        ridges, current = [], -1
        for start, stop in pairwise(refits[skipped:]):
            if (era := bisect_right(eras, start) - 1) != current:
                until = min(eras[era + 1], self._stop)
                ridges = [Ridges(*each, self._task, eras[era], until) for each in self._members]
                current = era
            yield ridges, range(start, stop)

    def _weights(self, row: int) -> list[Array]:
        """Return each scaling's members' weights, from the errors before this row."""
        ages = np.arange(min(row, WINDOW))[::-1]
        products = np.tensordot(0.5 ** (ages / 180), self._errors[row - ages.size : row], 1)
        return np.split(_blend(products), self._sizes[:-1])

    def _record(self, ridges: list[Ridges], rows: range, track: Track) -> None:
        """Forecast a run of rows from one fit, and note how each member did."""
        past, origins = self._past, np.arange(rows.start, min(rows.stop, self._stop))
        origins = origins[past.present[origins - 1]]
        if not origins.size:
            return
        fits = []
        for each in ridges:
            each.advance(rows.start)
            fits.append(np.stack([each.fit(index) for index in range(len(each.members))]))
        singly = np.concatenate(
            [r.predict(f, origins, 1) for r, f in zip(ridges, fits, strict=True)]
        )
        errors = np.nan_to_num((singly[:, :, 0] - past.curves[origins]) * past.roots).swapaxes(0, 1)
        products = inner(errors.mT, errors.mT)
        # Each row counts by the size of its errors and not by their square, or spikes would rule.
        sizes = np.sqrt(np.einsum("tii->t", products))
        self._errors[origins] = ratio(products, sizes[:, None, None])
        if (origins := origins[origins >= track.start]).size:
            parts = zip(ridges, fits, self._weights(rows.start), strict=True)
            track.record[origins - track.start] = sum(
                w.sum() * r.predict(np.tensordot(w / w.sum(), fit, 1), origins, self._depth)
                for r, fit, w in parts
                if w.any()
            )

    def _forecast(self, ridges: list[Ridges], index: int, track: Track) -> None:
        """Fit the members that have weight at this origin, and forecast from it."""
        start, origin = int(self._starts[index]), int(self._origins[index])
        weights, blends = self._weights(start), []
        for each, own in zip(ridges, weights, strict=True):
            each.advance(start)
            if own.any():
                fit = np.sum([w / own.sum() * each.fit(i) for i, w in enumerate(own) if w], axis=0)
                blends.append((own.sum(), each, fit))

        def predict(steps: int, first: Array | None = None) -> Array:
            parts = (
                w * each.predict(fit, np.array([start]), steps, first) for w, each, fit in blends
            )
            return np.asarray(sum(part[0] for part in parts))

        first = None
        if self._finish is not None and start <= origin:
            rows = np.arange(max(start - WINDOW, track.start), start)
            errors = self._past.curves[rows] - track.record[rows - track.start, 0]
            first = self._finish(start, origin, predict(1)[0], errors[~np.isnan(errors[:, 0])])
        steps = origin - start + self._task.steps
        track.ahead[index] = predict(steps, None if first is None else first[None])[
            origin - start :
        ]
        group = int(np.argmax([own.max() for own in weights]))
        choice = ridges[group].members[int(weights[group].argmax())].choice
        track.n_modes[index] = min(choice.n_modes, ridges[group].regressors.n_modes)
        track.order[index] = ridges[group].regressors.order(choice)


def _schedule(first: int, last: int) -> tuple[list[int], list[int]]:
    """Return the rows at which the modes are fitted again, and those for the regressions."""
    eras, refits = [first], list[int]()
    while eras[-1] <= last:
        age = eras[-1] - first
        eras.append(eras[-1] + max(age // 4, min(age, 16), 4))
        refits += range(eras[-2], eras[-1], min(max(age // 8, 4), 28))
    refits.append(eras[-1])
    return eras, refits[: bisect_right(refits, last) + 1]


def _blend(products: Array) -> Array:
    """Return the weights, summing to one, whose blend of the members' errors is smallest."""
    scale = products.diagonal().min()
    if not scale > 0:  # No errors yet, or a member that makes none.
        exact = products.diagonal() == 0
        return np.asarray(exact / exact.sum())
    # A little on the diagonal shares the weight among members that are nearly alike.
    factor = np.linalg.cholesky((products + 0.003 * np.diag(products.diagonal())) / scale)
    weights = nnls(factor.T, np.linalg.solve(factor, np.ones(len(factor))), maxiter=1000)[0]
    return np.asarray(weights / weights.sum())
