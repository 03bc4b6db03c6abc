"""The model of a series whose curves are all at hand.

It may be a stack of series on one calendar. Its arrays then have a first axis more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from xfts._core.arrays import Array, inner, ratio, squared_norms
from xfts._core.modes.grams import Gram, block_products
from xfts._core.modes.kernel import Kernel, Terms, on_calendar, times
from xfts._core.modes.krylov import SPARE_VECTORS, krylov_modes
from xfts._core.modes.model import Model, sketch_of
from xfts._core.modes.spectrum import Spectrum
from xfts._core.modes.sums import groups_of, most_blocks
from xfts._core.settings import Settings

DENSE_WIDTH = 600  # Past this many coordinates, iterating is faster than forming the kernel.
GRAM_CURVES = 8192
_COPIED_VALUES = 2**17
_KEPT_WIDTH = 128  # Up to here, lag covariances are kept for the kernel with time reversed.


@dataclass(frozen=True, eq=False)
class ShortModel(Model):
    """A series whose present ``curves``, less their ``mean``, are all at hand."""

    curves: Array
    mean: Array
    positions: Array

    @classmethod
    def of(
        cls, settings: Settings, rounding: Array | float, curves: Array, positions: Array
    ) -> Self:
        """Centre the curves."""
        mean = curves.mean(axis=-2)
        # With no holes the survey has already centred them, and a copy would cost time and memory.
        if curves.ndim > 2 or len(curves) * (mean @ mean) > 1e-28 * np.vdot(curves, curves):
            curves = curves - mean[..., None, :]
        return cls(settings, rounding, curves, mean, positions)

    @property
    def size(self) -> int:
        return len(self.positions)

    @property
    def centre(self) -> Array:
        return self.mean

    @cached_property
    def covariance(self) -> Array:
        return inner(self.curves, self.curves) / self.size

    @cached_property
    def energies(self) -> Array:
        """Each curve's sum of squares."""
        return squared_norms(self.curves)

    @cached_property
    def variance(self) -> Array:
        return np.asarray(self.energies.mean(axis=-1))

    @property
    def sketch(self) -> Array:
        return sketch_of(self.curves)

    @property
    def burstiness(self) -> float:
        return float(ratio(np.mean(self.energies[1:] * self.energies[:-1]), self.variance**2))

    @cached_property
    def calendar(self) -> Array:
        """The curves at their calendar positions, with zeros for the absent ones."""
        return on_calendar(self.curves, self.positions)

    @property
    def allows_gram(self) -> bool:
        """Whether this is one series, whose Gram matrix is not too large to hold."""
        return self.curves.ndim == 2 and np.ptp(self.positions) < GRAM_CURVES

    @cached_property
    def gram(self) -> Array:
        """The inner products of the calendar's curves."""
        return inner(self.calendar.T, self.calendar.T)

    @property
    def most_blocks(self) -> int:
        return most_blocks(self.size)

    @cached_property
    def member(self) -> Array:
        """Flags (time, block) of the calendar."""
        return on_calendar(np.eye(self.blocks[-1] + 1)[self.blocks], self.positions)

    @cached_property
    def block_products(self) -> Array:
        """The inner products of the blocks' parts of the whole kernel's terms."""
        gram = Gram.plain(self.gram)
        return block_products(gram, gram, self.lag_sets[-1], self.member)

    @property
    def iterates(self) -> bool:
        """Whether the kernel is too wide to be worth forming."""
        block = self.settings.n_modes + SPARE_VECTORS
        return self.allows_gram and self.width > max(DENSE_WIDTH, 20 * block)

    @cached_property
    def trace(self) -> Array:
        return np.asarray(
            self.block_products.sum() if self.iterates else np.einsum("...ii", self.kernel)
        )

    def moments(self, terms: Terms) -> Iterator[Array]:
        if self.width > _KEPT_WIDTH:
            return terms.moments(self.calendar)
        if terms not in self._moments:
            self._moments[terms] = list(terms.moments(self.calendar))
        return iter(self._moments[terms])

    @cached_property
    def _moments(self) -> dict[Terms, list[Array]]:
        return {}

    def images(self, terms: Terms, vectors: Array) -> Array:
        return times(self.calendar.T, terms.delay((self.calendar @ vectors)[:, None]))

    def squared_norm(self, terms: Terms) -> float:
        if self.width <= _KEPT_WIDTH or not self.allows_gram:
            return super().squared_norm(terms)
        gram = Gram.plain(self.gram)
        return float(block_products(gram, gram, terms, np.ones((len(self.gram), 1)))[0, 0])

    def count_pairs(self, kernel: Kernel) -> Array:
        return kernel.count_pairs(on_calendar(np.ones((self.size, 1), bool), self.positions)[:, 0])

    def block_moments(self, terms: Terms, left: Array, right: Array, shifts: Array) -> Array:
        earlier, later = rotated = np.empty((2, *self.curves.shape[:-1], self.width + 1))
        np.matmul(self.curves, left, out=earlier[..., :-1])
        np.matmul(self.curves, right, out=later[..., :-1])
        rotated[..., -1] = 1
        return self._by_part(terms, earlier, later, self.blocks, shifts)

    def group_moments(self) -> Array:
        groups = groups_of(self.blocks[-1] + 1)[self.blocks]
        return self._by_part(self.lag_sets[-1], self.curves, self.curves, groups, np.zeros(1))

    def _by_part(
        self, terms: Terms, earlier: Array, later: Array, parts: Array, shifts: Array
    ) -> Array:
        """Sum the pairs that start in each part. All parts are padded to one length."""
        places, firsts = (
            self.positions - self.positions[0],
            np.flatnonzero(np.diff(parts, prepend=-1)),
        )
        rows = np.zeros((firsts.size, np.bincount(parts).max()), dtype=np.intp)
        starts = np.zeros(rows.shape)
        at = parts, np.arange(self.size) - firsts[parts]
        rows[at], starts[at] = np.arange(self.size), places <= places[-1] - terms.reach
        later = on_calendar(later, self.positions)
        out = np.empty((*later.shape[:-2], len(rows), len(terms.weights), *[later.shape[-1]] * 2))
        # The parts are copied out of the curves, so a large series takes a few at a time.
        count = max(len(rows) * _COPIED_VALUES // earlier.size, 1)
        for some in (slice(start, start + count) for start in range(0, len(rows), count)):
            first = (earlier.take(rows[some], axis=-2) * starts[some, :, None]).mT
            times = places[rows[some]]
            for term, weights in enumerate(terms.weights):
                lags = [(terms.lags[index], weights[index]) for index in np.flatnonzero(weights)]
                if shifts.any():
                    lags.append((0, (shifts @ weights)[..., None, None, None]))
                paired = (weight * later.take(times + lag, -2, mode="clip") for lag, weight in lags)
                np.matmul(first, reduce(np.add, paired), out=out[..., some, term, :, :])
        return out

    def autocovariances(self, vectors: Array) -> tuple[Array, Array]:
        scores, lag = (self.calendar @ vectors).mT, self.settings.kernel.lags[0]
        n_pairs, length = self.count_pairs(Kernel.plain([lag]))[0], scores.shape[-1]
        products = np.einsum("...t,...t->...", scores[..., :-lag], scores[..., lag:])
        return squared_norms(scores) / self.size, products / n_pairs * (1 - lag / length)

    def _solve(self, terms: Terms, n_modes: int, floor: Array, reverse: bool) -> Spectrum:
        if self.iterates:
            return krylov_modes(self.calendar, terms, n_modes, floor, reverse=reverse)
        return super()._solve(terms, n_modes, floor, reverse)
