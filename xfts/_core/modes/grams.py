"""Inner products between the lag products of blocks of time, from the curves' Gram matrix."""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array, inner
from xfts._core.modes.kernel import Terms

_PANEL = 128


@dataclass(frozen=True, eq=False)
class Gram:
    """The matrix ``base + left right'``, so that many projections can share one ``base``."""

    base: Array
    left: Array
    right: Array

    @classmethod
    def plain(cls, base: Array) -> "Gram":
        """Return the matrix as it is."""
        return cls(base, base[:, :0], base[:, :0])

    def panel(self, start: int, stop: int) -> Array:
        """Return these rows, from the diagonal on."""
        part: Array = self.base[start:stop, start:]
        return part + self.left[start:stop] @ self.right[start:].T if self.left.size else part


def block_products(earlier: Gram, later: Gram, terms: Terms, member: Array) -> Array:
    """Return ``H[g, h] = sum_k <S[g, k], S[h, k]>``, where ``member`` flags (time, block).

    The two Gram matrices are those of the curves that start the pairs, and of those that end them.
    """
    length, half = len(member) - terms.reach, np.zeros((member.shape[1],) * 2)
    for start in range(0, length, _PANEL):
        rows, columns = min(_PANEL, length - start), length - start
        gram = later.panel(start, start + rows + terms.reach)
        pairs, part = np.zeros((2, rows, columns))
        for k, j, coupling in terms.couplings:
            pairs += np.multiply(gram[k : k + rows, j : j + columns], coupling, out=part)
        pairs *= earlier.panel(start, start + rows)[:, :columns]
        pairs[:, :rows] /= 2  # The transpose adds this square once more.
        half += inner(member[start : start + rows], pairs @ member[start:length])
    form: Array = half + half.T
    return form
