"""How strong each mode is, and how sure that is."""

import numpy as np
from scipy.special import expit, logit, stdtrit

from xfts._core.arrays import Array, ratio
from xfts._core.modes.blocks import kept_blocks
from xfts._core.modes.model import NO_SHIFTS, Model

_ROUNDED_VARIANCE = 1e-14  # Of the total: a mode with less has scores that are only rounding.
_WHOLE = 1 - 1e-12  # Stands for a share of one, so that rounding does not decide its logit.
_TINY = 1e-100  # Stands for a share of zero, whose logarithm would be infinite.
# The correction for persistence is for a small error in a long series. Past this factor the series
# is too short for that, and sorting the modes narrows their estimates as much as it would add.
_MOST_INFLATION = 2.25
_STRONGEST_ROOT = 0.999  # Keeps the formula for that correction away from 0 / 0.


def shares(model: Model, variance: Array) -> dict[str, Array]:
    """Return each mode's shares of a series whose curves have this total variance.

    All are (..., mode). ``explained`` is ``lambda / trace(D)``, and ``strength`` its root. With
    ``g_k`` the scores' covariance at lag ``k``, ``variance_share`` is ``g_0 / variance``, and
    ``persistence`` is ``g_k / g_0`` at the first lag. Any variance outside the model's coordinates
    is taken to be noise, which adds its square over the number of curves to each term of the trace.
    """
    noise = np.sum(model.settings.kernel.mixing**2) / model.size
    trace = model.trace + noise * (variance**2 - model.variance**2).clip(min=0)
    explained = ratio(model.spectrum.values, trace[..., None])
    own, lagged = model.autocovariances(model.spectrum.vectors)
    rounding = np.asarray(model.rounding_variance + _ROUNDED_VARIANCE * variance)
    own = own * (own > rounding[..., None])
    return {
        "explained": explained,
        "strength": np.sqrt(explained),
        "variance_share": ratio(own, variance[..., None]),
        "persistence": ratio(lagged, own).clip(-1, 1),
    }


def relevance(model: Model, own: dict[str, Array], dimension: Array) -> dict[str, Array]:
    """Return one-sided bounds on the strengths, and how many significant modes are surely strong.

    ``own`` are the modes' ``shares``. The bounds are ``z - bias -+ t error`` for ``z`` the logit of
    the squared strength, with the jackknife's bias and error. The estimate lies between them.
    """
    bootstrap = model.settings.bootstrap
    assert bootstrap is not None
    logits = _logit(_left_out_shares(model))
    left_out = logits[..., :-1, :]
    whole = logits[..., -1, :]
    count = logits.shape[-2] - 1
    bias = (count - 1) * (left_out.mean(axis=-2) - whole)
    inflation = _inflation(own, model.size, count)
    error = np.sqrt((count - 1) * inflation) * left_out.std(axis=-2)
    margin = stdtrit(max(count - 1, 1), 1 - bootstrap.alpha) * error

    centre, strength = _logit(own["explained"]), own["strength"]
    # The bias of a mode that is mostly noise is itself uncertain, so it only ever widens.
    lower = np.minimum(np.sqrt(expit(centre - margin - bias.clip(min=0))), strength)
    upper = np.maximum(np.sqrt(expit(centre + margin - bias.clip(max=0))), strength)
    upper *= strength > 0
    n_strong = np.cumprod(lower > bootstrap.min_strength, axis=-1).sum(axis=-1)
    return {
        "strength_lower": lower,
        "strength_upper": upper,
        "relevant_dimension": np.minimum(n_strong, dimension),
    }


def _logit(shares: Array) -> Array:
    return np.asarray(logit(shares.clip(_TINY, _WHOLE)))


def _left_out_shares(model: Model) -> Array:
    """Return the modes' shares of the kernel's trace (..., fit, mode), in each jackknife fit.

    Leaving a group out moves the modes only a little, so each fit is solved within their span.
    """
    terms = model.lag_sets[-1]
    scores = model.centred @ model.spectrum.vectors
    parts = model.block_parts(terms, NO_SHIFTS, scores, model.centred)
    kept, n_modes = kept_blocks(parts.shape[-4]), parts.shape[-3]
    images = kept.T @ parts.reshape(*parts.shape[:-3], -1)
    images = images.reshape(*images.shape[:-1], n_modes, -1)
    if model.settings.whiten:  # These modes are no eigenvectors, and must not be turned into any.
        values = np.sum(images**2, axis=-1)
    else:
        values = np.linalg.eigvalsh(images @ images.mT)[..., ::-1]
    traces = np.sum(kept * (model.whole_gram(terms) @ kept), axis=-2)
    return ratio(values, traces[..., None])


def _inflation(own: dict[str, Array], size: int, n_groups: int) -> Array:
    """Return by what factor the jackknife misses the variance, as its groups are not independent.

    The lag products of AR(1) scores with the root ``a`` have about the autocorrelation ``a^2``.
    A mode's share varies with its own products, and with those of the modes that hold the rest.
    """
    roots, held = own["persistence"], own["explained"]
    roots = np.abs(roots + (1 + 3 * roots) / size)  # Kendall's correction for a short series.
    of_rest = ratio(np.sum(held * roots, axis=-1, keepdims=True) - held * roots, 1 - held)
    decay = np.maximum(roots, of_rest).clip(max=_STRONGEST_ROOT) ** 2

    def variance_of_sum(length: float) -> Array:
        """Return the variance of the sum of so many products, over their number."""
        ends = 2 * decay * (1 - decay**length) / (length * (1 - decay) ** 2)
        return np.asarray((1 + decay) / (1 - decay) - ends)

    true = variance_of_sum(size)
    expected = (n_groups * variance_of_sum(size / n_groups) - true) / max(n_groups - 1, 1)
    return ratio(true, expected, default=1.0).clip(1, _MOST_INFLATION)
