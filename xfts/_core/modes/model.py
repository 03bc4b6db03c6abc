"""A series in orthonormal coordinates, with the fit that every test starts from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xfts._core.arrays import Array
from xfts._core.modes.kernel import Kernel, Terms, on_calendar
from xfts._core.modes.spectrum import Spectrum, leading_modes
from xfts._core.modes.sums import LagSums
from xfts._core.settings import Settings


@dataclass(frozen=True, eq=False)
class Model:
    """What short and long series have in common."""

    settings: Settings
    rounding_variance: float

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
    def variance(self) -> float:
        """The trace of the covariance."""
        raise NotImplementedError

    def moments(self, terms: Terms) -> Iterator[Array]:
        """Yield each term's lag covariance."""
        raise NotImplementedError

    def count_pairs(self, kernel: Kernel) -> Array:
        """Return the number of pairs that each lag's products are summed over."""
        raise NotImplementedError

    @cached_property
    def lag_sets(self) -> list[Terms]:
        """The terms of each statistic. The last holds them all."""
        kernels = map(self.settings.kernel.leading, self.settings.lag_sets)
        return [kernel.terms(self.count_pairs(kernel)) for kernel in kernels]

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """The modes of each lag set's kernel."""
        return [self.modes(terms) for terms in self.lag_sets]

    @property
    def spectrum(self) -> Spectrum:
        """The modes of the whole kernel."""
        return self.spectra[-1]

    def fitted(self) -> Self:
        """Fit the model now, so that the steps which receive a copy of it do not each do so."""
        _ = self.spectra
        return self

    def modes(self, terms: Terms, *, reverse: bool = False) -> Spectrum:
        """Return the modes of ``sum M M'``, or with time reversed, of ``sum M' M``."""
        if self.variance > self.rounding_variance and not 1e-130 < self.variance < 1e130:
            raise ValueError(
                f"The curves vary by about {np.sqrt(self.variance):.0e}, and the kernel's fourth "
                "powers of that do not fit a float. Rescale the data, or mask any fill values."
            )
        kernel = np.zeros((self.centre.size,) * 2)
        term = np.empty_like(kernel)
        for moment in self.moments(terms):
            side = moment.T if reverse else moment
            kernel += np.matmul(side, side.T, out=term)
        gain = float(np.sum(np.abs(self.settings.kernel.mixing).sum(axis=1) ** 2))
        floor = gain * self.rounding_variance * (self.variance + self.rounding_variance)
        return leading_modes(kernel, self.settings.n_modes, floor)


@dataclass(frozen=True, eq=False)
class ShortModel(Model):
    """A series whose present ``curves``, less their ``mean``, are all at hand."""

    curves: Array
    mean: Array
    positions: Array

    @classmethod
    def of(cls, settings: Settings, rounding: float, curves: Array, positions: Array) -> Self:
        """Centre the curves."""
        mean = curves.mean(axis=0)
        # With no holes the survey has already centred them, and a copy would cost time and memory.
        if len(curves) * (mean @ mean) > 1e-28 * np.vdot(curves, curves):
            curves = curves - mean
        return cls(settings, rounding, curves, mean, positions)

    @property
    def size(self) -> int:
        return len(self.curves)

    @property
    def centre(self) -> Array:
        return self.mean

    @cached_property
    def covariance(self) -> Array:
        covariance: Array = self.curves.T @ self.curves
        return covariance / self.size

    @cached_property
    def variance(self) -> float:
        return float(np.vdot(self.curves, self.curves)) / self.size

    def moments(self, terms: Terms) -> Iterator[Array]:
        return terms.moments(on_calendar(self.curves, self.positions))

    def count_pairs(self, kernel: Kernel) -> Array:
        return kernel.count_pairs(on_calendar(np.ones((self.size, 1), bool), self.positions)[:, 0])


@dataclass(frozen=True, eq=False)
class LongSums:
    """A stretch's lag sums, and its ``squares``: ``sum_t y_t y_t'``, or only their trace."""

    lagged: LagSums
    squares: Array

    def __add__(self, later: "LongSums") -> "LongSums":
        return LongSums(self.lagged + later.lagged, self.squares + later.squares)


@dataclass(frozen=True, eq=False)
class LongModel(Model):
    """A series that is known through its ``sums`` and the ``squares``, ``sum_t y_t y_t'``.

    A fit with no test needs only their trace, and ``squares`` is then that one number.
    Every lag set uses the pairs of these sums: a few more would make no difference at this length.
    """

    sums: LagSums
    squares: Array

    @property
    def size(self) -> int:
        return round(float(self.sums.total[-1]))

    @property
    def centre(self) -> Array:
        return self.sums.mean

    @cached_property
    def covariance(self) -> Array:
        covariance: Array = self.squares / self.size - np.outer(self.centre, self.centre)
        return covariance

    @cached_property
    def variance(self) -> float:
        return float(np.trace(self.squares) / self.size - self.centre @ self.centre)

    def moments(self, terms: Terms) -> Iterator[Array]:
        return iter(terms.mix(self.sums.pooled()))

    def count_pairs(self, kernel: Kernel) -> Array:
        counts: Array = np.sum([each[:, -1, -1] for each in self.sums.products.values()], axis=0)
        return counts
