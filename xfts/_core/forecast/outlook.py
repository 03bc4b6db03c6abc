"""From a series to its forecasts with their bands, and the finishing of a part-seen curve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array, inner
from xfts._core.curves.grid import Grid
from xfts._core.forecast.bands import Errors, limits, margins
from xfts._core.forecast.ensemble import FEWEST_CURVES, Ensemble, Track
from xfts._core.forecast.past import Past, Task, mended


@dataclass(frozen=True, eq=False)
class Outlook:
    """The forecast and its band's ends, as (3, origin, step, point), and what the last one used."""

    values: Array
    n_modes: int = 0
    order: int = 0


class Seen:
    """The values that a forecast may use of the row after the last whole curve."""

    def __init__(self, raw: Array, task: Task) -> None:
        self._raw, self._task = raw, task

    def at(self, row: int, origin: int) -> Array | None:
        """Return that row, with NaN where it is not seen; None if none of it is."""
        if row < origin:
            values = self._raw[row]
        elif self._task.update:  # In a backtest, each curve is seen as far as the last one is.
            values = np.where(np.isnan(self._raw[-1]), np.nan, self._raw[row])
        else:
            return None
        return None if np.isnan(values).all() else values


class Finisher:
    """A regression of the unseen points' errors on those of the seen ones."""

    def __init__(self, errors: Array, seen: Array) -> None:
        known, self._seen = errors[:, seen], seen
        left, sizes, right = np.linalg.svd(known, full_matrices=False)
        unseen = errors[:, ~seen]
        projected, best = inner(left, unseen), np.inf
        self._slopes, self.errors = np.zeros((known.shape[1], unseen.shape[1])), errors * ~seen
        if len(errors) < 8 or not sizes[0] > 0:
            return
        for penalty in np.mean(sizes**2) * 10.0 ** np.arange(-5, 3):
            shrink = sizes**2 / (sizes**2 + penalty)
            # The errors that each row would have had, had it been left out of the fit.
            left_out = (unseen - left * shrink @ projected) / (1 - left**2 @ shrink)[:, None]
            if (loss := np.abs(left_out).sum()) < best:
                best, self.errors[:, ~seen] = loss, left_out
                self._slopes = right.T * (sizes / (sizes**2 + penalty)) @ projected

    def finish(self, values: Array, forecast: Array) -> Array:
        """Return the values, with the unseen ones forecast."""
        finished, seen = values.copy(), self._seen
        finished[~seen] = forecast[~seen] + (values - forecast)[seen] @ self._slopes
        return finished


def outlook(
    curves: Array,
    grid: Grid,
    weights: Array,
    inputs: list[Array],
    task: Task,
    tell: Callable[[float], None] | None = None,
) -> Outlook:
    """Forecast curves (row, point) that lie on their calendar."""
    unmasked = weights > 0
    values = np.full((3, len(task.origins), task.steps, grid.size), np.nan)
    if not unmasked.any():
        return Outlook(values)
    whole, raw = mended(curves, grid, unmasked), curves[:, unmasked].astype(np.float64)
    has_end = len(grid.shape) == 1 and not grid.unordered
    if has_end:  # A curve that stops short is finished by the model, and not with its last value.
        whole[np.isnan(raw[:, -1]) & np.isnan(raw[:, -2:]).all(axis=1) & _is_rare(raw)] = np.nan
    past = Past(whole, np.sqrt(weights[unmasked]), inputs, has_end=has_end)
    if past.present[: task.origins[-1]].sum() < FEWEST_CURVES:
        return Outlook(values)
    seen = Seen(raw, task)

    def finish(row: int, origin: int, forecast: Array, errors: Array) -> Array | None:
        if (part := seen.at(row, origin)) is None:
            return None
        return Finisher(errors, ~np.isnan(part)).finish(part, forecast)

    track = Ensemble(past, task, finish).run(tell)
    values[..., unmasked] = with_bands(whole, track, task, seen)
    return Outlook(values, int(track.n_modes[-1]), int(track.order[-1]))


def _is_rare(raw: Array) -> Array:
    """Flag the rows up to which few curves have lacked their last point."""
    short = np.isnan(raw[:, -1]) & ~np.isnan(raw).all(axis=1)
    rare: Array = short.cumsum() <= 1 + 0.1 * np.arange(len(raw))
    return rare


def with_bands(curves: Array, track: Track, task: Task, seen: Seen | None = None) -> Array:
    """Return the forecasts and their bands' ends (3, origin, step, point), within the limits."""
    errors, out = Errors(curves, track), np.full((3, *track.ahead.shape), np.nan)
    for index, origin in enumerate(task.origins):
        if np.isnan(ahead := track.ahead[index]).all():
            continue
        start = int(np.flatnonzero(~np.isnan(curves[:origin]).all(axis=1))[-1]) + 1
        found = {
            h: margins(errors.sample(start, h), task.coverage) for h in set(track.horizons[index])
        }
        offsets = np.stack([found[horizon] for horizon in track.horizons[index]], axis=1)
        part = seen.at(origin, origin) if seen else None
        if part is not None:
            left = Finisher(errors.sample(start, track.horizons[index, 0]), ~np.isnan(part)).errors
            offsets[:, 0] = margins(left, task.coverage)
        out[:, index] = np.clip([ahead, *(ahead + offsets)], *limits(curves[:origin]))
        if part is not None:
            out[:, index, 0] = np.where(np.isnan(part), out[:, index, 0], part)
    return out
