"""The lag kernel ``D = sum_k M_k M_k'``: which lags it holds, and its lag covariances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xfts._core.arrays import Array, ratio

MIN_PAIRS = 3  # With fewer, centring alone decides a lag covariance.


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel's terms, each a weighted sum of lag covariances.

    ``mixing`` is (term, lag): the identity, but for the aggregated kernel. The last ``reach``
    curves start no pair, so that every lag sums over the same times. With ``all_pairs``, the
    calendar is padded with that many absent curves, and so every pair counts.
    """

    lags: tuple[int, ...]
    mixing: Array
    reach: int
    all_pairs: bool = False

    @classmethod
    def plain(cls, lags: Sequence[int]) -> Self:
        """Return the kernel with one term a lag."""
        return cls(tuple(lags), np.eye(len(lags)), max(lags))

    @classmethod
    def aggregated(cls, largest_lag: int, window: Array) -> Self:
        """Return the kernel with terms ``sum_{s,l} window[s] window[l] M_{k+s-l}``."""
        band = np.correlate(window, window, "full")
        n_terms = largest_lag - band.size + 1
        mixing = np.array([np.pad(band, (term, n_terms - 1 - term)) for term in range(n_terms)])
        return cls(tuple(range(1, largest_lag + 1)), mixing, largest_lag + window.size - 1)

    @property
    def padding(self) -> int:
        """The number of absent curves that the calendar has after the last present one."""
        return self.reach if self.all_pairs else 0

    def count_pairs(self, present: Array) -> Array:
        """Count each lag's pairs, on a calendar of flags that ends with its ``padding``."""
        starts = present[: max(present.size - self.reach, 0)]
        return np.array([np.count_nonzero(starts & present[k:][: starts.size]) for k in self.lags])

    def leading(self, n_terms: int | None) -> "Kernel":
        """Return the kernel of the first ``n_terms`` terms, whose shorter lags have more pairs."""
        used = np.flatnonzero(self.mixing[:n_terms].any(axis=0))[-1] + 1 if n_terms else None
        lags = self.lags[:used]
        reach = self.reach - self.lags[-1] + lags[-1]
        return Kernel(lags, self.mixing[:n_terms, :used], reach, self.all_pairs)

    @property
    def gain(self) -> float:
        """The most that the terms can make of lag covariances of unit size, squared and summed."""
        return float(np.sum(np.abs(self.mixing).sum(axis=1) ** 2))

    def terms(self, counts: Array) -> "Terms":
        """Return the terms, as averages over ``counts`` pairs a lag; zero where too few."""
        counts = np.where(counts >= MIN_PAIRS, counts, 0)[: len(self.lags)]
        return Terms(self.lags, ratio(self.mixing, counts), self.reach, self.padding)


@dataclass(frozen=True, eq=False)
class Terms:
    """A kernel fitted to one series: term ``j`` is ``sum_k weights[j, k] sum_t c_t c_{t+k}'``."""

    lags: tuple[int, ...]
    weights: Array
    reach: int
    padding: int = 0

    def shifted(self, shifts: Array) -> "Terms":
        """Return the terms once ``shifts`` (lag,) times the products at lag 0 is added to each."""
        weights = np.column_stack([self.weights @ shifts, self.weights])
        return Terms((0, *self.lags), weights, self.reach, self.padding)

    def mix(self, products: Array) -> Array:
        """Map lag products (..., lag, a, b) to the terms (..., term, a, b)."""
        products = products[..., : len(self.lags), :, :]
        flat = products.reshape(*products.shape[:-2], -1)
        mixed: Array = self.weights @ flat
        return mixed.reshape(*mixed.shape[:-1], *products.shape[-2:])

    def moments(self, calendar: Array) -> Iterator[Array]:
        """Yield each term of centred curves (..., time, coordinate), zero where absent."""
        length = calendar.shape[-2] - self.reach
        for weights in self.weights:
            first, *others = np.flatnonzero(weights).tolist() or [0]
            later = calendar[..., self.lags[first] :, :][..., :length, :]
            for index in others:
                share = weights[index] / weights[first]
                later = later + share * calendar[..., self.lags[index] :, :][..., :length, :]
            moment = calendar[..., :length, :].mT @ later
            moment *= weights[first]
            yield moment

    def delay(self, values: Array) -> Array:
        """Move (time, term, vector) from the start of each pair to its end.

        With curves ``X``, ``M_j' v`` is ``X' delay(X v)[:, j]``. One term stands for all.
        """
        return self._move(values, [(0, lag) for lag in self.lags])

    def advance(self, values: Array) -> Array:
        """Move values from the end of each pair to its start: the transpose of ``delay``."""
        return self._move(values, [(lag, 0) for lag in self.lags])

    def _move(self, values: Array, moves: list[tuple[int, int]]) -> Array:
        out = np.zeros((len(values), len(self.weights), values.shape[-1]))
        values, length = np.broadcast_to(values, out.shape), len(values) - self.reach
        for term, index in zip(*np.nonzero(self.weights), strict=True):
            source, target = moves[index]
            out[target:, term][:length] += (
                self.weights[term, index] * values[source:, term][:length]
            )
        return out

    @cached_property
    def couplings(self) -> list[tuple[int, int, float]]:
        """``(k, l, c)`` such that ``D`` is the sum of ``c S_k S_l'``, for lag products ``S``."""
        matrix = self.weights.T @ self.weights
        return [
            (self.lags[i], self.lags[j], float(matrix[i, j]))
            for i, j in zip(*np.nonzero(matrix), strict=True)
        ]


def lag_products(calendar: Array, lags: Sequence[int], start: int, stop: int) -> Array:
    """Return ``sum_t c_t c_{t+k}'`` over ``start <= t < stop``, as (..., lag, a, b)."""
    width, earlier = calendar.shape[-1], calendar[..., start:stop, :].mT
    out = np.empty((*calendar.shape[:-2], len(lags), width, width), dtype=calendar.dtype)
    for index, lag in enumerate(lags):
        np.matmul(earlier, calendar[..., start + lag : stop + lag, :], out=out[..., index, :, :])
    return out


def lag_kernel(moments: Array) -> Array:
    """Return ``sum_k M_k M_k'`` for lag covariances of shape (..., term, a, b)."""
    side_by_side = np.moveaxis(moments, -3, -2).reshape(*moments.shape[:-3], moments.shape[-2], -1)
    kernel: Array = side_by_side @ side_by_side.mT
    return kernel


def times(matrix: Array, values: Array) -> Array:
    """Multiply a matrix into the first axis of ``values``."""
    product: Array = matrix @ values.reshape(len(values), -1)
    return product.reshape(len(matrix), *values.shape[1:])


def on_calendar(curves: Array, positions: Array, padding: int = 0) -> Array:
    """Spread present curves (..., curve, coordinate) over their calendar, with zeros between."""
    length = positions[-1] - positions[0] + 1 + padding
    if length == len(positions):
        return curves
    calendar = np.zeros((*curves.shape[:-2], length, curves.shape[-1]), dtype=curves.dtype)
    calendar[..., positions - positions[0], :] = curves
    return calendar
