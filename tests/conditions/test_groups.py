"""Grouping terms with across=, against the truth and against a dense mixed model."""

import numpy as np
import pandas as pd
import pytest
from conditions.studies import fit, long_table
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfmodel as cf
from cfmodel.errors import OptionError

FORMULA = "y ~ s(g, bs='re') | se**2"


def clustered(groups=60, each=5, seed=0):
    """Each group has its own centre in each of three conditions."""
    rng = np.random.default_rng(seed)
    g, centres = np.arange(groups).repeat(each), rng.normal(0, 1.5, (groups, 3))
    theta = centres[g] + rng.normal(0, 0.5, (len(g), 1)) + rng.normal(0, 0.4, (len(g), 3))
    return long_table(theta, 1.0, rng, g=g), centres


def pathways(groups=40, each=20, seed=0, sd=2.0):
    """Each group has its own odds of an effect."""
    rng = np.random.default_rng(seed)
    g, odds = np.arange(groups).repeat(each), rng.normal(0, sd, groups)
    real = rng.logistic(size=len(g)) > 1 + odds[g]
    return long_table(np.outer(real * rng.normal(0, 2, len(g)), [1, 1, 0]), 1.0, rng, g=g), odds


def z_scores(posterior, data):
    return (posterior.predicted_mean - data["theta"]) / posterior.se_mean


def error(results, data):
    return ((results.fittedvalues - data["theta"]) ** 2).mean()


@pytest.fixture(scope="module")
def study():
    data, centres = clustered()
    return data, centres, fit(data, FORMULA, correlation=0)


def test_groups_move_each_conditions_centre(study):
    data, centres, results = study
    assert error(results, data) < 0.6 * error(fit(data, "y ~ 1 | se**2", correlation=0), data)
    assert z_scores(results.get_prediction(), data).std() == pytest.approx(1, abs=0.1)
    assert results.risk == pytest.approx(error(results, data), abs=3 * results.risk_se)
    effects = results.group_effects("g", part="t1")
    assert ((effects["effect"] - centres[:, 1]) / effects["se"]).std() == pytest.approx(1, abs=0.25)
    with pytest.raises(OptionError, match="part='t0' or 't1' or 't2'"):
        results.group_effects("g")


def test_new_units_are_those_of_a_normal_mixed_model(study):
    """The prior's heavy tails have next to no weight here."""
    results = study[2]
    prior = results._fit.rule.joint
    shares = results._fit.rule.shares[1:]
    own = prior.only_pattern.covariance * np.exp(shares @ np.log(prior.only_pattern.scales))
    cov, centre = own + np.diag(prior.groups.new_level[:, 0]), prior.centres.coefficients[:, 0]
    y = centre + np.array([2.0, -1, 0.5])
    new = {"gene": 0, "tissue": ["t0", "t1", "t2"], "g": -1, "y": y, "se": 1.0}
    gain, posterior = cov @ np.linalg.inv(cov + np.eye(3)), results.get_prediction(new)
    assert_allclose(posterior.predicted_mean, centre + gain @ (y - centre), atol=0.05)
    assert_allclose(posterior.se_mean, np.sqrt(gain.diagonal()), rtol=0.04)
    assert_allclose(np.cov(posterior.sample(20_000)), gain, atol=0.05)


def test_units_of_new_groups_are_covered(study):
    new = clustered(seed=1)[0].assign(g=lambda data: data["g"] + 1000)
    for posterior in (study[2].get_prediction(new), study[2].get_prior(new)):
        assert z_scores(posterior, new).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("shift", [0, 1000], ids=["fitted", "new"])
def test_totals_and_draws_share_their_groups_error(study, shift):
    data = study[0].assign(g=study[0]["g"] + shift)
    posterior = study[2].get_prior(data) if shift else study[2].get_prediction()
    by = data["tissue"] + data["g"].astype(str)
    total, draws = posterior.total(by), posterior.sample(1000).groupby(by).sum()
    assert_allclose(total.se_mean, draws.std(axis=1), rtol=0.15)
    assert_allclose(total.se_mean, total.sample(1000).std(axis=1), rtol=0.15)
    z = (total.predicted_mean - data["theta"].groupby(by).sum()) / total.se_mean
    assert z.std() == pytest.approx(1, abs=0.17)


def test_groups_move_the_odds_of_a_null():
    data, odds = pathways(20, 60)
    results = fit(data, FORMULA, null=0)
    assert error(results, data) < 0.95 * error(fit(data, "y ~ 1 | se**2", null=0), data)
    assert np.corrcoef(results.group_effects("g")["effect"], odds)[0, 1] > 0.7
    assert np.isfinite(results.get_prediction().total("g").se_mean).all()


def test_a_unit_does_not_vouch_for_itself_through_a_small_group():
    data = pathways(400, 3)[0]
    posterior = fit(data, FORMULA, null=0).get_prediction()
    null, chance = (data.groupby("gene")["theta"].std() == 0), posterior.lfdr(by_unit=True)
    doubtful = chance.between(0.02, 0.5)
    assert null[doubtful].mean() < chance[doubtful].mean() + 0.07


@pytest.mark.parametrize("null", [0, None])
def test_a_saved_fit_knows_its_units_in_any_order(null, tmp_path):
    data = (clustered(20) if null is None else pathways(15, 10))[0]
    results = fit(data, FORMULA, null=null, correlation=0)
    results.save(tmp_path / "fit")
    found = cf.load(tmp_path / "fit").get_prediction(data[:90][::-1]).conf_int().sort_index()
    assert_frame_equal(found, results.get_prediction().conf_int()[:90])
    assert "s(g" in results.summary().as_text()


def test_a_series_forecasts_each_condition():
    rng, path = np.random.default_rng(0), [np.zeros(2)]
    for _ in range(39):
        path.append(0.9 * path[-1] + rng.normal(0, 0.6, 2))
    year = np.arange(40).repeat(5)
    data = long_table(np.array(path)[year] + rng.normal(0, 0.3, (200, 2)), 0.5, rng, year=year)
    results = fit(data, "y ~ s(year, bs='ar1') | se**2", correlation=0)
    later = pd.DataFrame({"gene": [0, 1], "tissue": "t0", "year": [40, 60]})
    prior = results.get_prior(later)
    assert prior.predicted_mean[0] == pytest.approx(0.9 * path[-1][0], abs=0.6)
    assert 0.5 < prior.se_mean[0] < 0.7 * prior.se_mean[1]
