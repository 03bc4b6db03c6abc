"""The sequence of tests: ``d0 = 0, 1, ...`` until one is not rejected."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from xfts._core.arrays import Array, inner, ratio, squared_norms
from xfts._core.modes.model import Model
from xfts._core.modes.short import ShortModel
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
        exceeding = count_exceeding(observed, null)
        return cls(observed, null, pvalue(exceeding, len(null), shares), refitted)


def count_exceeding(observed: Array, null: Array) -> Array:
    """Count the replicates (replicate, statistic) that reach each observed statistic."""
    counts: Array = np.count_nonzero(null >= observed - _TIE * np.abs(observed), axis=0)
    return counts


def pvalue(exceeding: Array, n_resamples: int, shares: Shares) -> float:
    """Return ``min(1, p / share)`` over the lag sets, from their counts of larger replicates."""
    # In floating point 0.035 / 0.7 is above 0.05, which would turn a rejection into none.
    pairs = [(n, share) for n, share in zip(exceeding.tolist(), shares, strict=True) if share]
    total = n_resamples + 1
    return min(
        1.0, *((1 + n) * share.denominator / (total * share.numerator) for n, share in pairs)
    )


@dataclass(frozen=True, eq=False)
class Noise:
    """What is left after ``d0 = 0, 1, ...`` modes, as arrays (..., d0).

    It is ``broad`` if it has so many directions that each mode fits a part of it. Such noise adds
    about ``variance / n`` to the variance along any fitted direction, where ``n`` is the
    effective number of curves. The modes are ``swamped`` if that much blurs the weakest.
    """

    effective_rank: Array
    broad: Array
    swamped: Array

    @classmethod
    def of(cls, model: Model) -> "Noise":
        """Project the modes off the covariance, one by one."""
        left, traces, squares, taken = model.covariance.copy(), [], [], []
        for vector in np.moveaxis(model.spectrum.vectors, -1, 0)[..., None]:
            traces.append(np.einsum("...ii", left).clip(min=0))
            squares.append(squared_norms(left.reshape(*left.shape[:-2], -1)))
            image = left @ vector
            along = inner(vector, image)
            taken.append(along[..., 0, 0])
            pair = np.concatenate([vector, image - along / 2 * vector], axis=-1)
            left -= pair @ np.ascontiguousarray(pair[..., ::-1]).mT
        variance, sizes = np.stack(traces, axis=-1), _effective_sizes(model)
        rank = ratio(variance**2, np.stack(squares, axis=-1))
        weakest = np.minimum.accumulate(np.stack([taken[0], *taken[:-1]], axis=-1), axis=-1)
        broad = (rank > model.size / 5) | (rank > np.maximum(sizes / 5, 10))
        swamped = broad & (variance > 0.15 * weakest * sizes)
        swamped[..., 0] = False
        return cls(rank, broad, swamped)

    def __getitem__(self, index: int) -> "Noise":
        """Return the noise of one series of a stack."""
        return Noise(self.effective_rank[index], self.broad[index], self.swamped[index])


def _effective_sizes(model: Model) -> Array:
    """Return the number of curves that each ``d0``'s residuals amount to, as their sizes vary."""
    if not isinstance(model, ShortModel):
        return np.full(model.settings.n_modes, model.size)
    taken = (model.curves @ model.spectrum.vectors) ** 2
    left = model.energies[..., None] - taken.cumsum(axis=-1) + taken
    return ratio(left.sum(axis=-2) ** 2, (left**2).sum(axis=-2))


def conclude(
    trials: list[Trial], noise: Noise, settings: Settings, bootstrap: Bootstrap
) -> dict[str, Array]:
    """Return the result's variables, given the tests that were run."""
    n_modes, n_sets = settings.n_modes, len(settings.lag_sets)
    pvalues = np.full(n_modes, np.nan)
    statistic = np.full((n_modes, n_sets), np.nan)
    null = np.full((n_modes, bootstrap.n_resamples if bootstrap.keep_null else 0, n_sets), np.nan)
    refitted = np.zeros(n_modes, dtype=bool)
    for d0, trial in enumerate(trials):
        pvalues[d0], refitted[d0] = trial.pvalue, trial.refitted
        statistic[d0], null[d0] = trial.observed, trial.null_distribution[: null.shape[1]]
    dimension = sum(trial.pvalue <= bootstrap.alpha for trial in trials)
    if dimension == len(trials) < n_modes:  # The next eigenvalue is zero, and needed no test.
        pvalues[dimension], statistic[dimension], null[dimension] = 1.0, 0.0, 0.0
    return {
        "dimension": np.array(dimension),
        "capped": np.array(dimension == bootstrap.max_dimension),
        "swamped": noise.swamped[min(dimension, n_modes - 1)],
        "pvalue": pvalues,
        "statistic": statistic,
        "null_distribution": null,
        "effective_rank": noise.effective_rank,
        "used_wild": refitted,
    }
