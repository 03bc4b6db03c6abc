"""A series in orthonormal coordinates, with the fit that every test starts from."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xfts._core.arrays import LARGEST, Array, inner, squared_norms
from xfts._core.modes.blocks import BLOCKS
from xfts._core.modes.kernel import Kernel, Terms
from xfts._core.modes.spectrum import Spectrum, leading_modes
from xfts._core.modes.whitening import LEVEL_EOF, Whitening
from xfts._core.settings import Settings

SKETCH_WIDTH = 8  # Enough random coordinates to show which terms were removed from the curves.
NO_SHIFTS = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Model:
    """What short and long series have in common.

    A *feature* is a number for each curve, such as its score on a mode. Features are the columns
    of an array: of their values for a short series, and of the linear maps that give them for a
    long one. Either kind can be multiplied by a matrix, or set side by side.
    """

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

    @property
    def centred(self) -> Array:
        """The centred coordinates, as features."""
        raise NotImplementedError

    @property
    def ones(self) -> Array:
        """The feature that is one for every curve."""
        raise NotImplementedError

    @property
    def centring(self) -> Array:
        """The mean inner product that centring takes from two curves, for a variance of one."""
        return np.full(self.variance.shape, 1 / (self.size - 1))

    @property
    def whitened(self) -> "Model":
        """The series in the second metric."""
        raise NotImplementedError

    def moments(self, terms: Terms) -> Iterator[Array]:
        """Yield each term's lag covariance."""
        raise NotImplementedError

    def squared_norm(self, terms: Terms) -> Array:
        """Return the sum of the terms' squared Frobenius norms."""
        return np.asarray(sum(squared_norms(each).sum(axis=-1) for each in self.moments(terms)))

    def count_pairs(self, kernel: Kernel) -> Array:
        """Return the number of pairs that each lag's products are summed over."""
        raise NotImplementedError

    def block_parts(self, terms: Terms, shifts: Array, earlier: Array, later: Array) -> Array:
        """Return each block's part of the terms, as (..., block, a, term, b).

        The curve that starts a pair gives the features ``earlier``, and the one that ends it gives
        ``later``. ``shifts`` (..., lag) times the products at lag 0 is added to each lag's.
        """
        raise NotImplementedError

    def block_gram(self, terms: Terms, shifts: Array, earlier: Array, later: Array) -> Array:
        """Return the inner products (..., block, block) of those ``block_parts``."""
        parts = self.block_parts(terms, shifts, earlier, later)
        flat = parts.reshape(*parts.shape[:-3], -1)
        return inner(flat.mT, flat.mT)

    def whole_gram(self, terms: Terms, shifts: Array = NO_SHIFTS) -> Array:
        """Return the ``block_gram`` of all coordinates, which the tests and the bounds share."""
        key = terms, shifts.tobytes() if shifts.any() else b""
        if key not in self._whole_grams:
            self._whole_grams[key] = self.block_gram(terms, shifts, self.centred, self.centred)
        return self._whole_grams[key]

    @cached_property
    def _whole_grams(self) -> dict[tuple[Terms, bytes], Array]:
        return {}

    def variance_along(self, vectors: Array) -> Array:
        """Return the variance of the scores on these directions (..., coordinate, direction)."""
        return self.autocovariances(vectors)[0]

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

    def eofs(self, count: int) -> Spectrum:
        """Return the leading directions of variance, with their variances."""
        return leading_modes(self.covariance, count)

    @cached_property
    def whitening(self) -> Whitening:
        """The map into the second metric."""
        return Whitening.of(self.eofs(LEVEL_EOF))

    def shown(self) -> Self:
        """Return the model with the modes that the user asked for as its ``spectrum``.

        Whitened modes are carried back into the curves' own metric. The value of such a mode ``u``
        is ``u' D u``, as it is for an eigenvector of the kernel ``D``.
        """
        if not self.settings.whiten:
            return self
        found, terms = self.whitened.spectrum, self.lag_sets[-1]
        vectors = self.whitening.carry(found.vectors, -1)
        images = self.block_parts(terms, NO_SHIFTS, self.centred @ vectors, self.centred)
        values = np.sum(images.sum(axis=-4) ** 2, axis=(-2, -1)) * (found.values > 0)
        shown = copy.copy(self)
        vars(shown)["spectrum"] = Spectrum(values, vectors, found.errors)
        return shown

    def fitted(self) -> Self:
        """Fit the model now, so that the steps which receive a copy of it do not each do so."""
        _ = self.spectrum
        return self

    def modes(self, terms: Terms, n_modes: int = 0, *, reverse: bool = False) -> Spectrum:
        """Return the modes of ``sum M M'``, or with time reversed, of ``sum M' M``."""
        variance, rounding = self.variance, self.rounding_variance
        odd = (variance > rounding) & ~((variance > 1 / LARGEST) & (variance < LARGEST))
        if odd.any():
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
