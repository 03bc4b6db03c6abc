"""The modes' shares, the relevant dimension, and the summary."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests import literal
from tests.samples import CALLS, METHODS, QUICK, assert_same, planted, sites


def words(fit):
    return " ".join(str(fit.fts.summary()).split())


def test_the_shares_equal_their_formulas(curves):
    fit = curves.fts.eigen(n_modes=3)
    scores = fit.scores.values
    np.testing.assert_allclose(
        fit.variance_share, scores.var(axis=0) / curves.var("time").values.mean()
    )
    lagged = np.sum(scores[1:] * scores[:-1], axis=0) / np.sum(scores**2, axis=0)
    np.testing.assert_allclose(fit.persistence, lagged)
    values = literal.eigen(literal.weighted(curves), range(1, 6))[0]
    np.testing.assert_allclose(fit.strength, np.sqrt(values[:3] / values.sum()))


@pytest.mark.parametrize("method", METHODS)
def test_a_mode_that_is_significant_but_weak_is_not_relevant(method):
    # On a coarser grid, thresholding would move a part of the strong modes into the residuals.
    curves = planted(2000, 32, scales=(9, 4, 0.9), noise=0.3)
    found = curves.fts.dimension(method=method, **QUICK)
    assert found.dimension >= 3
    assert found.relevant_dimension == 2
    assert (found.strength_lower < found.strength)[1:3].all()
    assert (found.strength < found.strength_upper)[1:3].all()
    assert curves.fts.dimension(method=method, min_strength=1e-3, **QUICK).relevant_dimension == 3


def test_modes_of_equal_strength_are_not_separated():
    fit = planted(600, scales=(5, 1, 1)).fts.eigen(n_modes=3, standard_errors=True)
    assert fit.separated.values.tolist() == [True, False, False]


def test_leaving_the_null_distribution_out_changes_nothing_else():
    curves = sites(6, n=60, size=8)
    whole = curves.fts.dimension(**QUICK)
    assert_same(
        curves.fts.dimension(keep_null=False, **QUICK), whole.drop_vars("null_distribution")
    )


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_a_saved_result_spends_no_space_on_tests_that_never_ran(name, tmp_path):
    fit, path = sites(20, n=60, size=12, scales=()).fts.dimension(rng=0), tmp_path / name
    (fit.to_netcdf if name.endswith("nc") else fit.to_zarr)(path)
    size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
    assert size < 0.3 * fit.null_distribution.nbytes


def test_the_summary_gives_the_verdict_and_a_row_for_each_mode(curves):
    fit = curves.fts.dimension(rng=0)
    assert "2 modes carry significant dynamics at the 5% level. 2 of them are relevant" in words(
        fit
    )
    table = fit.fts.summary().to_dataframe()
    np.testing.assert_array_equal(table.strength, fit.strength)
    assert table.verdict.tolist()[1:4] == ["relevant", "not significant", "not tested"]
    assert "<table" in fit.fts.summary()._repr_html_()
    assert all(f" {name} " in repr(fit) for name in ("dimension", "relevant_dimension", "pvalue"))


def test_the_summary_says_when_a_verdict_could_flip(curves):
    fit = curves.fts.dimension(rng=0)
    assert "flip" not in words(fit)
    assert "mode 3 could flip" in words(
        curves.fts.dimension(alpha=float(fit.pvalue[2]) - 0.01, rng=0)
    )


def test_the_summary_of_a_lazy_result_says_what_a_warning_would_have():
    curves = planted(scales=(3, 3, 3))
    curves[5], curves[7, 3] = np.nan, -9999
    text = words(curves.chunk().fts.dimension(max_dimension=2, outliers="mask", rng=0).compute())
    for part in ("is capped", "1 outlier masked", "1 missing point", "1 absent curve"):
        assert part in text
    noisy = planted(100, 512, scales=(1.5, 1.0), noise=14)
    assert "swamps" in words(noisy.chunk().fts.dimension(n_resamples=39, rng=3).compute())


def test_the_summary_counts_many_series_by_dimension():
    curves = sites(5)
    curves[0] = np.nan
    fit = curves.fts.dimension(missing="ignore", **QUICK)
    assert "5 series, each analysed alone. 1 of them had too few curves" in words(fit)
    assert fit.fts.summary().to_dataframe().dimension[2] == (fit.dimension == 2).sum()


def test_a_fit_of_the_first_release_has_a_summary():
    fit = xr.load_dataset(Path(__file__).parents[1] / "saved/format_1/fit.nc")
    assert "significant dynamics" in words(fit)
    np.testing.assert_allclose(fit.fts.summary().to_dataframe().strength ** 2, fit.explained)


@pytest.mark.parametrize("call", ["decompose", "forecast", "acf"])
@pytest.mark.parametrize("many", [False, True])
def test_any_lazy_result_reports_its_holes(call, many):
    curves = sites(2) if many else planted()
    curves[..., 7, 3] = np.nan
    assert "missing point" in words(CALLS[call](curves.chunk()).compute())


def test_a_backtest_and_a_change_point_have_summaries(curves):
    past = curves.fts.backtest(curves.time[-9], 2)
    np.testing.assert_array_equal(past.fts.summary().to_dataframe().mae, past.mae)
    assert "2001-03-01" in words((curves + 50 * (curves.time.dt.month > 2)).fts.change_point())
