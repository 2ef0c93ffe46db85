"""Responses that vary less than their stated variances allow."""

import numpy as np
import pytest
import simulated

import cfmodel as cf

pytestmark = pytest.mark.filterwarnings("ignore:The estimated risk is negative")


def overstated(factor, seed=0):
    rng = np.random.default_rng(seed)
    noise, x = rng.uniform(0.8, 1.2, 3000), rng.normal(size=3000)
    data = simulated.observe("gaussian", rng.normal(0, 0.4, 3000), noise, x, rng)
    return data.assign(noise=factor * noise)


@pytest.mark.parametrize("factor", [1.6, 2.5])
def test_a_spread_that_they_hide_is_not_taken_for_none(factor):
    data = overstated(factor)
    frame = cf.fit("y ~ x | noise", data).summary_frame(0.1)
    assert data.truth.between(frame.mean_ci_lower, frame.mean_ci_upper).mean() > 0.85
    assert (frame.svalue < 0.05).sum() <= 3
    assert np.mean((frame["mean"] - data.truth) ** 2) < 1.1 * np.mean(data.truth**2)


def test_variances_that_are_right_hide_nothing():
    for seed in range(3):
        prior = cf.fit("y ~ x | noise", overstated(1, seed)).get_prior()
        assert prior.se_mean.median() == pytest.approx(0.4, abs=0.12)


def test_a_large_table_warns_of_a_negative_risk():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(0, 0.5, 6000), "noise": rng.uniform(0.8, 1.2, 6000)}
    with pytest.warns(cf.CfModelWarning, match="risk is negative"):
        assert cf.fit("y ~ 1 | noise", data).risk < 0
