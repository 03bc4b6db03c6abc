"""A vector autoregression of scores that may have gaps, and its forecasts."""

from dataclasses import dataclass

import numpy as np

from xfts._core.arrays import Array

MAX_ORDER = 28  # Four weeks of daily curves, a day of hourly fields or two years of months.
_ROWS_PER_PARAMETER = 5
_MAX_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class Autoregression:
    """``y_t = intercept + sum_k coefficients[k - 1] y_{t-k} + u_t``, with ``cov(u)`` given."""

    intercept: Array
    coefficients: Array
    covariance: Array

    @classmethod
    def fit(cls, scores: Array) -> "Autoregression":
        """Fit (time, mode), NaN where absent, by least squares with the order chosen by AIC.

        statsmodels' own estimator takes neither gaps nor a single series.
        """
        width = scores.shape[1]
        history = _complete_history(scores)
        largest = max(
            (
                order
                for order in range(1, MAX_ORDER + 1)
                if np.count_nonzero(history >= order)
                >= (_ROWS_PER_PARAMETER * (width * order + 1) if order > 1 else 2 * width + 3)
            ),
            default=0,
        )
        order = _best_order(*_design(scores, history, largest), largest)
        regressors, targets = _design(scores, history, order)
        solution = np.linalg.lstsq(regressors, targets, rcond=1e-10)[0]
        errors = targets - regressors @ solution
        covariance = errors.T @ errors / max(len(errors) - len(solution), 1)
        return cls(solution[0], solution[1:].reshape(order, width, width).mT, covariance)

    def innovations(self, scores: Array) -> Array:
        """Return the one-step errors (time, mode), NaN where a lag is absent."""
        errors: Array = scores - self.intercept
        for lag, matrix in enumerate(self.coefficients, start=1):
            errors[lag:] -= scores[:-lag] @ matrix.T
            errors[:lag] = np.nan
        return errors

    def forecast(self, scores: Array, steps: int) -> tuple[Array, Array]:
        """Return the mean (step, mode) and error covariance (step, mode, mode) after the end."""
        from statsmodels.tsa.vector_ar.var_model import VARProcess, forecast

        width = scores.shape[1]
        coefficients = self.coefficients if len(self.coefficients) else np.zeros((1, width, width))

        def extend(past: Array, count: int) -> Array:
            constant = self.intercept[None]
            future: Array = forecast(past, coefficients, constant, count, np.ones((count, 1)))
            return future

        order, present = len(coefficients), ~np.isnan(scores[:, 0])
        end = int(np.flatnonzero(present)[-1]) + 1
        filled = np.vstack([np.zeros((order, width)), scores[max(end - 8 * order, 0) : end]])
        for row in np.flatnonzero(np.isnan(filled[:, 0])):
            filled[row] = extend(filled[row - order : row], 1)[0]
        ahead = len(scores) - end + steps
        errors = VARProcess(coefficients, None, self.covariance).mse(ahead)
        return extend(filled[-order:], ahead)[-steps:], errors[-steps:]


def _complete_history(scores: Array) -> Array:
    """Return the number of present rows just before each row, or -1 for an absent row."""
    rows = np.arange(len(scores))
    history: Array = rows - np.maximum.accumulate(np.where(np.isnan(scores[:, 0]), rows, -1)) - 1
    return history


def _design(scores: Array, history: Array, order: int) -> tuple[Array, Array]:
    rows = np.flatnonzero(history >= order)[-_MAX_ROWS:]
    lagged = [scores[rows - lag] for lag in range(1, order + 1)]
    return np.hstack([np.ones((rows.size, 1)), *lagged]), scores[rows]


def _best_order(regressors: Array, targets: Array, largest: int) -> int:
    """Compare orders on the same rows. One triangular factor holds every order's errors."""
    if largest == 0:
        return 0
    size, width = targets.shape
    triangle = np.asarray(np.linalg.qr(np.hstack([regressors, targets]), mode="r"))[:, -width:]
    criteria = []
    for order in range(1, largest + 1):
        errors = triangle[1 + width * order :]
        # The scores have unit variance: a perfect fit gains nothing from more lags.
        covariance = errors.T @ errors / size + 1e-12 * np.eye(width)
        criteria.append(np.linalg.slogdet(covariance)[1] + 2 * order * width**2 / size)
    return 1 + int(np.argmin(criteria))
