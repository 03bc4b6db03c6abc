"""A series in orthonormal coordinates, with the fit that every test starts from.

A short model may be a stack of series on one calendar. Its arrays then have a first axis more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy.linalg

from xfts._core.arrays import Array, inner, ratio, squared_norms
from xfts._core.modes.grams import Gram, block_products
from xfts._core.modes.kernel import Kernel, Terms, on_calendar, times
from xfts._core.modes.krylov import SPARE_VECTORS, krylov_modes
from xfts._core.modes.spectrum import Spectrum, leading_modes
from xfts._core.modes.sums import BLOCKS, LagSums, Times, assign_blocks, groups_of, lag_sums
from xfts._core.settings import Settings

DENSE_WIDTH = 600  # Past this many coordinates, iterating is faster than forming the kernel.
GRAM_CURVES = 8192
SKETCH_CURVES = 2**19
_SKETCH_WIDTH = 8
_KEPT_WIDTH = 128  # Up to here, lag covariances are kept for the kernel with time reversed.


@dataclass(frozen=True, eq=False)
class Model:
    """What short and long series have in common."""

    settings: Settings
    rounding_variance: Array | float

    @property
    def size(self) -> int:
        """The number of present curves."""
        raise NotImplementedError

    @property
    def centre(self) -> Array:
        """The mean of the coordinates."""
        raise NotImplementedError

    @property
    def covariance(self) -> Array:
        """The covariance of the coordinates, divided by the number of curves."""
        raise NotImplementedError

    @property
    def variance(self) -> Array:
        """The trace of the covariance."""
        raise NotImplementedError

    @property
    def sketch(self) -> Array:
        """A few random coordinates of each curve, unless there are very many."""
        raise NotImplementedError

    @property
    def burstiness(self) -> float:
        """The mean product of neighbouring curves' energies, over the squared mean energy."""
        raise NotImplementedError

    def moments(self, terms: Terms) -> Iterator[Array]:
        """Yield each term's lag covariance."""
        raise NotImplementedError

    def images(self, terms: Terms, vectors: Array) -> Array:
        """Return ``M' v`` for each term and vector, as (coordinate, term, vector)."""
        return np.stack([inner(moment, vectors) for moment in self.moments(terms)], axis=1)

    def squared_norm(self, terms: Terms) -> float:
        """Return the sum of the terms' squared Frobenius norms."""
        return float(sum(np.vdot(moment, moment) for moment in self.moments(terms)))

    def count_pairs(self, kernel: Kernel) -> Array:
        """Return the number of pairs that each lag's products are summed over."""
        raise NotImplementedError

    def block_moments(self, terms: Terms, left: Array, right: Array, shifts: Array) -> Array:
        """Return each block's part of the terms (..., block, term, a + 1, b + 1).

        The earlier curves are rotated by ``left`` and the later by ``right``, and both get a last
        coordinate of one. ``shifts`` (..., lag) times the covariance is added to each lag.
        """
        raise NotImplementedError

    def group_moments(self) -> Array:
        """Return each group's part of the whole kernel's terms (..., group, term, a, b)."""
        raise NotImplementedError

    def autocovariances(self, vectors: Array) -> tuple[Array, Array]:
        """Return the variance of these directions' scores, and their first lag's covariance."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return int(self.centre.shape[-1])

    @cached_property
    def lag_sets(self) -> list[Terms]:
        """The terms of each statistic. The last holds them all."""
        kernels = map(self.settings.kernel.leading, self.settings.lag_sets)
        return [kernel.terms(self.count_pairs(kernel)) for kernel in kernels]

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """The modes of each lag set's kernel."""
        return [*map(self.modes, self.lag_sets[:-1]), self.spectrum]

    @cached_property
    def spectrum(self) -> Spectrum:
        """The modes of the whole kernel."""
        return self.modes(self.lag_sets[-1])

    @cached_property
    def kernel(self) -> Array:
        """The whole kernel, ``sum M M'``."""
        return _kernel(self.moments(self.lag_sets[-1]))

    @cached_property
    def trace(self) -> Array:
        """The trace of the whole kernel."""
        return np.asarray(np.trace(self.kernel, axis1=-2, axis2=-1))

    def fitted(self) -> Self:
        """Fit the model now, so that the steps which receive a copy of it do not each do so."""
        _ = self.spectrum
        return self

    def modes(self, terms: Terms, n_modes: int = 0, *, reverse: bool = False) -> Spectrum:
        """Return the modes of ``sum M M'``, or with time reversed, of ``sum M' M``."""
        variance, rounding = self.variance, self.rounding_variance
        if (odd := (variance > rounding) & ~((variance > 1e-130) & (variance < 1e130))).any():
            raise ValueError(
                f"The curves vary by about {np.sqrt(variance[odd][0]):.0e}, and the kernel's "
                "fourth powers of that do not fit a float. Rescale the data, or mask any fill "
                "values."
            )
        floor = self.settings.kernel.gain * rounding * (variance + rounding)
        return self._solve(terms, n_modes or self.settings.n_modes, floor, reverse)

    def _solve(self, terms: Terms, n_modes: int, floor: Array, reverse: bool) -> Spectrum:
        if terms is self.lag_sets[-1] and not reverse:
            return leading_modes(self.kernel, n_modes, floor)
        sides = (moment.mT if reverse else moment for moment in self.moments(terms))
        return leading_modes(_kernel(sides), n_modes, floor)


def _kernel(moments: Iterator[Array]) -> Array:
    first = next(moments)
    kernel: Array = first @ first.mT
    for moment in moments:
        kernel += moment @ moment.mT
    return kernel


def _sketch(curves: Array) -> Array:
    sketch: Array = curves @ np.random.default_rng(0).normal(size=(curves.shape[-1], _SKETCH_WIDTH))
    return sketch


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
        return _sketch(self.curves)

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

    @cached_property
    def blocks(self) -> Array:
        """The block of time that each curve belongs to."""
        return assign_blocks(np.arange(self.size), self.size, BLOCKS, self.settings.block)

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
        earlier, later = np.ones((2, *self.curves.shape[:-1], self.width + 1))
        earlier[..., :-1], later[..., :-1] = self.curves @ left, self.curves @ right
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
        first = (earlier.take(rows, axis=-2) * starts[..., None]).mT
        later, times = on_calendar(later, self.positions), places[rows]
        out = np.empty((*first.shape[:-2], len(terms.weights), *[later.shape[-1]] * 2))
        for term, weights in enumerate(terms.weights):
            lags = [(terms.lags[index], weights[index]) for index in np.flatnonzero(weights)]
            if shifts.any():
                lags.append((0, (shifts @ weights)[..., None, None, None]))
            paired = (weight * later.take(times + lag, -2, mode="clip") for lag, weight in lags)
            np.matmul(first, reduce(np.add, paired), out=out[..., term, :, :])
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


@dataclass(frozen=True, eq=False)
class LongSums:
    """A stretch's lag sums, its ``squares`` ``sum_t y_t y_t'``, and what only a test needs.

    ``bursts`` sums the products of neighbouring curves' energies.
    """

    lagged: LagSums
    squares: Array
    sketches: tuple[Array, ...]
    bursts: float

    @classmethod
    def of(cls, curves: Array, times: Times, settings: Settings, size: int) -> "LongSums":
        """Sum up one stretch of a series of ``size`` curves."""
        sums = lag_sums(curves, times, settings.kernel.lags), inner(curves, curves)
        if settings.bootstrap is None:
            return cls(*sums, (), 0.0)
        energies = squared_norms(curves)
        sketches = (_sketch(curves),) if size <= SKETCH_CURVES else ()
        return cls(*sums, sketches, float(energies[1:] @ energies[:-1]))

    def __add__(self, later: "LongSums") -> "LongSums":
        return LongSums(
            self.lagged + later.lagged,
            self.squares + later.squares,
            self.sketches + later.sketches,
            self.bursts + later.bursts,
        )


@dataclass(frozen=True, eq=False)
class LongModel(Model):
    """A series that is known only through its ``sums``.

    Every lag set uses the pairs of these sums: a few more would make no difference at this length.
    """

    sums: LongSums

    @property
    def size(self) -> int:
        return round(float(self.sums.lagged.total[-1]))

    @property
    def centre(self) -> Array:
        return self.sums.lagged.mean

    @cached_property
    def covariance(self) -> Array:
        covariance: Array = self.sums.squares / self.size - np.outer(self.centre, self.centre)
        return covariance

    @cached_property
    def variance(self) -> Array:
        return np.asarray(np.trace(self.covariance))

    @property
    def sketch(self) -> Array:
        return np.vstack([np.empty((0, _SKETCH_WIDTH)), *self.sums.sketches])

    @property
    def burstiness(self) -> float:
        return float(ratio(self.sums.bursts / self.size, self.variance**2))

    def moments(self, terms: Terms) -> Iterator[Array]:
        sums = self.sums.lagged
        pooled = reduce(np.add, self._by_block(terms.lags))
        return iter(terms.mix(sums.centred(pooled)[:, :-1, :-1]))

    def _by_block(self, lags: tuple[int, ...]) -> Iterator[Array]:
        """Yield each block's products at some consecutive ones of the lags that were summed."""
        first = self.sums.lagged.lags.index(lags[0])
        return (block[first : first + len(lags)] for block in self.sums.lagged.by_block())

    def count_pairs(self, kernel: Kernel) -> Array:
        counts: Array = np.sum([each[:, -1, -1] for each in self._by_block(kernel.lags)], axis=0)
        return counts

    def block_moments(self, terms: Terms, left: Array, right: Array, shifts: Array) -> Array:
        sums, covariance = self.sums.lagged, np.pad(self.covariance, (0, 1))
        left, right = (scipy.linalg.block_diag(rotation, 1.0) for rotation in (left, right))
        out = np.empty((len(sums.products), len(terms.weights), *left.shape))
        for part, block in zip(out, self._by_block(terms.lags), strict=True):
            block = sums.centred(block)
            block += shifts[:, None, None] * block[:, -1:, -1:] * covariance
            np.matmul(left.T @ terms.mix(block), right, out=part)
        return out

    def group_moments(self) -> Array:
        sums, terms = self.sums.lagged, self.lag_sets[-1]
        groups = groups_of(len(sums.products))
        out = np.zeros((groups[-1] + 1, len(terms.weights), self.width, self.width))
        for group, block in zip(groups, sums.by_block(), strict=True):
            out[group] += terms.mix(sums.centred(block))[:, :-1, :-1]
        return out

    def autocovariances(self, vectors: Array) -> tuple[Array, Array]:
        first = self.sums.lagged.pooled()[0] / self.count_pairs(self.settings.kernel)[0]
        variance, lagged = (np.sum(vectors * (m @ vectors), 0) for m in (self.covariance, first))
        return variance, lagged
