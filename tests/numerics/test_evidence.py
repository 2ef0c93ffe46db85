"""The counts' marginal likelihoods against finite sums, which no size of shape can spoil."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cfmodel._numerics.beta_binomial import BetaEvidence, beta_cdf, quick_beta_cdf
from cfmodel._numerics.log_gamma import GammaEvidence, Rising

SHAPES = np.geomspace(1e-40, 1e80, 481)


def total(term, count):
    """The sum of term(shape, i) for i below `count`, for each of the shapes."""
    return np.array([math.fsum(term(shape, i) for i in range(count)) for shape in SHAPES])


def test_the_parts_add_up_to_scipys_functions():
    shape, count = np.geomspace(1e-5, 200, 300), np.array([[0], [0.01], [1], [7.3], [150]])
    rising = Rising(shape, count, with_slope=True)
    log = rising.later_z * rising.growth + count * (np.log(rising.z) - 1)
    log += rising.remainder - np.log(rising.product)
    assert_allclose(log, special.gammaln(shape + count) - special.gammaln(shape), 1e-13, 1e-12)
    slope = special.digamma(shape + count) - special.digamma(shape)
    assert_allclose(rising.growth + rising.slope, slope, 1e-13, 1e-12)


@pytest.mark.parametrize("count", [0, 1, 6, 60])
@pytest.mark.parametrize("mean", [1e-8, 5.0, 300.0])
def test_the_negative_binomial_for_shapes_of_every_size(count, mean):
    gamma = GammaEvidence(np.full(1, float(count)), np.full(1, mean), SHAPES)
    growth = SHAPES * np.log1p(mean / SHAPES)
    loglik = total(lambda k, i: math.log((k + i) / (k + mean)), count) - growth
    loglik += count * (1 + math.log(mean / max(count, 1)))
    assert_allclose(gamma.loglik(), loglik, 1e-12, 1e-11)
    slope = growth - total(lambda k, i: k / (k + i), count) + gamma.log_mean_slope()
    assert_allclose(gamma.log_spread_slope(), slope, 1e-12, 1e-11)
    assert_allclose(gamma.log_mean_slope(), (count - mean) / (1 + mean / SHAPES))


@pytest.mark.parametrize(("y", "trials"), [(0, 1), (3, 3), (4, 40)])
@pytest.mark.parametrize("odds", [1e-9, 0.3, 50.0])
def test_the_beta_binomial_for_shapes_of_every_size(y, trials, odds):
    beta = BetaEvidence(np.full(1, float(y)), np.full(1, float(trials)), odds * SHAPES, SHAPES)
    loglik = total(lambda b, i: math.log((odds * b + i) / ((1 + odds) * b + i)), y)
    loglik += total(lambda b, i: math.log((b + i) / ((1 + odds) * b + y + i)), trials - y)
    assert_allclose(beta.loglik(), loglik, 1e-12, 1e-11)
    both = total(lambda b, i: b / ((1 + odds) * b + i), trials)
    by_a = odds * (total(lambda b, i: b / (odds * b + i), y) - both)
    by_b = total(lambda b, i: b / (b + i), trials - y) - both
    assert_allclose(beta.slopes(), [by_a, by_b], 1e-12, 1e-11)


def test_the_quick_beta_cdf_keeps_seven_digits_in_both_tails():
    rng = np.random.default_rng(0)
    small, other = 10 ** rng.uniform(-2.5, 1, 20_000), 10 ** rng.uniform(-2.5, 8, 20_000)
    logit = np.log((small + 2) / (other + 1)) + rng.normal(size=20_000) * rng.choice(
        [0.05, 3], 20_000
    )
    for arguments in ((small, other, logit), (other, small, -logit)):
        assert_allclose(quick_beta_cdf(*arguments), beta_cdf(*arguments), rtol=1e-7, atol=1e-200)
