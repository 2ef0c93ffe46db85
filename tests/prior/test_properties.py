"""What any posterior must satisfy, whether or not the correction shapes its prior."""

import functools

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import special, stats

import cfmodel as cf

FORMULA = "y ~ s(x) | noise"
SETTINGS = {
    "plain": ("heavy", {"correction": False}),
    "corrected": ("four modes", {}),
    "centred": ("four modes", {"center": 0}),
    "null": ("sparse", {"null": 0}),
}
FITS = [(family, kind) for family in simulated.ALL_FAMILIES for kind in ("plain", "corrected")]
AROUND_ZERO = [("gaussian", "centred"), ("gaussian", "null")]
every_fit = pytest.mark.parametrize(("family", "kind"), FITS + AROUND_ZERO)

LIKELIHOODS = {
    "gaussian": lambda y, noise, value: stats.norm.pdf(y, value, np.sqrt(noise)),
    "poisson": lambda y, noise, value: stats.poisson.pmf(y, noise * value),
    "gamma": lambda y, noise, value: stats.gamma.pdf(y, noise / 2, scale=2 * value / noise),
    "binomial": lambda y, noise, value: stats.binom.pmf(y, noise, value),
}


@functools.cache
def fitted(family, kind):
    prior, options = SETTINGS[kind]
    trend = np.zeros_like if (family, kind) in AROUND_ZERO else np.sin
    data = simulated.units(family, 1500, prior=prior, trend=trend)
    results = cf.fit(FORMULA, data, family=family, **options)
    assert ("correction.1" in results.params) == (prior == "four modes")
    return data, results


def integrated(family, results, row):
    """Cells of the parameter, and the fitted prior's mass in each times the likelihood."""
    inverse = {"gaussian": lambda link: link, "binomial": special.expit}.get(family, np.exp)
    links = np.linspace(-16, 16, 8001)  # the middle of one cell is zero
    ends = inverse(links + 0.002)
    below = results.get_prior(pd.DataFrame({"x": np.full(len(ends), row.x)})).cdf(ends)
    values = inverse(links[1:])
    return values, np.diff(below) * LIKELIHOODS[family](row.y, row.noise, values)


@every_fit
def test_the_posterior_is_the_prior_times_the_likelihood(family, kind):
    data, results = fitted(family, kind)
    rows = data.sort_values("truth").iloc[[30, 700, -30]]
    frame = results.get_prediction(rows).summary_frame(0.2)
    for row, found in zip(rows.itertuples(), frame.itertuples(), strict=True):
        values, mass = integrated(family, results, row)
        mean = np.average(values, weights=mass)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=mass))
        # A variance's estimate is the reciprocal of the precision's mean.
        estimate = 1 / np.average(1 / values, weights=mass) if family == "gamma" else mean
        assert found.mean == pytest.approx(estimate, abs=1e-3 * sd)
        if family != "gamma":
            assert found.mean_se == pytest.approx(sd, rel=1e-3)
        ends = values[np.searchsorted(np.cumsum(mass) / mass.sum(), [0.1, 0.9])]
        assert_allclose([found.mean_ci_lower, found.mean_ci_upper], ends, rtol=4e-3, atol=4e-3)
        if kind == "null":
            atom = results.get_prior(rows).lfdr()[row.Index]
            null = atom * LIKELIHOODS[family](row.y, row.noise, 0)
            assert found.lfdr == pytest.approx(null / mass.sum(), rel=1e-3)


@every_fit
def test_the_score_is_the_marginals_and_gives_the_estimate(family, kind):
    """Tweedie's formula, and Robbins's for counts."""
    data, results = fitted(family, kind)
    y, noise, score = data.y, data.noise, results.score_function()
    estimates = {
        "gaussian": lambda: y + noise * score,
        "poisson": lambda: (y + 1) * np.exp(score) / noise,
        "gamma": lambda: -noise / (2 * score),
        "binomial": lambda: special.expit(score + np.log((y + 1) / (noise - y + 1))),
    }
    assert_allclose(results.fittedvalues, estimates[family](), rtol=1e-8, atol=1e-10)
    slope = results.score_function(derivative=1)
    if family == "poisson":
        assert_allclose(slope, results.score_function(data.assign(y=y + 1)) - score, atol=1e-7)
    elif family != "binomial":
        step = 1e-5 * (y if family == "gamma" else 1)
        up, down = (results.score_function(data.assign(y=y + move)) for move in (step, -step))
        assert_allclose(slope, (up - down) / (2 * step), rtol=1e-4, atol=1e-6)


@every_fit
def test_estimates_rise_with_the_response_far_beyond_the_data(family, kind):
    results = fitted(family, kind)[1]
    y, noises = {
        "gaussian": (np.linspace(-40, 40, 401), (0.05, 1, 9)),
        "poisson": (np.arange(401.0), (0.3, 4, 30)),
        "gamma": (np.geomspace(1e-3, 1e3, 401), (2, 10, 60)),
        "binomial": (np.arange(41.0), (40, 100)),
    }[family]
    for x, noise in zip((-1.5, 0.2, 3), noises, strict=False):
        posterior = results.get_prediction(pd.DataFrame({"y": y, "noise": noise, "x": x}))
        assert (np.diff(posterior.predicted_mean) > 0).all()
        assert (posterior.se_mean > 0).all()


@every_fit
def test_the_characteristic_function_is_a_distributions(family, kind):
    data, results = fitted(family, kind)
    posterior = results.get_prediction(data.head(200))
    values = posterior.characteristic([0, 0.5, 1, 3, 20]).to_numpy()
    assert_allclose(values[:, 0], 1)
    assert np.abs(values).max() <= 1 + 1e-9
    canonical = {
        "gaussian": lambda effect: effect,
        "poisson": np.log,
        "gamma": lambda variance: -1 / variance,
        "binomial": lambda p: special.logit(np.clip(p, 1e-300, 1 - 1e-16)),  # a draw can round to 1
    }
    draws = canonical[family](posterior.sample(2000).to_numpy())
    assert np.abs(np.exp(1j * draws).mean(axis=1) - values[:, 2]).max() < 0.1


@every_fit
def test_quantiles_invert_the_distribution_function(family, kind):
    data, results = fitted(family, kind)
    posterior = results.get_prediction(data.head(300))
    for level in (1e-4, 0.3, 0.975):
        cut = posterior.quantile(level)
        atom = posterior.lfdr() * (cut == 0) if kind == "null" else 0
        excess = posterior.cdf(cut) - level
        assert excess.between(-1e-4 * level, atom + 1e-4 * level).all()


@pytest.mark.parametrize(("family", "kind"), AROUND_ZERO)
def test_a_prior_around_zero_keeps_every_sign(family, kind):
    data, results = fitted(family, kind)
    assert (np.sign(results.fittedvalues) == np.sign(data.y)).all()
    assert_allclose(results.predict(data.assign(y=-data.y)), -results.fittedvalues, atol=1e-9)


def test_another_null_value_shifts_the_answer():
    data, results = fitted("gaussian", "null")
    frame = cf.fit(FORMULA, data.assign(y=data.y + 1), null=1).summary_frame()
    frame[["mean", "mean_ci_lower", "mean_ci_upper"]] -= 1
    assert_allclose(frame, results.summary_frame(), atol=1e-5)
