"""Each family's algebra, against scipy's densities and quadrature."""

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from cfmodel._base.units import Units
from cfmodel._families import get_family
from cfmodel._families.base import Prior, moments_of
from cfmodel._score.tweedie import tweedie

NOISE = {"gaussian": 0.7, "poisson": 3.0, "gamma": 5.0}
RESPONSES = {"gaussian": [-3, 0.2, 4], "poisson": [0, 1, 2, 15], "gamma": [0.05, 1, 9]}
WEIGHTS, LOCATIONS, SPREADS = np.array([[0.7, 0.3], [0.2, 0.9], [0.1, 0.3]])
PRIOR = Prior(np.log(WEIGHTS)[:, None], LOCATIONS[:, None], SPREADS[:, None])


@pytest.fixture(params=simulated.FAMILIES)
def family(request):
    return get_family(request.param)


def units_at(family, y=None):
    y = np.array(RESPONSES[family.name] if y is None else y, dtype=float)
    return Units(y, np.full(len(y), NOISE[family.name]), np.zeros((len(y), 0)))


def density(distribution, y):
    return distribution.pmf(y) if hasattr(distribution, "pmf") else distribution.pdf(y)


def sampling(family, value):
    """The distribution of y, given the parameter on the conjugate scale."""
    noise = NOISE[family.name]
    if family.name == "gaussian":
        return stats.norm(value, np.sqrt(noise))
    if family.name == "poisson":
        return stats.poisson(value * noise)
    return stats.gamma(noise / 2, scale=2 / (noise * value))


def component(family, location, spread):
    if family.name == "gaussian":
        return stats.norm(location, np.sqrt(spread))
    mean = np.exp(location if family.name == "poisson" else -location)
    return stats.gamma(1 / spread, scale=mean * spread)


def marginal(family, location, spread):
    noise = NOISE[family.name]
    if family.name == "gaussian":
        return stats.norm(location, np.sqrt(spread + noise))
    if family.name == "poisson":
        return stats.nbinom(1 / spread, 1 / (1 + spread * noise * np.exp(location)))
    return stats.f(noise, 2 / spread, scale=np.exp(location))


def mixed_marginal(family, y):
    return WEIGHTS @ density(marginal(family, PRIOR.location, PRIOR.spread), y)


def nodes(family):
    """Responses, and weights that turn sums over them into integrals."""
    if family.discrete:
        return np.arange(200.0), np.ones(200)
    grid = np.arange(-12, 12, 0.02)
    return (np.exp(grid), 0.02 * np.exp(grid)) if not family.link.signed else (grid, 0.02)


def bayes_rule(family):
    return lambda units: moments_of(family.posterior(units, PRIOR))


def posterior_expectation(family, function):
    values = np.linspace(-15 if family.link.signed else 1e-9, 25, 40_001)[:, None]
    joint = component(family, LOCATIONS, SPREADS).pdf(values) @ WEIGHTS[:, None]
    joint = joint * density(sampling(family, values), units_at(family).y)
    return integrate.trapezoid(function(values) * joint, axis=0) / integrate.trapezoid(joint.T)


class Powers:
    """The link of y and its square, with derivatives by differences."""

    def __init__(self, family):
        self.link = family.link

    def values(self, y):
        return self.link.forward(y) ** np.array([[1], [2]])

    def derivatives(self, y):
        step = 1e-4 * self.link.slope(self.link.forward(y))
        below, here, above = (self.values(y + shift) for shift in (-step, 0, step))
        return (above - below) / (2 * step), (above - 2 * here + below) / step**2


def test_the_posterior_is_bayes_theorem(family):
    posterior = family.posterior(units_at(family), PRIOR)
    mean = posterior_expectation(family, lambda value: value)
    variance = posterior_expectation(family, lambda value: (value - mean) ** 2)
    assert_allclose(moments_of(posterior), [mean, variance], rtol=1e-6)


@pytest.mark.parametrize("t", [-0.7, 0.5, 2j])
def test_the_mgf_is_that_of_the_canonical_parameter(family, t):
    canonical = {"gaussian": np.positive, "poisson": np.log, "gamma": np.negative}[family.name]
    expected = posterior_expectation(family, lambda value: np.exp(t * canonical(value)))
    posterior = family.posterior(units_at(family), PRIOR)
    assert_allclose(np.exp(tweedie(family).log_mgf(posterior, t)), expected, rtol=1e-6)


def test_slopes_are_derivatives_of_the_log_marginal(family):
    units, location, spread, step = units_at(family), PRIOR.location, PRIOR.spread, 1e-5

    def log_marginal(shift=0.0, stretch=0.0):
        moved = marginal(family, location + shift, spread * np.exp(stretch))
        return np.log(density(moved, units.y))

    slopes = family.derivatives(units, location, spread)
    assert_allclose(np.diff(slopes.loglik, axis=0), np.diff(log_marginal(), axis=0))
    by_location = (log_marginal(step) - log_marginal(-step)) / (2 * step)
    by_spread = (log_marginal(0, step) - log_marginal(0, -step)) / (2 * step)
    assert_allclose([slopes.location, slopes.log_spread], [by_location, by_spread], atol=1e-7)
    above, below = (family.update(units, location + s, spread).mean for s in (step, -step))
    assert_allclose(
        family.update(units, location, spread).sensitivity, (above - below) / (2 * step)
    )


def test_information_is_the_variance_of_the_slope(family):
    y, weights = nodes(family)
    slopes = family.derivatives(units_at(family, y), PRIOR.location, PRIOR.spread)
    mass = weights * density(marginal(family, PRIOR.location, PRIOR.spread), y)
    assert_allclose(slopes.information[:, 0], (mass * slopes.location**2).sum(axis=1), rtol=1e-6)


def test_the_score_is_that_of_the_marginal(family):
    units = units_at(family)

    def log_marginal(y):
        carrier = (NOISE["gamma"] / 2 - 1) * np.log(y) if family.name == "gamma" else 0
        return np.log(mixed_marginal(family, y)) - carrier

    step, start = (1, units.y) if family.discrete else (1e-4, units.y - 1e-4)
    first, second, third = (log_marginal(start + k * step) for k in range(3))
    score = second - first if family.discrete else (third - first) / (2 * step)
    slope = (third - 2 * second + first) / step**2
    moments = bayes_rule(family)(units)
    assert_allclose(tweedie(family).score(units, moments), [score, slope], atol=1e-5)


def test_moving_the_flat_posterior_by_a_score_gives_the_posterior_with_that_score(family):
    units = units_at(family)
    flat, target = moments_of(family.flat(units)), bayes_rule(family)(units)
    change = np.subtract(tweedie(family).score(units, target), tweedie(family).score(units, flat))
    assert_allclose(tweedie(family).moved(units, flat, *change), target)


@pytest.mark.parametrize("value", [0.3, 1.0, 4.0])
def test_the_loss_estimate_is_unbiased_for_a_nonlinear_rule(family, value):
    y, weights = nodes(family)
    units, rule = units_at(family, y), bayes_rule(family)
    mass, noise = weights * density(sampling(family, value), y), NOISE[family.name]
    scale, raw = {
        "gaussian": lambda: (1 / noise, y),
        "poisson": lambda: (noise, y / noise),
        "gamma": lambda: (noise / 2 * y**2, 1 / y),
    }[family.name]()
    realised = scale * (np.array([rule(units).mean, raw]) - value) ** 2
    assert_allclose(np.array(family.loss(units, rule)) @ mass, realised @ mass, rtol=1e-6)


@pytest.mark.parametrize("name", ["gaussian", "gamma"])
def test_the_papers_loss_has_its_population_minimum_at_the_true_score(name):
    family = get_family(name)
    y, weights = nodes(family)
    truth = np.array([0.8, -1.5])
    # The flat prior's marginal is 1 for an effect and 1 / y for a variance.
    mass = weights * np.exp(truth @ Powers(family).values(y)) / (1 if family.link.signed else y)
    z, w, weight = tweedie(family).published_matching(units_at(family, y), Powers(family), 1)
    assert_allclose(
        -np.linalg.solve((z * mass * weight) @ z.T, w @ (mass * weight)), truth, atol=1e-5
    )


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_the_canonical_sd_is_that_of_the_conjugate_posterior(name):
    family, posterior = get_family(name), stats.gamma(3, scale=0.5)
    exact = np.sqrt(special.polygamma(1, 3)) if name == "poisson" else posterior.std()
    moments = moments_of(family.mixture.single(*np.array(posterior.stats())[:, None]))
    assert_allclose(tweedie(family).canonical_sd(moments), exact)
