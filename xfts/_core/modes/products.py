"""Lag products ``sum_t c_t c_{t+k}'``, with the work shared between consecutive lags.

The products at consecutive lags are a correlation of two sequences of curves, so the Toom-Cook
method applies: mix the curves of each short block of time, multiply the mixtures, and unmix the
sums. Five lags then take 10 outer products for every 6 curves, in place of 30.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xfts._core.arrays import Array

_NODES = 10  # More would save little, and rounding errors grow exponentially with them.
_MOST_LAGS = 5
_PANEL = 256  # Blocks whose mixtures stay in the processor's cache together.
# Narrower or shorter than this, mixing costs what it saves. Wider, the sums take too much memory.
_WIDTHS = range(48, 514)
_FEWEST_CURVES = 400


def lag_products(calendar: Array, lags: Sequence[int], start: int, stop: int) -> Array:
    """Return ``sum_t c_t c_{t+k}'`` over ``start <= t < stop``, as (..., lag, a, b)."""
    width = calendar.shape[-1]
    out = np.empty((*calendar.shape[:-2], len(lags), width, width), dtype=calendar.dtype)
    earlier = calendar[..., start:stop, :]
    for run in lag_runs(earlier, lags):
        later = calendar[..., start + lags[run.start] : stop + lags[run.stop - 1], :]
        if run.stop - run.start == 1:
            np.matmul(earlier.mT, later, out=out[..., run.start, :, :])
        else:
            _correlate(earlier, later, out[run])
    return out


def lag_runs(curves: Array, lags: Sequence[int]) -> Iterator[slice]:
    """Cut the lags into the runs whose products of these curves are best formed together."""
    # The error bound that screens single-precision replicates assumes plain products.
    one_series = curves.ndim == 2 and curves.dtype == np.float64
    pays = one_series and len(curves) >= _FEWEST_CURVES and curves.shape[1] in _WIDTHS
    first = 0
    for end in range(1, len(lags) + 1):
        if not pays or end in (len(lags), first + _MOST_LAGS) or lags[end] != lags[end - 1] + 1:
            yield slice(first, end)
            first = end


def _correlate(earlier: Array, later: Array, out: Array) -> None:
    """Set ``out[k]`` to the sum of ``earlier[t] later[t + k]'``."""
    mix_earlier, mix_later, unmix = _transforms(len(out))
    step, width = mix_earlier.shape[1], earlier.shape[1]
    # Blocks with zeros for the missing curves take the place of a ragged end.
    whole = len(earlier) // step * step
    ends = np.zeros((2, _NODES, width))
    ends[0, : len(earlier) - whole], ends[1, : len(later) - whole] = earlier[whole:], later[whole:]
    blocks = earlier[:whole].reshape(-1, step, width)
    windows = sliding_window_view(later, _NODES, axis=0)[::step].mT

    mixed, sums = np.empty((2, _NODES, _PANEL + 1, width)), np.zeros((_NODES, width, width))
    for first in range(0, len(blocks), _PANEL):
        count, panel = min(_PANEL, len(blocks) - first), slice(first, first + _PANEL)
        np.matmul(mix_earlier, blocks[panel], out=mixed[0, :, :count].swapaxes(0, 1))
        np.matmul(mix_later, windows[panel], out=mixed[1, :, :count].swapaxes(0, 1))
        if panel.stop >= len(blocks):
            mixed[:, :, count] = mix_earlier @ ends[0, :step], mix_later @ ends[1]
            count += 1
        for total, left, right in zip(sums, *mixed[:, :, :count], strict=True):
            total += np.matmul(left.T, right, out=out[0])
    np.matmul(unmix, sums.reshape(_NODES, -1), out=out.reshape(len(out), -1))


@cache
def _transforms(n_lags: int) -> tuple[Array, Array, Array]:
    """Return the maps of a block of earlier curves, of its later ones, and of the sums to lags."""
    # Polynomials in (cos, sin) at even angles are well conditioned, unlike at whole numbers.
    angles = np.pi * np.arange(_NODES) / _NODES

    def powers(count: int) -> Array:
        values: Array = np.vander(np.cos(angles), count) * np.vander(np.sin(angles), count, True)
        return values

    return powers(_NODES - n_lags + 1), np.linalg.inv(powers(_NODES)).T, powers(n_lags).T
