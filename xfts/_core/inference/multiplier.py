"""The multiplier test: random signs on the lag products of blocks of time.

With ``P`` and ``Q`` projecting off the leading left and right modes, and ``S[g, k]`` the lag
products of block ``g``, the statistic is ``sum_k |P (sum_g S[g, k]) Q|^2``. That is the sum of
``H[g, h] = sum_k <P S[g, k] Q, P S[h, k] Q>``, and a replicate is ``signs' H signs``.

Centring makes the inner product of any two curves ``-variance / (n - 1)`` on average, which
biases the statistic when the noise has many dimensions. A constant extra feature, of that squared
size, undoes it.
"""

import math
from dataclasses import replace
from functools import lru_cache
from types import EllipsisType

import numpy as np

from xfts._core.arrays import Array, inner, ratio
from xfts._core.inference.schemes import Stream
from xfts._core.modes.kernel import Terms, times
from xfts._core.modes.model import Model
from xfts._core.modes.short import ShortModel

_CANCELLED = 1e-6  # A difference that is this small against its terms has lost too many digits.
_FIRST_MODES = 3  # Whose lag products are formed before a test is known to need more.
_MANY_FORMS = 32  # From here on, it pays to share the products of pairs of signs.
_MOST_PAIRS = 2**22  # The most of those products to hold: enough for 80 blocks and 999 replicates.
_BATCH_VALUES = 2**17  # Of signs, so that they stay in the processor's cache.

Chosen = Array | EllipsisType


class Multiplier:
    """``H`` of some terms, for any number of the ``left`` and ``right`` modes.

    The modes (..., coordinate, mode) are orthonormal. ``shifts`` (..., lag) is the multiple of the
    covariance that anomalies took from each lag.

    At either end of the pairs, the inner product of two residuals is that of the curves, plus
    ``sum_j weights[j] f_j f_j`` over a few features: plus the constant's, and less the scores'. So
    ``H`` is that of the curves, which all tests share, plus terms in those few features.
    """

    def __init__(
        self, model: Model, terms: Terms, shifts: Array, left: Array, right: Array
    ) -> None:
        self._model, self._terms, self._shifts = model, terms, shifts
        self._whole = model.whole_gram(terms, shifts)
        self._modes = (left, right)
        self._variances = [model.variance_along(modes) for modes in self._modes]
        self._kept: dict[int, tuple[Chosen, list[Array]]] = {}

    def form(self, d0: int, *, unblur: bool = False, chosen: Chosen = ...) -> Array:
        """Return ``H`` (..., block, block) for ``d0`` modes, of the ``chosen`` series of a stack.

        Broad noise blurs each mode with a part of every curve's own noise. The curve's residual
        then follows the mode's scores, which ``unblur`` corrects.
        """
        model, whole = self._model, self._whole[chosen]
        if unblur := unblur and isinstance(model, ShortModel) and model.allows_gram:
            assert isinstance(model, ShortModel)
            ends = enumerate(self._scores(d0))
            first, second = (_unblurred(model, self._terms, s, reverse=k == 1) for k, s in ends)
            parts = self._parts_of(first, second)
            signs = np.repeat([1.0, -1.0], d0)
        else:
            parts, signs = self._parts_of_modes(d0, chosen), -np.ones(d0)
        of_constant, of_features, of_both = parts
        constants = [self._constant(variances, d0)[chosen] for variances in self._variances]
        form = whole + _weighted_sum(of_constant, np.stack(constants, axis=-1))
        form += _weighted_sum(of_features, signs)
        earlier, later = (_beside(c[..., None], np.tile(signs, (*c.shape, 1))) for c in constants)
        weights = earlier[..., None, :, None, None] * later[..., None, None, None, :]
        form += _weighted_gram(of_both, weights)
        if unblur or (_trace(form) >= _CANCELLED * _trace(whole)).all():
            return form
        # The modes hold nearly everything, so project them off first.
        sides = []
        for modes, scores, constant in zip(self._modes, self._scores(d0), constants, strict=True):
            residuals = (model.centred - scores @ modes[..., :d0].mT)[chosen]
            sides.append(_beside(residuals, np.sqrt(constant)[..., None, None] * model.ones))
        return model.block_gram(self._terms, self._shifts[chosen], *sides)

    def _scores(self, count: int, chosen: Chosen = ...) -> list[Array]:
        curves = self._model.centred[chosen]
        return [curves @ modes[..., :count][chosen] for modes in self._modes]

    def _parts_of_modes(self, d0: int, chosen: Chosen) -> list[Array]:
        """Return ``_parts_of`` the first ``d0`` modes, for the ``chosen`` series.

        Most series stop after the first few modes, so the others' parts are formed only when a test
        asks for them. Each later test chooses among the series that came that far.
        """
        count = _FIRST_MODES if d0 <= _FIRST_MODES else self._modes[0].shape[-1]
        if count not in (kept := self._kept):
            earlier, later = self._scores(count, chosen)
            self._kept = kept = {count: (chosen, self._parts_of(earlier, later, chosen))}
        held, (of_constant, of_modes, of_both) = kept[count]
        own = ... if chosen is held else np.asarray(chosen)[held]
        parts = of_constant, of_modes[..., :d0, :, :], of_both[..., : 1 + d0, :, : 1 + d0]
        return [each[own] for each in parts]

    def _parts_of(self, earlier: Array, later: Array, chosen: Chosen = ...) -> list[Array]:
        """Return what the constant and the features add to ``H``.

        The constant, paired with the curves, gives a matrix for each end of the pairs, as
        (..., end, block, block). A feature has one weight at both ends, and so gives one matrix.
        Paired with each other, they stay as the blocks' parts (..., block, a, term, b).
        """
        model, terms, shifts = self._model, self._terms, self._shifts[chosen]
        curves = model.centred[chosen]
        ones = np.broadcast_to(model.ones, (*earlier.shape[:-1], 1))
        earlier, later = _beside(ones, earlier), _beside(ones, later)
        of_earlier = model.block_parts(terms, shifts, earlier, curves).swapaxes(-3, -4)
        of_later = np.moveaxis(model.block_parts(terms, shifts, curves, later), -1, -4)
        of_both = model.block_parts(terms, shifts, earlier, later)
        # Both ends' parts, as (..., feature, block, end, term, coordinate).
        ends = np.empty((*of_earlier.shape[:-2], 2, *of_earlier.shape[-2:]))
        ends[..., 0, :, :] = of_earlier
        ends[..., 1, :, :] = of_later.swapaxes(-1, -2)
        constant = ends[..., 0, :, :, :, :].swapaxes(-3, -4)
        features = ends[..., 1:, :, :, :, :]
        return [_gram(constant, n_axes=2), _gram(features, n_axes=3), of_both]

    def _constant(self, variances: Array, d0: int) -> Array:
        """Return the constant's square, for the residuals of ``d0`` modes with these variances."""
        left_over = (self._model.variance - variances[..., :d0].sum(axis=-1)).clip(min=0)
        return np.asarray(left_over * self._model.centring)


def _beside(first: Array, second: Array) -> Array:
    return np.concatenate([first, second], axis=-1)


def _trace(forms: Array) -> Array:
    return np.asarray(np.einsum("...ii", forms))


def _gram(parts: Array, n_axes: int) -> Array:
    """Return the inner products (..., block, block) of parts that fill the last ``n_axes`` axes."""
    flat = parts.reshape(*parts.shape[:-n_axes], math.prod(parts.shape[-n_axes:]))
    return np.asarray(flat @ flat.mT)


def _weighted_sum(forms: Array, weights: Array) -> Array:
    """Sum forms (..., feature, block, block) with weights (..., feature)."""
    size = forms.shape[-1]
    total = weights[..., None, :] @ forms.reshape(*forms.shape[:-2], size**2)
    return np.asarray(total.reshape(*forms.shape[:-3], size, size))


def _weighted_gram(parts: Array, weights: Array) -> Array:
    """Return the inner products of parts (..., block, a, term, b), with a weight for each entry."""
    shape = *parts.shape[:-3], -1
    return np.asarray((parts * weights).reshape(shape) @ parts.reshape(shape).mT)


def _unblurred(model: ShortModel, terms: Terms, scores: Array, *, reverse: bool) -> Array:
    """Return the features to add, and then those to subtract, in place of the scores ``s``.

    By its eigenvalue equation, a mode is the sum of the curves with some weights ``w``. So a curve
    whose residual has the energy ``e`` gave ``o = e w`` of its own score. The correction to the
    Gram matrix is ``s v' + v s'``, with ``v = o - s (I + w' o) / 2``.
    """
    spread = model.spread(scores)
    there, back = (terms.advance, terms.delay) if reverse else (terms.delay, terms.advance)
    weights = back(times(model.gram, there(spread[:, None]))).sum(axis=1)
    weights = ratio(weights, np.sum(weights * spread, axis=0))
    weights = weights[model.positions - model.positions[0]]
    own = (model.energies - np.sum(scores**2, axis=1)).clip(min=0)[:, None] * weights
    other = own - (scores + scores @ inner(weights, own)) / 2
    return np.asarray(_beside(scores + other, scores - other) / np.sqrt(2))


def sample(forms: Array, series: Array, stream: Stream, replicates: range) -> Array:
    """Return ``signs' H signs`` as (series, ..., replicate), for forms (series, ..., block, block).

    All series share the stream's signs, but each flips some blocks by its own number in ``series``.
    """
    size, shared = forms.shape[-1], replace(stream, series=0)
    flips = np.stack([_flips(stream.seed, number, size) for number in series.tolist()])
    rows, columns = np.triu_indices(size, 1)
    flat = forms.reshape(len(forms), -1, size, size)
    if forms.size >= _MANY_FORMS * size**2 and rows.size * len(replicates) <= _MOST_PAIRS:
        # A quadratic form is linear in the products of pairs of signs.
        entries = flat.reshape(len(flat), -1, size**2).take(rows * size + columns, axis=-1)
        entries *= 2 * (flips[:, rows] * flips[:, columns])[:, None]
        values = entries.reshape(-1, rows.size) @ _pairs(shared, replicates, size)
        values += _trace(flat).reshape(-1, 1)
    else:
        flat = (flat * flips[:, None, :, None] * flips[:, None, None, :]).reshape(-1, size, size)
        values, step = np.empty((len(flat), len(replicates))), _BATCH_VALUES // size
        for start in range(0, len(replicates), step):
            signs = shared.signs(replicates[start : start + step], size).T.copy()
            for form, out in zip(flat, values, strict=True):
                out[start : start + step] = np.einsum("gb,gb->b", form @ signs, signs)
    return np.asarray(values.reshape(*forms.shape[:-2], -1))


@lru_cache(maxsize=1024)  # A stack's series ask again in each of their tests.
def _flips(seed: int, series: int, size: int) -> Array:
    return Stream(seed, series).signs(range(1), size)[0] if series else np.ones(size)


@lru_cache(maxsize=4)
def _pairs(stream: Stream, replicates: range, size: int) -> Array:
    signs = stream.signs(replicates, size).T.copy()
    rows, columns = np.triu_indices(size, 1)
    pairs: Array = signs[rows] * signs[columns]
    return pairs
