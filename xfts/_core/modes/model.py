"""A series in orthonormal coordinates, with the fit that every test starts from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xfts._core.arrays import Array, inner
from xfts._core.modes.kernel import Kernel, Terms
from xfts._core.modes.spectrum import Spectrum, leading_modes
from xfts._core.modes.sums import BLOCKS, assign_blocks
from xfts._core.settings import Settings

SKETCH_WIDTH = 8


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

    @property
    def most_blocks(self) -> int:
        """The number of blocks of time, unless there are too few curves for them."""
        return BLOCKS

    @cached_property
    def blocks(self) -> Array:
        """The block that each present curve belongs to."""
        return assign_blocks(np.arange(self.size), self.size, self.most_blocks, self.settings.block)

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
        return summed_kernel(self.moments(self.lag_sets[-1]))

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
        return leading_modes(summed_kernel(sides), n_modes, floor)


def summed_kernel(moments: Iterator[Array]) -> Array:
    """Return ``sum_k M_k M_k'``, holding one term at a time."""
    first = next(moments)
    kernel: Array = first @ first.mT
    for moment in moments:
        kernel += moment @ moment.mT
    return kernel


def sketch_of(curves: Array) -> Array:
    """Return a few random coordinates of each curve, the same ones on every call."""
    sketch: Array = curves @ np.random.default_rng(0).normal(size=(curves.shape[-1], SKETCH_WIDTH))
    return sketch
