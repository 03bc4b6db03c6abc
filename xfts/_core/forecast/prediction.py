"""From the scores' autoregression to forecast curves and their errors.

An observed curve is the mean, plus the modes times the scores, plus a residual ``e``. At a
point where the modes are ``h``, the forecast's error has the variance
``h' MSE h + 2 h' cov(u, e) + var(e)``, with ``u`` the scores' one-step error.
"""

from typing import Any

import numpy as np

from xfts._core.arrays import Array, ratio
from xfts._core.curves.grid import Grid
from xfts._core.forecast.autoregression import Autoregression


def shape(n_rows: int, steps: int, n_modes: int) -> tuple[int, int]:
    """Return the shape of the table that ``predict_scores`` gives."""
    return 1 + steps * (1 + n_modes) + n_rows, n_modes


def predict_scores(positions: Array | None, steps: int, scores: Array, used: Array) -> Array:
    """Forecast the used modes' scores. Return one table, which ``unpack`` takes apart."""
    n_rows, n_modes = scores.shape
    used = used & (np.nan_to_num(scores) != 0).any(axis=0)
    order, ahead = 0, np.zeros((steps, 1 + n_modes, n_modes))
    innovations = scores * 0.0
    if used.any():
        positions = np.arange(n_rows) if positions is None else positions
        scale = np.nanstd(scores[:, used], axis=0)
        calendar = np.full((positions[-1] + 1, scale.size), np.nan)
        calendar[positions] = scores[:, used] / scale
        model = Autoregression.fit(calendar)
        mean, errors = model.forecast(calendar, steps)
        order, modes = len(model.coefficients), np.flatnonzero(used)
        ahead[:, 0, modes] = mean * scale
        ahead[:, 1 + modes[:, None], modes] = errors * np.outer(scale, scale)
        innovations[:, used] = model.innovations(calendar)[positions] * scale
    return np.vstack([np.full(n_modes, order), ahead.reshape(-1, n_modes), innovations])


def unpack(tables: Any, steps: int, n_modes: int) -> tuple[Any, Any, Any]:
    """Split the series' tables into each step's mean and MSE, the innovations, and the order."""
    end = 1 + steps * (1 + n_modes)
    # Dask cannot merge and split axes in one reshape.
    ahead = tables[:, 1:end].reshape(len(tables), -1).reshape(len(tables), steps, -1)
    return ahead, tables[:, end:], tables[:, 0, 0]


def residual_sums(
    grid: Grid,
    curves: Array,
    mean: Array,
    functions: Array,
    weights: Array,
    used: Array,
    scores: Array,
    innovations: Array,
) -> Array:
    """Return the count, ``sum e^2`` and ``sum u e`` (2 + mode, point), where ``u`` is known."""
    known = ~np.isnan(innovations).any(axis=1)
    fit = mean + (scores[known] * used) @ functions
    residuals = grid.mend(curves[known], weights > 0, mean) - fit
    count = np.full(mean.size, len(residuals))
    return np.vstack([count, (residuals**2).sum(axis=0), innovations[known].T @ residuals])


def centre(ahead: Array, mean: Array, functions: Array) -> Array:
    """Return the forecast curves (step, point)."""
    curves: Array = mean + ahead[:, : len(functions)] @ functions
    return curves


def spread(ahead: Array, functions: Array, sums: Array) -> Array:
    """Return the standard deviation of the forecast's error (step, point)."""
    n_modes, moments = len(functions), ratio(sums[1:], sums[0])
    errors = ahead[:, n_modes:].reshape(-1, n_modes, n_modes)
    of_scores = np.stack([((mse @ functions) * functions).sum(axis=0) for mse in errors])
    variance = of_scores + 2 * (functions * moments[1:]).sum(axis=0) + moments[0]
    deviation: Array = np.sqrt(variance.clip(min=0))
    return deviation
