"""Coverage and false calls within kinds of unit, where they are hardest to hold."""

import numpy as np
import pandas as pd
import pytest
import simulated
from scipy import stats

import cfmodel as cf


def covered(frame, data):
    return data.truth.between(frame.mean_ci_lower, frame.mean_ci_upper)


def false_calls(frame, data, cut):
    return (frame["mean"] * data.truth <= 0)[frame.svalue < cut]


def test_odds_that_peak_are_learnt_though_the_noise_follows_the_covariate():
    false = []
    for seed in range(3):
        rng = np.random.default_rng([seed, 21])
        x = rng.uniform(-1, 1, 5000)
        real = rng.random(len(x)) < 0.02 + 0.55 * np.exp(-np.square((x - 0.1) / 0.25))
        data = simulated.observe(
            "gaussian", real * rng.normal(0, 2, len(x)), 0.4 * np.exp(-2 * x), x, rng
        )
        false.extend(
            false_calls(cf.fit("y ~ s(x) | noise", data, null=0).summary_frame(), data, 0.05)
        )
    assert len(false) > 800
    assert np.mean(false) < 0.07


@pytest.mark.parametrize("seed", range(4))
def test_real_effects_at_the_precise_end_leave_the_odds_at_the_noisy_end_alone(seed):
    rng = np.random.default_rng([seed, 33])
    x = np.r_[rng.uniform(-2, 8, 4900), 8 + rng.exponential(1.5, 100)]
    large, usual = rng.normal(0, 7.5, len(x)), rng.laplace(0, 2.5, len(x))
    truth = np.where(x > 8, large, usual * (rng.random(len(x)) < 0.25))
    data = simulated.observe("gaussian", truth, 0.1 + 20 * np.exp(-x), x, rng)
    lfdr = cf.fit("y ~ s(x) | noise", data, null=0).get_prediction().lfdr()
    assert 0.4 < lfdr[x < -1].mean() < 0.95
    assert lfdr[x > 9].mean() < 0.05


def test_sparse_effects_do_not_turn_the_ladder_into_a_second_spike():
    false = []
    for seed in range(4):
        rng, n = np.random.default_rng([seed, 29]), 20_000
        x = rng.normal(size=n)
        sds = np.where(rng.random(n) < stats.logistic.cdf(2 * x - 3.4), 2.5, 0.01)
        data = simulated.observe("gaussian", rng.normal(0, sds), rng.uniform(0.3, 2, n), x, rng)
        false.extend(false_calls(cf.fit("y ~ s(x) | noise", data).summary_frame(), data, 0.05))
    assert np.mean(false) < 0.07


@pytest.mark.parametrize("outliers", [0, 0.05])
def test_a_spread_that_the_noise_nearly_hides_still_gives_honest_intervals(outliers):
    hits = []
    for seed in range(60):
        rng = np.random.default_rng([seed, 30])
        truth = rng.normal(3 + 7 * (rng.random(300) < outliers))
        data = simulated.observe("gaussian", truth, rng.uniform(1, 3, 300) ** 2, 0, rng)
        hits.extend(covered(cf.fit("y ~ 1 | noise", data).summary_frame(0.1), data))
    assert 0.88 < np.mean(hits) < 0.92


def test_noisy_units_are_not_taken_for_nulls():
    hits = []
    for seed in range(12):
        rng = np.random.default_rng([seed, 22])
        x = rng.uniform(-3, 3, 400)
        data = simulated.observe("gaussian", rng.normal(size=400), 2.5 * np.exp(-x), x, rng)
        hits.extend(
            covered(cf.fit("y ~ s(x) | noise", data, null=0).summary_frame(), data)[x < -1.8]
        )
    assert np.mean(hits) > 0.88


@pytest.mark.parametrize("n", [10, 30])
def test_a_small_table_of_real_effects_keeps_its_intervals_under_a_null(n):
    rng, hits = np.random.default_rng(23), []
    for _ in range(40):
        data = simulated.observe("gaussian", rng.normal(size=n), np.ones(n), 0, rng)
        frame = cf.fit("y ~ 1 | noise", data, null=0).summary_frame()
        assert (frame.mean_ci_upper > frame.mean_ci_lower).all()
        hits.extend(covered(frame, data))
    assert np.mean(hits) > 0.82


def test_enough_rows_overrule_the_pseudo_observations_of_a_null():
    rng = np.random.default_rng(24)
    data = simulated.observe("gaussian", rng.normal(size=20_000), np.full(20_000, 0.01), 0, rng)
    few, many = (cf.fit("y ~ 1 | noise", data[:n], null=0).null_share for n in (50, 20_000))
    assert many < 0.02 < 0.1 < few


def test_a_few_very_noisy_units_make_no_sure_calls():
    false = []
    for seed in range(4):
        rng, n = np.random.default_rng([seed, 25]), 4000
        truth, noise = (
            (rng.random(n) < 0.1) * rng.normal(0, 4, n),
            np.where(rng.random(n) < 0.05, 30, 1),
        )
        data = simulated.observe("gaussian", truth, noise, 0, rng)
        data["s2"] = noise * rng.chisquare(3, n) / 3
        false.extend(
            false_calls(cf.fit("y ~ 1 | s2 | 3", data, null=0).summary_frame(), data, 0.005)
        )
    assert len(false) > 50
    assert stats.binom.sf(sum(false) - 1, len(false), 0.01) > 0.02


@pytest.mark.parametrize("skewed", [np.exp, lambda z: -np.exp(-z), np.sinh])
def test_a_smooth_bends_where_a_skewed_covariate_is_dense(skewed):
    coverage, errors = [], []
    for seed in range(4):
        rng = np.random.default_rng([seed, 26])
        z = rng.normal(0, 1.6, 3000)
        data = simulated.observe("gaussian", rng.normal(0.5 * z, 0.2), np.full(3000, 0.25), z, rng)
        frame = cf.fit("y ~ s(x) | noise", data.assign(x=skewed(z))).summary_frame()
        coverage.append(covered(frame, data).groupby(pd.qcut(z, 5, labels=False)).mean())
        errors.append(np.mean((frame["mean"] - data.truth) ** 2))
    assert np.mean(coverage, axis=0).min() > 0.9
    assert np.mean(errors) < 1.1 / (1 / 0.04 + 1 / 0.25)


@pytest.mark.parametrize("slope", [0.25, 0.5])
def test_a_plain_regression_about_zero_is_no_shared_bias(slope, recwarn):
    for seed in range(8):
        rng = np.random.default_rng([seed, 27])
        x = rng.normal(size=1000)
        data = simulated.observe(
            "gaussian", rng.normal(slope * x, 0.2), np.full(1000, 0.25), x, rng
        )
        cf.fit("y ~ x | noise", data)
    assert not recwarn.list


def test_small_meta_analyses_converge():
    rng = np.random.default_rng(28)
    for _ in range(60):
        noise = np.exp(rng.normal(-2.2, 0.9, 37))
        data = simulated.observe("gaussian", rng.normal(0.2, 0.15, 37), noise, 0, rng)
        assert cf.fit("y ~ 1 | noise", data).converged


def test_no_cases_at_all_leave_room_for_a_small_rate():
    frame = cf.fit("y ~ 1 | 5", {"y": np.zeros(240)}, family="poisson").summary_frame()
    assert frame["mean"][0] == pytest.approx(0.5 / 1200, rel=0.5)  # Jeffreys's estimate
    assert frame.mean_ci_upper[0] > 1.5 / 1200
