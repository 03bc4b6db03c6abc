"""Lag products that share their work equal those formed one lag at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import literal
from tests.samples import planted
from xfts._core.modes.products import lag_products, lag_runs


@given(
    st.integers(400, 3500),
    st.sets(st.integers(1, 12), min_size=1).map(sorted),
    st.integers(0, 9),
    st.integers(0, 2**32),
)
def test_each_product_is_exact_to_the_scale_of_its_own_coordinates(length, lags, start, seed):
    rng, stop = np.random.default_rng(seed), start + length
    scales = 10.0 ** rng.uniform(-12, 12, 48)
    calendar = rng.normal(1, 1, (stop + lags[-1], 48))
    expected = [calendar[start:stop].T @ calendar[start + k : stop + k] for k in lags]
    found = lag_products(calendar * scales, lags, start, stop) / np.outer(scales, scales)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("length", range(1530, 1544))
def test_no_curve_is_lost_where_blocks_and_panels_end(length):
    calendar = np.random.default_rng(length).integers(1, 9, (length + 5, 48))
    expected = [calendar[:length].T @ calendar[k : length + k] for k in range(1, 6)]
    found = lag_products(calendar.astype(float), range(1, 6), 0, length)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_only_consecutive_lags_share_their_work():
    lags = [1, 2, 3, 4, 5, 6, 7, 9, 11, 12]
    runs = [lags[run] for run in lag_runs(np.empty((400, 48)), lags)]
    assert runs == [[1, 2, 3, 4, 5], [6, 7], [9], [11, 12]]


@pytest.mark.parametrize("n", [700, 100_000])
@pytest.mark.parametrize("lags", [[1, 2, 3, 4, 5], [1, 2, 7]])
def test_a_fit_with_shared_products_equals_the_formula(n, lags):
    curves = planted(n, 48)
    weighted = literal.weighted(curves)
    centred, length = weighted - weighted.mean(axis=0), n - lags[-1]
    moments = np.hstack([centred[:length].T @ centred[k : length + k] / length for k in lags])
    expected = np.linalg.svd(moments, compute_uv=False)[:10] ** 2
    found = curves.fts.eigen(lags).eigenvalues
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * expected[0])
