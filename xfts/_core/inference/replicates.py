"""The tested eigenvalue of replicates that are rebuilt from a fit and drawn residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xfts._core.arrays import EPS, Array, sparse
from xfts._core.inference.schemes import Draw
from xfts._core.modes import lanczos
from xfts._core.modes.kernel import Terms, lag_kernel, lag_products, on_calendar

# Past this many coordinates, an iteration that never forms the kernel is the faster way.
DENSE_LIMIT = 80
_CACHE_BYTES = 2**19  # Replicates are built a few at a time, to stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class NullFit:
    """Curves as a fit, ``scores @ modes``, plus ``residuals``."""

    scores: Array
    modes: Array
    residuals: Array

    @classmethod
    def of(cls, curves: Array, scores: Array, modes: Array) -> "NullFit":
        """Split curves (curve, coordinate) by scores (curve, mode) and modes (mode, coordinate)."""
        residuals = curves - scores @ modes
        # A stretch's own mean is slow dynamics, which the null hypothesis must not keep.
        residuals -= residuals.sum(axis=0) / max(len(residuals), 1)
        return cls(scores, modes, residuals)

    @cached_property
    def fit(self) -> Array:
        """The fitted curves."""
        fit: Array = self.scores @ self.modes
        return fit

    def single(self, scale: float) -> "NullFit":
        """Return the fit of ``curves / scale`` in single precision."""
        parts = (self.scores / scale, self.modes, self.residuals / scale)
        return NullFit(*(part.astype(np.float32) for part in parts))

    def replicates(self, draw: Draw) -> Array:
        """Return the replicates, as (replicate, curve, coordinate)."""
        curves = draw.apply(self.residuals)
        if len(self.modes):
            curves += self.fit
        return curves


def eigenvalues(null_fit: NullFit, draw: Draw, terms: Terms, positions: Array) -> Array:
    """Return each replicate's first eigenvalue past the fit, in the precision of the fit."""
    index, (count, width) = len(null_fit.modes), (len(draw.rows), null_fit.residuals.shape[1])
    if width > DENSE_LIMIT:

        def operator(members: Array) -> lanczos.Operator:
            chosen = draw if members.size == count else draw[members]
            kind = _SharedRows if draw.columns is None else _OwnCurves
            return _kernel_operator(kind(null_fit, chosen), terms, positions)

        tolerance = 1e-6 if null_fit.residuals.dtype == np.float32 else 1e-9
        return lanczos.eigenvalue(operator, count, width, index, tolerance)

    step = max(_CACHE_BYTES // null_fit.residuals.nbytes, 1)
    products = [
        _centred_products(null_fit.replicates(draw[start : start + step]), terms, positions)
        for start in range(0, count, step)
    ]
    return kernel_eigenvalue(np.concatenate(products), terms, index)


def kernel_eigenvalue(products: Array, terms: Terms, index: int) -> Array:
    """Return eigenvalue ``index`` of the kernel of centred lag products (..., lag, a, b)."""
    values: Array = np.linalg.eigvalsh(lag_kernel(terms.mix(products)))
    return values[..., -1 - index]


def gram_eigenvalue(gram: Array, terms: Terms, positions: Array, index: int) -> float:
    """Return eigenvalue ``index`` of the kernel, from the Gram matrix of centred curves."""
    calendar = on_calendar(on_calendar(gram, positions, terms.padding).T, positions, terms.padding)
    length = len(calendar) - terms.reach
    later = sum(c * calendar[k : k + length, j : j + length] for k, j, c in terms.couplings)
    # A Gram matrix is singular; a rounding's worth on its diagonal lets it be factored.
    earlier = calendar[:length, :length] + 8 * EPS * np.trace(gram) * np.eye(length)
    factor = np.linalg.cholesky(earlier)
    return float(np.linalg.eigvalsh(factor.T @ later @ factor)[-1 - index])


def _centred_products(curves: Array, terms: Terms, positions: Array) -> Array:
    size = curves.shape[1]
    curves -= np.full((1, size), 1 / size, dtype=curves.dtype) @ curves
    calendar = on_calendar(curves, positions, terms.padding)
    return lag_products(calendar, terms.lags, 0, calendar.shape[1] - terms.reach)


class _OwnCurves:
    """Products with replicates that are each held in full.

    Like ``_SharedRows``, it maps (vector, replicate, coordinate) to (vector, replicate, curve)
    with ``times``, and back with ``transposed``.
    """

    def __init__(self, null_fit: NullFit, draw: Draw) -> None:
        self.dtype = null_fit.residuals.dtype
        self._curves = null_fit.replicates(draw)

    def times(self, vectors: Array) -> Array:
        out: Array = self._curves @ np.ascontiguousarray(vectors.transpose(1, 2, 0))
        return np.ascontiguousarray(out.transpose(2, 0, 1))

    def transposed(self, vectors: Array) -> Array:
        out: Array = np.ascontiguousarray(vectors.swapaxes(0, 1)) @ self._curves
        return out.swapaxes(0, 1)


class _SharedRows:
    """Products with replicates that reorder the same residuals: one matrix product serves all."""

    def __init__(self, null_fit: NullFit, draw: Draw) -> None:
        self.dtype, self._null_fit = null_fit.residuals.dtype, null_fit
        count, size = draw.rows.shape
        rows = (draw.rows + size * np.arange(count)[:, None]).ravel()
        signs = np.ones(rows.size) if draw.signs is None else draw.signs.ravel()
        self._pick = sparse(
            (signs.astype(self.dtype), rows, np.arange(rows.size + 1)), shape=(rows.size,) * 2
        )
        self._return = self._pick.T

    def times(self, vectors: Array) -> Array:
        null_fit, flat = self._null_fit, vectors.reshape(-1, vectors.shape[-1])
        out: Array = self._reorder(self._pick, flat @ null_fit.residuals.T, len(vectors))
        out += (flat @ null_fit.modes.T) @ null_fit.scores.T
        return out.reshape(*vectors.shape[:2], -1)

    def transposed(self, vectors: Array) -> Array:
        null_fit, flat = self._null_fit, vectors.reshape(-1, vectors.shape[-1])
        out: Array = self._reorder(self._return, flat, len(vectors)) @ null_fit.residuals
        out += (flat @ null_fit.scores) @ null_fit.modes
        return out.reshape(*vectors.shape[:2], -1)

    @staticmethod
    def _reorder(matrix: Any, flat: Array, n_vectors: int) -> Array:
        return np.stack([matrix @ row for row in flat.reshape(n_vectors, -1)]).reshape(flat.shape)


def _kernel_operator(
    curves: _OwnCurves | _SharedRows, terms: Terms, positions: Array
) -> lanczos.Operator:
    """Return ``v -> sum c S_k S_l' v``, with ``S_k = C[:n-p]' C[k:n-p+k]`` for centred ``C``."""
    span = int(positions[-1] - positions[0]) + 1 + terms.padding
    length = span - terms.reach
    rows = slice(None) if span == len(positions) else positions - positions[0]
    slot = {lag: index for index, lag in enumerate(terms.lags)}

    def times(vectors: Array) -> Array:
        values = curves.times(vectors)
        values -= values.mean(axis=-1, keepdims=True)
        return on_calendar(values[..., None], positions, terms.padding)[..., 0]

    def transposed(calendar: Array) -> Array:
        values = calendar[..., rows]
        values -= values.mean(axis=-1, keepdims=True)
        return curves.transposed(values)

    def multiply(vectors: Array) -> Array:
        earlier = times(vectors[None].astype(curves.dtype))[0, :, :length]
        shifted = np.zeros((len(slot), len(vectors), span), dtype=curves.dtype)
        for lag, index in slot.items():
            shifted[index, :, lag : lag + length] = earlier
        later = times(transposed(shifted))
        gathered = np.zeros_like(shifted[:1])
        for lag, other, coupling in terms.couplings:
            gathered[0, :, :length] += coupling * later[slot[other], :, lag : lag + length]
        result: Array = transposed(gathered)[0]
        return result

    return multiply
