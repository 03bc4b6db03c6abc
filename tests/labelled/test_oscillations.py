"""Oscillations, against waves whose period, decay time and direction are known."""

import re

import numpy as np
import pytest
import xarray as xr

from tests import designs
from tests.designs import dated, wave
from tests.samples import assert_same, autoregression, cosines, planted, real_data

TEST = {"n_resamples": 199, "rng": 0}


def noisy(values, rng, size=1.0, step="D"):
    return dated(values + size * rng.normal(size=values.shape), step)


@pytest.fixture(scope="module")
def curves():
    rng = np.random.default_rng(0)
    return noisy(wave(rng, 3000, 45, 20), rng, 3**0.5, "MS").assign_attrs(units="K")


def assert_is_the_wave(found):
    first = found.sel(oscillation=1)
    assert first.period == pytest.approx(45, rel=0.1)
    assert abs(np.log(first.decay_time / 20)) < 3 * 0.2  # That is one run's standard error.
    assert first.period_lower < first.period < first.period_upper < np.inf
    assert first.decay_time_lower < first.decay_time < first.decay_time_upper


def test_noise_is_not_taken_for_decay():
    rng = np.random.default_rng(0)
    runs = xr.concat([noisy(wave(rng, 3000, 45, 20), rng, 3**0.5) for _ in range(40)], "run")
    found = runs.fts.eigen(n_modes=2).fts.oscillations(rng=0).sel(oscillation=1)
    for name, truth, error in [("period", 45, 0.05), ("decay_time", 20, 0.15)]:
        assert found[name].median() == pytest.approx(truth, rel=error)
        assert ((found[f"{name}_lower"] < truth) & (truth < found[f"{name}_upper"])).mean() > 0.75


def test_a_wave_is_one_oscillation_in_the_datas_own_units(curves):
    found = curves.fts.dimension(**TEST).fts.oscillations(rng=0)
    assert_is_the_wave(found)
    assert found.sizes["oscillation"] == 1
    assert found.variance_share[0] == pytest.approx(0.25, abs=0.05)
    np.testing.assert_allclose(found.amplitude, 1, atol=0.2)
    assert found.amplitude.units == "K"
    words = " ".join(str(found.fts.summary()).split())
    assert re.search(r"a cycle of 4\d months \(\d+ to \d+\), which fades in \d+", words)


def test_two_waves_and_a_drift_come_apart_with_their_directions():
    rng = np.random.default_rng(0)
    drift = np.outer(autoregression(rng, 6000, 0.99), np.ones(24))
    values = drift + 2 * wave(rng, 6000, 40, 30, 1) + wave(rng, 6000, 9, 12, -2)
    found = (
        noisy(values, rng).fts.dimension(**TEST).fts.oscillations(rng=0).sel(oscillation=[1, 2, 3])
    )
    np.testing.assert_allclose(found.period, [np.inf, 40, 9], rtol=0.05)
    np.testing.assert_allclose(found.amplitude.mean("x"), [1, 2, 1], rtol=0.2)
    turns = np.diff(np.unwrap(found.phase[1:])).mean(axis=1) * 24 / (2 * np.pi)
    np.testing.assert_allclose(turns, [1, -2], atol=0.05)
    assert "a pattern that fades" in str(found.fts.summary())


def test_a_quarter_turn_has_no_persistence_and_a_period_of_four():
    rng = np.random.default_rng(0)
    fit = noisy(wave(rng, 1000, 4, 20), rng).fts.dimension(**TEST)
    assert abs(fit.persistence[:2]).max() < 0.1
    assert fit.fts.oscillations(rng=0).period[0] == pytest.approx(4, rel=0.02)


@pytest.mark.filterwarnings("ignore:The noise has")
@pytest.mark.parametrize("n", [40, 500])
def test_red_noise_is_seldom_called_a_cycle(n):
    rng = np.random.default_rng(0)
    each = (designs.modes(rng, n, (0.95, 0.9, 0.8), (16, 8, 4), cosines(24, 3)) for _ in range(60))
    fit = (
        xr.concat([noisy(values, rng) for values in each], "site")
        .fts.anomalies()
        .fts.dimension(**TEST)
    )
    found = fit.fts.oscillations(rng=0)
    assert np.isfinite(found.period_upper).any("oscillation").mean() <= 0.1
    assert "of 60 series have a cycle" in str(found.fts.summary())


@pytest.mark.parametrize("kind", ["lazy", "absent", "gaps", "pooled", "aggregated", "whitened"])
def test_any_kind_of_fit_gives_the_wave(kind, curves):
    kept, options = np.random.default_rng(1).random(3000) > 0.2, {"missing": "ignore"}
    changed = {
        "lazy": lambda: curves.chunk(time=1000),
        "absent": lambda: curves.where(kept[:, None]),
        "gaps": lambda: curves[kept],
        "pooled": lambda: xr.DataArray(
            curves.values.reshape(15, 200, 24), dims=("run", "time", "x")
        ),
        "aggregated": lambda: curves.fts.aggregate([1, 1, 1]),
        "whitened": lambda: curves,
    }[kind]()
    options |= {"pool": "run" if kind == "pooled" else None, "whiten": kind == "whitened"}
    assert_is_the_wave(changed.fts.eigen(n_modes=2, **options).fts.oscillations(rng=0))


def test_a_joint_fit_gives_each_variable_its_amplitude_and_one_origin_of_phase(curves):
    both = xr.Dataset({"warmth": curves, "wind": -10 * curves.assign_attrs(units="m/s")})
    found = both.fts.eigen(n_modes=2).fts.oscillations(rng=0)
    assert_is_the_wave(found)
    assert_same(found.wind_amplitude, 10 * found.warmth_amplitude)
    np.testing.assert_allclose(np.cos(found.wind_phase - found.warmth_phase), -1)


def test_each_of_many_series_gets_its_own(curves):
    many = xr.concat(
        [curves, curves * np.nan, curves[::-1].assign_coords(time=curves.time)], "site"
    )
    found = many.fts.eigen(n_modes=2, missing="ignore").fts.oscillations(rng=0)
    assert_is_the_wave(found.isel(site=0))
    assert_is_the_wave(found.isel(site=2))
    assert found.period[1].isnull().all()


@pytest.mark.parametrize(
    ("options", "answer"), [({"scales": ()}, "no significant"), ({"n": 25}, "too short")]
)
def test_a_fit_that_shows_no_motion_gets_a_plain_answer(options, answer):
    found = planted(**options).fts.dimension(**TEST).fts.oscillations()
    assert found.sizes["oscillation"] == 0
    assert answer in str(found.fts.summary())


def test_the_recorded_seed_repeats_the_intervals_and_coverage_sets_their_width(curves):
    fit = curves.fts.eigen(n_modes=2)
    found = fit.fts.oscillations()
    xr.testing.assert_identical(fit.fts.oscillations(rng=found.seed), found)
    assert (
        fit.fts.oscillations(coverage=0.5, rng=found.seed).period_lower[0] > found.period_lower[0]
    )


def test_el_nino_has_a_period_of_about_four_years():
    sst = xr.load_dataarray(real_data("kaplan_sst.nc")).fts.anomalies()
    found = sst.fts.dimension(dim=("lat", "lon"), weights="area", rng=0).fts.oscillations(rng=0)
    largest = found.isel(found.variance_share.argmax(...))
    assert 40 < largest.period < 60
    assert np.isfinite(largest.period_upper)
