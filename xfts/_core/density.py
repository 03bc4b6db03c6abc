"""The wavelet estimator of a density's square root (Pinheiro and Vidakovic, 1997)."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from xfts._core.arrays import Array
from xfts._core.grid import refuse_infinite
from xfts._core.wavelets import Transform, Wavelet, shrink


def default_bounds(samples: Array) -> tuple[float, float]:
    """Return a range that holds all samples but far outliers, which would coarsen the grid."""
    refuse_infinite(samples)
    values = samples[~np.isnan(samples)].astype(np.float64)
    if not values.size:
        raise ValueError("Every sample is NaN, so there is no density to estimate.")
    low = np.quantile(values, 0.05, method="higher")
    high = np.quantile(values, 0.95, method="lower")
    if low < high:
        values = values[np.abs(values - (low + high) / 2) <= 4 * (high - low)]
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1.0)
    return float(values.min() - margin), float(values.max() + margin)


def root_densities(
    samples: Array, bounds: tuple[float, float], n_points: int, wavelet: Wavelet
) -> Array:
    """Map (curve, sample) to root densities (curve, point) at the centres of equal cells.

    NaNs and samples outside the bounds are left out. With fewer than two, a curve is NaN.
    """
    refuse_infinite(samples)
    roots = np.full((len(samples), n_points), np.nan)
    cell = (bounds[1] - bounds[0]) / n_points
    for root, row in zip(roots, samples.astype(np.float64), strict=True):
        inside = row[(row >= bounds[0]) & (row <= bounds[1])]
        if inside.size > 1:
            root[:] = _root((inside - bounds[0]) / cell, n_points, wavelet)
            root /= np.sqrt(np.trapezoid(root**2, dx=cell))
    return roots


def _root(samples: Array, n_points: int, wavelet: Wavelet) -> Array:
    """Estimate the root, up to a factor, from samples in units of cells."""
    cells = np.minimum(samples.astype(np.intp), n_points - 1)
    shares = np.bincount(cells, minlength=n_points) / samples.size
    bandwidth = _bandwidth(samples)
    pilot = gaussian_filter1d(shares, bandwidth, mode="reflect")
    # The sample mean of each cell's indicator over the pilot's root. The transform turns these
    # into the same means for each wavelet. Mirrored, the two ends do not leak into each other.
    finest = np.divide(shares, np.sqrt(pilot), out=np.zeros(n_points), where=shares > 0)
    # By default the approximation is as fine as the sample can support: two bandwidths or so.
    level = wavelet.level or max(round(math.log2(2 * bandwidth)), 1)
    transform = Transform(Wavelet(wavelet.name, level), (_mirrored_length(n_points, level),))
    before = (transform.shape[0] - n_points) // 2
    mirrored = np.pad(finest, (before, transform.shape[0] - n_points - before), "symmetric")
    # Each coefficient has a variance of at most 1 / N, whatever the density.
    threshold = math.sqrt(2 * math.log(n_points) / samples.size)
    kept = shrink(transform.forward(mirrored[None]), transform.levels, threshold, "hard")
    root: Array = transform.inverse(kept)[0, before : before + n_points]
    return root.clip(min=0)


def _mirrored_length(n_points: int, level: int) -> int:
    """Return about twice the length, divisible at every level so that flat stays flat."""
    return int(math.ceil(2 * n_points / 2**level) * 2**level)


def _bandwidth(samples: Array) -> float:
    """Silverman's rule, with a spread that neither ties nor outliers can break."""
    quartiles = np.subtract(*np.percentile(samples, [75, 25])) / 1.349
    spread = min(samples.std(), quartiles or np.inf)
    return max(float(0.9 * spread * samples.size**-0.2), 0.5)
