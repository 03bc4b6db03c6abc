"""Forecasts, against statsmodels' own estimator and against what then happens."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR, AutoReg

from tests.samples import assert_same, planted, sites


def test_the_forecast_is_that_of_a_var_on_the_scores():
    curves = planted(400)
    found, fit = curves.fts.forecast(4, n_modes=2), curves.fts.eigen(n_modes=2)
    model = VAR(fit.scores.values)
    assert found.order == model.select_order(28).aic
    ahead = model.fit(int(found.order)).forecast(fit.scores.values, 4)
    np.testing.assert_allclose(
        found.forecast, fit.mean_curve.values + ahead @ fit.eigenfunctions.values
    )
    assert found.indexes["time"].equals(pd.date_range("2002-02-05", periods=4))


def test_one_mode_is_an_autoregression():
    curves = planted(300, scales=(3,))
    found, fit = curves.fts.forecast(3, rng=0), curves.fts.eigen(n_modes=1)
    assert found.n_modes == 1
    ahead = AutoReg(fit.scores.values[:, 0], int(found.order)).fit().forecast(3)
    expected = fit.mean_curve.values + np.outer(ahead, fit.eigenfunctions)
    np.testing.assert_allclose(found.forecast, expected)


def test_no_modes_give_the_mean_and_its_spread():
    curves = planted(300, scales=())
    found = curves.fts.forecast(2, rng=0, coverage=0.95)
    assert found.n_modes == 0
    np.testing.assert_allclose(found.forecast[1], curves.mean("time"))
    np.testing.assert_allclose(
        (found.upper - found.lower)[1] / 2, 1.959964 * curves.std("time"), 1e-6
    )


@pytest.mark.parametrize("noise", [0.1, 5.0])
def test_the_band_covers_the_observed_curve_at_every_horizon(noise):
    curves = sites(150, n=205, size=12, noise=noise)
    band = curves[:, :200].fts.forecast(5, n_modes=2)
    inside = (band.lower <= curves[:, 200:]) & (curves[:, 200:] <= band.upper)
    np.testing.assert_allclose(inside.mean(["site", "x"]), 0.9, atol=0.06)


def test_a_weekly_cycle_is_seen():
    weekend = xr.DataArray(np.arange(407) % 7 > 4, dims="time")
    curves = planted(407, scales=(), noise=0.2) + 5 * weekend
    found = curves[:400].fts.forecast(7, n_modes=1)
    assert abs(found.forecast - curves[400:]).max() < 1


def test_absent_last_curves_are_forecast_over(curves):
    padded = curves.where(curves.time < curves.time[-2])
    found = padded.fts.forecast(1, n_modes=2, missing="ignore")
    expected = curves[:-2].fts.forecast(3, n_modes=2).isel(time=[2])
    assert_same(found.drop_vars("horizon"), expected.drop_vars("horizon"))


def test_gaps_leave_the_forecast_close():
    curves = planted(600)
    holed = curves.drop_isel(time=range(5, 590, 11)).fts.forecast(1, n_modes=2, missing="ignore")
    whole = curves.fts.forecast(1, n_modes=2)
    assert (abs(holed.forecast - whole.forecast) < 0.15 * (whole.upper - whole.lower)).all()
