"""A censored row's posterior against integration over the rate."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from cfmodel._base.units import Units
from cfmodel._families import get_family
from cfmodel._families.base import Prior

PRIOR = Prior(np.log([[0.7], [0.3]]), np.array([[-1.5], [-0.5]]), np.array([[0.1], [0.4]]))
UNITS = Units(
    np.array([np.nan, np.nan, 12, np.nan]), np.array([3.0, 40, 30, 300]), np.zeros((4, 0))
)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_posterior_and_slopes(name):
    family = get_family(name).censored(1, 9)
    rate = np.linspace(0, 1 if name == "binomial" else 8, 20_001)[:, None, None]
    odds, spread = np.exp(PRIOR.location), PRIOR.spread
    if name == "poisson":
        prior, count = (
            stats.gamma(1 / spread, scale=odds * spread),
            stats.poisson(rate * UNITS.noise),
        )
    else:
        prior, count = (
            stats.beta((1 + odds) / spread, (1 + 1 / odds) / spread),
            stats.binom(UNITS.noise, rate),
        )
    chance = np.where(np.isnan(UNITS.y), count.cdf(9) - count.cdf(0), count.pmf(12))
    joint = (np.exp(PRIOR.log_weight) * prior.pdf(rate) * chance).sum(axis=1)
    total, first, second = (integrate.simpson(joint * rate[:, 0] ** k, axis=0) for k in range(3))
    posterior = family.posterior(UNITS, PRIOR)
    np.testing.assert_allclose(posterior.mean, first / total, rtol=1e-6)
    np.testing.assert_allclose(posterior.variance, second / total - posterior.mean**2, rtol=1e-5)

    def loglik(shift, stretch):
        return family.update(UNITS, PRIOR.location + shift, spread * np.exp(stretch)).loglik

    slopes = family.derivatives(UNITS, PRIOR.location, spread)
    for exact, step in zip((slopes.location, slopes.log_spread), 1e-5 * np.eye(2), strict=True):
        np.testing.assert_allclose(exact, (loglik(*step) - loglik(*-step)) / 2e-5, atol=1e-6)
    hidden = special.logsumexp(slopes.loglik + PRIOR.log_weight, axis=0)[np.isnan(UNITS.y)]
    np.testing.assert_allclose(np.exp(hidden), total[np.isnan(UNITS.y)] * rate[1, 0, 0], rtol=1e-5)
