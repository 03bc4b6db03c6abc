"""Ridge regressions of the next curve, whose sums move forward through time."""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array, inner, ratio
from xfts._core.forecast.past import Task
from xfts._core.forecast.regressors import Choice, Regressors
from xfts._core.forecast.scalings import Damped, Scaling


@dataclass(frozen=True)
class Member:
    """One regression: its regressors, and the half-life in rows by which old curves fade."""

    choice: Choice
    half_life: float = np.inf


class Ridges:
    """The members on one scaling, with the modes of the rows before ``end``, until row ``stop``."""

    def __init__(
        self, scaling: Scaling, members: list[Member], task: Task, end: int, stop: int
    ) -> None:
        past, self.members = scaling.past, members
        self.regressors = regressors = Regressors(scaling, task, end)
        self._columns = [regressors.columns(member.choice) for member in members]
        usable = past.present[:stop].copy()
        if task.n_modes != 0:
            usable &= np.append(False, past.present[: stop - 1])
        for values in past.inputs:  # One that starts late must not take all rows from the rest.
            seen = ~np.isnan(values[:stop, 0])
            usable &= seen | ((usable & seen)[:end].sum() < 4)
        self._rows = rows = np.flatnonzero(usable)
        origins = np.append(rows, 0)
        self._x = regressors.of(regressors.history(origins), origins)[:-1]
        last = scaling.encode(past.filled[rows - 1], rows)
        self._y = scaling.encode(past.curves[rows], rows) - regressors.carried(last)
        self._count, size = 0, self._x.shape[1]
        self._sums = {
            member.half_life: np.zeros((size, size + self._y.shape[1])) for member in members
        }

    def advance(self, row: int) -> None:
        """Take in the curves before this row."""
        count = int(np.searchsorted(self._rows, row))
        x, y = self._x[self._count : count], self._y[self._count : count]
        ages, both = np.arange(len(x))[::-1, None], np.hstack([x, y])
        for half_life, sums in self._sums.items():
            sums *= 0.5 ** (len(x) / half_life)
            sums += inner(x * 0.5 ** (ages / half_life), both)
        self._count = count

    def fit(self, index: int) -> Array:
        """Return one member's coefficients (regressor, point): the mean's, if rows are too few."""
        member, size = self.members[index], self._x.shape[1]
        columns = self._columns[index]
        columns = columns if 2 * self._count > columns.size + 4 else columns[:1]
        sums = self._sums[member.half_life][columns]
        products = sums[:, columns]
        products.flat[:: columns.size + 1] += (
            member.choice.penalty * self.regressors.penalties[columns] + 1e-12
        )
        coefficients = np.zeros((size, self._y.shape[1]))
        coefficients[columns] = np.linalg.solve(products, sums[:, size:])
        return coefficients

    def predict(
        self, coefficients: Array, origins: Array, steps: int, first: Array | None = None
    ) -> Array:
        """Return (..., origin, step, point). Each step takes the last one's forecast as seen.

        Only one step can take a stack of coefficients. ``first`` replaces the first step's result.
        """
        regressors, scaling = self.regressors, self.regressors.scaling
        history = regressors.history(origins)
        last, out = scaling.encode(scaling.past.filled[origins - 1], origins), []
        for step in range(steps):
            if step:
                history = np.concatenate([(last @ regressors.modes)[:, None], history[:, :-1]], 1)
            x = regressors.of(history, origins + step)
            last = self._bounded(regressors.carried(last) + x @ coefficients)
            if step == 0 and first is not None:
                last = scaling.encode(first, origins)
            out.append(last)
        by_origin = np.moveaxis(np.stack(out, axis=-2), -3, 0)
        return np.moveaxis(scaling.decode(by_origin, origins), 0, -3)

    def _bounded(self, values: Array) -> Array:
        """Keep an unstable regression from running away."""
        regressors = self.regressors
        if isinstance(regressors.scaling, Damped):
            return np.clip(values, regressors.lowest - 0.5, regressors.highest + 0.5)
        centred = values - regressors.mean
        size = np.linalg.norm(centred * regressors.scaling.past.roots, axis=-1, keepdims=True)
        bounded: Array = regressors.mean + centred * ratio(regressors.reach, size).clip(max=1)
        return bounded
