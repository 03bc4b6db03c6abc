"""What a first look at a series finds: its mask, its absent curves and a rough mean."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xfts._core.arrays import EPS, Array, ratio
from xfts._core.curves.grid import Grid, is_present, refuse_infinite
from xfts._core.curves.outliers import Outliers, find, without
from xfts._core.curves.wavelets import MaskedTransform, Wavelet

_OFTEN = 0.1


@dataclass(frozen=True, eq=False)
class Counts:
    """What a tile holds: each point's number and sum of values, and each curve's number."""

    by_point: Array
    sums: Array
    by_curve: Array
    outliers: Outliers = field(default_factory=Outliers)

    @classmethod
    def screened(
        cls, tile: Array, weights: Array, rule: str, first_row: int = 0, first_point: int = 0
    ) -> "Counts":
        """Count the values and the outliers, which the rule may say to ignore or to mask."""
        counts = cls.of(tile, weights)
        if rule == "ignore" or not (places := find(tile, weights)).size:
            return counts
        counts = cls.of(without(tile, places), weights) if rule == "mask" else counts
        return replace(counts, outliers=Outliers.at(places, tile, first_row, first_point))

    @classmethod
    def of(cls, tile: Array, weights: Array) -> "Counts":
        """Count the values of (curve, point). A point of zero weight counts as having none."""
        n_curves, n_points = tile.shape
        with np.errstate(invalid="ignore"):
            sums = tile.sum(axis=0, dtype=np.float64)
        if np.isfinite(sums).all() and weights.all():
            return cls(np.full(n_points, n_curves), sums, np.full(n_curves, n_points, np.int32))
        refuse_infinite(tile)
        known = ~np.isnan(tile) & (weights > 0)
        sums = tile.sum(axis=0, dtype=np.float64, where=known)
        return cls(known.sum(axis=0), sums, np.asarray(known.sum(axis=1, dtype=np.int32)))

    @property
    def patchy(self) -> Array:
        """The ``recurring_holes`` of these counts."""
        n_curves = int(np.count_nonzero(self.by_curve))
        return recurring_holes(
            (n_curves - self.by_point) * (self.by_point > 0), self.by_point > 0, n_curves
        )

    @classmethod
    def below(cls, parts: list["Counts"]) -> "Counts":
        """Join the counts of tiles with the same points and successive curves."""
        by_curve = np.concatenate([part.by_curve for part in parts])
        by_point = np.sum([part.by_point for part in parts], axis=0)
        sums = np.sum([part.sums for part in parts], axis=0)
        return cls(by_point, sums, by_curve, sum((part.outliers for part in parts), Outliers()))

    @classmethod
    def beside(cls, parts: list["Counts"]) -> "Counts":
        """Join the counts of tiles with the same curves and successive points."""
        by_point = np.concatenate([part.by_point for part in parts])
        by_curve = np.asarray(np.sum([part.by_curve for part in parts], axis=0, dtype=np.int32))
        sums = np.concatenate([part.sums for part in parts])
        return cls(by_point, sums, by_curve, sum((part.outliers for part in parts), Outliers()))


def recurring_holes(n_holes: Array, unmasked: Array, n_curves: int) -> Array:
    """Return the share of curves that lack each point, where it is far above the rest; else 0."""
    shares = n_holes / max(n_curves, 1)
    if shares.max() <= _OFTEN:
        return np.zeros(shares.shape)
    chance = 5 * np.sqrt((shares[unmasked].mean() + 1 / n_curves) / n_curves)
    return np.where(shares > np.quantile(shares[unmasked], 0.1) + max(_OFTEN, chance), shares, 0.0)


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
    """One series' ``weights`` and rough mean by point, and its ``present`` and ``holed`` rows.

    ``screen`` holds the weights by which outliers are found again, if there are any to mask.
    """

    weights: Array
    shift: Array
    present: Array
    holed: Array
    n_filled: int
    outliers: Outliers
    screen: Array | None
    patchy: Array

    @classmethod
    def of(cls, counts: Counts, weights: Array, rule: str) -> "Survey":
        """Build the survey from the counts of the whole series."""
        n_unmasked = int(np.count_nonzero(counts.by_point))
        n_missing = n_unmasked - counts.by_curve
        present = is_present(n_missing, n_unmasked)
        holed = present & (n_missing > 0)
        n_filled = int(n_missing[holed].sum())
        screen = weights if rule == "mask" and counts.outliers.count else None
        weights = normalised_weights(weights, counts.by_point)
        shift = ratio(counts.sums, counts.by_point)
        return cls(weights, shift, present, holed, n_filled, counts.outliers, screen, counts.patchy)

    @cached_property
    def root_weights(self) -> Array:
        """The factors that turn the weighted inner product into the plain one."""
        roots: Array = np.sqrt(self.weights)
        return roots

    @property
    def rounding_variance(self) -> float:
        """The variance that rounding alone gives to curves of this magnitude."""
        return float((4 * EPS) ** 2 * (self.weights @ self.shift**2))

    def transform(self, region: Grid, wavelet: Wavelet) -> MaskedTransform:
        """Return the wavelet transform of one region's weighted curves."""
        return MaskedTransform(wavelet, self.root_weights[region.points].reshape(region.shape))

    def clean(self, tile: Array, rows: slice, region: Grid, denoise: Wavelet | None) -> Array:
        """Return a tile's present curves: filled, shifted, weighted, and zero where masked."""
        present, holed = self.present[rows], self.holed[rows]
        shift, roots = self.shift[region.points], self.root_weights[region.points]
        if self.screen is not None:
            tile = without(tile, find(tile, self.screen[region.points]))
        if not present.all():
            tile, holed = tile[present], holed[present]
        # Kelvin data has a mean 1,000 times its spread: unshifted products would cancel.
        curves: Array = np.subtract(tile, shift, order="C")
        if holed.any():
            curves[holed] = region.fill(tile[holed], roots > 0, shift) - shift
        if not roots.all():
            np.copyto(curves, 0.0, where=roots == 0)
        curves *= roots
        if denoise is not None:
            curves = self.transform(region, denoise).denoise(curves + shift * roots) - shift * roots
        return curves
