"""The multiplier test: random signs on the lag products of blocks of time.

With ``P`` and ``Q`` projecting off the leading left and right modes, and ``S[g, k]`` the lag
products of block ``g``, the statistic is ``sum_k |P (sum_g S[g, k]) Q|^2``. That is the sum of
``H[g, h] = sum_k <P S[g, k] Q, P S[h, k] Q>``, and a replicate is ``signs' H signs``.

Centring makes the inner product of any two curves ``-variance / (n - 1)`` on average, which
biases the statistic when the noise has many dimensions. A constant extra feature, of that squared
size, undoes it.
"""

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
_MANY_FORMS = 32  # From here on, it pays to share the products of pairs of signs.
_MOST_PAIRS = 2**22  # The most of those products to hold.
_BATCH_VALUES = 2**20  # Of the signs times the forms.

Chosen = Array | EllipsisType


class Multiplier:
    """``H`` of some terms, for any number of the ``left`` and ``right`` modes.

    The modes (..., coordinate, mode) are orthonormal. ``shifts`` (..., lag) is the multiple of the
    covariance that anomalies took from each lag.

    At either end of the pairs, the inner product of two residuals is that of the curves, plus
    ``sum_j signs[j] f_j f_j`` over a few features: less the scores', and plus the constant's. So
    ``H`` is that of the curves, which all tests share, plus terms in those few features.
    """

    def __init__(
        self, model: Model, terms: Terms, shifts: Array, left: Array, right: Array
    ) -> None:
        self._model, self._terms, self._shifts = model, terms, shifts
        self._whole, self._modes = model.whole_gram(terms, shifts), (left, right)
        self._variances = [model.variance_along(modes) for modes in self._modes]

    def form(self, d0: int, *, unblur: bool = False, chosen: Chosen = ...) -> Array:
        """Return ``H`` (..., block, block) for ``d0`` modes, of the ``chosen`` series of a stack.

        Broad noise blurs each mode with a part of every curve's own noise. The curve's residual
        then follows the mode's scores, which ``unblur`` corrects.
        """
        model, terms, shifts = self._model, self._terms, self._shifts[chosen]
        curves, whole = model.centred[chosen], self._whole[chosen]
        modes = [each[chosen][..., :d0] for each in self._modes]
        scores = [curves @ each for each in modes]
        constants = [self._constant(variances, d0, chosen) for variances in self._variances]
        features, signs = scores, np.append(-np.ones(d0), 1)
        if unblur and isinstance(model, ShortModel) and model.allows_gram:
            features = [_unblurred(model, terms, scores[end], reverse=end == 1) for end in (0, 1)]
            signs = np.append(np.ones(d0), signs)
        earlier, later = map(_beside, features, constants)

        later_signs = np.append(np.ones(model.width), signs)
        of_earlier = model.block_parts(terms, shifts, earlier, _beside(curves, later))
        of_later = model.block_parts(terms, shifts, curves, later)
        form: Array = whole + _signed_gram(of_earlier, signs[:, None, None] * later_signs)
        form += _signed_gram(of_later, signs)
        if unblur or (_trace(form) >= _CANCELLED * _trace(whole)).all():
            return form
        # The modes hold nearly everything, so project them off first.
        residuals = (curves - own @ each.mT for own, each in zip(scores, modes, strict=True))
        return model.block_gram(terms, shifts, *map(_beside, residuals, constants))

    def _constant(self, variances: Array, d0: int, chosen: Chosen) -> Array:
        """Return the constant feature, for the residuals of ``d0`` modes with these variances."""
        left_over = (self._model.variance - variances[..., :d0].sum(axis=-1)).clip(min=0)
        sizes = np.asarray(np.sqrt(left_over * self._model.centring))
        constant: Array = sizes[chosen][..., None, None] * self._model.ones
        return constant


def _beside(first: Array, second: Array) -> Array:
    return np.concatenate([first, second], axis=-1)


def _trace(forms: Array) -> Array:
    return np.asarray(np.einsum("...ii", forms))


def _signed_gram(parts: Array, signs: Array) -> Array:
    """Return the inner products of parts (..., block, a, term, b), with a sign for each entry."""
    flat = parts.reshape(*parts.shape[:-3], -1)
    gram: Array = (flat * np.broadcast_to(signs, parts.shape[-3:]).ravel()) @ flat.mT
    return gram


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
    flat = forms.reshape(len(forms), -1, size, size) * flips[:, None, :, None]
    flat = (flat * flips[:, None, None, :]).reshape(-1, size, size)
    rows, columns = np.triu_indices(size, 1)
    if len(flat) >= _MANY_FORMS and rows.size * len(replicates) <= _MOST_PAIRS:
        # A quadratic form is linear in the products of pairs of signs.
        entries = flat.reshape(len(flat), -1).take(rows * size + columns, axis=1)
        values = 2 * entries @ _pairs(shared, replicates, size) + _trace(flat)[:, None]
    else:
        step, parts = max(_BATCH_VALUES // (len(flat) * size), 1), []
        for start in range(0, len(replicates), step):
            signs = shared.signs(replicates[start : start + step], size)
            parts.append(np.einsum("fbg,bg->fb", signs @ flat, signs))
        values = np.hstack(parts)
    return np.asarray(values.reshape(*forms.shape[:-2], -1))


@lru_cache(maxsize=1024)  # A stack's series ask again in each of their tests.
def _flips(seed: int, series: int, size: int) -> Array:
    return Stream(seed, series).signs(range(1), size)[0] if series else np.ones(size)


@lru_cache(maxsize=16)
def _pairs(stream: Stream, replicates: range, size: int) -> Array:
    signs = stream.signs(replicates, size).T.astype(np.int8, order="C")
    rows, columns = np.triu_indices(size, 1)
    pairs: Array = signs[rows] * signs[columns]
    return pairs
