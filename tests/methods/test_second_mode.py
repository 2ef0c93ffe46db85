"""The anchor's second mode, against the truth and against numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
import simulated
from scipy import special, stats

import cfmodel as cf
from cfmodel._anchor.sums import influence
from cfmodel._base.units import Units


def two_groups(n=3000, seed=0):
    """Effects near -2 or 2, the upper more likely as x grows."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    truth = np.where(rng.uniform(size=n) < special.expit(2 * x - 0.5), 2, -2) + rng.normal(
        0, 0.4, n
    )
    return simulated.observe("gaussian", truth, rng.uniform(0.3, 1.5, n), x, rng)


def test_odds_that_follow_a_covariate_are_not_taken_for_a_trend():
    data = two_groups()
    results = cf.fit("y ~ x | noise", data)
    truth = {"x": 0, "Intercept": -2, "mode2:offset": 4, "mode2:log_odds:x": 2}
    for name, value in truth.items():
        assert abs(results.params[name] - value) < 0.3
    total = 0.16 + data.noise
    log_ratio = np.subtract(*(stats.norm.logpdf(data.y, m, np.sqrt(total)) for m in (2, -2)))
    centre = 4 * special.expit(2 * data.x - 0.5 + log_ratio) - 2
    oracle = centre + 0.16 / total * (data.y - centre)
    error, least = (simulated.loss("gaussian", data, e).sum() for e in (results.predict(), oracle))
    assert error < 1.04 * least
    assert "Second mode" in results.summary().as_text()


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_one_mode_is_seldom_split(family):
    fits = [
        cf.fit("y ~ x | noise", simulated.units(family, 300, seed=seed), family=family)
        for seed in range(30)
    ]
    assert sum("mode2:offset" in fit.params for fit in fits) <= 2


def test_a_fixed_centre_has_no_second_mode():
    assert "mode2:offset" not in cf.fit("y ~ x | noise", two_groups(500), center=0).params


@pytest.mark.parametrize("rungs", [[1.0], [0.4, 2.0]])
@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_gradients_are_those_of_the_likelihood(family, rungs):
    data = simulated.units(family, 1500, prior="two modes")
    fit = cf.fit("y ~ x | noise", data, family=family, correction=False)._fit
    shares = np.full((len(rungs), 1), -np.log(len(rungs)))
    mode = replace(fit.rule.anchor.mode, rungs=np.c_[rungs], log_shares=shares)
    anchor = replace(fit.rule.anchor, visible=None, mode=mode)
    units = Units(data.y.to_numpy(), data.noise.to_numpy(), data[["x"]].to_numpy())
    matrix = anchor.features.matrix(units.x)

    def loglik(shape=anchor.shape, location=anchor.location):
        moved = replace(anchor, location=location).with_shape(shape, np.eye(len(shape)))
        prior = moved.components(moved.surface(matrix, units.noise))
        each = fit.family.update(units, prior.location, prior.spread).loglik
        return special.logsumexp(each + prior.log_weight, axis=0)

    found = influence(fit.family, anchor, units, matrix, adjust=False)
    for step, gradient in zip(1e-5 * np.eye(len(anchor.shape)), found.shape, strict=True):
        slope = (loglik(anchor.shape + step) - loglik(anchor.shape - step)) / 2e-5
        np.testing.assert_allclose(gradient, slope, atol=1e-5)
    up, down = (loglik(location=anchor.location + np.array([h, 0])) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(found.location, (up - down) / 2e-5, atol=1e-5)


def wrong_signs(truths, variances, rng):
    wrong = []
    for truth, noise in zip(truths, variances, strict=True):
        data = simulated.observe("gaussian", truth, noise, 0, rng)
        frame = cf.fit("y ~ 1 | noise", data).summary_frame()
        wrong.extend((frame["mean"] * truth < 0)[frame.svalue < 0.05])
    return np.mean(wrong)


@pytest.mark.parametrize("upward", [1, 0.75])
def test_lopsided_effects_do_not_drag_the_nulls_off_zero(upward):
    rng, shape = np.random.default_rng(0), (4, 8000)
    effects = rng.exponential(2.5, shape) * np.where(rng.random(shape) < upward, 1, -1)
    truths = np.where(rng.random(shape) < 0.7, rng.normal(0, 1e-4, shape), effects)
    assert wrong_signs(truths, rng.lognormal(0, 0.7, shape), rng) < 0.08


def test_very_precise_nulls_are_not_called():
    rng, shape = np.random.default_rng(0), (6, 3000)
    truths = rng.normal(size=shape) * np.where(rng.random(shape) < 0.9, 1e-6, 3)
    assert wrong_signs(truths, 10 ** rng.uniform(-6, 6, shape), rng) < 0.07
