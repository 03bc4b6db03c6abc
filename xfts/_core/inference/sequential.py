"""The sequence of tests: ``d0 = 0, 1, ...`` until one is not rejected."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from xfts._core.arrays import Array, ratio
from xfts._core.modes.model import Model, ShortModel
from xfts._core.settings import Bootstrap, Settings

# A replicate that only rounding separates from the observed value is a tie, and counts.
_TIE = 1e-11

Shares = tuple[Fraction, ...]  # Each lag set's share of alpha.


@dataclass(frozen=True, eq=False)
class Trial:
    """One test: its statistics (lag set,) and their null distribution (replicate, lag set)."""

    observed: Array
    null_distribution: Array
    pvalue: float
    refitted: bool

    @classmethod
    def of(cls, observed: Array, null: Array, shares: Shares, *, refitted: bool) -> "Trial":
        """Judge the observed statistics against their replicates."""
        exceeding = np.count_nonzero(null >= observed - _TIE * np.abs(observed), axis=0)
        return cls(observed, null, pvalue(exceeding, len(null), shares), refitted)


def pvalue(exceeding: Array, n_resamples: int, shares: Shares) -> float:
    """Return ``min(1, p / share)`` over the lag sets, from their counts of larger replicates."""
    # In floating point 0.035 / 0.7 is above 0.05, which would turn a rejection into none.
    pairs = [(n, share) for n, share in zip(exceeding.tolist(), shares, strict=True) if share]
    return min(1.0, *(float(Fraction(1 + n, n_resamples + 1) / share) for n, share in pairs))


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance and effective rank of what is left after ``d0 = 0, 1, ...`` modes."""

    size: int
    variance: Array
    effective_rank: Array
    mode_variance: Array
    effective_size: Array

    @classmethod
    def of(cls, model: Model) -> "Noise":
        """Project the modes off the covariance, one by one."""
        left, traces, squares, taken = model.covariance.copy(), [], [], []
        for vector in model.spectrum.vectors.T:
            traces.append(max(np.trace(left), 0.0))
            squares.append(np.vdot(left, left))
            image = left @ vector
            taken.append(vector @ image)
            pair = np.stack([vector, image - taken[-1] / 2 * vector])
            left -= pair.T @ pair[::-1]
        variance = np.array(traces)
        rank = ratio(variance**2, squares)
        return cls(model.size, variance, rank, np.array(taken), _effective_sizes(model))

    def is_broad(self, d0: int) -> bool:
        """Whether the noise has so many directions that each mode fits a part of it.

        The multiplier test takes the modes as given, and then rejects too often.
        """
        return bool(self.effective_rank[d0] > self.size / 5)

    def swamps(self, dimension: int) -> bool:
        """Whether broad noise is so strong that the weakest mode found is much blurred by it.

        Such noise adds about ``variance / n`` to the variance along any fitted direction, where
        ``n`` is the effective number of curves.
        """
        d0 = min(dimension, len(self.variance) - 1)
        in_bursts = self.effective_rank[d0] > max(self.effective_size[d0] / 5, 10)
        if dimension == 0 or not (self.is_broad(d0) or in_bursts):
            return False
        weakest = self.mode_variance[:dimension].min()
        return bool(self.variance[d0] > 0.15 * weakest * self.effective_size[d0])


def _effective_sizes(model: Model) -> Array:
    """Return the number of curves that each ``d0``'s residuals amount to, as their sizes vary."""
    if not isinstance(model, ShortModel):
        return np.full(model.settings.n_modes, model.size)
    taken = (model.curves @ model.spectrum.vectors) ** 2
    left = np.einsum("ij,ij->i", model.curves, model.curves)[:, None] - taken.cumsum(axis=1) + taken
    return ratio(left.sum(axis=0) ** 2, (left**2).sum(axis=0))


def conclude(
    trials: list[Trial], noise: Noise, settings: Settings, bootstrap: Bootstrap
) -> dict[str, Array]:
    """Return the result's variables, given the tests that were run."""
    n_modes, n_sets = settings.n_modes, len(settings.lag_sets)
    pvalues = np.full(n_modes, np.nan)
    statistic = np.full((n_modes, n_sets), np.nan)
    null = np.full((n_modes, bootstrap.n_resamples, n_sets), np.nan)
    refitted = np.zeros(n_modes, dtype=bool)
    for d0, trial in enumerate(trials):
        pvalues[d0], refitted[d0] = trial.pvalue, trial.refitted
        statistic[d0], null[d0] = trial.observed, trial.null_distribution
    dimension = sum(trial.pvalue <= bootstrap.alpha for trial in trials)
    if dimension == len(trials) < n_modes:  # The next eigenvalue is zero, and needed no test.
        pvalues[dimension], statistic[dimension], null[dimension] = 1.0, 0.0, 0.0
    return {
        "dimension": np.array(dimension),
        "capped": np.array(dimension == bootstrap.max_dimension),
        "swamped": np.array(noise.swamps(dimension)),
        "pvalue": pvalues,
        "statistic": statistic,
        "null_distribution": null,
        "effective_rank": noise.effective_rank,
        "used_wild": refitted,
    }
