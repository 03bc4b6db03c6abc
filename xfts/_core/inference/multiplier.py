"""The multiplier test: random signs on the lag products of blocks of time.

With ``P`` and ``Q`` projecting off the leading left and right modes, and ``S[g, k]`` the lag
products of block ``g``, the statistic is ``sum_k |P (sum_g S[g, k]) Q|^2``. That is the sum of
``H[g, h] = sum_k <P S[g, k] Q, P S[h, k] Q>``, and a replicate is ``signs' H signs``.

Centring makes the inner product of any two curves ``-variance / (n - 1)`` on average, which
biases the statistic when the noise has many dimensions. A constant extra coordinate, of that
squared size, undoes it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from types import EllipsisType

import numpy as np

from xfts._core.arrays import Array, inner, ratio
from xfts._core.inference.schemes import Stream
from xfts._core.modes.grams import Gram, block_products
from xfts._core.modes.kernel import Terms, on_calendar, times
from xfts._core.modes.model import Model
from xfts._core.modes.short import ShortModel

_MOST_VALUES = 2**24
Chosen = Array | EllipsisType


@dataclass(frozen=True, eq=False)
class MultiplierNull:
    """The null distribution of one test, from ``H`` as (lag set, block, block).

    Each lag set's replicates are scaled by its ``inflation``, which is 1 but for anomalies.
    """

    forms: Array
    stream: Stream
    inflation: Array
    refitted = False

    @property
    def observed(self) -> Array:
        """The statistic of each lag set."""
        observed: Array = self.forms.sum(axis=(1, 2))
        return observed

    def sample(self, replicates: range) -> Array:
        """Return the statistics (replicate, lag set)."""
        out, size, shared = [], self.forms.shape[1], replace(self.stream, series=0)
        for start in range(0, len(replicates), 1024):
            signs = shared.signs(replicates[start : start + 1024], size) * self.stream.flips(size)
            out.append(np.einsum("sbg,bg->bs", signs @ self.forms, signs))
        sample: Array = np.concatenate(out) * self.inflation
        return sample


class Multiplier:
    """``H`` of some terms, for any number of their ``left`` and ``right`` modes.

    ``shifts`` (..., lag) is the multiple of the covariance that anomalies took from each lag.
    """

    def __init__(
        self, model: Model, terms: Terms, shifts: Array, left: Array, right: Array
    ) -> None:
        self._model, self._terms, self._shifts = model, terms, shifts
        self._left, self._right = left, right

    def form(self, d0: int, *, unblur: bool = False, chosen: Chosen = ...) -> Array:
        """Return ``H`` for ``d0`` modes, of the ``chosen`` series if the model is a stack.

        Broad noise blurs each mode with a part of every curve's own noise. The curve's residual
        then follows the mode's scores, which ``unblur`` corrects.
        """
        model = self._model
        if isinstance(model, ShortModel) and model.allows_gram and (unblur or self._is_wide):
            return self._from_grams(model, d0, unblur)
        return self._products.form(d0, chosen)

    def parts(self) -> Array:
        """Return parts of the terms for a jackknife: the blocks', unless those are shifted."""
        return self._model.group_moments() if self._shifts.any() else self._products.blocks

    @property
    def _is_wide(self) -> bool:
        """Whether Gram matrices are cheaper, by rough counts: they are made anew for each test."""
        size, width, n_lags = self._model.size, self._model.width, len(self._terms.lags)
        count = self._model.most_blocks
        values = count * n_lags * width**2
        return values > _MOST_VALUES or 4 * count * values > size**2 * (width + 150 * n_lags + 300)

    @cached_property
    def _products(self) -> "_Products":
        return _Products(self._model, self._terms, self._left, self._right, self._shifts)

    def _from_grams(self, model: ShortModel, d0: int, unblur: bool) -> Array:
        terms = self._terms
        earlier = _projected(model, self._left[:, :d0], terms if unblur else None, reverse=False)
        later = _projected(model, self._right[:, :d0], terms if unblur else None, reverse=True)
        if self._shifts.any():
            weights = np.column_stack([terms.weights @ self._shifts, terms.weights])
            terms = Terms((0, *terms.lags), weights, terms.reach)
        return block_products(earlier, later, terms, model.member)


def _projected(model: ShortModel, modes: Array, terms: Terms | None, *, reverse: bool) -> Gram:
    """Return the Gram matrix of the residuals. Given the modes' ``terms``, unblur it."""
    scores = model.calendar @ modes
    energies = (model.gram.diagonal() - np.sum(scores**2, axis=1)).clip(min=0)
    size = np.sqrt(energies.sum() / (model.size * (model.size - 1)))
    constant = on_calendar(np.full((model.size, 1), size), model.positions)
    left, right = [scores, constant], [-scores, constant]
    if terms is not None and modes.size:
        # A mode is the sum of the curves with these weights, by its own eigenvalue equation.
        there, back = (terms.advance, terms.delay) if reverse else (terms.delay, terms.advance)
        weights = back(times(model.gram, there(scores[:, None]))).sum(axis=1)
        weights = ratio(weights, np.sum(weights * scores, axis=0))
        own = energies[:, None] * weights
        left += [scores, own]
        right += [own - scores @ inner(weights, own), scores]
    return Gram(model.gram, np.hstack(left), np.hstack(right))


class _Products:
    """``H`` from the blocks' lag products, for curves with few coordinates.

    In bases that start with the modes, a projection only drops rows and columns.
    """

    def __init__(
        self, model: Model, terms: Terms, left: Array, right: Array, shifts: Array
    ) -> None:
        rotations, self._constants = [], []
        for modes in (left, right):
            rotations.append(rotation := np.linalg.qr(modes, mode="complete")[0])
            variances = np.sum(rotation * (model.covariance @ rotation), axis=-2).clip(min=0)
            left_over = np.flip(np.flip(variances, -1).cumsum(axis=-1), -1)
            self._constants.append(np.sqrt(left_over / (model.size - 1)))
        self.blocks = model.block_moments(terms, rotations[0], rotations[1], shifts)
        sizes = [constants[..., :1, None, None] for constants in self._constants]
        self.blocks[..., -1, :] *= sizes[0]
        self.blocks[..., :, -1] *= sizes[1]
        self._whole = _gram(self.blocks)

    def form(self, d0: int, chosen: Chosen) -> Array:
        """Return ``H`` for ``d0`` modes: that for none, less what the projections take."""
        whole, size = self._whole[chosen], self.blocks.shape[-1]
        if not d0:
            return whole
        left, right = (np.arange(size) >= d0) * np.ones((2, *whole.shape[:-2], size))
        shrunk = (ratio(each[..., d0], each[..., 0])[chosen] for each in self._constants)
        left[..., -1], right[..., -1] = shrunk
        scales = (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], 1, 1, -1)
        products = self.blocks.reshape(*self.blocks.shape[:-2], -1)[chosen]
        edge = np.flatnonzero((scales < 1).reshape(-1, size**2).any(axis=0))
        if edge.size < size**2 / 2:
            taken = products.take(edge, axis=-1)
            taken *= np.sqrt((1 - scales[..., edge] ** 2).clip(min=0))
            form: Array = whole - _gram(taken[..., None])
            # Modes that hold nearly everything would leave only rounding.
            if (np.einsum("...ii", form) > 1e-4 * np.einsum("...ii", whole)).all():
                return form
        return _gram((products[..., d0 * size :] * scales[..., d0 * size :])[..., None])


def _gram(products: Array) -> Array:
    """Return the inner products of the blocks' parts (..., block, term, a, b)."""
    flat = products.reshape(*products.shape[:-3], -1)
    return inner(flat.mT, flat.mT)


def sample_stack(forms: Array, flips: Array, stream: Stream, n_resamples: int) -> Array:
    """Return (series, lag set, replicate): what ``MultiplierNull`` gives, before inflation.

    ``flips`` are each series' own, and ``stream`` is the first series'.
    """
    size = forms.shape[-1]
    forms = forms * (flips[:, None, :, None] * flips[:, None, None, :])
    if len(forms) < 8:
        signs = stream.signs(range(n_resamples), size)
        return np.asarray(np.einsum("...bg,bg->...b", signs @ forms, signs))
    # A quadratic form is linear in the products of pairs of signs, which all series share.
    rows, columns = np.triu_indices(size, 1)
    entries = 2 * forms[..., rows, columns].reshape(-1, rows.size)
    sample = (entries @ _pairs(stream, n_resamples, size)).reshape(*forms.shape[:2], -1)
    return np.asarray(sample + np.einsum("...ii", forms)[..., None])


@lru_cache(maxsize=16)
def _pairs(stream: Stream, n_resamples: int, size: int) -> Array:
    signs = stream.signs(range(n_resamples), size).T.astype(np.int8, order="C")
    rows, columns = np.triu_indices(size, 1)
    pairs: Array = signs[rows] * signs[columns]
    return pairs
