"""Priors with a null, whole or cut there, against sums over a fine grid of the link."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from cfmodel._base.units import Units
from cfmodel._families import get_family, in_force
from cfmodel._families.base import Prior
from cfmodel._families.fractional import Fractional
from cfmodel._prior.null import Sides, null_posterior

WEIGHTS, SPREADS = np.array([0.6, 0.3, 0.1]), np.array([0, 0.09, 0.6])
SHARES_ABOVE = {"equal": None, "learn": 0.8, "above": 1.0, "below": 0.0}
# The family, the null, and responses with their noises.
CASES = {
    "gaussian": (get_family("gaussian"), 0.3, [-2, 0.3, 1, 4], [0.5, 1, 0.04, 2]),
    "poisson": (get_family("poisson"), 1.5, [0, 3, 40, 9], [2, 2, 10, 30]),
    "binomial": (get_family("binomial"), 0.2, [0, 5, 30, 12], [10, 5, 90, 200]),
    "gamma": (get_family("gamma"), 49.0, [5, 49, 200, 60], [4, 10, 20, 300]),
    "student": (in_force("gaussian", has_df=True), 0.3, [-2, 0.3, 1, 4], [0.5, 1, 0.04, 2]),
    "censored": (in_force("poisson", (1, 6)), 1.5, [np.nan, 8, np.nan, 0], [2, 2, 12, 1]),
    "fractional": (in_force("binomial", variant=Fractional()), 0.2, [0.4, 7.7], [9.5, 12.2]),
    "far": (get_family("gaussian"), 0.0, [-8, 8, -50, 50], [1, 1, 1, 1]),
    "far counts": (get_family("poisson"), 1.0, [100, 3000, 0], [2000, 1000, 90]),
}
every_case = pytest.mark.parametrize("name", CASES)
every_side = pytest.mark.parametrize("sides", SHARES_ABOVE)


def log_likelihood(name, y, noise, value):
    if name == "student":
        return stats.t.logpdf(y, 5, value, np.sqrt(noise))
    if name == "censored" and np.isnan(y):
        return special.logsumexp(stats.poisson.logpmf(np.c_[1:7], noise * value), axis=0)
    return {
        "gaussian": lambda: stats.norm.logpdf(y, value, np.sqrt(noise)),
        "poisson": lambda: stats.poisson.logpmf(y, noise * value),
        "binomial": lambda: y * np.log(value) + (noise - y) * np.log1p(-value),
        "gamma": lambda: stats.gamma.logpdf(y, noise / 2, scale=2 * value / noise),
    }[CASES[name][0].name]()


def component(family, null, spread):
    return {
        "gaussian": lambda: stats.norm(null, np.sqrt(spread)),
        "poisson": lambda: stats.gamma(1 / spread, scale=null * spread),
        "binomial": lambda: stats.beta(1 / (spread * (1 - null)), 1 / (spread * null)),
        "gamma": lambda: stats.invgamma(1 / spread, scale=null / spread),
    }[family.name]()


def on_grid(name, sides):
    """The cells' upper edges, their middles, and their log prior masses. The null is one cell."""
    family, null = CASES[name][:2]
    steps = 0.05 * np.sinh(np.linspace(0, 6.6, 12_001))
    steps = family.link.forward(null) + np.r_[-steps[::-1], steps]
    values, share = family.link.inverse((steps[1:] + steps[:-1]) / 2), SHARES_ABOVE[sides]
    above, logs = np.arange(len(values)) > 12_000, []
    with np.errstate(divide="ignore"):
        for weight, spread in zip(WEIGHTS[1:], SPREADS[1:], strict=True):
            whole = component(family, null, spread)
            if share is not None:
                weight = weight * np.where(
                    above, share / whole.sf(null), (1 - share) / whole.cdf(null)
                )
            logs.append(whole.logpdf(values) + np.log(weight * np.diff(family.link.inverse(steps))))
    log_mass = np.logaddexp(*logs)
    log_mass[12_000] = np.log(WEIGHTS[0])
    return family.link.inverse(steps[1:]), values, log_mass


def set_up(name, sides):
    family, null, y, noise = CASES[name]
    count, share = len(y), SHARES_ABOVE[sides]
    extra = {"df": np.full(count, 5.0)} if name == "student" else {}
    units = Units(np.array(y, float), np.array(noise, float), np.zeros((count, 0)), extra)
    nulls = np.full(count, null)
    prior = Prior(
        np.log(WEIGHTS)[:, None], family.link.forward(nulls), np.outer(SPREADS, np.ones(count))
    )
    side = {"above": 1, "below": -1}.get(sides, 0)
    cut = None if share is None else Sides.of(family, nulls, side, np.full(count, np.log(4)))
    return family, units, prior, nulls, cut


def posterior_of(name, sides):
    family, units, prior, nulls, cut = set_up(name, sides)
    return family.report(null_posterior(family, units, prior, family.conjugate(nulls), cut), nulls)


@every_side
@every_case
def test_the_posterior_is_bayes_theorem(name, sides):
    family, null, y, noise = CASES[name]
    edges, values, log_mass = on_grid(name, sides)
    joint = [log_mass + log_likelihood(name, *row, values) for row in zip(y, noise, strict=True)]
    masses, found = special.softmax(joint, axis=1), posterior_of(name, sides)
    kept = np.abs(masses[:, [0, -1]]).max(axis=1) < 1e-9  # the grid holds the posterior
    assert kept.sum() >= len(y) - 2 * (name == "far")
    tolerance = 6e-3 if name.startswith("far") else 1e-3 if name == "student" else 2e-5

    def check(actual, expected, atol=1e-12):
        assert_allclose(actual[kept], expected[kept], rtol=tolerance, atol=atol)

    conjugate = family.conjugate(values)
    mean = masses @ conjugate
    variance = (masses * np.square(conjugate - mean[:, None])).sum(axis=1)
    check(found.mean - null, family.conjugate(mean) - null, 1e-7)
    check(found.variance, variance * (family.conjugate(mean) / mean) ** 2)
    at, below = np.full(len(y), null), np.cumsum(masses, axis=1)
    check(found.atom(at), masses[:, 12_000])
    check(found.cdf(at), below[:, 12_000])
    check(found.sf(at), masses[:, 12_000:].sum(axis=1))
    for place in (6000, 11_500, 12_500, 18_000):
        check(found.cdf(np.full(len(y), edges[place])), below[:, place], 1e-6)
        check(found.sf(np.full(len(y), edges[place])), 1 - below[:, place], 1e-6)
    levels = np.array([0.001, 0.025, 0.3, 0.975, 0.999])
    expected = np.transpose([np.interp(levels, each, edges) for each in below])
    for quantile, wanted in zip(found.quantiles(levels), expected, strict=True):
        check(quantile - null, wanted - null, 1e-5 * max(null, 1))
        assert ((quantile == null) == (np.abs(wanted - null) < 1e-12))[kept].all()


@pytest.mark.parametrize("sides", ["learn", "above", "below"])
@every_case
def test_the_fits_likelihood_of_a_cut_component_is_near_the_exact_one(name, sides):
    _, units, prior, _, cut = set_up(name, sides)
    exact = cut.update(units, prior.location, prior.spread)
    loglik, _ = cut.loglik(units, prior.location, prior.spread[1:])
    assert_allclose(loglik, exact.loglik[1:], atol=1e-5 if cut.family.link.signed else 0.05)
    shares = special.softmax(exact.loglik + prior.log_weight, axis=0)
    mean = cut.family.conjugate((shares * exact.mean).sum(axis=0))
    assert_allclose(mean, posterior_of(name, sides).mean, rtol=1e-6, atol=1e-9)


@every_side
@pytest.mark.parametrize("name", ["gaussian", "binomial", "gamma"])
def test_draws_follow_the_posterior(name, sides):
    found, null = posterior_of(name, sides), CASES[name][1]
    draws = found.sample(4000, np.random.default_rng(0))
    assert_allclose((draws == null).mean(axis=1), found.atom(np.full(4, null)), atol=0.03)
    for quantile in found.quantiles(np.array([0.1, 0.9])):
        assert_allclose((draws <= quantile[:, None]).mean(axis=1), found.cdf(quantile), atol=0.03)


@pytest.mark.parametrize("sides", ["learn", "above"])
@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial", "gamma"])
def test_whole_conjugates_trace_a_cut_prior(name, sides):
    family, units, prior, _, cut = set_up(name, sides)
    edges, _, log_mass = on_grid(name, sides)
    traced, below = family.prior_distribution(cut.traced(prior)), np.cumsum(np.exp(log_mass))
    for place in np.r_[1000:11_001:1000, 13_000:23_001:1000]:
        assert_allclose(traced.cdf(np.full(len(units), edges[place])), below[place], atol=0.01)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    name=st.sampled_from(["gaussian", "poisson", "binomial", "gamma"]),
    side=st.sampled_from([-1, 0, 1]),
    centre=st.floats(-9, 4),
    log_tau=st.floats(-5, 1),
    log_size=st.floats(0, 14),
)
def test_quantiles_invert_the_cdf_at_any_distance_from_the_null(
    name, side, centre, log_tau, log_size
):
    family, size = get_family(name), np.ceil(np.exp(log_size))
    values = family.link.inverse(centre + np.array([-6, -1, -0.05, 0, 0.05, 1, 6]))
    y = np.round(values * size) if family.discrete else values
    noise = np.full(len(y), 1 / size if name == "gaussian" else size)
    units, nulls = Units(y, noise, np.zeros((len(y), 0))), np.full(len(y), values[3])
    spread = np.outer(np.exp(2 * log_tau) * np.array([0, 1, 40]), np.ones(len(y)))
    location, widened, _ = family.long_tailed(np.full(len(y), centre), spread, 0.25)
    prior = Prior(np.log(WEIGHTS)[:, None], location, widened * (spread > 0))
    cut = Sides.of(family, nulls, side, np.zeros(len(y)))
    found = family.report(null_posterior(family, units, prior, cut.null, cut), nulls)
    assert np.isfinite([found.mean, found.variance]).all()
    assert (side * (found.mean - nulls) >= -1e-15 * np.abs(nulls)).all()
    levels = np.array([0.001, 0.05, 0.5, 0.95, 0.999])
    for level, quantile in zip(levels, found.quantiles(levels), strict=True):
        below, inside = found.cdf(quantile), quantile < family.link.highest - 1e-9
        assert (below > level - 1e-4).all()
        assert (below - found.atom(quantile) < level + 1e-4)[inside].all()
