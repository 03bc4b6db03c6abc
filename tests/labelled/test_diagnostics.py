"""``acf`` and ``change_point``. Their long studies are in tests/benchmarks/inference.py."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xfts
from tests import literal
from tests.samples import assert_same, no_computing, planted, sites
from xfts._core.inference.changes import long_run_covariance
from xfts._core.modes.kernel import Kernel
from xfts._core.modes.short import ShortModel
from xfts._core.settings import Settings


def noise(count, n, size):
    values = np.random.default_rng(0).normal(size=(count, n, size))
    months = {"time": pd.date_range("2001", periods=n, freq="MS")}
    return xr.DataArray(values, months, ("site", "time", "x"))


@given(st.sampled_from([(30, 3), (60, 200), (400, 5)]), st.integers(1, 9), st.integers(0, 99))
def test_the_autocorrelation_equals_its_formula(shape, lags, seed):
    curves = planted(*shape, seed=seed)
    curves[[4, 17][: seed % 3]] = np.nan
    found = curves.fts.acf(lags, rng=0, missing="ignore")
    np.testing.assert_allclose(found.acf, literal.acf(literal.weighted(curves), lags))
    assert (found.acf[0] > found.bound[0]) == (found.pvalue[0] <= 0.05)


def test_the_autocorrelation_shows_which_lag_carries_dynamics_and_that_a_fit_took_them():
    curves = planted(600, scales=())
    shocks = np.random.default_rng(1).normal(size=603)
    curves += np.outer(shocks[3:] + shocks[:-3], np.ones(24))
    found = curves.fts.acf(4, alpha=0.01, rng=0)
    assert (found.acf > found.bound).values.tolist() == [False, False, True, False]
    assert (found.pvalue < 0.01).values.tolist() == [False, False, True, True]
    left = curves - curves.fts.eigen(n_modes=1).fts.reconstruct()
    assert left.fts.acf(4, rng=0).pvalue[-1] > 0.01


def test_the_autocorrelation_holds_its_level_on_anomalies_of_wide_noise():
    anomalies = noise(60, 96, 150).groupby("time.month").map(lambda m: m - m.mean("time"))
    found = anomalies.fts.acf(12, rng=0)
    assert (found.acf > found.bound).mean() < 0.09
    assert (found.pvalue[:, -1] <= 0.05).mean() < 0.15


def test_the_long_run_covariance_of_an_autoregression_has_its_closed_form():
    curves = literal.weighted(planted(40_000, 6, scales=(1.0, 2.0), noise=0.7, slope=0.6))
    model = ShortModel.of(Settings(Kernel.plain(range(1, 6)), 6), 0.0, curves, np.arange(40_000))
    expected = np.array([0, 0, 0, 0, 4 / 1.6**2, 1 / 0.4**2]) + 0.7**2 / 6
    np.testing.assert_allclose(np.linalg.eigvalsh(long_run_covariance(model)), expected, rtol=0.1)


def test_a_stable_mean_is_rarely_rejected_and_a_larger_shift_is_never_harder_to_find():
    series = [xfts.datasets.simulate(300, 2, n_points=12, rng=seed) for seed in range(60)]
    curves = xr.concat(series, "site")
    found = [(curves + s * (curves.time >= 150)).fts.change_point(rng=0) for s in (0, 1, 5, 1e6)]
    rejected = [float((each.pvalue <= 0.05).mean()) for each in found]
    assert rejected[0] < 0.15
    assert 0.85 < rejected[1] <= rejected[2] == rejected[3] == 1
    assert (found[3].change_time == 150).all()


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2001", periods=120),
        xr.date_range("0001", periods=120, freq="MS", calendar="360_day", use_cftime=True),
        pd.RangeIndex(1900, 2020),
    ],
)
@pytest.mark.parametrize("name", ["change.nc", "change.zarr"])
def test_the_time_of_the_change_is_a_label_and_is_saved(labels, name, tmp_path):
    curves = planted().assign_coords(time=labels)
    curves[70:] += 20
    curves[70] = np.nan
    with no_computing():
        lazy = curves[::-1].chunk(time=50).fts.change_point(rng=0)
    (lazy.to_netcdf if name.endswith("nc") else lazy.to_zarr)(tmp_path / name)
    opened = xr.load_dataset(tmp_path / name)
    assert opened.change_time == curves.time[71]
    xr.testing.assert_allclose(opened["shift"], curves[71:].mean("time") - curves[:70].mean("time"))


def test_series_that_are_empty_or_constant_have_no_change_and_no_autocorrelation():
    curves = sites(6)
    curves[1], curves[2] = np.nan, 288.1
    found = curves.fts.change_point(rng=0, missing="ignore")
    assert found.change_time.isnull().values.tolist() == [False, True, *[False] * 4]
    assert found.pvalue[2] == 1
    assert_same(found.cusum[5], curves[5].fts.change_point().cusum)
    found = curves.fts.acf(3, rng=0, missing="ignore")
    assert found.acf[1].isnull().all()
    assert (found.acf[2] == 0).all()


def test_too_few_curves_are_refused():
    with pytest.raises(ValueError, match="at least 8 curves"):
        planted(7).fts.change_point()
    with pytest.raises(ValueError, match="lags=20 needs at least 23 curves.*smaller lags="):
        planted(20).fts.acf()
