"""With few units the spread is barely known, and the answers must allow for that."""

import numpy as np
import pytest
import simulated

import cfmodel as cf


@pytest.mark.filterwarnings("ignore:1 row has a response")  # the precise one, in 1 table of 300
def test_one_precise_unit_does_not_narrow_the_others_intervals():
    rng, covered = np.random.default_rng(11), []
    for _ in range(60):
        noise = np.r_[0.002, rng.uniform(0.5, 2, 4)]
        data = simulated.observe("gaussian", rng.normal(size=5), noise, 0, rng)
        bounds = cf.fit("y ~ 1 | noise", data).get_prediction().conf_int()
        covered.extend(data.truth.between(bounds.lower, bounds.upper)[1:])
    assert np.mean(covered) > 0.86


def test_an_unrelated_covariate_is_seldom_significant_among_a_dozen_studies():
    rng, z = np.random.default_rng(12), []
    for _ in range(150):
        noise = np.exp(rng.uniform(-5.5, -0.7, 12))
        data = simulated.observe("gaussian", rng.normal(0, 0.3, 12), noise, 0, rng)
        low, high = cf.fit("y ~ unrelated | noise", data).conf_int().loc["unrelated"]
        z.append(abs(high + low) / (high - low))
    assert np.mean(np.array(z) > 1) <= 0.09
    assert np.median(z) > 0.2  # exact intervals give about 0.32


@pytest.mark.parametrize("noise", [1e-4, 1e-8])
def test_the_centre_does_not_latch_onto_a_few_precise_units(noise):
    rng, z = np.random.default_rng(14), []
    for _ in range(30):
        data = simulated.observe("gaussian", rng.normal(size=40), np.full(40, noise), 0, rng)
        z.append(cf.fit("y ~ unrelated | noise", data).tvalues["unrelated"])
    assert 0.6 < np.sqrt(np.mean(np.square(z))) < 1.4


@pytest.mark.parametrize("prior", ["sparse", "two modes", "heavy"])
def test_one_added_row_never_jolts_the_others(prior):
    data = simulated.units(n=130, seed=13, prior=prior, trend=np.zeros_like)
    if prior == "sparse":
        data["y"] += data.truth.abs() - data.truth  # effects of one sign
    estimates = [cf.fit("y ~ x | noise", data[:n]).fittedvalues[:120] for n in range(120, 131)]
    assert (np.abs(np.diff(estimates, axis=0)) / np.sqrt(data.noise.to_numpy()[:120])).max() < 0.4
