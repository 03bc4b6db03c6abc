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
_FIRST_MODES = 3  # Whose lag products are formed before a test is known to need more.
_MANY_FORMS = 32  # From here on, it pays to share the products of pairs of signs.
_MOST_PAIRS = 2**20  # The most of those products to hold.
_BATCH_VALUES = 2**20  # Of the signs times the forms.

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
        self._kept: dict[int, tuple[Array, Array, Array]] = {}

    def form(self, d0: int, *, unblur: bool = False, chosen: Chosen = ...) -> Array:
        """Return ``H`` (..., block, block) for ``d0`` modes, of the ``chosen`` series of a stack.

        Broad noise blurs each mode with a part of every curve's own noise. The curve's residual
        then follows the mode's scores, which ``unblur`` corrects.
        """
        model, whole = self._model, self._whole[chosen]
        if unblur := unblur and isinstance(model, ShortModel) and model.allows_gram:
            assert isinstance(model, ShortModel)
            ends = enumerate(self._scores(d0))
            parts = self._parts_of(
                *(_unblurred(model, self._terms, s, reverse=k == 1) for k, s in ends)
            )
            signs = np.repeat([1.0, -1.0], d0)
        else:
            parts, signs = self._parts_of_modes(d0), -np.ones(d0)
        count = 1 + signs.size
        of_earlier, of_later, of_both = (each[chosen] for each in parts)
        constants = [self._constant(variances, d0)[chosen] for variances in self._variances]
        earlier, later = (_beside(c[..., None], np.tile(signs, (*c.shape, 1))) for c in constants)
        form: Array = whole + np.einsum(
            "...f,...fgh->...gh", earlier, of_earlier[..., :count, :, :]
        )
        form += np.einsum("...f,...fgh->...gh", later, of_later[..., :count, :, :])
        weights = earlier[..., None, :, None, None] * later[..., None, None, None, :]
        form += _weighted_gram(of_both[..., :count, :, :count], weights)
        if unblur or (_trace(form) >= _CANCELLED * _trace(whole)).all():
            return form
        # The modes hold nearly everything, so project them off first.
        sides = []
        for modes, scores, constant in zip(self._modes, self._scores(d0), constants, strict=True):
            residuals = (model.centred - scores @ modes[..., :d0].mT)[chosen]
            sides.append(_beside(residuals, np.sqrt(constant)[..., None, None] * model.ones))
        return model.block_gram(self._terms, self._shifts[chosen], *sides)

    def _scores(self, count: int) -> list[Array]:
        return [self._model.centred @ modes[..., :count] for modes in self._modes]

    def _parts_of_modes(self, d0: int) -> tuple[Array, Array, Array]:
        """Return ``_parts_of`` at least ``d0`` modes. Most series stop after the first few."""
        count = _FIRST_MODES if d0 <= _FIRST_MODES else self._modes[0].shape[-1]
        if count not in (kept := self._kept):
            self._kept = kept = {count: self._parts_of(*self._scores(count))}
        return kept[count]

    def _parts_of(self, earlier: Array, later: Array) -> tuple[Array, Array, Array]:
        """Return what the features add to ``H``, with the constant as the first feature.

        The earlier features paired with the later curves give one matrix each, as (..., feature,
        block, block), and so do the later features with the earlier curves. The features paired
        with each other stay as the blocks' parts (..., block, feature, term, feature).
        """
        model, terms, shifts = self._model, self._terms, self._shifts
        ones = np.broadcast_to(model.ones, (*earlier.shape[:-1], 1))
        earlier, later = _beside(ones, earlier), _beside(ones, later)
        of_earlier = model.block_parts(terms, shifts, earlier, model.centred)
        of_later = model.block_parts(terms, shifts, model.centred, later).swapaxes(-1, -3)
        of_both = model.block_parts(terms, shifts, earlier, later)
        return _gram_of_each(of_earlier), _gram_of_each(of_later), of_both

    def _constant(self, variances: Array, d0: int) -> Array:
        """Return the constant's square, for the residuals of ``d0`` modes with these variances."""
        left_over = (self._model.variance - variances[..., :d0].sum(axis=-1)).clip(min=0)
        return np.asarray(left_over * self._model.centring)


def _beside(first: Array, second: Array) -> Array:
    return np.concatenate([first, second], axis=-1)


def _trace(forms: Array) -> Array:
    return np.asarray(np.einsum("...ii", forms))


def _gram_of_each(parts: Array) -> Array:
    """Map parts (..., block, a, term, b) to their inner products (..., a, block, block)."""
    flat = parts.reshape(*parts.shape[:-2], -1).swapaxes(-2, -3)
    return np.asarray(flat @ flat.mT)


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
        step, parts = max(_BATCH_VALUES // (len(flat) * size), 1), []
        for start in range(0, len(replicates), step):
            signs = shared.signs(replicates[start : start + step], size)
            parts.append(np.einsum("fbg,bg->fb", signs @ flat, signs))
        values = np.hstack(parts)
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
