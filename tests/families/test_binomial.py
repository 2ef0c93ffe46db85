"""The binomial family's formulas against SciPy's distributions and sums over every count."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from cfmodel._base.units import Units
from cfmodel._families.base import Prior, moments_of
from cfmodel._families.binomial import FAMILY
from cfmodel._score.tweedie import tweedie

WEIGHTS = np.array([[0.5], [0.3], [0.2]])
A, B = np.array([[0.3], [4.0], [900.0]]), np.array([[0.6], [11.0], [100.0]])
PRIOR = Prior(np.log(WEIGHTS), np.log(A / B), 1 / A + 1 / B)


def rows(y, trials):
    y, trials = np.broadcast_arrays(np.array(y, dtype=float), np.array(trials, dtype=float))
    return Units(y, trials, np.zeros((len(y), 0)))


def marginal(y, trials):
    return (WEIGHTS * stats.betabinom.pmf(y, trials, A, B)).sum(axis=0)


UNITS = rows([0, 1, 0, 3, 12, 700], [1, 1, 12, 12, 12, 5000])


def test_likelihood_and_slopes():
    def loglik(shift, stretch):
        return FAMILY.update(UNITS, PRIOR.location + shift, PRIOR.spread * np.exp(stretch)).loglik

    y, n = UNITS.y, UNITS.noise
    carrier = -np.log1p(n) - special.betaln(y + 1, n - y + 1)
    np.testing.assert_allclose(
        loglik(0, 0) + carrier, stats.betabinom.logpmf(y, n, A, B), atol=1e-8
    )
    slopes = FAMILY.derivatives(UNITS, PRIOR.location, PRIOR.spread)
    for exact, step in zip((slopes.location, slopes.log_spread), 1e-5 * np.eye(2), strict=True):
        np.testing.assert_allclose(exact, (loglik(*step) - loglik(*-step)) / 2e-5, atol=1e-5)


def test_kept_is_how_fast_information_falls_with_the_spread():
    here, wider = (
        FAMILY.derivatives(UNITS, PRIOR.location, PRIOR.spread * c) for c in (1, 1 + 1e-6)
    )
    np.testing.assert_allclose(
        here.prior_share, np.log(here.information / wider.information) * 1e6, atol=1e-5
    )


def test_a_vanishing_spread_gives_the_binomial():
    slopes = FAMILY.derivatives(UNITS, np.full((1, 1), -1.0), np.full((1, 1), 1e-14))
    y, n, p = UNITS.y, UNITS.noise, special.expit(-1)
    np.testing.assert_allclose(slopes.loglik[0], y * np.log(p) + (n - y) * np.log1p(-p))
    np.testing.assert_allclose(slopes.location[0], y - n * p)


@pytest.mark.parametrize("level", [1e-9, 0.025, 0.5, 0.9, 0.999])
def test_quantiles_invert_the_cdf(level):
    y, n = UNITS.y, UNITS.noise
    at = FAMILY.posterior(UNITS, PRIOR).quantile(np.full(len(y), level))
    weights = WEIGHTS * stats.betabinom.pmf(y, n, A, B) / marginal(y, n)
    mass = (weights * stats.beta.cdf(at, A + y, B + n - y)).sum(axis=0)
    np.testing.assert_allclose(mass, level, rtol=1e-6)


@pytest.mark.parametrize("trials", [1, 9, 400, 3000])
def test_tails_match_sums(trials):
    y = np.arange(-1, trials + 2)
    mass = stats.betabinom.pmf(y, trials, A, B)
    at_most, more = np.cumsum(mass, axis=1), np.cumsum(mass[:, ::-1], axis=1)[:, ::-1] - mass
    found = np.exp(FAMILY.log_tails(rows(y, trials), PRIOR.location, PRIOR.spread))
    np.testing.assert_allclose(found, [at_most, more], rtol=3e-3, atol=1e-12)


@pytest.mark.parametrize("trials", [2, 9, 60, 100_000])
def test_the_tails_of_few_successes_or_few_failures_are_exact(trials):
    y = np.arange(min(trials // 2, 150))
    few = np.cumsum(stats.betabinom.pmf(y, trials, A[:2], B[:2]), axis=1)
    location, spread = PRIOR.location[:2], PRIOR.spread[:2]
    at_most = FAMILY.log_tails(rows(y, trials), location, spread)[0]
    more = FAMILY.log_tails(rows(trials - y - 1, trials), -location, spread)[1]
    np.testing.assert_allclose(np.exp([at_most, more]), [few, few], rtol=1e-8)


@pytest.mark.parametrize(
    ("y", "trials", "p"), [(30, 500, 1e-3), (90, 160_000, 5e-3), (106, 68e6, 4e-7)]
)
def test_tails_keep_their_digits_beyond_the_reach_of_a_sum(y, trials, p):
    point = np.full((1, 1), special.logit(p)), np.zeros((1, 1))
    found = np.ravel(FAMILY.log_tails(rows([y], trials), *point))
    exact = stats.binom.logcdf(y, trials, p), stats.binom.logsf(y, trials, p)
    np.testing.assert_allclose(found, exact, atol=3e-3)


def test_score_is_the_ratio_for_one_more_trial():
    y = np.arange(8)
    units = rows(y, 7)
    score, slope = tweedie(FAMILY).score(units, moments_of(FAMILY.posterior(units, PRIOR)))
    np.testing.assert_allclose(score, np.diff(np.log(marginal(np.arange(9), 8))))
    np.testing.assert_allclose(slope, np.diff(np.log(marginal(np.arange(10), 9)), 2))


def test_mgf_is_a_moment_of_the_odds():
    posterior = FAMILY.flat(rows([3], 10))
    expected = integrate.quad(lambda p: (p / (1 - p)) ** 1.5 * stats.beta.pdf(p, 4, 8), 0, 1)[0]
    assert np.exp(tweedie(FAMILY).log_mgf(posterior, 1.5))[0] == pytest.approx(expected)
    assert tweedie(FAMILY).log_mgf(posterior, 8.0)[0] == np.inf


@pytest.mark.parametrize("trials", [1, 2, 15])
@pytest.mark.parametrize("p", [0.02, 0.8])
def test_loss_is_unbiased_for_one_trial_fewer(trials, p):
    def moments(units):
        return moments_of(FAMILY.posterior(units, PRIOR))

    y = np.arange(trials + 1)
    loss, raw = np.array(FAMILY.loss(rows(y, trials), moments)) @ stats.binom.pmf(y, trials, p)
    error = (moments(rows(y[:-1], trials - 1)).mean - p) ** 2
    assert loss == pytest.approx((trials - 1) * error @ stats.binom.pmf(y[:-1], trials - 1, p))
    assert raw == pytest.approx(p * (1 - p) * (trials > 1))
