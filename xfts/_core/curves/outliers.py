"""Values that are so far from all others that they would decide a result.

A few values are outliers if a wide gap parts their deviations from those of all the rest, and
they either hold a third of the variance or are absurdly large. Heavy tails have no such gap.
"""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array

_FEWEST_CURVES, _SAMPLED_CURVES = 8, 15
_FAR = 10  # Typical deviations.
_GAP, _WIDE_GAP, _ABSURD = 3, 5, 50


@dataclass(frozen=True)
class Outliers:
    """How many there are, and the ``size``, ``value``, ``row`` and ``point`` of the worst."""

    count: int = 0
    size: float = 0.0
    value: float = np.nan
    row: int = 0
    point: int = 0

    @classmethod
    def at(cls, places: Array, tile: Array, first_row: int = 0, first_point: int = 0) -> "Outliers":
        """Describe the flat places that ``find`` gave."""
        if not places.size:
            return cls()
        row, point = divmod(int(places[0]), tile.shape[1])
        value = float(tile[row, point])
        size = abs(value - float(np.nanmedian(tile[:, point])))
        return cls(places.size, size, value, first_row + row, first_point + point)

    def __add__(self, other: "Outliers") -> "Outliers":
        worst = max(self, other, key=lambda each: each.size)
        return Outliers(self.count + other.count, worst.size, worst.value, worst.row, worst.point)


def find(tile: Array, weights: Array) -> Array:
    """Return the flat places of the outliers in (curve, point), worst first."""
    none = np.empty(0, dtype=np.intp)
    if len(tile) < _FEWEST_CURVES or tile.dtype.kind == "b":
        return none
    rows = np.arange(min(len(tile), _SAMPLED_CURVES))
    sample = np.sort(tile[rows * (len(tile) - 1) // rows[-1]].astype(np.float64), axis=0)
    highest, lowest = np.fmax.reduce(tile), np.fmin.reduce(tile)
    centre = sample[(sample == sample).sum(axis=0) // 2, np.arange(tile.shape[1])]
    centre, roots = np.where(np.isnan(centre), highest, centre), np.sqrt(weights)
    typical = (np.abs(sample - centre) * roots)[:, :: 1 + tile.shape[1] // 512]
    typical = np.sort(typical[typical > 0])
    far = _FAR * typical[typical.size // 2] if typical.size else 0.0
    if not (np.maximum(highest - centre, centre - lowest) * roots > far).any():
        return none

    sizes = np.abs(tile - centre)
    sizes *= roots
    sizes = np.fmax(sizes, 0, out=sizes).ravel()
    places = np.flatnonzero(sizes > far)
    places = places[np.argsort(-sizes[places], kind="stable")]
    scale = sizes[places[0]]
    if not 1e-130 < scale < 1e130:
        return none
    top = sizes[places]
    sizes[places] = 0
    following = np.append(top[1:], sizes.max())
    rest = sizes @ sizes + np.append(np.cumsum(top[::-1] ** 2)[::-1][1:], 0)
    decides = (top >= _GAP * following) & (2 * np.cumsum(top**2) >= rest)
    absurd = (top >= _WIDE_GAP * following) & (top**2 * sizes.size >= _ABSURD**2 * rest)
    # Any number of values may share a code such as -9999. Otherwise they must be few.
    values = tile[np.unravel_index(places, tile.shape)]
    coded = np.cumprod(values == values[0]).astype(bool) & (values[0] != 0)
    few = np.cumsum(~coded) <= max(5, sizes.size // 100)
    ends = np.flatnonzero((decides | absurd) & few & (following > 0))
    return places[: ends[-1] + 1] if ends.size else none


def without(tile: Array, places: Array) -> Array:
    """Return the tile with NaN at these flat places."""
    if places.size:
        tile = tile.astype(np.float64, order="C")
        tile.flat[places] = np.nan
    return tile
