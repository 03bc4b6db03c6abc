"""How the modes move: the periods and decay times of a linear system behind their scores.

Scores are taken to be ``y_t = C s_t + noise``, with states ``s_{t+1} = A s_t + shocks``. Their lag
covariances are then ``C A^(k-1) G`` from lag 1 on, whatever the noise that is white in time. So the
block Hankel matrix of those has the rank of ``A``, and moving it one lag on multiplies it by ``A``
(Ho and Kalman, 1966). An eigenvalue ``r exp(i w)`` of ``A`` is a pattern with the period
``2 pi / w`` and the decay time ``-1 / log(r)``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from xfts._core.arrays import Array, inner, ratio

FEWEST_CURVES = 30  # Fewer cannot be cut into blocks that show how sure a period is.
_MOST_DEPTH, _CURVES_PER_ROW = 24, 20  # Of the Hankel matrix: blocks, and curves for each row.
_FEWEST_PAIRS = 0.25  # Of the curves. A lag with fewer is too uncertain to use.
_ABOVE_NOISE = 1.0  # Times the largest singular value that noise would give.
_RIDGE = 1e-6  # Keeps scores without noise from dividing by zero.
_MOST_BLOCKS, _FEWEST_BLOCKS = 40, 8
_N_DRAWS = 399
_CYCLE_CHANCE = 0.05  # That red noise is called a cycle: all pairs of states share it.


@dataclass(frozen=True, eq=False)
class Oscillation:
    """One pattern. ``period`` and ``decay_time`` are (estimate, lower, upper), in steps.

    ``shape`` is its complex weights on the modes, of unit length, and ``variance`` is its own.
    """

    period: Array
    decay_time: Array
    shape: Array
    variance: float


def oscillations(
    scores: Array, first_lag: int, coverage: float, generator: np.random.Generator
) -> list[Oscillation]:
    """Return the patterns of scores (run, time, mode), NaN where absent; slowest to fade first."""
    present = ~np.isnan(scores).any(axis=-1)
    size, n_modes = int(present.sum()), scores.shape[-1]
    if size < FEWEST_CURVES or not n_modes:
        return []
    scores = np.where(present[..., None], scores - scores[present].mean(axis=0), 0)
    depth = int(np.clip(size // (_CURVES_PER_ROW * n_modes), 1, _MOST_DEPTH))
    lagged = _lag_covariances(scores, present, first_lag + 2 * depth)
    if (depth := min(depth, (len(lagged) - first_lag) // 2)) < 1:
        return []
    depth = min(depth, 2 * _memory(lagged[: depth + 1], size))

    def hankel(start: int) -> Array:
        return np.block([[lagged[start + i + j] for j in range(depth)] for i in range(depth)])

    # Each mode counts by its own variance, so that a weak one is not lost beside a strong one.
    scale = np.tile(ratio(1.0, np.sqrt(lagged[0].diagonal())), depth)
    past = _whitener(_toeplitz(lagged[:depth]), scale)
    future = _whitener(_toeplitz(lagged[:depth].mT), scale)
    left, sizes, right = np.linalg.svd(future @ hankel(first_lag) @ past.T)
    noise = 2 * np.sqrt(n_modes * depth / size)
    order = int(np.clip(np.count_nonzero(sizes > _ABOVE_NOISE * noise), 1, 2 * n_modes))
    if not sizes[order - 1] > 0:
        return []
    to_states, to_instruments = left[:, :order].T @ future, right[:order] @ past
    now, later = (to_states @ hankel(first_lag + k) @ to_instruments.T for k in (0, 1))
    transition = later @ np.linalg.inv(now)
    roots, vectors = np.linalg.eig(transition)

    # The covariance at lag k is the sum over patterns of shapes[:, j] roots[j]^(k - first) gains[j].
    shapes = hankel(first_lag)[:n_modes] @ to_instruments.T @ np.linalg.inv(now) @ vectors
    gains = np.linalg.pinv(vectors) @ to_states @ hankel(first_lag)[:, :n_modes]
    variances = (np.sum(shapes.T * gains, axis=1) / roots**first_lag).real
    variances = (variances * np.where(roots.imag, 2, 1)).clip(0, np.trace(lagged[0]))

    errors = _errors(scores, transition, to_states, to_instruments, first_lag) @ np.linalg.inv(now)
    found = []
    intervals = _intervals(transition, roots, errors / size, coverage, generator)
    for index in np.argsort(-np.abs(roots), kind="stable"):
        if roots[index].imag >= 0:
            shape = shapes[:, index] / np.linalg.norm(shapes[:, index])
            found.append(Oscillation(*intervals[index], shape, float(variances[index])))
    return found


def _lag_covariances(scores: Array, present: Array, count: int) -> Array:
    """Return the means of ``y_{t+k} y_t'`` for lags from 0, for as long as they have many pairs."""
    found, length = [], scores.shape[1]
    for lag in range(min(count, length)):
        n_pairs = np.count_nonzero(present[:, lag:] & present[:, : length - lag])
        if n_pairs < _FEWEST_PAIRS * present.sum():
            break
        found.append(inner(scores[:, lag:], scores[:, : length - lag]).sum(axis=0) / n_pairs)
    return np.array(found)


def _toeplitz(lagged: Array) -> Array:
    """Return the covariance of the scores at as many times, newest first."""
    times = range(len(lagged))
    return np.block([[lagged[j - i] if j >= i else lagged[i - j].T for j in times] for i in times])


def _whitener(covariance: Array, scale: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    # Covariances over different pairs can be a little inconsistent, which shows below zero.
    floor = _RIDGE - 2 * min(values[0], 0)
    return np.asarray((vectors / np.sqrt(values + floor)).T * scale)


def _memory(lagged: Array, size: int) -> int:
    """Return the order of the autoregression that predicts the scores best (Akaike, 1974)."""
    n_modes, criteria = lagged.shape[-1], []
    scale = ratio(1.0, np.sqrt(lagged[0].diagonal()))
    for order in range(1, len(lagged)):
        past = _whitener(_toeplitz(lagged[:order]), np.tile(scale, order))
        explained = scale[:, None] * np.hstack(list(lagged[1 : order + 1])) @ past.T
        left = np.linalg.eigvalsh(lagged[0] * np.outer(scale, scale) - explained @ explained.T)
        criteria.append(size * np.log(left.clip(min=_RIDGE)).sum() + 2 * order * n_modes**2)
    return int(np.argmin(criteria)) + 1


def _errors(
    scores: Array, transition: Array, to_states: Array, to_instruments: Array, first_lag: int
) -> Array:
    """Return each block of time's part (block, state, state) of the error in the transition.

    ``A`` is the regression of each state on the one before, with earlier scores as instruments.
    """
    n_runs, length, n_modes = scores.shape
    depth = to_states.shape[1] // n_modes
    count = length - 2 * depth - first_lag + 1
    states = sum(
        scores[:, depth - 1 + first_lag + i :][:, : count + 1] @ part.T
        for i, part in enumerate(np.hsplit(to_states, depth))
    )
    instruments = sum(
        scores[:, depth - 1 - j :][:, :count] @ part.T
        for j, part in enumerate(np.hsplit(to_instruments, depth))
    )
    shocks = np.asarray(states)[:, 1:] - np.asarray(states)[:, :-1] @ transition.T
    pairs = [np.reshape(each, (n_runs * count, -1)) for each in (shocks, instruments)]
    n_blocks = int(np.clip(n_runs * count // (2 * depth), _FEWEST_BLOCKS, _MOST_BLOCKS))
    parts = np.array(
        [inner(*both) for both in zip(*(np.array_split(p, n_blocks) for p in pairs), strict=True)]
    )
    return np.asarray(
        (parts - parts.mean(axis=0)) * length / count * np.sqrt(n_blocks / (n_blocks - 1))
    )


def _intervals(
    transition: Array, roots: Array, errors: Array, coverage: float, generator: np.random.Generator
) -> Array:
    """Return (root, period or decay time, estimate and ends), from random sums of the errors."""
    n_blocks, order = len(errors), roots.size
    # Each draw has a scale of its own, as in Student's law, since the blocks are few.
    weights = generator.normal(size=(_N_DRAWS, n_blocks))
    weights /= np.sqrt(generator.chisquare(n_blocks - 1, (_N_DRAWS, 1)) / (n_blocks - 1))
    drawn = np.linalg.eigvals(transition + np.tensordot(weights, errors, 1))
    drawn = np.take_along_axis(drawn, np.abs(drawn[:, None] - roots[:, None]).argmin(axis=-1), 1)
    tails, angles = [(1 - coverage) / 2, (1 + coverage) / 2], np.abs(np.angle(drawn))
    slow, fast = np.quantile(angles, tails, axis=0)

    # Two slow decays often pass for one very long cycle, so a cycle must turn beyond doubt.
    n_pairs, own = max(order * (order - 1) // 2, 1), np.abs(np.angle(roots))
    doubt = stdtrit(n_blocks - 1, 1 - _CYCLE_CHANCE / (2 * n_pairs)) * np.sqrt(
        np.mean((angles - own) ** 2, axis=0)
    )
    periods = np.column_stack([own, np.maximum(fast, own), np.minimum(slow, own) * (own > doubt)])
    low, high = np.quantile(np.abs(drawn), tails, axis=0)
    sizes = np.column_stack(
        [np.abs(roots), np.minimum(low, np.abs(roots)), np.maximum(high, np.abs(roots))]
    )
    rates = -np.log(sizes.clip(np.finfo(float).tiny, 1))
    return np.stack([ratio(2 * np.pi, periods, np.inf), ratio(1.0, rates, np.inf)], axis=1)
