import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cfmodel._base.report import quadratic_p_value, risk_ratio
from cfmodel._numerics import radial
from cfmodel._numerics.log_gamma import GammaEvidence
from cfmodel._numerics.special import (
    beta_tails,
    invert_symmetric,
    log_gamma_remainder,
    normalise,
)


def test_normalise_is_a_softmax_that_survives_huge_logs():
    logs = np.random.default_rng(0).normal(size=(4, 3)) + np.array([-1e4, 0, 1e4])
    weights, total = normalise(logs)
    assert_allclose(weights, special.softmax(logs, axis=0))
    assert_allclose(total, special.logsumexp(logs, axis=0))


def test_the_remainder_agrees_with_scipy_on_both_sides_of_the_fraction():
    x = np.geomspace(1e-4, 300, 200)
    stirling = (x - 0.5) * np.log(x) - x + 0.5 * np.log(2 * np.pi)
    assert_allclose(log_gamma_remainder(x), special.gammaln(x) - stirling, atol=1e-11)


def test_both_beta_tails_keep_their_digits():
    odds, b = np.geomspace(1e-12, 1e3, 61), np.array([[0.2], [7.0], [60.0]])
    below, above = beta_tails(np.ones(1), b, odds)  # P(odds > t) = (1 + t)^-b
    assert_allclose(below, -np.expm1(-b * np.log1p(odds)), rtol=1e-10)
    assert_allclose(above, (1 + odds) ** -b, rtol=1e-10)


def test_a_huge_shape_gives_the_poisson_likelihood():
    count, expected = np.full(3, 7.0), np.array([0.1, 7.0, 40.0])
    loglik = GammaEvidence(count, expected, np.full(3, 1e14)).loglik()
    assert_allclose(np.diff(loglik), np.diff(stats.poisson.logpmf(count, expected)), rtol=1e-9)


def test_inversion_copes_with_rows_of_very_different_scale():
    root = np.random.default_rng(0).normal(size=(4, 20))
    scale = np.outer(*2 * [np.array([1e-9, 1, 1e3, 1e9])])
    assert_allclose(invert_symmetric(root @ root.T * scale), np.linalg.inv(root @ root.T) / scale)


def test_kernels_match_their_definitions():
    rng = np.random.default_rng(0)
    centres, points = rng.normal(size=(3, 2)), rng.normal(size=(8, 2))
    distance = np.linalg.norm(centres[:, None] - points, axis=2) / 1.7
    scaled = np.sqrt(5) * distance
    bessel = 2**-1.5 / special.gamma(2.5) * scaled**2.5 * special.kv(2.5, scaled)
    assert_allclose(radial.matern(centres, points, 1.7), bessel)
    assert_allclose(radial.gaussian(centres, points, 1.7), np.exp(-(distance**2) / 2))


@pytest.mark.parametrize("dimensions", [1, 2])
def test_centres_cover_the_points_whatever_their_order(dimensions):
    points = np.random.default_rng(0).uniform(size=(500, dimensions))
    centres = radial.choose_centres(points, 16, 0)
    assert_allclose(radial.choose_centres(points[::-1], 16, 0), centres)
    nearest = np.linalg.norm(centres[:, None] - points, axis=2).min(axis=0)
    assert nearest.max() < 16 ** (-1 / dimensions)


def test_a_wald_statistic_gets_the_chi_square_p_value():
    covariance, vector = np.array([[2, 0.5], [0.5, 1]]), np.array([1.0, -2.0])
    precision = np.linalg.inv(covariance)
    expected = stats.chi2.sf(vector @ precision @ vector, 2)
    assert quadratic_p_value(vector, covariance, precision) == pytest.approx(expected)


def test_other_quadratic_forms_get_nearly_the_simulated_p_value():
    variances, vector = np.array([3, 1, 0.3, 0.1]), np.array([3.5, 1, 0.5, 0.2])
    draws = np.random.default_rng(0).chisquare(1, (100_000, 4)) @ variances
    expected = np.mean(draws > vector @ vector)
    p_value = quadratic_p_value(vector, np.diag(variances), np.eye(4))
    assert p_value == pytest.approx(expected, rel=0.1)


def test_the_error_of_a_risk_ratio_is_its_spread_over_samples():
    rng = np.random.default_rng(0)
    raws = rng.exponential(size=(1000, 300))
    ratios, errors = np.transpose([risk_ratio(r * rng.normal(0.6, 1, 300), r) for r in raws])
    assert ratios.mean() == pytest.approx(0.6, abs=0.01)
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1)
