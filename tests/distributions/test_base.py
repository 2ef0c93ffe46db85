import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cfmodel._distributions.base import Patchwork, Point, Reciprocal, Unknown
from cfmodel._distributions.mixture import GammaMixture, NormalMixture


def test_the_reciprocal_of_a_gamma_is_an_inverse_gamma():
    at, levels = np.array([-1, 0, 0.01, 1, 1e6, np.inf]), np.linspace(0.001, 0.999, 6)
    reciprocal = Reciprocal(GammaMixture.single(np.full(6, 1.5), np.full(6, 0.75)))
    exact = stats.invgamma(3, scale=2)
    assert_allclose(reciprocal.cdf(at), exact.cdf(at))
    assert_allclose(reciprocal.sf(at), exact.sf(at))
    assert_allclose(reciprocal.quantile(levels), exact.ppf(levels))
    draws = reciprocal.sample(1000, np.random.default_rng(0))
    assert stats.kstest(draws.ravel(), exact.cdf).pvalue > 0.001


def test_a_patchwork_answers_for_each_row_from_its_own_part():
    part = np.array([1, 0, 2, 1])
    normal = NormalMixture.single(np.array([1.0, -1.0]), np.array([4.0, 1.0]))
    pieces = [Point(np.array([0.0])), normal, Unknown(np.array([7.0]), -np.inf)]
    whole = Patchwork([(part == number, piece) for number, piece in enumerate(pieces)])
    zero, phi = np.zeros(4), stats.norm.cdf
    assert_array_equal(whole.mean, [1, 0, 7, -1])
    assert_array_equal(whole.variance, [4, 0, np.inf, 1])
    assert_array_equal(whole.atom(zero), [0, 1, 0, 0])
    assert_allclose(whole.cdf(zero), [phi(-0.5), 1, 0.5, phi(1)])
    assert_allclose(whole.sf(zero), [phi(0.5), 1, 0.5, phi(-1)])
    assert_allclose(whole.quantile(np.full(4, phi(1))), [3, 0, np.inf, 0], atol=1e-12)
