"""Bands from the errors of past forecasts, point by point."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import stdtrit

from xfts._core.arrays import Array, ratio
from xfts._core.forecast.ensemble import SCALE_ROWS, WINDOW, Track

_HALF_LIFE, _STEADY_WEIGHT = 7, 0.1
_ON_THE_FLOOR = 0.05


class Errors:
    """A record's errors (row, step, point), by the row that was forecast."""

    def __init__(self, curves: Array, track: Track) -> None:
        self._curves, self._start = curves, track.start
        self._errors = np.full(track.record.shape, np.nan)
        size, depth = track.record.shape[:2]
        for step in range(min(depth, size)):
            later = curves[track.start + step : track.start + size]
            self._errors[step:, step] = later - track.record[: size - step, step]
        first = np.abs(self._errors[:, 0])
        weights = np.append(0, 0.5 ** (np.arange(SCALE_ROWS) / _HALF_LIFE) + _STEADY_WEIGHT)
        padded = np.pad(first, [(0, 1), (0, 0)], constant_values=np.nan)
        sums, counts = (
            lfilter(weights, 1, a, axis=0) for a in (np.nan_to_num(padded), padded >= 0)
        )
        # The recent size of the errors before each row, once a few are known.
        self._scale = np.where(counts > 4, ratio(sums, counts), np.nan)

    def recent(self, row: int, step: int) -> Array:
        """Return the errors before a row, each brought from its own time's size to this row's."""
        stop = min(row - self._start, len(self._errors))
        rows = np.arange(max(stop - WINDOW, step), stop)
        errors = self._errors[rows, step]
        rows = rows[known := ~np.isnan(errors).all(axis=1)]
        if not rows.size:
            return np.asarray(errors[known])
        # A scale is not let fall to nothing, as it would at dawn in a solar plant's winter.
        least = 0.1 * np.abs(errors[known]).mean(axis=0)
        then, now = self._scale[rows - step] + least, self._scale[stop] + least
        return np.asarray(errors[known] * np.nan_to_num(ratio(now, then, default=1.0), nan=1.0))

    def sample(self, row: int, step: int) -> Array:
        """Return ``recent`` errors; if too few, those of an earlier step or of the mean."""
        for earlier in range(step, -1, -1):
            if len(errors := self.recent(row, earlier)) >= 8:
                return errors
        past = self._curves[max(row - WINDOW, 0) : row]
        past = past[~np.isnan(past).all(axis=1)]
        spread: Array = (past - past.mean(axis=0)) * np.sqrt(
            (len(past) + 1) / max(len(past) - 1, 1)
        )
        return spread


def margins(errors: Array, coverage: float) -> Array:
    """Return the (lower, upper) offsets that hold this share of further errors like these."""
    tail, count = (1 - coverage) / 2, len(errors)
    if tail * (count + 1) >= 1:
        # With this rule for quantiles, a further error falls outside just as often as it should.
        lower, upper = np.quantile(errors, [tail, 1 - tail], axis=0, method="weibull")
        return np.stack([lower.clip(max=0), upper.clip(min=0)])
    half = stdtrit(count, 1 - tail) * np.sqrt(np.mean(errors**2, axis=0))
    return np.stack([np.minimum(-half, errors.min(axis=0)), np.maximum(half, errors.max(axis=0))])


def limits(past: Array) -> tuple[Array, Array]:
    """Return each point's floor and ceiling: the least and greatest value, if many sit on them."""
    past = past[~np.isnan(past).all(axis=1)][-WINDOW:]
    lowest, highest = past.min(axis=0), past.max(axis=0)
    floor, ceiling = lowest.min(), highest.max()
    near = 0.005 * np.abs(past - past.mean()).mean()
    enough = max(_ON_THE_FLOOR * past.size, 4)
    floor = floor if np.count_nonzero(past <= floor + near) >= enough else -np.inf
    ceiling = ceiling if np.count_nonzero(past >= ceiling - near) >= enough else np.inf
    constant = lowest == highest
    return np.where(constant, lowest, floor), np.where(constant, highest, ceiling)
