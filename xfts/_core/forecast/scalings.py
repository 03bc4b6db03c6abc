"""The two scales on which curves are regressed: as they are, and with their spikes damped."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xfts._core.arrays import Array
from xfts._core.forecast.past import Past


class Scaling:
    """The curves as they are. ``origins`` are the rows that values are being used to forecast."""

    def __init__(self, past: Past) -> None:
        self.past = past

    def encode(self, values: Array, origins: Array) -> Array:
        """Map (origin, ..., point) to this scale."""
        return values

    def decode(self, values: Array, origins: Array) -> Array:
        """Undo ``encode``."""
        return values

    def history(self, origins: Array, depth: int, modes: Array) -> Array:
        """Return the scores (origin, lag, mode) of the ``depth`` curves before each origin."""
        rows = (origins[:, None] - np.arange(1, depth + 1)).clip(min=0)
        scores = self.past.filled[rows.min() : rows.max() + 1] @ modes
        return np.asarray(scores[rows - rows.min()])


class Damped(Scaling):
    """``asinh`` of the curves less the last week's median, over the last month's spread.

    Prices have spikes and a wandering level, either of which would decide a least-squares fit.
    """

    def __init__(self, past: Past) -> None:
        super().__init__(past)
        medians = np.median(past.filled, axis=1)
        self._centre = np.median(_before(medians, 7), axis=1)
        deviations = np.median(np.abs(past.filled - self._centre[:-1, None]), axis=1)
        typical = np.median(_before(deviations, 28), axis=1)
        # Curves that mostly sit on one value have no median deviation.
        mean = _before(np.abs(past.filled - medians[:, None]).mean(axis=1), 28).mean(axis=1)
        spread = 1.5 * np.maximum(typical, mean / 2)
        self._spread = np.where(spread > 0, spread, np.nan)

    def _scale(self, values: Array, origins: Array) -> tuple[Array, Array]:
        shape = -1, *[1] * (values.ndim - 1)
        return self._centre[origins].reshape(shape), self._spread[origins].reshape(shape)

    def encode(self, values: Array, origins: Array) -> Array:
        centre, spread = self._scale(values, origins)
        encoded: Array = np.nan_to_num(np.arcsinh((values - centre) / spread), copy=False)
        return encoded

    def decode(self, values: Array, origins: Array) -> Array:
        centre, spread = self._scale(values, origins)
        decoded: Array = centre + np.nan_to_num(spread) * np.sinh(values)
        return decoded

    def history(self, origins: Array, depth: int, modes: Array) -> Array:
        parts = []
        for some in np.array_split(origins, 1 + origins.size // 512):
            rows = (some[:, None] - np.arange(1, depth + 1)).clip(min=0)
            parts.append(self.encode(self.past.filled[rows], some) @ modes)
        return np.concatenate(parts)


def _before(values: Array, count: int) -> Array:
    """Return the ``count`` values before each row, and before the row that follows the last."""
    return sliding_window_view(np.pad(values, (count, 0), "edge"), count)
