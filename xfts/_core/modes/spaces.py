"""Orthonormal coordinates for wide curves, and the way back from them to the points."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from xfts._core.arrays import Array, inner


@dataclass(frozen=True, eq=False)
class OnPoints:
    """A fit on the weighted points: its ``mean``, and its ``modes`` (point, mode)."""

    mean: Array
    modes: Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal functions, as ``weights`` on the curves, and the curves' ``coordinates``.

    Both are (curve, function), and sum to zero over the curves.
    """

    weights: Array
    coordinates: Array

    @classmethod
    def of_gram(cls, products: Array) -> "Basis":
        """Return a basis of the centred curves' own span, from their Gram matrix.

        The pivoted Cholesky factor ``L`` of the centred ``products`` (curve, curve) has the curves'
        inner products, so its rows are their coordinates. Its inverse gives the weights.
        """
        means = products.mean(axis=0)
        centred = products - means - means[:, None] + means.mean()
        factor, order, rank, _ = lapack.dpstrf(centred.T, lower=True, overwrite_a=True)
        weights, coordinates = np.zeros((2, len(products), max(rank, 1)))
        if rank:  # Constant curves keep one coordinate, which is zero.
            factor = np.tril(factor[:, :rank])
            coordinates[order - 1] = factor
            weights[order[:rank] - 1] = lapack.dtrtri(factor[:rank], lower=True)[0].T
        weights -= weights.mean(axis=0)
        coordinates -= coordinates.mean(axis=0)
        return cls(weights, coordinates)

    def times(self, rotation: Array) -> "Basis":
        """Return the basis of these combinations of the functions."""
        return Basis(self.weights @ rotation, self.coordinates @ rotation)


def gram(curves: Array) -> Array:
    """Return the inner products of all pairs of curves."""
    return inner(curves.T, curves.T)


def extend(inside: Array, functions: Array) -> Array:
    """Add rows to the functions' coordinates, for their parts outside the space."""
    values, vectors = np.linalg.eigh(functions.T @ functions - inside.T @ inside)
    return np.vstack([inside, (vectors * np.sqrt(values.clip(min=0))).T])


@dataclass(frozen=True, eq=False)
class Combinations:
    """Weighted sums of curves (point, column), each point's ``sums``, and all their ``squares``."""

    functions: Array
    sums: Array
    squares: Array

    @classmethod
    def of(cls, curves: Array, weights: Array) -> "Combinations":
        """Combine curves (curve, point) with weights (curve, column)."""
        both = inner(np.column_stack([weights, np.ones(len(weights))]), curves)
        # Copies, so that rounding is the same whether or not they were sent between workers.
        return cls(both[:-1].T.copy(), both[-1].copy(), np.asarray(np.vdot(curves, curves)))

    def __add__(self, other: "Combinations") -> "Combinations":
        return Combinations(
            self.functions + other.functions, self.sums + other.sums, self.squares + other.squares
        )
