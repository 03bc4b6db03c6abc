"""What a first look at a series finds: its mask, its absent curves and a rough mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xfts._core.arrays import EPS, Array, ratio
from xfts._core.curves.grid import Grid, is_present, refuse_infinite
from xfts._core.curves.wavelets import MaskedTransform, Wavelet


def count_values(tile: Array, weights: Array) -> tuple[Array, Array]:
    """Return each point's count and sum of values (2, point), and each curve's count of values.

    A point of zero weight counts as having none.
    """
    with np.errstate(invalid="ignore"):
        sums = tile.sum(axis=0, dtype=np.float64)
    if np.isfinite(sums).all() and weights.all():
        counts = np.full(tile.shape[1], len(tile))
        return np.stack([counts, sums]), np.full(len(tile), tile.shape[1], dtype=np.int32)
    refuse_infinite(tile)
    known = ~np.isnan(tile) & (weights > 0)
    sums = tile.sum(axis=0, dtype=np.float64, where=known)
    return np.stack([known.sum(axis=0), sums]), known.sum(axis=1, dtype=np.int32)


def checked_weights(weights: Array) -> Array:
    """Return the weights as float64, or raise if any is missing or negative."""
    weights = weights.astype(np.float64)
    # In single precision the cosine of 90 degrees comes out just below zero.
    bad = ~np.isfinite(weights) | (weights < -1e-6 * np.fmax.reduce(weights, axis=None))
    if bad.any():
        raise ValueError(
            f"weights must be finite and not negative, but one is {weights[bad][0]}. To leave a "
            "point out, give it a weight of zero, as with weights.fillna(0)."
        )
    return weights.clip(min=0)


def normalised_weights(weights: Array, counts: Array) -> Array:
    """Return weights that sum to one over the points that ever have a value."""
    unmasked = np.where(counts > 0, weights, 0.0)
    return ratio(unmasked, unmasked.sum())


def whole_weights(weights: Array) -> Array:
    """Return a result's weights, or raise unless they sum to one or the series is missing."""
    total = weights[weights > 0].sum()
    if total and abs(total - 1) > 1e-6:
        raise ValueError(
            f"The result's weights sum to {total:.6g}, not 1, so it was cut, regridded or scaled "
            "as a whole. Keep all its points and its weights, or analyse the changed curves again."
        )
    return weights


@dataclass(frozen=True, eq=False)
class Survey:
    """One series' ``weights`` and rough mean by point, and its ``present`` and ``holed`` rows."""

    weights: Array
    shift: Array
    present: Array
    holed: Array
    n_filled: int

    @classmethod
    def take(cls, points: Array, n_known: Array, weights: Array) -> "Survey":
        """Build the survey from the sums of ``count_values`` over the whole series."""
        counts, sums = points
        n_unmasked = int(np.count_nonzero(counts))
        n_missing = n_unmasked - n_known
        present = is_present(n_missing, n_unmasked)
        holed = present & (n_missing > 0)
        n_filled = int(n_missing[holed].sum())
        return cls(
            normalised_weights(weights, counts), ratio(sums, counts), present, holed, n_filled
        )

    @cached_property
    def root_weights(self) -> Array:
        """The factors that turn the weighted inner product into the plain one."""
        roots: Array = np.sqrt(self.weights)
        return roots

    @property
    def rounding_variance(self) -> float:
        """The variance that rounding alone gives to curves of this magnitude."""
        return float((4 * EPS) ** 2 * (self.weights @ self.shift**2))

    def transform(self, band: Grid, wavelet: Wavelet) -> MaskedTransform:
        """Return the wavelet transform of one band's weighted curves."""
        return MaskedTransform(wavelet, self.root_weights[band.points].reshape(band.shape))

    def clean(self, tile: Array, rows: slice, band: Grid, denoise: Wavelet | None) -> Array:
        """Return a tile's present curves: filled, shifted, weighted, and zero where masked."""
        present, holed = self.present[rows], self.holed[rows]
        shift, roots = self.shift[band.points], self.root_weights[band.points]
        if not present.all():
            tile, holed = tile[present], holed[present]
        # Kelvin data has a mean 1,000 times its spread: unshifted products would cancel.
        curves: Array = np.subtract(tile, shift, order="C")
        if holed.any():
            curves[holed] = band.fill(tile[holed], roots > 0, shift) - shift
        if not roots.all():
            np.copyto(curves, 0.0, where=roots == 0)
        curves *= roots
        if denoise is not None:
            curves = self.transform(band, denoise).denoise(curves + shift * roots) - shift * roots
        return curves
