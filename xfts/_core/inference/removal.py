"""What was taken out of the curves before the test, and what that does to it.

Removing a fit with the hat matrix ``H`` leaves noise whose covariance in time is ``I - H``. That
adds ``-h C`` to a lag covariance, where ``h`` is the mean of ``H`` at that lag, and it makes the
statistic larger than its replicates by a factor that depends on ``H`` alone.

No attribute is needed to find ``H``: along a term that was removed, the curves have far less
energy than noise would give them.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.special import chdtr

from xfts._core.arrays import Array, inner, ratio
from xfts._core.curves.cycles import Cycle, harmonics
from xfts._core.modes.kernel import Terms
from xfts._core.modes.spectrum import span

_HARMONICS, _DEGREE, _DENSE_GROUPS = 6, 3, 64
_BASE_COLUMNS = 3  # Of the sketch. They are enough to find a base period.
_MOST_ENERGY, _CHANCE = 0.1, 1e-4
_BASE_TURNS = range(3, 400)  # How many periods a series may have, for a base to be looked for.

# For each candidate: () if it is still in the curves, else the turns that it was fitted on.
Finding: TypeAlias = tuple[tuple[int, ...], ...]


class Candidates:
    """The terms that a user might have removed from curves at these positions."""

    def __init__(self, cycles: list[Cycle], positions: Array) -> None:
        self.positions = positions - positions[0]
        size = positions.size
        self._groupings = []
        self._effects: dict[Finding, list[tuple[Array, float]]] = {}
        waves = []
        for cycle in cycles:
            for labels in cycle.groupings:
                groups = np.unique(labels, return_inverse=True)[1]
                if 0 < groups.max() < 0.6 * size:
                    self._groupings.append(_Grouping(groups, cycle.turn - cycle.turn.min()))
            if np.ptp(cycle.phase) > 0.45 and cycle.turn[-1] - cycle.turn[0] < size / 10:
                waves += list(harmonics(cycle.phase, _HARMONICS).swapaxes(0, 1))
        powers = np.vander(np.linspace(-1, 1, self.positions[-1] + 1), _DEGREE + 1, True)
        trends = np.linalg.qr(powers[self.positions])[0][:, 1:]
        self._smooth = [_orthonormal(w - w.mean(axis=0), 1e-3 * size) for w in waves]
        self._smooth += list(trends.T[..., None])

    def find(self, sketch: Array) -> list[Finding]:
        """Return what was removed from each series, given its sketch (series, curve, column)."""
        sketch = sketch - sketch.mean(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(inner(sketch, sketch) / sketch.shape[1])
        kept = values > 1e-6 * values[:, -1:]
        white = sketch @ (vectors * ratio(kept, np.sqrt(np.abs(values)))[:, None])
        rank = kept.sum(axis=1)
        found = [grouping.fitted_turns(white, rank) for grouping in self._groupings]
        for terms in self._smooth:
            lacks = _lacks(np.sum(inner(terms, white) ** 2, axis=(1, 2)), rank * terms.shape[1])
            found.append([(0,) if each else () for each in lacks])
        return list(zip(*found, strict=True))

    def effects(
        self, finding: Finding, lag_sets: list[Terms], blocks: Array
    ) -> list[tuple[Array, float]]:
        """Return the ``Removal.effects`` on each lag set, which must be the same on each call."""
        if not any(finding):
            return [(np.zeros(len(terms.lags)), 1.0) for terms in lag_sets]
        if finding not in self._effects:
            removal = self._removal(finding)
            self._effects[finding] = [removal.effects(terms, blocks) for terms in lag_sets]
        return self._effects[finding]

    def _removal(self, finding: Finding) -> "Removal":
        size, count = self.positions.size, len(self._groupings)
        grouped = [
            (g.groups, g.turn, turns)
            for g, turns in zip(self._groupings, finding, strict=False)
            if turns
        ]
        grouped.sort(key=lambda each: -each[0].max())
        groups, turn, turns = grouped[0] if grouped else (np.zeros(size, int), np.zeros(size), (0,))
        means = _indicators(groups, np.ones(size, bool))
        others = [_indicators(g, np.ones(size, bool)) for g, *_ in grouped[1:]]
        columns = [each.toarray() for each in others if each.shape[1] <= _DENSE_GROUPS]
        columns += [t for t, removed in zip(self._smooth, finding[count:], strict=True) if removed]
        dense = np.empty((size, 0))
        for terms in columns:  # Terms that mostly lie in earlier ones only look removed.
            left = terms - means @ (means.T @ terms) - dense @ inner(dense, terms)
            dense = np.hstack([dense, _orthonormal(left, 0.5)])
        if len(turns) == 1:  # The test allows for the overall mean by itself.
            parts = [(means, 1.0), (np.full((size, 1), size**-0.5), -1.0)]
        else:  # Outside the base period, the error of its means is added to the noise.
            base = (turn >= turns[0]) & (turn < turns[1])
            outside = _indicators(groups, ~base), 1 - size / base.sum()
            parts = [(_indicators(groups, base), 1.0), outside]
        parts.append((dense, 1.0))
        factors = scipy.sparse.hstack([scipy.sparse.csr_array(part) for part, _ in parts], "csr")
        signs = np.concatenate([np.full(part.shape[1], sign) for part, sign in parts])
        factors = factors.toarray() if signs.size <= _DENSE_GROUPS else factors
        return Removal(factors, signs, self.positions, has_mean=len(turns) > 1)


@dataclass(frozen=True, eq=False)
class Removal:
    """The hat matrix ``factors diag(signs) factors'``, less the mean's unless ``has_mean``."""

    factors: Any
    signs: Array
    positions: Array
    has_mean: bool

    def effects(self, terms: Terms, blocks: Array) -> tuple[Array, float]:
        """Return each lag's ``h``, and the statistic's expectation over its replicates'."""
        rows = np.full(self.positions[-1] + 1, -1)
        rows[self.positions] = np.arange(self.positions.size)
        diagonal = (self.factors * self.factors) @ self.signs
        shifts, observed, replicated = np.zeros((3, len(terms.lags)))
        for index, lag in enumerate(terms.lags):
            pairs = np.stack([rows[: -terms.reach], rows[lag:][: rows.size - terms.reach]])
            pairs = pairs[:, (pairs >= 0).all(axis=0)]
            earlier, later = self.factors[pairs[0]], self.factors[pairs[1]]
            shifts[index] = np.mean((earlier * later) @ self.signs)
            alone = pairs.shape[1] - diagonal[pairs].sum()
            edges = np.searchsorted(blocks[pairs[0]], np.arange(blocks[-1] + 2))
            within = (self._overlap(earlier[a:b], later[a:b]) for a, b in pairwise(edges))
            observed[index] = alone + self._overlap(earlier, later)
            replicated[index] = alone + sum(within)
        shifts += 0 if self.has_mean else 1 / self.positions.size
        weights = np.sum(terms.weights**2, axis=0)
        # A shift that is tiny against the noise of a lag covariance is not worth its cost.
        shifts[shifts**2 * self.positions.size < 1e-3] = 0
        return shifts, float(weights @ observed / (weights @ replicated))

    def _overlap(self, earlier: Any, later: Any) -> float:
        products = earlier.T @ later
        return float(self.signs @ ((products * products) @ self.signs))


def _lacks(energy: Array, degrees: Array, chance: float = _CHANCE) -> Array:
    """Flag energies that are far below a chi-square's, and not by chance."""
    degrees = np.maximum(degrees, 1e-9)
    lacks: Array = (energy < _MOST_ENERGY * degrees) & (chdtr(degrees, energy.clip(min=0)) < chance)
    return lacks


@dataclass(frozen=True, eq=False)
class _Grouping:
    """Each curve's group, such as its month, and the turn of the cycle, such as its year."""

    groups: Array
    turn: Array

    @cached_property
    def _means(self) -> Any:
        return _indicators(self.groups, np.ones(self.groups.size, bool)).T.tocsr()

    @cached_property
    def _cells(self) -> Any:
        size, n_groups = self.groups.size, self.groups.max() + 1
        entries = np.ones(size), (self.turn * n_groups + self.groups, np.arange(size))
        return scipy.sparse.csr_array(entries, ((self.turn.max() + 1) * n_groups, size))

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        """The first turn of each possible base period, and the turn after its last."""
        n_turns = self.turn.max() + 1
        return np.triu_indices(n_turns + 1, max(2, n_turns // 10))

    def fitted_turns(self, white: Array, rank: Array) -> list[tuple[int, ...]]:
        """Return for each series (0,) if the groups' means are gone, or the turns where so."""
        n_series, size, width = white.shape
        n_groups, n_turns = self.groups.max() + 1, self.turn.max() + 1
        columns = white.swapaxes(0, 1).reshape(size, -1)
        means = (self._means @ columns).reshape(n_groups, -1, width)
        whole = _lacks(np.sum(means**2, axis=(0, 2)), rank * (n_groups - 1))
        found: list[tuple[int, ...]] = [(0,) if each else () for each in whole]
        sparse = n_groups < 12 or n_turns * n_groups > 4 * size
        if whole.all() or sparse or int(n_turns) not in _BASE_TURNS:
            return found
        width, rank = min(width, _BASE_COLUMNS), rank.clip(max=_BASE_COLUMNS)
        columns = white[..., -width:].swapaxes(0, 1).reshape(size, -1)
        sums = (self._cells @ columns).reshape(n_turns, n_groups, n_series, width)
        sums -= sums.mean(axis=1, keepdims=True)  # A trend that was removed later moves all alike.
        running = np.zeros((n_series, n_turns + 1, n_groups * width))
        running[:, 1:] = sums.cumsum(axis=0).transpose(2, 0, 1, 3).reshape(n_series, n_turns, -1)
        products = running @ running.mT
        first, last = self._bases
        squares = products[:, first, first] + products[:, last, last] - 2 * products[:, first, last]
        # Against these turns' own energy, so that a calm spell does not pass for a base period.
        own = np.einsum("tgsw,tgsw->st", sums, sums).cumsum(axis=1)
        own = np.pad(own, [(0, 0), (1, 0)])
        expected = (own[:, last] - own[:, first]) / (rank.clip(min=1)[:, None] * (n_groups - 1))
        energy = ratio(squares, expected, default=np.inf)
        best = energy.argmin(axis=1)
        lacks = _lacks(energy.min(axis=1), rank * (n_groups - 1), _CHANCE / first.size)
        for index in np.flatnonzero(lacks & ~whole):
            found[index] = int(first[best[index]]), int(last[best[index]])
        return found


def _indicators(groups: Array, chosen: Array) -> Any:
    """Return the orthonormal indicators (curve, group) of the chosen curves' groups."""
    rows = np.flatnonzero(chosen)
    counts = np.bincount(groups[rows], minlength=groups.max() + 1)
    entries = counts[groups[rows]] ** -0.5, (rows, groups[rows])
    return scipy.sparse.csr_array(entries, shape=(groups.size, counts.size))


def _orthonormal(columns: Array, least: float) -> Array:
    """Return a basis of the columns' directions whose squared length is over ``least``."""
    values, vectors = span(inner(columns, columns))
    basis: Array = columns @ vectors[:, values > least] / np.sqrt(values[values > least])
    return basis
