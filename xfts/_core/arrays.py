"""The array type of the package, and the rounding units that its tolerances build on."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
EPS32 = float(np.finfo(np.float32).eps)


def inner(left: Array, right: Array) -> Array:
    """Return ``left' right``, for matrices or stacks of them."""
    product: Array = left.mT @ right
    return product


def squared_norms(vectors: Array) -> Array:
    """Return the sum of squares along the last axis."""
    squares: Array = np.einsum("...i,...i->...", vectors, vectors)
    return squares


def ratio(numerator: npt.ArrayLike, denominator: npt.ArrayLike, default: float = 0.0) -> Array:
    """Return ``numerator / denominator``, and ``default`` where the denominator is zero."""
    top, bottom = np.asarray(numerator), np.asarray(denominator)
    if bottom.all():
        return np.asarray(np.divide(top, bottom, dtype=np.float64))
    out = np.full(np.broadcast_shapes(top.shape, bottom.shape), default, dtype=np.float64)
    np.divide(top, bottom, out=out, where=bottom != 0)
    return out
