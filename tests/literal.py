"""The formulas of the method, written slowly and literally, for the fast code to be held to.

Curves are (time, point) and already weighted; an absent curve is a row of NaN. Nothing here
calls xfts: only the random draws are shared, and they are passed in.
"""

import itertools

import numpy as np
import pywt
from scipy import stats


def weighted(curves):
    return np.asarray(curves, dtype=float) / np.sqrt(np.shape(curves)[1])


def pairs(curves, lag, reach):
    present = ~np.isnan(curves[:, 0])
    return [t for t in range(len(curves) - reach) if present[t] and present[t + lag]]


def lag_covariance(curves, lag, reach):
    centred, times = curves - np.nanmean(curves, axis=0), pairs(curves, lag, reach)
    return centred[times].T @ centred[np.add(times, lag)] / len(times)


def terms(lags, window=None, n_terms=None):
    """Return each term of the kernel as a list of (weight, lag), and the curves left over."""
    if window is None:
        return [[(1.0, lag)] for lag in lags[:n_terms]], max(lags[:n_terms])
    size = len(window)
    p = max(lags) if n_terms is None else 2 * size - 2 + n_terms
    both = list(itertools.product(range(size), repeat=2))
    return [
        [(window[s] * window[j], k + s - j) for s, j in both] for k in range(size, p - size + 2)
    ], p + size - 1


def moments(curves, lags, window=None, n_terms=None):
    parts, reach = terms(lags, window, n_terms)
    return [sum(w * lag_covariance(curves, k, reach) for w, k in part) for part in parts]


def modes(matrices):
    values, vectors = np.linalg.eigh(sum(m @ m.T for m in matrices))
    return values[::-1], vectors[:, ::-1]


def eigen(curves, lags, window=None, n_terms=None):
    return modes(moments(curves, lags, window, n_terms))


def proposition_2(curves, p, window):
    """Return the matrix K*, from the inner products of the curves alone."""
    centred = curves - curves.mean(axis=0)
    gram, size = centred @ centred.T, len(window)
    m = len(curves) - p - size + 1
    later = np.zeros((m, m))
    for k in range(size, p - size + 2):
        for s, j, s2, j2 in itertools.product(range(size), repeat=4):
            a, b = k + s - j, k + s2 - j2
            later += window[s] * window[j] * window[s2] * window[j2] * gram[a : a + m, b : b + m]
    return later @ gram[:m, :m] / m**2


def decompose(curve, wavelet, level):
    return pywt.wavedec(np.array(curve), wavelet, "periodization", level)


def denoise(curve, wavelet, level):
    """Hard-threshold a curve whose length is divisible by ``2**level``."""
    approximation, *details = decompose(curve, wavelet, level)
    limit = np.median(np.abs(details[-1])) / 0.6744897501960817 * np.sqrt(2 * np.log(len(curve)))
    kept = [np.where(np.abs(detail) > limit, detail, 0) for detail in details]
    return pywt.waverec([approximation, *kept], wavelet, "periodization")


def bootstrap(curves, lags, d0, method, uniform, *, window=None, n_terms=None, **options):
    """Return the observed eigenvalue and each replicate's.

    ``uniform(size, part)`` gives (replicate, size) random numbers.
    """
    block, wavelet = options.get("block", 1), options.get("wavelet")
    curves, present = curves.copy(), ~np.isnan(curves[:, 0])
    if method == "thresholded":
        curves[present] = [denoise(curve, *wavelet) for curve in curves[present]]
    values, vectors = eigen(curves, lags, window, n_terms)
    mean, functions = curves[present].mean(axis=0), vectors[:, :d0].T
    scores = (curves[present] - mean) @ functions.T
    if method == "thresholded_residual":
        mean = denoise(mean, *wavelet)
        functions = np.reshape([denoise(h, *wavelet) for h in functions], functions.shape)
    fit = mean + scores @ functions
    residuals = curves[present] - fit
    n, size = residuals.shape
    n_blocks = -(-n // block)

    out = []
    for index, draws in enumerate(uniform(n_blocks, 0)):
        if method == "wild":
            drawn = [residuals[t] * (1 if draws[t // block] >= 0.5 else -1) for t in range(n)]
        else:
            drawn = [residuals[(int(draws[t // block] * n) + t % block) % n] for t in range(n)]
        if method == "wavestrap":
            again = uniform(n_blocks * size, 1)[index].reshape(n_blocks, size)
            drawn = [wavestrap(drawn[t], again[t // block], *wavelet) for t in range(n)]
        curves[present] = fit + drawn
        out.append(eigen(curves, lags, window, n_terms)[0][d0])
    return values[d0], np.array(out)


def wavestrap(curve, draws, wavelet, level):
    approximation, *details = decompose(curve, wavelet, level)
    parts, start = [approximation], len(approximation)
    for detail in details:
        parts.append(detail[(draws[start : start + len(detail)] * len(detail)).astype(int)])
        start += len(detail)
    return pywt.waverec(parts, wavelet, "periodization")


def multiplier(curves, lags, d0, n_blocks, uniform, *, window=None, n_terms=None):
    """Return the multiplier statistic and each replicate's."""
    present = ~np.isnan(curves[:, 0])
    centred, n = curves - np.nanmean(curves, axis=0), present.sum()
    matrices, sides = moments(curves, lags, window, n_terms), []
    for vectors in (modes(matrices)[1], modes([m.T for m in matrices])[1]):
        left_over = centred - centred @ vectors[:, :d0] @ vectors[:, :d0].T
        constant = np.sqrt(np.nansum(left_over**2) / (n * (n - 1)))
        sides.append(np.column_stack([left_over, np.full(len(curves), constant)]))
    block = (np.cumsum(present) - 1) * n_blocks // n
    parts, reach = terms(lags, window, n_terms)

    def statistic(signs):
        signed, total = sides[0] * signs[block][:, None], 0.0
        for part in parts:
            term = 0.0
            for weight, lag in part:
                times = pairs(curves, lag, reach)
                term = term + weight * signed[times].T @ sides[1][np.add(times, lag)] / len(times)
            total += np.sum(term**2)
        return total

    replicates = [statistic(np.where(draws >= 0.5, 1, -1)) for draws in uniform(n_blocks, 0)]
    return statistic(np.ones(n_blocks)), np.array(replicates)


def pvalue(observed, replicates):
    return (1 + np.sum(replicates >= observed * (1 - 1e-11))) / (len(replicates) + 1)


def jackknife(curves, lags, count):
    """Return the leading modes' strengths, their 95% lower bounds, and their standard errors."""
    n, centred = len(curves), curves - curves.mean(axis=0)
    group, starts, fits = np.arange(n) * 40 // n // 2, np.arange(n - max(lags)), []
    for left_out in range(21):
        times = starts[group[starts] != left_out]
        values, vectors = modes([centred[times].T @ centred[times + lag] for lag in lags])
        fits.append((np.log(values[:count] / values.sum()) / 2, vectors[:, :count]))
    logs, vectors = (np.array(each) for each in zip(*fits, strict=True))
    corrected = 20 * logs[-1] - 19 * logs[:-1].mean(axis=0)
    vectors = vectors * np.sign(np.sum(vectors * vectors[-1], axis=1, keepdims=True))
    return {
        "strength": np.exp(logs[-1]),
        "lower": np.exp(corrected - stats.t.ppf(0.95, 19) * np.sqrt(19) * logs[:-1].std(axis=0)),
        "errors": np.sqrt(19 * curves.shape[1]) * vectors[:-1].std(axis=0).T,
    }


def acf(curves, count):
    variance, lags = np.trace(lag_covariance(curves, 0, 0)), np.arange(1, count + 1)
    norms = np.array([np.linalg.norm(lag_covariance(curves, lag, lag)) for lag in lags])
    return norms * (1 - lags / len(curves)) / variance


def cusum(curves):
    n, mean = len(curves), curves.mean(axis=0)
    return [np.sum((curves[:k].sum(axis=0) - k * mean) ** 2) / n for k in range(1, n + 1)]
