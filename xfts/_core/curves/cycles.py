"""Trends and cycles in time, and their removal point by point."""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array, inner, ratio


@dataclass(frozen=True, eq=False)
class Cycle:
    """A period of the calendar, as each curve sees it.

    ``phase`` runs from 0 to 1 within a period, and ``turn`` numbers the periods. Each of the
    ``groupings`` labels the curves that a user might average, such as those of one month.
    """

    phase: Array
    turn: Array
    groupings: tuple[Array, ...]

    @classmethod
    def of_period(cls, positions: Array, period: float) -> "Cycle":
        """Return the cycle of a number of steps."""
        turn, within = np.divmod(positions, period)
        groupings = (within.astype(np.int64),) if float(period).is_integer() else ()
        return cls(within / period, turn.astype(np.int64), groupings)

    def take(self, rows: Array) -> "Cycle":
        """Return the cycle of some of the curves."""
        return Cycle(self.phase[rows], self.turn[rows], tuple(g[rows] for g in self.groupings))


def harmonics(phase: Array, count: int) -> Array:
    """Return the first cosines and sines of a cycle, as (time, harmonic, 2)."""
    angles = 2 * np.pi * np.outer(phase, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def design(orders: tuple[int, ...], clock: Array) -> Array:
    """Return the terms (time, term): a constant, then those of each column of the clock.

    A column of order 0 enters as it is. Any other is a phase, with that many harmonics.
    """
    columns = [np.ones((len(clock), 1))]
    for values, order in zip(clock.T, orders, strict=True):
        terms = harmonics(values, order) if order else values
        columns.append(terms.reshape(len(clock), 2 * order or 1))
    return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class Regression:
    """The sums for a least-squares fit of the same terms at each point.

    ``lacking`` (point, term, term) is what a point's holes take from the terms' ``products``. It
    is 0 while each point has all its values or none, and ``counts`` tells those two apart.
    """

    products: Array
    moments: Array
    counts: Array
    n_rows: int
    lacking: Array | float

    @classmethod
    def of(cls, values: Array, terms: Array) -> "Regression":
        """Sum up values (time, point) and terms (time, term)."""
        holes, products = np.isnan(values), inner(terms, terms)
        counts = len(values) - holes.sum(axis=0)
        moments = inner(terms, np.where(holes, np.float64(0), values))
        sums = cls(products, moments, counts, len(values), 0.0)
        if not (partial := (counts > 0) & (counts < len(values))).any():
            return sums
        lacking = sums.all_lacking()
        rows = np.flatnonzero(holes[:, partial].any(axis=1))
        flags = holes[np.ix_(rows, partial)].astype(np.float64)
        for index, term in enumerate(terms[rows].T):
            lacking[partial, index] = inner(flags, terms[rows] * term[:, None])
        return cls(products, moments, counts, len(values), lacking)

    def all_lacking(self) -> Array:
        """Return ``lacking`` for every point."""
        if isinstance(self.lacking, np.ndarray):
            return self.lacking
        lacking: Array = (self.counts == 0)[:, None, None] * self.products
        return lacking

    def __add__(self, other: "Regression") -> "Regression":
        counts, n_rows = self.counts + other.counts, self.n_rows + other.n_rows
        whole = ((counts == 0) | (counts == n_rows)).all()
        lacking = 0.0 if whole else self.all_lacking() + other.all_lacking()
        return Regression(
            self.products + other.products, self.moments + other.moments, counts, n_rows, lacking
        )

    def solve(self) -> "Coefficients":
        """Return each point's fit."""
        products = self.products - self.lacking
        values, vectors = np.linalg.eigh(products)
        known = values > 1e-11 * np.trace(self.products)
        inverse = (vectors * ratio(known, values)[..., None, :]) @ vectors.mT
        fit = (inverse @ self.moments.T[..., None])[..., 0].T
        probe = np.random.default_rng(0).normal(size=len(self.products))
        unknown = (vectors @ (~known * (probe @ vectors))[..., None])[..., 0]
        return Coefficients(np.where(self.counts > 0, fit, np.nan), np.atleast_2d(unknown).T)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A ``fit`` (term, point), and a mix of the terms that it knows nothing of."""

    fit: Array
    unknown: Array

    def residuals(self, values: Array, terms: Array) -> Array:
        """Return values less the fit. They are NaN in any season that the fit never saw."""
        residuals: Array = values - terms @ self.fit
        # What rounding leaves of a constant is as smooth as the terms, and would pass for a mode.
        np.copyto(residuals, 0.0, where=np.abs(residuals) <= 1e-13 * np.abs(self.fit).sum(axis=0))
        if self.unknown.any():
            unseen = np.abs(terms @ self.unknown) > 0.01
            np.copyto(residuals, np.nan, where=unseen & np.isfinite(self.fit[0]))
        return residuals
