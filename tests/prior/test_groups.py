"""Sparse group effects, against dense algebra and the truth behind simulated data."""

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import cfmodel as cf
from cfmodel._families.binomial import Binomial
from cfmodel._families.gamma import Gamma
from cfmodel._families.poisson import Poisson
from cfmodel._regression.laplace import Factoriser, Laplace
from cfmodel._regression.matrix import ModelMatrix

FORMULA = "y ~ s(g, bs='re') | noise"


def grouped(count, each, seed, sd=0.8):
    rng, g = np.random.default_rng([seed, 31]), np.arange(count).repeat(each)
    truth = 1 + rng.normal(0, sd, count)[g] + rng.normal(0, 0.5, len(g))
    return simulated.observe("gaussian", truth, rng.uniform(0.3, 1, len(g)), 0, rng).assign(g=g)


def test_the_bordered_normal_is_the_dense_one():
    rng = np.random.default_rng(0)
    levels = sparse.csr_array(rng.normal(size=(40, 9)) * (rng.random((40, 9)) < 0.2))
    design = ModelMatrix(rng.normal(size=(3, 40)), levels)
    normal = Laplace.of(design.gram().plus(np.ones(3), sparse.identity(9)), Factoriser())
    rows = np.c_[design.dense.T, levels.toarray()]
    cov = np.linalg.inv(rows.T @ rows + np.eye(12))
    assert_allclose(normal.among(np.arange(12)), cov, atol=1e-10)
    assert_allclose(normal.variances(design), np.diag(rows @ cov @ rows.T))
    assert_allclose(normal.level_variances(), np.diag(cov)[3:])
    assert normal.log_precision == pytest.approx(-np.linalg.slogdet(cov)[1])
    assert normal.trace(sparse.identity(9)) == pytest.approx(np.trace(cov[3:, 3:]))


def test_a_fitted_row_counts_once_and_a_new_one_adds_to_its_group():
    data = grouped(1500, 2, 0, sd=1.5)
    results = cf.fit(FORMULA, data)
    weight = 1 / (0.25 + data.noise)
    error = 1 / (1 / 2.25 + weight.groupby(data.g).transform("sum"))
    centre = 1 + error * (weight * (data.y - 1)).groupby(data.g).transform("sum")
    new = data.assign(y=centre + 1)
    kept, kept_by_new = 0.25 * weight, (0.25 + error) / (0.25 + error + data.noise)
    for table, mean, variance in (
        (data, centre + kept * (data.y - centre), kept * data.noise + (1 - kept) ** 2 * error),
        (new, centre + kept_by_new, kept_by_new * data.noise),
    ):
        frame = results.get_prediction(table).summary_frame()
        assert np.sqrt(np.mean((frame["mean"] - mean) ** 2 / variance)) < 0.1
        assert np.mean(frame.mean_se / np.sqrt(variance)) == pytest.approx(1, abs=0.04)
    assert results.predict(data[::-1]).sort_index().equals(results.fittedvalues)


def test_groups_of_unlike_spread_keep_their_means():
    rng, g = np.random.default_rng(1), np.arange(30).repeat(25)
    means, sds = rng.normal(0, 0.5, 30), np.resize([0.05, 0.05, 1.0], 30)
    truth = rng.normal(means[g], sds[g])
    data = simulated.observe("gaussian", truth, np.full(len(g), 0.05), 0, rng).assign(g=g)
    results = cf.fit(FORMULA, data)
    assert np.corrcoef(results.params.filter(regex=r"^g\["), means)[0, 1] > 0.9
    widths = results.get_prior(pd.DataFrame({"g": range(30)})).conf_int(0.5).diff(axis=1).upper
    assert widths[sds == 1].min() > 2 * widths[sds < 1].median()
    alike = cf.fit(FORMULA, grouped(30, 25, 1))
    assert alike.params.filter(like="log_tau2:g").empty


@pytest.mark.parametrize(
    ("term", "each"), [("s(g, bs='re')", 4), ("s(g, bs='re')", 25), ("C(g)", 50)]
)
def test_with_a_null_many_groups_move_the_odds_and_the_calls_hold(term, each):
    rng, g = np.random.default_rng(2), np.arange(5000 // each).repeat(each)
    real = rng.random(len(g)) < np.where(rng.random(g[-1] + 1) < 0.2, 0.9, 0.01)[g]
    data = simulated.observe("gaussian", real * rng.normal(0, 3, len(g)), np.ones(len(g)), 0, rng)
    plain, informed = (
        cf.fit(f"y ~ {terms} | noise", data.assign(g=g), null=0).summary_frame()
        for terms in ("1", term)
    )
    errors = [np.mean((frame["mean"] - data.truth) ** 2) for frame in (plain, informed)]
    assert errors[1] < 0.95 * errors[0]
    assert (informed["mean"] * data.truth <= 0)[informed.svalue < 0.05].mean() < 0.07


@pytest.mark.parametrize("sd", [0.5, 1.5])
def test_an_unseen_levels_rate_has_a_lognormals_tails(sd):
    rng, g = np.random.default_rng(3), np.arange(400).repeat(3)
    truth = np.exp(rng.normal(0, sd, 400)[g] + rng.normal(0, 0.2, len(g)))
    data = simulated.observe("poisson", truth, np.full(len(g), 20.0), 0, rng).assign(g=g)
    prior = cf.fit(FORMULA, data, family="poisson").get_prior({"g": [-1]})
    levels = stats.norm.cdf(np.log(prior.conf_int().iloc[0]), 0, np.hypot(sd, 0.2))
    assert_allclose(levels, [0.025, 0.975], atol=0.015)


@pytest.mark.parametrize("family", simulated.ALL_FAMILIES)
def test_the_average_of_all_units_counts_the_error_in_the_prior(family):
    data = simulated.units(family, 600).assign(g=np.arange(600) % 60)
    results = cf.fit("y ~ x + s(g, bs='re') | noise", data, family=family, correction=False)
    draws = results.get_prediction().sample(2000).to_numpy()
    stated = results.get_prediction().average().se_mean.iloc[0]
    assert draws.mean(axis=0).std() == pytest.approx(stated, rel=0.15)
    # The average of all the units is known about as well as that of their raw estimates.
    raw = (simulated.raw(family, data) - data.truth).std() / np.sqrt(600)
    assert stated == pytest.approx(raw, rel=0.25)


def small_groups(family, each, noise, sd, seed=0, count=1500):
    """The groups take the values of `noise` in turn."""
    rng, g = np.random.default_rng([seed, 32]), np.arange(count).repeat(each)
    link = rng.normal(0, sd, count)[g] + rng.normal(0, 0.5, len(g))
    noise = np.resize(noise, count)[g]
    if family == "gaussian":
        truth, y = link, rng.normal(link, np.sqrt(noise))
    elif family == "binomial":
        truth = special.expit(link - 3)
        y = rng.binomial(noise, truth)
    else:
        truth = np.exp(link)
        is_count = family == "poisson"
        y = rng.poisson(noise * truth) if is_count else truth * rng.chisquare(noise) / noise
    return pd.DataFrame({"y": y, "noise": noise, "g": g, "truth": truth})


@pytest.mark.parametrize(
    ("family", "each", "noise"),
    [("gaussian", 2, 0.25), ("gaussian", 2, 1e-6), ("poisson", 4, 1.0), ("gamma", 3, 6.0)],
)
def test_groups_of_a_few_rows_leave_the_units_their_spread(family, each, noise):
    data = small_groups(family, each, noise, 0.7)
    results = cf.fit(FORMULA, data, family=family)
    assert_allclose(results.variance_components().sd, [0.5, 0.7], rtol=0.12)
    low, high = results.get_prediction().conf_int().to_numpy().T
    assert np.mean((low < data.truth) & (data.truth < high)) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(("family", "noise"), [("poisson", (0.1, 5)), ("binomial", (2, 100))])
def test_groups_with_few_cases_and_new_groups_have_the_mean_rate(family, noise):
    data = small_groups(family, 3, noise, 1.0, count=3000)
    results, small = cf.fit(FORMULA, data, family=family), data.noise == noise[0]
    assert results.fittedvalues[small].mean() == pytest.approx(data.truth[small].mean(), rel=0.1)
    new = results.get_prior(data.head(1).assign(g=-1)).predicted_mean.item()
    assert new == pytest.approx(data.truth.mean(), rel=0.1)


@pytest.mark.parametrize("variance", [0.01, 0.5, 4])
@pytest.mark.parametrize(
    ("family", "conjugate"),
    [(Poisson(), np.exp), (Binomial(), special.expit), (Gamma(), lambda link: np.exp(-link))],
)
def test_the_drift_keeps_the_conjugate_mean(family, conjugate, variance):
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    for location in (-7.0, -2.0, 0.0, 1.0, 4.0):
        mean = np.average(conjugate(location + np.sqrt(variance) * points), weights=weights)
        expected = optimize.brentq(lambda link, mean=mean: conjugate(link) - mean, -20, 20)
        found = location + family.link_bias(np.array(location), variance)
        assert found == pytest.approx(expected, abs=variance / 40)


@pytest.mark.parametrize("sd", [0, 0.1])
def test_outliers_do_not_pass_for_differences_between_groups(sd):
    g, found = np.arange(40).repeat(8), []
    for seed in range(10):
        rng = np.random.default_rng([seed, 34])
        own = rng.normal(0, np.where(rng.random(len(g)) < 0.04, 8, 0.1))
        data = simulated.observe("gaussian", rng.normal(0, sd, 40)[g] + own, 0.04 + 0 * g, 0, rng)
        found.append(cf.fit(FORMULA, data.assign(g=g)).variance_components().loc["g"])
    estimates, lower, upper = np.transpose(found)
    assert np.sum((lower <= sd) & (sd <= upper)) >= 8
    assert np.median(estimates) < sd + 0.08
