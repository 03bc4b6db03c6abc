"""How strong each mode is, and how sure that is: a jackknife over groups of consecutive curves."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from xfts._core.arrays import Array, inner, ratio
from xfts._core.modes.kernel import times
from xfts._core.modes.model import Model, summed_kernel
from xfts._core.modes.short import ShortModel
from xfts._core.modes.spaces import Basis
from xfts._core.modes.spectrum import Spectrum, leading_modes
from xfts._core.modes.sums import groups_of

_DENSE_WIDTH = 128


def shares(model: Model, variance: Array) -> dict[str, Array]:
    """Return each mode's shares of a series whose curves have this total variance.

    Any of it that lies outside the model's coordinates is taken to be noise.
    """
    noise = np.sum(model.settings.kernel.mixing**2) / model.size
    trace = model.trace + noise * (variance**2 - model.variance**2).clip(min=0)
    explained = ratio(model.spectrum.values, trace[..., None])
    own, lagged = model.autocovariances(model.spectrum.vectors)
    own = own * (own > np.asarray(model.rounding_variance + 1e-14 * variance)[..., None])
    return {
        "explained": explained,
        "strength": np.sqrt(explained),
        "variance_share": ratio(own, variance[..., None]),
        "persistence": ratio(lagged, own).clip(-1, 1),
    }


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The fit with each group left out in turn, and last, the fit of the whole series.

    ``explained`` is (..., fit, mode), and ``vectors`` (fit, coordinate, mode).
    """

    explained: Array
    vectors: Array

    @classmethod
    def of(cls, model: Model, *, with_vectors: bool = False) -> "Jackknife":
        """Refit the model. With vectors there is one more mode, for the last to be compared to."""
        n_modes = model.settings.n_modes + with_vectors
        wide = isinstance(model, ShortModel) and model.allows_gram and model.width > _DENSE_WIDTH
        if isinstance(model, ShortModel) and wide and model.width > 4 * n_modes:
            spectrum, traces = _refit_by_iteration(model, n_modes)
        else:
            spectrum, traces = _refit(model.group_moments(), model.width, n_modes, with_vectors)
        return cls(ratio(spectrum.values, traces[..., None]), spectrum.vectors)

    @classmethod
    def of_parts(cls, model: Model, parts: Array) -> "Jackknife":
        """Refit the eigenvalues alone, from parts of the terms that may be rotated."""
        spectrum, traces = _refit(parts, model.width, model.settings.n_modes, with_vectors=False)
        return cls(ratio(spectrum.values, traces[..., None]), spectrum.vectors)

    def _log_strength(self) -> tuple[Array, Array, Array]:
        """Return the log strength, the jackknife's correction to it, and its standard error."""
        logs = np.log(self.explained.clip(min=1e-100)) / 2
        left_out, whole, count = logs[..., :-1, :], logs[..., -1, :], logs.shape[-2] - 1
        correction = (count - 1) * (whole - left_out.mean(axis=-2))
        return whole, correction, np.sqrt(count - 1) * left_out.std(axis=-2)

    def _quantile(self, alpha: float) -> float:
        return float(stdtrit(max(self.explained.shape[-2] - 2, 1), 1 - alpha))

    def bounds(self, strength: Array, alpha: float) -> tuple[Array, Array]:
        """Return one-sided bounds on the modes' strengths, each at the level ``alpha``."""
        _, correction, error = self._log_strength()
        margin = self._quantile(alpha) * error
        lower, upper = (np.exp((correction + side * margin).clip(max=99)) for side in (-1, 1))
        return (strength * lower).clip(max=1), (strength * upper).clip(max=1)

    def separated(self) -> Array:
        """Flag the modes whose 90% intervals are clear of both neighbours' (North et al., 1982)."""
        centre, _, error = self._log_strength()
        margin = self._quantile(0.05) * error
        gaps = (centre - margin)[:-1] > (centre + margin)[1:]
        flags: Array = gaps & np.append(True, gaps[:-1])
        return flags

    def aligned(self) -> Array:
        """Return the left-out fits' modes (coordinate, group, mode), signed like the whole's."""
        left_out, whole = self.vectors[:-1, :, :-1], self.vectors[-1, :, :-1]
        signs = np.where(np.sum(left_out * whole, axis=1, keepdims=True) < 0, -1, 1)
        aligned: Array = (signs * left_out).swapaxes(0, 1)
        return aligned

    def weights(self, model: ShortModel, basis: Basis) -> Array:
        """Return the weights on the curves (curve, group and mode) that add up to those modes.

        The eigenvalue equation gives their parts outside the basis.
        """
        terms, calendar, columns = model.lag_sets[-1], model.calendar, []
        masks = _masks(model)[:, :-1].T[..., None]
        for modes, mask in zip(self.aligned().swapaxes(0, 1), masks, strict=True):
            images = times(calendar.T, terms.delay((mask * (calendar @ modes))[:, None]))
            weights = mask * terms.advance(times(calendar, images)).sum(axis=1)
            weights = ratio(weights, np.sum(images**2, axis=(0, 1)))
            weights = weights[model.positions - model.positions[0]]
            weights -= weights.mean(axis=0)
            columns.append(weights + basis.weights @ (modes - inner(model.curves, weights)))
        return np.hstack(columns)


def standard_errors(left_out: Array, n_modes: int) -> Array:
    """Return the errors (point, mode) of the left-out fits' modes (point, group and mode)."""
    by_group = left_out.reshape(len(left_out), -1, n_modes)
    errors: Array = np.sqrt(by_group.shape[1] - 1) * by_group.std(axis=1)
    return errors


def relevance(
    jackknife: Jackknife, strength: Array, dimension: Array, alpha: float, least: float
) -> dict[str, Array]:
    """Return the bounds, and the number of significant leading modes surely above ``least``."""
    lower, upper = jackknife.bounds(strength, alpha)
    count = np.minimum(np.cumprod(lower > least, axis=-1).sum(axis=-1), dimension)
    return {"strength_lower": lower, "strength_upper": upper, "relevant_dimension": count}


def _kept_blocks(n_blocks: int) -> Array:
    """Flag (block, fit): the blocks that each fit keeps."""
    groups = groups_of(n_blocks)
    kept: Array = groups[:, None] != np.arange(groups[-1] + 2)
    return kept


def _masks(model: ShortModel) -> Array:
    """Flag (time, fit): the curves that start a pair in each fit."""
    masks: Array = model.member @ _kept_blocks(model.member.shape[1])
    return masks


def _refit(parts: Array, width: int, n_modes: int, with_vectors: bool) -> tuple[Spectrum, Array]:
    """Refit the first ``width`` coordinates of the terms' parts (..., part, term, a, b)."""
    kept = _kept_blocks(parts.shape[-4]).T.astype(np.float64)

    def by_fit(term: Array) -> Array:
        sums: Array = kept @ term.reshape(*term.shape[:-2], -1)
        return sums.reshape(*sums.shape[:-1], *term.shape[-2:])[..., :width, :width]

    kernels = summed_kernel(map(by_fit, np.moveaxis(parts, -3, 0)))
    traces = np.einsum("...ii", kernels)
    if with_vectors:
        return leading_modes(kernels, n_modes), traces
    values = np.linalg.eigvalsh(kernels)[..., ::-1]
    return Spectrum.of(values, values[..., None, :], n_modes, 0.0), traces


def _refit_by_iteration(model: ShortModel, n_modes: int) -> tuple[Spectrum, Array]:
    """Take one step of subspace iteration from the whole fit's modes, which are close."""
    terms, calendar, masks = model.lag_sets[-1], model.calendar, _masks(model)
    extra = n_modes > model.settings.n_modes
    modes = (model.modes(terms, n_modes) if extra else model.spectrum).vectors
    scores, bases = calendar @ modes, []
    whole = times(calendar.T, terms.delay(scores[:, None]))
    for mask in masks.T[:-1]:
        delayed = terms.delay(((1 - mask[:, None]) * scores)[:, None])
        rows = np.flatnonzero(delayed.any(axis=(1, 2)))
        bases.append(whole - times(calendar[rows].T, delayed[rows]))
    stacked = np.stack([*bases, whole])
    right = np.linalg.qr(stacked.reshape(len(stacked), -1, n_modes))[0].reshape(stacked.shape)
    later = times(calendar, right.transpose(1, 2, 0, 3)).reshape(len(calendar), whole.shape[1], -1)
    weights = terms.advance(later).sum(axis=1).reshape(*masks.shape, n_modes) * masks[..., None]
    vectors, sizes, _ = np.linalg.svd(times(calendar.T, weights).swapaxes(0, 1), False)
    kept = _kept_blocks(model.member.shape[1])
    traces = np.sum(kept * (model.block_products @ kept), axis=0)
    return Spectrum.of(sizes**2, vectors, n_modes, 0.0), traces
