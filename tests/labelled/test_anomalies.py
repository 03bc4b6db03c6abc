"""``anomalies``, and the test's level on anomalies that anyone made."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.samples import assert_same, no_computing, planted


def noise(times, size=3, **sizes):
    values = np.random.default_rng(0).normal(size=(*sizes.values(), len(times), size))
    return xr.DataArray(values, {"time": times}, (*sizes, "time", "x"), "v")


def months(n, **options):
    return xr.date_range("1961", periods=n, freq="MS", **options)


def by_month(curves, base=slice(None)):
    means = curves.sel(time=base).groupby("time.month").mean()
    return (curves.groupby("time.month") - means).drop_vars("month")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("base", [None, slice("1963", "1967")])
def test_the_yearly_cycle_of_months_is_each_months_mean(calendar, base):
    curves = noise(months(100, calendar=calendar))
    curves[30, 1] = np.nan
    found = curves.fts.anomalies("year", base=base)
    assert_same(found, by_month(curves, base or slice(None)))
    assert found.attrs["xfts_removed"] == "mean year"


@given(st.integers(0, 99), st.sampled_from([None, 7, 50]))
def test_each_point_is_fitted_on_its_own_values(seed, chunk):
    curves = planted(60, 4, seed=seed)
    curves = curves.where(np.random.default_rng(seed).random(curves.shape) > 0.1)
    with no_computing():
        found = (curves.chunk(time=chunk, x=3) if chunk else curves).fts.anomalies()
    terms = np.column_stack([np.arange(60), np.eye(7)[curves.time.dt.dayofweek]])
    for own, point in zip(found.values.T, curves.values.T, strict=True):
        seen = ~np.isnan(point)
        fitted = terms @ np.linalg.lstsq(terms[seen], point[seen])[0]
        np.testing.assert_allclose(own, point - fitted, atol=1e-7)
    assert found.attrs["xfts_removed"] == "mean trend week"


def test_every_term_goes_from_hourly_data():
    curves = noise(pd.date_range("2001", periods=24 * 800, freq="h"), 2)
    time, days = curves.time.dt, xr.DataArray(np.arange(24 * 800) / 24, dims="time")
    terms = days + 9 * np.cos(2 * np.pi * days / 365.2425) + (time.dayofweek > 4) + time.hour**2
    assert_same((curves + terms).fts.anomalies(), curves.fts.anomalies(), rtol=1e-6)


def test_a_term_that_the_series_cannot_resolve_is_left_out_or_refused():
    curves = noise(months(48))
    assert curves.fts.anomalies().attrs["xfts_removed"] == "mean trend year"
    assert curves.drop_vars("time").fts.anomalies().attrs["xfts_removed"] == "mean trend"
    with pytest.raises(ValueError, match=r"cannot resolve the term 'week'.*\('trend', 'year'\)"):
        curves.fts.anomalies(["trend", "week"])
    with pytest.raises(ValueError, match="holds no curve"):
        curves.fts.anomalies(base=slice("1900", "1930"))


@pytest.mark.parametrize(
    "recipe",
    [
        lambda c: c.fts.anomalies().drop_attrs(),
        by_month,
        lambda c: by_month(c, slice("1963", "1968")),
        lambda c: by_month(c).drop_vars("time"),
    ],
)
def test_noise_is_rarely_taken_for_dynamics_once_its_cycle_is_removed(recipe):
    curves = recipe(noise(months(120), 100, site=60))
    found = curves.chunk().fts.dimension(max_dimension=1, n_resamples=99, rng=0)
    assert found.dimension.mean() < 0.15


def test_a_calm_spell_is_not_taken_for_a_base_period():
    curves = planted(2000, scales=(0.5,), noise=0).drop_vars("time")
    deviation = 1 + 0.95 * np.sin(np.arange(2000) / 16)
    curves += deviation[:, None] * np.random.default_rng(1).normal(size=curves.shape)
    assert curves.fts.dimension(rng=0).pvalue[0] < 0.005
