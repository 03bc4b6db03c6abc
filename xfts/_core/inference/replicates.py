"""The tested eigenvalue of replicates that are rebuilt from a fit and drawn residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xfts._core.arrays import EPS, Array, sparse
from xfts._core.inference.schemes import Draw
from xfts._core.modes import lanczos
from xfts._core.modes.kernel import Terms, lag_kernel, lag_products, on_calendar

# Past this many coordinates, an iteration that never forms the kernel is the faster way.
DENSE_LIMIT = 80
# An iteration's last residual, over its eigenvalue. The value's own error is about the square.
_SCREENED, _SETTLED = 3e-4, 1e-9
SCREENING_ERROR = 1e-4  # That square over the gap to the next eigenvalue, if this is a thousandth.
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

    @cached_property
    def gram(self) -> Array:
        """The inner products of the residuals."""
        gram: Array = self.residuals @ self.residuals.T
        return gram

    @cached_property
    def overlaps(self) -> Array:
        """The inner products (curve, mode) of the residuals and the modes."""
        overlaps: Array = self.residuals @ self.modes.T
        return overlaps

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
    index = len(null_fit.modes)
    count, width = (len(draw.rows), null_fit.residuals.shape[1])
    if width > DENSE_LIMIT:

        def operator(members: Array) -> lanczos.Operator:
            chosen = draw if members.size == count else draw[members]
            kind = _SharedRows if draw.columns is None else _OwnCurves
            return _kernel_operator(kind(null_fit, chosen), terms, positions)

        tolerance = _SCREENED if null_fit.residuals.dtype == np.float32 else _SETTLED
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
    with ``times``, and back with ``transposed``. ``there_and_back`` is the two in turn.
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

    def there_and_back(self, vectors: Array) -> Array:
        return self.times(self.transposed(vectors))


class _SharedRows:
    """Products with replicates that reorder the same residuals: one matrix product serves all."""

    def __init__(self, null_fit: NullFit, draw: Draw) -> None:
        self.dtype, self._null_fit = null_fit.residuals.dtype, null_fit
        count, size = draw.rows.shape
        self._signs = (
            np.ones(1, self.dtype) if draw.signs is None else draw.signs.astype(self.dtype)
        )
        self._pick = None  # The wild bootstrap leaves each residual in its place.
        if (draw.rows != np.arange(size)).any():
            rows = (draw.rows + size * np.arange(count)[:, None]).ravel()
            entries = np.ones(rows.size, self.dtype), rows, np.arange(rows.size + 1)
            self._pick = sparse(entries, shape=(rows.size,) * 2)

    def _drawn(self, values: Array) -> Array:
        """Map values at the residuals to those at the replicates' curves."""
        if self._pick is not None:
            values = np.stack([self._pick @ each.ravel() for each in values]).reshape(values.shape)
        return np.asarray(values * self._signs)

    def _returned(self, values: Array) -> Array:
        """Add values at the replicates' curves up at the residuals that they drew."""
        signed: Array = values * self._signs
        if self._pick is None:
            return signed
        return np.stack([each.ravel() @ self._pick for each in signed]).reshape(signed.shape)

    def times(self, vectors: Array) -> Array:
        fit = self._null_fit
        out = self._drawn(_flat_product(vectors, fit.residuals.T))
        out += _flat_product(vectors @ fit.modes.T, fit.scores.T)
        return out

    def transposed(self, vectors: Array) -> Array:
        fit = self._null_fit
        out = _flat_product(self._returned(vectors), fit.residuals)
        out += _flat_product(vectors @ fit.scores, fit.modes)
        return out

    def there_and_back(self, vectors: Array) -> Array:
        fit = self._null_fit
        if len(fit.residuals) > 2 * fit.residuals.shape[1]:  # Two thin products then cost less.
            return self.times(self.transposed(vectors))
        returned, along = self._returned(vectors), vectors @ fit.scores
        out = self._drawn(_flat_product(returned, fit.gram) + _flat_product(along, fit.overlaps.T))
        out += _flat_product(
            returned @ fit.overlaps + along @ (fit.modes @ fit.modes.T), fit.scores.T
        )
        return out


def _flat_product(vectors: Array, matrix: Array) -> Array:
    """Multiply (vector, replicate, entry) by a matrix, in one product for all vectors."""
    flat = vectors.reshape(len(vectors) * vectors.shape[1], len(matrix))
    return np.asarray((flat @ matrix).reshape(*vectors.shape[:2], -1))


def _kernel_operator(
    curves: _OwnCurves | _SharedRows, terms: Terms, positions: Array
) -> lanczos.Operator:
    """Return ``v -> sum c S_k S_l' v``, with ``S_k = C[:n-p]' C[k:n-p+k]`` for centred ``C``."""
    span = int(positions[-1] - positions[0]) + 1 + terms.padding
    length = span - terms.reach
    rows = slice(None) if span == len(positions) else positions - positions[0]
    slot = {lag: index for index, lag in enumerate(terms.lags)}

    def onto_calendar(values: Array) -> Array:
        values -= values.mean(axis=-1, keepdims=True)
        return on_calendar(values[..., None], positions, terms.padding)[..., 0]

    def off_calendar(calendar: Array) -> Array:
        values = calendar[..., rows]
        values -= values.mean(axis=-1, keepdims=True)
        return values

    def multiply(vectors: Array) -> Array:
        earlier = onto_calendar(curves.times(vectors[None].astype(curves.dtype)))[0, :, :length]
        shifted = np.zeros((len(slot), len(vectors), span), dtype=curves.dtype)
        for lag, index in slot.items():
            shifted[index, :, lag : lag + length] = earlier
        later = onto_calendar(curves.there_and_back(off_calendar(shifted)))
        gathered = np.zeros_like(shifted[:1])
        for lag, other, coupling in terms.couplings:
            gathered[0, :, :length] += coupling * later[slot[other], :, lag : lag + length]
        result: Array = curves.transposed(off_calendar(gathered))[0]
        return result

    return multiply
