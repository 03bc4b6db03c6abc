"""Orthonormal coordinates for wide curves, and the way back from them to the points."""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array, ratio
from xfts._core.modes.spectrum import span


@dataclass(frozen=True, eq=False)
class OnPoints:
    """A fit on the weighted points: its ``mean``, its ``modes`` (point, mode), and the variance."""

    mean: Array
    modes: Array
    variance: float


def inner(left: Array, right: Array) -> Array:
    """Return ``left' right``."""
    product: Array = left.T @ right
    return product


def gram(curves: Array) -> Array:
    """Return the inner products of all pairs of curves."""
    return inner(curves.T, curves.T)


def own_span(products: Array) -> Array:
    """Return the centred curves' coordinates in their own span, from their Gram matrix."""
    means = products.mean(axis=0)
    values, vectors = span(products - means - means[:, None] + means.mean())
    coordinates: Array = (vectors - vectors.mean(axis=0)) * np.sqrt(values)
    return coordinates


def duals(coordinates: Array) -> Array:
    """Return the weights on the curves (curve, coordinate) that add up to each basis function."""
    return ratio(coordinates, np.einsum("ij,ij->j", coordinates, coordinates))


def in_span(coordinates: Array, products: Array) -> Array:
    """Return the coordinates of functions, given their inner products with the curves."""
    return inner(duals(coordinates), products)


def extend(inside: Array, functions: Array) -> Array:
    """Add rows to the functions' coordinates, for their parts outside the space."""
    values, vectors = np.linalg.eigh(functions.T @ functions - inside.T @ inside)
    return np.vstack([inside, (vectors * np.sqrt(values.clip(min=0))).T])


@dataclass(frozen=True, eq=False)
class Combinations:
    """Weighted sums of curves (point, column), and each point's ``sums`` and ``squares``."""

    functions: Array
    sums: Array
    squares: Array

    @classmethod
    def of(cls, curves: Array, weights: Array) -> "Combinations":
        """Combine curves (curve, point) with weights (curve, column)."""
        return cls(
            inner(curves, weights), curves.sum(axis=0), np.einsum("ij,ij->j", curves, curves)
        )

    def __add__(self, other: "Combinations") -> "Combinations":
        return Combinations(
            self.functions + other.functions, self.sums + other.sums, self.squares + other.squares
        )


def on_points(regions: list[Combinations], n_curves: int) -> OnPoints:
    """Join each region's part of the modes."""
    mean = np.concatenate([region.sums for region in regions]) / n_curves
    variance = sum(region.squares.sum() for region in regions) / n_curves - mean @ mean
    return OnPoints(mean, np.vstack([region.functions for region in regions]), float(variance))
