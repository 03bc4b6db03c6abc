"""The test for a change in the mean curve.

With ``Z_k`` the sum of the first ``k`` centred curves, the statistic is the mean of
``|Z_k|^2 / n``. Its null is a sum of squared Brownian bridges, weighted by the eigenvalues of the
long-run covariance. That is estimated with the suspected change taken out, since a large one
would pass for dynamics that explain it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve

from xfts._core.arrays import Array, inner, squared_norms
from xfts._core.modes.model import Model

N_DRAWS = 1999
_DRAWN_TERMS = 64
_CURVES_PER_REGRESSOR = 10
_TERMS_TAKEN = 3  # Two means, and the time between them.


@dataclass(frozen=True, eq=False)
class Change:
    """The likeliest change so far: after ``n_before`` curves, by ``shift``.

    ``gain`` is the sum of squares that it explains.
    """

    gain: float
    n_before: int
    shift: Array

    def __add__(self, later: "Change") -> "Change":
        return later if later.gain > self.gain * (1 + 1e-9) else self


def partial_sums(curves: Array, carried: Array, first: int, size: int) -> tuple[Array, Change]:
    """Return ``|Z_k|^2 / n`` and the best change, within a run of centred curves.

    The run follows ``first`` of all ``size`` curves, whose sum is ``carried``.
    """
    sums = curves.cumsum(axis=0) + carried
    squares, before = squared_norms(sums), first + 1 + np.arange(len(curves))
    scales = np.where(before < size, size / (before * (size - before)).clip(min=1), 0.0)
    if not scales.any():
        return squares / size, Change(-1.0, 0, carried)
    best = int(np.argmax(squares * scales))
    change = Change(squares[best] * scales[best], int(before[best]), -sums[best] * scales[best])
    return squares / size, change


def long_run_covariance(model: Model) -> Array:
    """Return the sum of the lag covariances over all lags, as a regression on the modes implies.

    Each curve is regressed on the scores of the few before it. What remains is taken to be white.
    """
    covariance, size = model.covariance * model.size / (model.size - 2), model.size
    count = min(int(model.spectrum.rank), max(size // (3 * _CURVES_PER_REGRESSOR), 1))
    if not count:
        return np.asarray(covariance)
    modes = model.spectrum.vectors[:, :count]
    lagged = model.images(model.lag_sets[-1], modes)
    autocovariances = [inner(modes, model.covariance @ modes)]
    autocovariances += [inner(each, modes) for each in lagged.swapaxes(0, 1)]
    count, order, among = _best_regression(autocovariances, size)

    modes, between = modes[:, :count], lagged[:, :order, :count].reshape(model.width, -1)
    slopes = solve(among, between.T, assume_a="sym").T
    white = covariance - slopes @ between.T
    effects = slopes.reshape(model.width, order, count).sum(axis=1)
    # Taking out the mean and the best change also takes some of the scores' persistence.
    effects += _TERMS_TAKEN / size * modes @ (np.eye(count) + inner(modes, effects))
    feedback = _bounded(inner(modes, effects), size)
    # A shock adds to the scores of all later curves, and through them to the curves.
    echoes = effects @ np.linalg.inv(np.eye(count) - feedback)
    white += echoes @ inner(modes, white)
    white += white @ modes @ echoes.T
    return np.asarray(white)


def _best_regression(autocovariances: list[Array], size: int) -> tuple[int, int, Array]:
    """Return the number of modes, Akaike's order for them, and the regressors' covariance."""
    count, best = len(autocovariances[0]), np.inf
    found = count, 1, autocovariances[0] + 1e-12 * np.trace(autocovariances[0]) * np.eye(count)
    for order in range(1, len(autocovariances)):
        if order > 1 and order * count * _CURVES_PER_REGRESSOR > size:
            break
        lags = range(order + 1)
        joint = np.block(
            [
                [autocovariances[i - j] if i >= j else autocovariances[j - i].T for j in lags]
                for i in lags
            ]
        )
        try:
            factor = np.linalg.cholesky(joint[::-1, ::-1])
        except np.linalg.LinAlgError:  # The scores are predicted exactly.
            break
        criterion = size * np.log(factor.diagonal()[-count:]).sum() + order * count**2
        if criterion < best:
            best, found = criterion, (count, order, joint[count:, count:])
    return found


def _bounded(feedback: Array, size: int) -> Array:
    """Keep the scores' persistence below a unit root's."""
    values, vectors = np.linalg.eig(feedback)
    excess = (values.real - (1 - size**-0.5)).clip(min=0)
    bounded: Array = feedback - (vectors * excess @ np.linalg.pinv(vectors)).real
    return bounded


def pvalue(statistic: float, model: Model, generator: np.random.Generator) -> float:
    """Return the chance of so large a statistic, given the model of the curves less the change."""
    if statistic <= model.size * model.rounding_variance:
        return 1.0
    values = np.linalg.eigvalsh(long_run_covariance(model)).clip(min=0)
    # The integral of a squared bridge is the sum of chi-squares over (pi m)^2.
    terms = np.outer(values[-_DRAWN_TERMS:], (np.pi * np.arange(1, _DRAWN_TERMS + 1)) ** -2.0)
    terms = np.sort(terms, axis=None)[-_DRAWN_TERMS:]
    mean = values.sum() / 6 - terms.sum()
    variance = max(values @ values / 45 - 2 * terms @ terms, 0.0)
    draws = generator.normal(size=(N_DRAWS, terms.size + 1))
    null = draws[:, 1:] ** 2 @ terms + mean + np.sqrt(variance) * draws[:, 0]
    return (1 + int(np.count_nonzero(null >= statistic))) / (N_DRAWS + 1)
