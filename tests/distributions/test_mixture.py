import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from cfmodel._distributions.mixture import BetaMixture, GammaMixture, NormalMixture

LEVELS = np.array([1e-100, 1e-12, 1e-4, 0.025, 0.3, 0.5, 0.7, 0.975, 1 - 1e-4, 1 - 1e-12])
WEIGHTS, MEANS, VARIANCES = np.array([[0.6, 0.3, 0.1], [1.0, 2.0, 5.0], [0.05, 1.0, 4.0]])
COMPONENTS = {
    NormalMixture: stats.norm(MEANS, np.sqrt(VARIANCES)),
    GammaMixture: stats.gamma(MEANS**2 / VARIANCES, scale=VARIANCES / MEANS),
}
both_kinds = pytest.mark.parametrize("kind", COMPONENTS)


def repeated(kind, n, weights=WEIGHTS, means=MEANS, variances=VARIANCES):
    parts = weights / weights.sum(), means, variances
    return kind(*(np.repeat(part[:, None], n, axis=1) for part in parts))


def expectation(kind, function):
    def integrand(value):
        return function(value) * (WEIGHTS @ COMPONENTS[kind].pdf(value))

    low = 0 if kind is GammaMixture else -30
    return integrate.quad_vec(integrand, low, 100, points=[1, 5], epsrel=1e-9)[0]


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def components(*columns):
    return st.lists(st.tuples(*columns), min_size=1, max_size=5).map(np.transpose)


def assert_quantiles_invert_the_tails(mixture, slack):
    """The true quantile lies within `slack(quantile)` of the reported one."""
    found = mixture.quantile(LEVELS)
    below, above = found - slack(found), found + slack(found)
    lower = LEVELS <= 0.5
    tail = np.where(lower, LEVELS, 1 - LEVELS)
    least = np.where(lower, mixture.cdf(below), mixture.sf(above))
    most = np.where(lower, mixture.cdf(above), mixture.sf(below))
    assert (least <= tail * (1 + 1e-3)).all()
    assert (most >= tail * (1 - 1e-3)).all()
    assert_allclose(mixture.cdf(found) + mixture.sf(found), 1, atol=1e-9)


@both_kinds
def test_tails_and_moments_match_scipy(kind):
    at = np.array([-np.inf, -9, 0, 1e-3, 1, 4, 60, np.inf])
    mixture = repeated(kind, len(at))
    assert_allclose(mixture.cdf(at), COMPONENTS[kind].cdf(at[:, None]) @ WEIGHTS)
    assert_allclose(mixture.sf(at), COMPONENTS[kind].sf(at[:, None]) @ WEIGHTS)
    first, second = expectation(kind, lambda value: np.array([value, value**2]))
    assert_allclose(mixture.mean, first)
    assert_allclose(mixture.variance, second - first**2)


@settings(max_examples=150)
@given(components(powers_of_ten(-12, 0), st.floats(-50, 50), powers_of_ten(-16, 6)))
def test_normal_quantiles_invert_the_tails_even_with_spikes(parts):
    mixture = repeated(NormalMixture, len(LEVELS), *parts)
    scale = np.sqrt(mixture.variance) + np.abs(mixture.mean)
    slack = 1e-11 * scale
    assert_quantiles_invert_the_tails(mixture, lambda found: slack + 1e-11 * np.abs(found))


@settings(max_examples=150)
@given(components(powers_of_ten(-12, 0), powers_of_ten(-6, 6), powers_of_ten(-5, 10)))
def test_gamma_quantiles_invert_the_tails_for_tiny_and_huge_shapes(parts):
    weights, means, shapes = parts
    mixture = repeated(GammaMixture, len(LEVELS), weights, means, means**2 / shapes)
    assert_quantiles_invert_the_tails(mixture, lambda found: 1e-5 * found + 1e-280)


def test_gamma_components_of_huge_shape_have_normal_quantiles():
    parts = WEIGHTS, 1e6 + MEANS, VARIANCES
    gamma, normal = (repeated(kind, 5, *parts) for kind in (GammaMixture, NormalMixture))
    assert_allclose(gamma.quantile(LEVELS[3:8]) - normal.quantile(LEVELS[3:8]), 0, atol=1e-4)


@both_kinds
def test_draws_follow_the_cdf(kind):
    draws = repeated(kind, 2).sample(5000, np.random.default_rng(0))
    assert stats.kstest(draws.ravel(), repeated(kind, draws.size).cdf).pvalue > 0.001
    assert abs(np.corrcoef(draws)[0, 1]) < 0.06


@pytest.mark.parametrize("t", [-0.4, 0.7, 1.5j])
@pytest.mark.parametrize(
    ("kind", "name", "statistic"),
    [
        (NormalMixture, "log_mgf", np.positive),
        (GammaMixture, "log_laplace", np.negative),
        (GammaMixture, "log_power_moment", np.log),
    ],
)
def test_transforms_match_quadrature(kind, name, statistic, t):
    expected = expectation(kind, lambda value: np.exp(t * statistic(value)))
    assert_allclose(np.exp(getattr(repeated(kind, 1), name)(t)), expected, rtol=1e-6)


def test_a_transform_that_diverges_is_infinite():
    mixture = repeated(GammaMixture, 1)
    assert mixture.log_laplace(-1.3)[0] == np.inf  # the least rate is 1.25
    assert mixture.log_power_moment(-4.1)[0] == np.inf  # the least shape is 4


@pytest.mark.parametrize("shape", [1e3, 1e6, 1e12])
def test_power_moments_keep_their_digits_for_huge_shapes(shape):
    mixture = GammaMixture.single(np.ones(1), np.array([1 / shape]))
    assert_allclose(mixture.log_power_moment(2.0), np.log1p(1 / shape), atol=1e-11)


def test_a_component_of_no_variance_is_a_point_mass():
    parts = np.array([[0.25, 0.25, 0.1, 0.4], [1.0, 1.0, 4.0, 2.0], [0, 0, 0, 1]])
    normal, at = stats.norm(2), np.array([-np.inf, 0, 1, 3, 4, 9, np.inf])
    mixture = repeated(NormalMixture, len(at), *parts)
    assert_allclose(mixture.atom(at), 0.5 * (at == 1) + 0.1 * (at == 4))
    assert_allclose(mixture.cdf(at), 0.5 * (at >= 1) + 0.1 * (at >= 4) + 0.4 * normal.cdf(at))
    assert_allclose(mixture.sf(at), 0.5 * (at <= 1) + 0.1 * (at <= 4) + 0.4 * normal.sf(at))
    found = mixture.quantile(np.array([1e-9, 0.07, 0.56, 0.7, 0.9, 0.99, 0.999]))
    assert found[[1, 2, 4, 5]].tolist() == [1, 1, 4, 4]
    assert_allclose(found[[0, 3, 6]], normal.ppf([2.5e-9, 0.5, 0.9975]))
    assert np.mean(mixture.sample(2000, np.random.default_rng(0)) == 1) == pytest.approx(0.5, 0.03)
    mgf = 0.5 * np.exp(0.5) + 0.1 * np.exp(2) + 0.4 * np.exp(1.125)
    assert_allclose(np.exp(mixture.log_mgf(0.5)), mgf)


def test_a_lone_point_mass_is_every_quantile():
    for weights in ([1.0, 0], [1.0, 1e-300]):
        mixture = repeated(NormalMixture, len(LEVELS), *np.array([weights, [3, 0], [0, 1]]))
        assert (mixture.quantile(LEVELS) == 3).all()


def random_mixture(kind, n=300, count=12):
    """Components of very different weights and widths, and SciPy's distributions for them."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(count, 0.3), n).T
    shapes = 10 ** (rng.uniform(0, 4, n) + rng.uniform(-1, 1, (count, n)))
    means = np.exp(rng.normal(0, 1, shapes.shape) / np.sqrt(1 + shapes.mean(axis=0)))
    if kind is NormalMixture:
        parts = stats.norm(means, shapes**-0.5)
    elif kind is GammaMixture:
        parts = stats.gamma(shapes, scale=means / shapes)
    else:
        parts = stats.beta(shapes, shapes / means * 10 ** rng.uniform(-0.5, 3, n))
    return kind(weights, parts.mean(), parts.var()), parts


@pytest.mark.parametrize("kind", [NormalMixture, GammaMixture, BetaMixture])
def test_quick_quantiles_are_within_a_millionth_of_an_sd_of_scipys(kind):
    mixture, parts = random_mixture(kind)
    levels = np.array([1e-6, 0.005, 0.025, 0.3, 0.5, 0.9, 0.975, 0.9999])
    found, slack = mixture.quantiles(levels), 1e-6 * np.sqrt(mixture.variance)
    for level, at in zip(levels, found, strict=True):
        below, above = ((mixture.weights * parts.cdf(at + s)).sum(axis=0) for s in (-slack, slack))
        assert (below <= level).all()
        assert (above >= level).all()
    for unit in range(5):  # alone, as the last row of a block may be
        own = (each[:, [unit]] for each in (mixture.weights, mixture.means, mixture.variances))
        assert_allclose(kind(*own).quantiles(levels)[:, 0], found[:, unit], atol=slack[unit] / 100)
