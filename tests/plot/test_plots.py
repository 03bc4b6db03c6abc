"""Each picture shows the numbers that it claims to."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from tests.samples import QUICK, planted, sites


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return plt.figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_are_coloured_by_time(curves, ax):
    lines = curves.T.fts.plot(ax=ax)
    drawn = np.array(lines.get_segments())[np.argsort(lines.get_array()), :, 1]
    np.testing.assert_array_equal(drawn, curves)
    assert (lines.axes, ax.get_ylabel()) == (ax, "load [MW]")


def test_many_curves_are_one_faint_artist():
    lines = planted(10_000, 6).fts.plot()
    assert len(lines.get_segments()) == 10_000
    assert lines.get_alpha() < 0.2


def test_coefficients_are_drawn_by_level(curves, ax):
    wavelets = curves.fts.decompose(level=2)
    mesh = wavelets.fts.plot(ax=ax)
    np.testing.assert_array_equal(mesh.get_array().T, abs(wavelets.coefficients))
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [
        "approximation",
        "level 2",
        "level 1",
    ]


def test_eigenvalues_carry_the_tests_verdict(curves, ax):
    result = curves.fts.dimension(rng=0)
    assert result.fts.plot_eigenvalues(ax=ax) is ax
    assert (ax.get_yscale(), ax.get_title()) == ("log", "Dimension 2")
    assert legend(ax) == ["significant (p ≤ 0.05)", "not significant", "not tested"]
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], result.eigenvalues[:2])


def test_the_summary_holds_each_panel(curves):
    result = curves.chunk().fts.dimension(**QUICK)
    _, scores, mean, modes = result.fts.plot().axes
    np.testing.assert_array_equal(scores.lines[1].get_ydata(), result.scores[:, 1])
    np.testing.assert_array_equal(mean.lines[0].get_ydata(), result.mean_curve)
    np.testing.assert_array_equal(modes.lines[-1].get_ydata(), result.eigenfunctions[1])
    assert scores.get_ylabel() == "score [MW]"
    assert legend(result.fts.plot_scores(3, ax=plt.figure().gca())) == [
        "mode 1",
        "mode 2",
        "mode 3",
    ]


def test_a_fields_modes_are_maps(curves):
    maps = xr.DataArray(curves.values.reshape(-1, 4, 6), dims=("time", "lat", "lon"))
    fit = maps.fts.eigen(dim=("lat", "lon"))
    axes = fit.fts.plot_eigenfunctions(2)
    np.testing.assert_array_equal(axes[2].collections[0].get_array(), fit.eigenfunctions[1])


@pytest.mark.parametrize("steps", [1, 3])
def test_a_forecast_has_its_band(steps, curves, ax):
    ahead = curves.fts.forecast(steps, n_modes=2)
    np.testing.assert_array_equal(ahead.fts.plot(ax=ax).get_ydata(), ahead.forecast.values.ravel())
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ahead.upper.max()
    assert legend(ax) == ["forecast", "90% band"]


PICTURES = [
    lambda c: c,
    lambda c: c.fts.decompose(missing="ignore"),
    lambda c: c.fts.dimension(missing="ignore", **QUICK),
    lambda c: c.fts.forecast(2, n_modes=1, missing="ignore"),
]


@pytest.mark.parametrize("make", PICTURES)
def test_awkward_data_can_be_drawn(make):
    curves = planted(60, 4)
    model = xr.date_range("0001", periods=60, calendar="360_day", use_cftime=True)
    holed = curves.copy()
    holed[:, 0] = holed[5] = np.nan
    for each in [
        curves.assign_coords(time=model, x=list("abcd")),
        curves.drop_vars(["time", "x"]),
        curves.assign_coords(x=np.arange(4) * np.timedelta64(6, "h")),
        curves * 0,
        holed,
    ]:
        plt.figure()
        assert make(each).fts.plot() is not None
        plt.gcf().draw_without_rendering()


@pytest.mark.parametrize("make", PICTURES)
def test_many_series_say_which_dimension_to_select(make):
    with pytest.raises(ValueError, match=r"\.isel\(site=0\)"):
        make(sites(2)).fts.plot()


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("matplotlib", "plot", lambda c: c.fts.plot()),
        ("statsmodels", "forecast", lambda c: c.fts.forecast(1)),
    ],
)
def test_a_missing_extra_is_named(module, extra, call, curves, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install {module}.*xfts\[{extra}\]"):
        call(curves)
