"""The fast code equals the literal formulas, replicate by replicate, for the same draws."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import literal
from tests.samples import PAPER_METHODS, draws, planted

pytestmark = pytest.mark.filterwarnings("ignore:Every test", "ignore:The noise has many")

seeds = st.integers(0, 2**32)
lag_choices = st.sampled_from([[1], [1, 2, 3], [1, 2, 3, 4, 5], [2, 4], [1, 7]])
# More curves than points and fewer; few coordinates (dense) and many (iterated).
shapes = st.sampled_from([(60, 16), (30, 64), (100, 96), (90, 128), (40, 544)])
WINDOW = (0.5, 0.3, 0.1)
COUNT = 29


def with_gaps(curves, seed, gaps):
    absent = gaps & (np.random.default_rng(seed).random(len(curves)) < 0.1)
    absent[[0, -1]] = False
    return curves.where(~absent[:, None])


def trials(result):
    return range(int(result.pvalue.count()))


@given(shapes, lag_choices, st.booleans(), seeds)
def test_fit_equals_the_formula(shape, lags, gaps, seed):
    curves = with_gaps(planted(*shape, seed=seed), seed, gaps)
    fit = curves.fts.eigen(lags, n_modes=4, missing="ignore")
    weighted = literal.weighted(curves)
    values, vectors = literal.eigen(weighted, lags)
    vectors = vectors[:, :4] * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(shape[1])][:4])
    np.testing.assert_allclose(fit.eigenvalues, values[:4], rtol=1e-8)
    np.testing.assert_allclose(fit.explained, values[:4] / values.sum(), rtol=1e-8)
    np.testing.assert_allclose(fit.eigenfunctions, vectors.T * np.sqrt(shape[1]), atol=1e-6)
    np.testing.assert_allclose(fit.mean_curve, curves.mean("time"), atol=1e-12)
    scores = (weighted - np.nanmean(weighted, axis=0)) @ vectors
    np.testing.assert_allclose(fit.scores, scores, atol=1e-6)


@given(shapes, st.integers(5, 8), seeds)
def test_aggregated_eigenvalues_are_those_of_proposition_2(shape, p, seed):
    curves = planted(*shape, seed=seed)
    matrix = literal.proposition_2(literal.weighted(curves), p, WINDOW)
    expected = np.sort(np.linalg.eigvals(matrix).real)[::-1][:4]
    found = curves.fts.eigen(p, n_modes=4, aggregate=WINDOW).eigenvalues
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def check_bootstrap(curves, method, lags, seed, window=None, max_dimension=3):
    wavelets = curves.fts.decompose("sym4", level=1 + (curves.x.size > 16), missing="ignore")
    options = {"n_resamples": COUNT, "rng": seed, "max_dimension": max_dimension}
    result = wavelets.fts.dimension(
        lags, method=method, aggregate=window, missing="ignore", **options
    )
    for d0 in trials(result):
        observed, replicates = literal.bootstrap(
            literal.weighted(curves),
            lags,
            d0,
            method,
            draws(seed, d0, COUNT),
            window=window,
            block=result.block_length,
            wavelet=("sym4", wavelets.level),
        )
        np.testing.assert_allclose(result.statistic[d0], observed, rtol=1e-5)
        np.testing.assert_allclose(result.null_distribution[d0], replicates, rtol=1e-3)
        assert result.pvalue[d0] == literal.pvalue(observed, replicates)
    return result


@pytest.mark.parametrize("method", [*PAPER_METHODS, "wild"])
@settings(max_examples=8)
@given(shapes, lag_choices, st.booleans(), seeds)
def test_replicates_equal_the_papers_recipe(method, shape, lags, gaps, seed):
    check_bootstrap(with_gaps(planted(*shape, seed=seed), seed, gaps), method, lags, seed, None, 2)


@pytest.mark.parametrize("method", ["ordinary", "wavestrap", "wild"])
@pytest.mark.parametrize("shape", [(60, 16), (100, 96), (40, 544)])
def test_the_aggregated_kernel_resamples_raw_residuals(method, shape):
    result = check_bootstrap(planted(*shape), method, range(1, 7), 1, WINDOW)
    assert result.block_length == 1


@pytest.mark.parametrize("size", [32, 128])
@pytest.mark.parametrize(
    ("scales", "noise"),
    [((1, 1, 1, 1), 1e-2), ((1, 1, 1, 1), 3.0), ((1e2, 1e1, 1e0, 1e-1), 1e-2), ((0.3,), 3.0)],
    ids=["clustered", "clustered in noise", "spread", "flat"],
)
def test_pvalues_are_exact_for_any_spectrum(size, scales, noise):
    check_bootstrap(planted(200, size, scales, noise), "ordinary", [1, 2, 3], 2, None, 6)


@given(
    st.sampled_from([(60, 4), (30, 64), (300, 6), (150, 40)]),
    lag_choices,
    st.booleans(),
    st.booleans(),
    seeds,
)
def test_the_multiplier_equals_its_formula(shape, lags, aggregated, gaps, seed):
    curves = with_gaps(planted(*shape, seed=seed), seed, gaps)
    lags, window = (range(1, 7), WINDOW) if aggregated else (lags, None)
    options = {"n_resamples": COUNT, "rng": seed, "max_dimension": 3, "missing": "ignore"}
    result = curves.fts.dimension(lags, method="multiplier", aggregate=window, **options)
    size = int(curves[:, 0].count())
    n_blocks = min(80 if size > 64 else 40, size // result.block_length)
    sets = {"first": (1, 0.7), "all": (None, 0.3)} if len(lags) > 1 else {"all": (None, 1)}
    for d0 in trials(result):
        pvalues = [1]
        for name, (n_terms, share) in sets.items():
            weighted, uniform = literal.weighted(curves), draws(seed, d0, COUNT)
            observed, replicates = literal.multiplier(
                weighted, lags, d0, n_blocks, uniform, window=window, n_terms=n_terms
            )
            found = result.sel(lag_set=name, mode=d0 + 1)
            np.testing.assert_allclose(found.statistic, observed, rtol=1e-7)
            np.testing.assert_allclose(found.null_distribution, replicates, rtol=1e-7)
            pvalues.append(literal.pvalue(observed, replicates) / share)
        assert result.pvalue[d0] == pytest.approx(min(pvalues), rel=1e-14)


@pytest.mark.filterwarnings("ignore:The noise has")
def test_auto_refits_each_lag_set_where_the_noise_swamps_the_modes():
    assert not planted(100, 96, noise=3).fts.dimension(n_resamples=COUNT, rng=3).used_wild.any()
    curves = planted(100, 96, noise=13)
    result = curves.fts.dimension(n_resamples=99, rng=3)
    assert result.used_wild[[0, 2]].values.tolist() == [False, True]
    for name, n_terms in [("first", 1), ("all", None)]:
        _, replicates = literal.bootstrap(
            literal.weighted(curves), range(1, 6), 2, "wild", draws(3, 2, COUNT), n_terms=n_terms
        )
        found = result.null_distribution.sel(mode=3, lag_set=name)[:COUNT]
        np.testing.assert_allclose(found, replicates, rtol=1e-3)


def test_auto_judges_by_all_lags_alone_once_the_modes_are_swamped():
    # The noise adds 14**2 / 100 to the first mode's variance of 6, and so swamps it.
    curves = planted(100, 512, scales=(1.5, 1.0), noise=14)
    result = curves.fts.dimension(n_resamples=199, rng=3)
    pvalues = (1 + (result.null_distribution >= result.statistic).sum("replicate")) / 200
    combined = (pvalues / [0.7, 0.3]).min("lag_set")
    assert result.pvalue[0] == pytest.approx(float(combined[0]))
    assert result.pvalue[1] == pvalues.sel(mode=2, lag_set="all") != combined[1]


def test_the_four_schemes_differ_where_thresholding_matters():
    wavelets = planted(100, 64, noise=3).fts.decompose(level=3)
    options = {"n_resamples": COUNT, "rng": 0}
    nulls = [
        wavelets.fts.dimension(method=m, **options).null_distribution[1] for m in PAPER_METHODS
    ]
    for one, other in itertools.combinations(nulls, 2):
        assert abs(one / other - 1).max() > 0.01
