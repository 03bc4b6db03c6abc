"""The survey of holes and outliers, for calls that take each curve on its own."""

from functools import partial

import numpy as np

from xfts._chunked.curvewise import Curves, map_series
from xfts._chunked.engine.chunks import Data, is_lazy
from xfts._chunked.series import refuse_holes
from xfts._core.arrays import Array, ratio
from xfts._core.curves import outliers
from xfts._core.curves.grid import is_present
from xfts._core.curves.survey import Counts, checked_weights, normalised_weights, recurring_holes
from xfts._labelled.common import findings
from xfts._labelled.common.layout import Layout
from xfts._labelled.common.values import subject_of


def screened(rule: str, curves: Array, weights: Array) -> Array:
    """Return the curves, with NaN for any outliers that the rule says to mask."""
    return outliers.without(curves, outliers.find(curves, weights)) if rule == "mask" else curves


def survey(
    curves: Curves, given: Data, layout: Layout, missing: str, rule: str
) -> tuple[Data, Data, dict[str, Data]]:
    """Return each series' weights, its rough mean curve, and its counts of holes and outliers."""
    size = layout.grid.size
    points = curves.sum("survey", partial(_by_point, rule), (2, size), [given])
    weights = map_series("weights", _normalised_weights, [points, given], (size,))
    weights, counts = count_holes(curves, weights, layout, subject_of(layout.obj), missing, rule)
    return weights, map_series("survey", _mean, [points], (size,)), counts


def _by_point(rule: str, curves: Array, weights: Array) -> Array:
    weights = checked_weights(weights)
    counts = Counts.of(screened(rule, curves, weights), weights)
    return np.stack([counts.by_point, counts.sums])


def _normalised_weights(points: Array, weights: Array) -> Array:
    return normalised_weights(checked_weights(weights), points[0])


def _mean(points: Array) -> Array:
    return ratio(points[1], points[0])


def count_holes(
    curves: Curves, weights: Data, layout: Layout, subject: str, missing: str, rule: str
) -> tuple[Data, dict[str, Data]]:
    """Return the weights, and each series' counts of holes and outliers.

    Under a rule of "raise" the returned weights depend on the check, so that no lazy result
    that uses them can be computed without it.
    """
    size, lazy = weights.shape[1], curves.is_lazy or is_lazy(weights)
    sums = curves.sum("count-holes", partial(_count, rule), (4 + size,), [weights])
    counts = (sums[:, :3] + np.array([0, layout.n_gaps, 0])).astype(np.int64)
    found = dict(zip(["n_filled", "n_absent", "n_outliers"], counts.T, strict=True))
    patchy = map_series("count-holes", _patchy, [sums, weights], (size,))
    found["n_patchy"] = (patchy > 0).sum(axis=1)
    if missing == "raise" or (rule == "raise" and lazy):
        step = partial(_refuse, subject, missing, rule if lazy else "warn")
        weights = map_series("check-holes", step, [weights, counts], (size,))
    if not lazy:
        worst = curves.worst_outliers(np.asarray(weights)) if counts[:, 2].any() else None
        places = {"patchy": patchy, "worst_outlier": worst}
        findings.report(layout, subject, found | places, missing, rule)
    return weights, found


def _count(rule: str, curves: Array, weights: Array) -> Array:
    """Return the three counts, the curves with any value, and how many of those lack each point."""
    places = np.empty(0, np.intp) if rule == "ignore" else outliers.find(curves, weights)
    holes = np.isnan(outliers.without(curves, places) if rule == "mask" else curves) & (weights > 0)
    n_missing, n_unmasked = holes.sum(axis=1), int(np.count_nonzero(weights))
    present, seen = is_present(n_missing, n_unmasked), n_missing < n_unmasked
    counts = [n_missing[present].sum(), np.count_nonzero(~present), places.size, seen.sum()]
    return np.concatenate([counts, holes[seen & (n_missing > 0)].sum(axis=0)]).astype(np.float64)


def _patchy(sums: Array, weights: Array) -> Array:
    return recurring_holes(sums[4:], weights > 0, int(sums[3]))


def _refuse(subject: str, missing: str, rule: str, weights: Array, counts: Array) -> Array:
    if missing == "raise":
        refuse_holes(subject, int(counts[0]), int(counts[1]))
    if rule == "raise" and counts[2]:
        raise ValueError(f"outliers='raise', and {findings.outliers(subject, int(counts[2]))}")
    return weights
