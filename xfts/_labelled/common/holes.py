"""Counting and reporting the holes, for calls that take each curve on its own."""

from functools import partial

import numpy as np

from xfts._chunked.curvewise import Curves, map_series
from xfts._chunked.engine.chunks import Data, is_lazy
from xfts._chunked.series import refuse_holes
from xfts._core.arrays import Array
from xfts._core.curves.grid import is_present
from xfts._labelled.common.arguments import Missing
from xfts._labelled.common.notices import warn_of_holes


def count_holes(
    curves: Curves, weights: Data, subject: str, n_gaps: int, missing: Missing
) -> tuple[Data, Data]:
    """Return the weights, and each series' filled points and absent curves (series, 2).

    Under ``missing="raise"`` the returned weights depend on the check, so that no lazy result
    that uses them can be computed without it.
    """
    counts = curves.sum("count-holes", _count, (2,), [weights]) + np.array([0, n_gaps])
    if missing == "raise":
        weights = map_series(
            "check-holes", partial(_refuse, subject), [weights, counts], weights.shape[1:]
        )
    elif missing == "warn" and not is_lazy(counts):
        warn_of_holes(subject, *counts.sum(axis=0).astype(int))
    return weights, counts.astype(np.int64)


def _count(curves: Array, weights: Array) -> Array:
    n_missing = np.isnan(curves[:, weights > 0]).sum(axis=1)
    present = is_present(n_missing, int(np.count_nonzero(weights)))
    return np.array([n_missing[present].sum(), np.count_nonzero(~present)], dtype=np.float64)


def _refuse(subject: str, weights: Array, counts: Array) -> Array:
    refuse_holes(subject, int(counts[0]), int(counts[1]))
    return weights
