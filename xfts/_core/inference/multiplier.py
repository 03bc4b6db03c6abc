"""The multiplier test: random signs on the lag products of blocks of time.

With ``P`` and ``Q`` projecting off the leading left and right modes, and ``S[g, k]`` the lag
products of block ``g``, the statistic is ``sum_k |P (sum_g S[g, k]) Q|^2``. That is the sum of
``H[g, h] = sum_k <P S[g, k] Q, P S[h, k] Q>``, and a replicate is ``signs' H signs``.

Centring makes the inner product of any two curves ``-variance / (n - 1)`` on average, which
biases the statistic when the noise has many dimensions. A constant extra coordinate, of that
squared size, undoes it.
"""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array
from xfts._core.inference.schemes import Stream
from xfts._core.modes.kernel import Terms, on_calendar
from xfts._core.modes.model import LongModel, Model, ShortModel
from xfts._core.modes.sums import LagSums, Times, lag_sums

SHORT_BLOCKS = 128
LONG_BLOCKS = 64
_PANEL = 512
_MOST_VALUES = 2**24


def assign_blocks(ranks: Array, size: int, most: int, shortest: int) -> Array:
    """Return the block of each curve, given its rank among all ``size`` present curves."""
    blocks: Array = ranks * max(min(most, size // shortest), 1) // size
    return blocks


@dataclass(frozen=True, eq=False)
class MultiplierNull:
    """The null distribution of one test, from ``H`` as (lag set, block, block)."""

    forms: Array
    stream: Stream
    refitted = False

    @property
    def observed(self) -> Array:
        """The statistic of each lag set."""
        observed: Array = self.forms.sum(axis=(1, 2))
        return observed

    def sample(self, replicates: range) -> Array:
        """Return the statistics (replicate, lag set)."""
        out = []
        for start in range(0, len(replicates), 1024):
            signs = self.stream.signs(replicates[start : start + 1024], self.forms.shape[1])
            out.append(np.einsum("sbg,bg->bs", signs @ self.forms, signs))
        return np.concatenate(out)


class Multiplier:
    """The multiplier tests of one series."""

    def __init__(self, model: Model, shortest_block: int) -> None:
        self._forms = [
            _form(model, terms, spectrum.vectors, shortest_block)
            for terms, spectrum in zip(model.lag_sets, model.spectra, strict=True)
        ]

    def null(self, stream: Stream) -> MultiplierNull:
        """Return the null distribution for ``stream.d0`` modes."""
        return MultiplierNull(np.stack([form.at(stream.d0) for form in self._forms]), stream)


def _form(model: Model, terms: Terms, left: Array, shortest: int) -> "_FromProducts | _FromGrams":
    """Return the cheaper way to one lag set's ``H``."""
    sides = terms, left, model.modes(terms, reverse=True).vectors
    if isinstance(model, LongModel):
        return _FromProducts(model, model.sums, *sides)
    assert isinstance(model, ShortModel)
    blocks = assign_blocks(np.arange(model.size), model.size, SHORT_BLOCKS, shortest)
    times = Times(model.positions, blocks, model.positions[-1] + 1 - terms.reach)
    count, width, n_lags = blocks[-1] + 1, model.centre.size, len(terms.lags)
    # Rough operation counts. Products are turned once, but Gram matrices made for each test.
    values = count * n_lags * width**2
    grams = 3 * np.ptp(model.positions) ** 2 * (4 * width + 2 * count + 30 * n_lags)
    if values > _MOST_VALUES or values * (4 * width + count) > grams:
        return _FromGrams(model, times, *sides)
    return _FromProducts(model, lag_sums(model.curves, times, terms.lags), *sides)


class _FromProducts:
    """``H`` from the blocks' lag products, for curves with few coordinates.

    In bases that start with the modes, a projection only drops rows and columns.
    """

    def __init__(
        self, model: Model, sums: LagSums, terms: Terms, left: Array, right: Array
    ) -> None:
        bases, self._constants = [], []
        for modes in (left, right):
            basis = np.eye(len(modes) + 1)
            basis[:-1, :-1] = inner = np.linalg.qr(modes, mode="complete")[0]
            variances = np.einsum("ij,ij->j", inner, model.covariance @ inner).clip(min=0)
            self._constants.append(np.sqrt(np.cumsum(variances[::-1])[::-1] / (model.size - 1)))
            bases.append(basis)
        self._products = np.empty((len(sums.products), len(terms.weights), *bases[0].shape))
        # Centring is itself a change of basis, of the added coordinate.
        for basis in bases:
            basis[-1, :-1] = -sums.mean @ basis[:-1, :-1]
        for out, block in zip(self._products, sorted(sums.products), strict=True):
            np.matmul(bases[0].T @ terms.mix(sums.products[block]), bases[1], out=out)
        self._n_modes = left.shape[1]
        self._inner = _inner_products(self._products[..., self._n_modes : -1, self._n_modes : -1])

    def at(self, d0: int) -> Array:
        """Return ``H`` for ``d0`` modes."""
        products, past = self._products, min(self._n_modes, self._products.shape[-1] - 1)
        left, right = (constants[d0] for constants in self._constants)
        borders = (
            products[..., d0:past, d0:-1],
            products[..., past:-1, d0:past],
            left * products[..., -1, d0:-1],
            right * products[..., d0:-1, -1],
            left * right * products[..., -1, -1],
        )
        return sum(map(_inner_products, borders), start=self._inner)


def _inner_products(blocks: Array) -> Array:
    flat = blocks.reshape(len(blocks), -1)
    products: Array = flat @ flat.T
    return products


@dataclass(frozen=True, eq=False)
class _FromGrams:
    """``H`` from the two projected Gram matrices, for curves with many coordinates."""

    model: ShortModel
    times: Times
    terms: Terms
    left: Array
    right: Array

    def at(self, d0: int) -> Array:
        """Return ``H`` for ``d0`` modes."""
        earlier, later = self._project(self.left[:, :d0]), self._project(self.right[:, :d0])
        length, positions = len(earlier) - self.terms.reach, self.times.positions
        member = np.zeros((len(earlier), self.times.blocks[-1] + 1))
        member[positions - positions[0], self.times.blocks] = 1.0
        form = np.zeros((member.shape[1],) * 2)
        for start in range(0, length, _PANEL):
            rows = min(_PANEL, length - start)
            gram = later[start : start + rows + self.terms.reach] @ later.T
            pairs = earlier[start : start + rows] @ earlier[:length].T
            pairs *= sum(c * gram[k : k + rows, j : j + length] for k, j, c in self.terms.couplings)
            form += member[start : start + rows].T @ pairs @ member[:length]
        return form

    def _project(self, modes: Array) -> Array:
        curves, size = self.model.curves, self.model.size
        residuals = curves - (curves @ modes) @ modes.T
        constant = np.full((size, 1), np.linalg.norm(residuals) / np.sqrt(size * (size - 1.0)))
        return on_calendar(np.hstack([residuals, constant]), self.times.positions)
