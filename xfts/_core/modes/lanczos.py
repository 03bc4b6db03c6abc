"""One eigenvalue of each of many matrices that are known only through their products."""

from collections.abc import Callable

import numpy as np

from xfts._core.arrays import Array, ratio

Operator = Callable[[Array], Array]

_FEWEST_STEPS, _USUAL_STEPS = 6, 24  # Past the index: before any value settles, and before most do.
_CHECKS_THIN_OUT = 10  # Every so many steps, the costly checks for convergence get a step rarer.
_REGROUP = 0.6  # With only this share of the matrices left, it pays to drop the finished ones.


def eigenvalue(
    operator: Callable[[Array], Operator], count: int, size: int, index: int, tolerance: float
) -> Array:
    """Return eigenvalue ``index`` (0 is the largest) of ``count`` semidefinite matrices.

    ``operator(members)`` gives the function that multiplies each of those matrices by its own
    row of (member, size) vectors. A matrix is done when all its Ritz pairs down to ``index``
    have residuals below ``tolerance`` times the wanted value. The value's own error is of the
    order of the square of that.
    """
    out = np.full(count, np.nan)
    members = np.arange(count)
    multiply = operator(members)
    start = np.random.default_rng(0).normal(size=size)
    basis = np.empty((count, min(index + _USUAL_STEPS, size + 1), size))
    basis[:, 0] = start / np.linalg.norm(start)
    diagonal, below = np.zeros((2, count, size))

    for step in range(1, size + 1):
        vectors = multiply(basis[:, step - 1]).astype(np.float64)[:, None]
        for _ in range(2):  # One sweep leaves too much of the leading modes when they dominate.
            overlaps = vectors @ basis[:, :step].mT
            vectors -= overlaps @ basis[:, :step]
            diagonal[:, step - 1] += overlaps[:, 0, -1]
        below[:, step - 1] = np.linalg.norm(vectors[:, 0], axis=1)
        if step == basis.shape[1]:
            basis = np.concatenate([basis, np.empty_like(basis)], axis=1)
        basis[:, step] = ratio(vectors[:, 0], below[:, step - 1, None])

        is_due = step % (2 + step // _CHECKS_THIN_OUT) == 0
        if step == size or (is_due and step >= index + _FEWEST_STEPS):
            values, residuals = _ritz(diagonal[:, :step], below[:, :step], index)
            done = (residuals <= tolerance * np.abs(values)) | (step == size)
            fresh = done & np.isnan(out[members])
            out[members[fresh]] = values[fresh]
            left = np.isnan(out[members])
            if not left.any():
                break
            if left.mean() <= _REGROUP:
                members, basis, diagonal, below = (
                    part[left] for part in (members, basis, diagonal, below)
                )
                multiply = operator(members)
    return out


def _ritz(diagonal: Array, below: Array, index: int) -> tuple[Array, Array]:
    """Return Ritz value ``index``, and the largest residual of the pairs down to it."""
    count, size = diagonal.shape
    lower = np.zeros((count, size * size))
    lower[:, :: size + 1] = diagonal
    lower[:, size :: size + 1] = below[:, :-1]
    values, vectors = np.linalg.eigh(lower.reshape(count, size, size))
    return values[:, -1 - index], below[:, -1] * np.abs(vectors[:, -1, -1 - index :]).max(axis=1)
