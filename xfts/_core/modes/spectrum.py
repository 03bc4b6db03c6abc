"""Eigenanalysis of kernels, and the reduction of curves to their own span."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xfts._core.arrays import EPS, Array, ratio
from xfts._core.threads import single_blas_thread

# A symmetric eigensolver resolves nothing below a few roundings of the largest eigenvalue.
_ZERO = 32 * EPS


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A kernel's leading eigenvalues, their eigenvectors (coordinate, mode) and its trace.

    Modes past the number of coordinates have eigenvalue zero, and a zero vector.
    """

    values: Array
    vectors: Array
    trace: float

    @property
    def rank(self) -> int:
        """The number of leading eigenvalues that are not zero to rounding."""
        return int(np.count_nonzero(self.values))

    @property
    def explained(self) -> Array:
        """Each mode's share of the trace."""
        return ratio(self.values, self.trace)

    @property
    def ratio_dimension(self) -> int:
        """The mode after which the eigenvalues fall furthest (Lam and Yao, 2012)."""
        falls = self.values[1:][: self.rank] / self.values[:-1][: self.rank]
        return int(np.argmin(falls)) + 1 if falls.size else self.rank


def leading_modes(kernel: Array, n_modes: int, floor: float = 0.0) -> Spectrum:
    """Return a kernel's leading modes, with eigenvalues up to ``floor`` set to zero."""
    size = len(kernel)
    found = min(n_modes, size)
    # SciPy has a BLAS of its own, whose threads would fight those that NumPy left spinning.
    with single_blas_thread() if size < 1000 else nullcontext():
        values, vectors = scipy.linalg.eigh(kernel, subset_by_index=(size - found, size - 1))
    if values.size < found:  # LAPACK's bisection can come back short on repeated eigenvalues.
        values, vectors = (part[..., -found:] for part in np.linalg.eigh(kernel))
    padded_values, padded_vectors = np.zeros(n_modes), np.zeros((size, n_modes))
    padded_values[:found] = np.where(values > _ZERO * values[-1] + floor, values, 0.0)[::-1]
    padded_vectors[:, :found] = vectors[:, ::-1]
    return Spectrum(padded_values, padded_vectors, float(np.trace(kernel)))


def span(products: Array, limit: int | None = None) -> tuple[Array, Array]:
    """Return the non-zero eigenvalues, largest first, and eigenvectors of ``X X'`` or ``X' X``.

    There is always at least one, so that constant curves keep a coordinate.
    """
    values, vectors = np.linalg.eigh(products)
    rank = max(int(np.count_nonzero(values > _ZERO * values[-1])), 1)
    keep = slice(-1, -min(rank, limit or rank) - 1, -1)
    return np.maximum(values[keep], 0.0), np.ascontiguousarray(vectors[:, keep])


def whitener(products: Array) -> Array:
    """Return ``W`` such that ``X W`` is an orthonormal basis of ``X``'s span, given ``X' X``."""
    values, vectors = span(products)
    return ratio(vectors, np.sqrt(values))


def orthonormal(functions: Array, unmasked: Array) -> Array:
    """Return (point, mode) orthonormal on the unmasked points, with any zero column completed."""
    found = min(functions.shape[1], int(unmasked.sum()))
    columns = functions[unmasked, :found]
    empty = np.einsum("ij,ij->j", columns, columns) < 0.25
    if empty.any():
        columns[:, empty] = np.random.default_rng(0).normal(size=(len(columns), empty.sum()))
    for _ in range(2):  # Cholesky QR: one round suffices but for the completed columns.
        columns = columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ columns)).T
    out = np.zeros(functions.shape)
    out[unmasked, :found] = columns
    return out


def signs_of_peaks(functions: Array) -> Array:
    """Return the sign of each column's entry of largest magnitude."""
    size = np.abs(functions)
    # An antisymmetric function has two peaks: rounding must not choose between them.
    peak = np.argmax(size >= size.max(axis=0) * (1 - 1e-9), axis=0)
    return np.where(functions[peak, np.arange(peak.size)] < 0, -1.0, 1.0)
