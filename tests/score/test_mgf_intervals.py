import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from cfmodel._distributions.mixture import NormalMixture
from cfmodel._score.mgf_intervals import POINTS, MgfMatched

GRID = (np.arange(20_000) + 0.5) / 20_000


def matched(log_ratios, n):
    standard = NormalMixture.single(np.zeros(n), np.ones(n))
    return MgfMatched(standard, np.repeat(np.array(log_ratios)[:, None], n, axis=1))


def test_a_normal_mgf_gives_the_normal():
    assert_allclose(matched(0 * POINTS, len(GRID)).quantile(GRID), stats.norm.ppf(GRID), atol=1e-8)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("shape", [10, 40])
def test_matching_a_skewed_mgf_moves_toward_its_distribution(shape, sign):
    sd = np.sqrt(shape)
    log_mgf = -shape * np.log1p(-sign * POINTS / sd) - sign * POINTS * sd
    values = matched(log_mgf - POINTS**2 / 2, len(GRID)).quantile(GRID)
    achieved = np.log(np.exp(POINTS[:, None] * values).mean(axis=1))
    assert np.linalg.norm(achieved - log_mgf) < 0.8 * np.linalg.norm(POINTS**2 / 2 - log_mgf)
    exact = np.sort(sign * (stats.gamma.ppf(GRID, shape) - shape) / sd)
    assert np.abs(values - exact).mean() < 0.8 * np.abs(stats.norm.ppf(GRID) - exact).mean()
    assert_allclose([values.mean(), values.var()], [0, 1], atol=0.02)


@given(st.lists(st.floats(-50, 50), min_size=len(POINTS), max_size=len(POINTS)))
@example([-1.0] * len(POINTS))  # the floor on the cells' weights then adds 11% to the sd
def test_any_mgf_gives_a_distribution_with_nearly_the_stated_moments(log_ratios):
    levels = np.r_[1e-30, GRID[5::10], 1 - 1e-9]
    distribution = matched(log_ratios, len(levels))
    values = distribution.quantile(levels)
    assert (np.diff(values) > 0).all()
    assert_allclose(distribution.cdf(values), levels, rtol=1e-6)
    assert_allclose(distribution.sf(values), 1 - levels, rtol=1e-4)
    assert abs(values[1:-1].mean()) < 0.07
    assert abs(values[1:-1].std() - 1) < 0.12


def test_draws_follow_the_cdf():
    log_ratios = 0.2 * POINTS**3
    draws = matched(log_ratios, 200).sample(50, np.random.default_rng(0)).ravel()
    assert stats.kstest(draws, matched(log_ratios, len(draws)).cdf).pvalue > 0.001
