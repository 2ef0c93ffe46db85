"""Groups that lie far out, levels that are new, and rows that only resemble fitted ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import cfmodel as cf
from cfmodel._fitting.coefficient_prior import WeakPrior

FORMULA = "y ~ s(g, bs='re') | n"


def with_far_group(family, shift, groups=12):
    rng, g = np.random.default_rng(0), np.arange(groups).repeat(5)
    link = rng.normal(0, 0.3, groups)[g] + rng.normal(0, 0.3, len(g)) + shift * (g == 0)
    if family == "gamma":
        return pd.DataFrame({"g": g, "n": 20, "y": np.exp(link) * rng.chisquare(20, len(g)) / 20})
    if family == "gaussian":
        return pd.DataFrame({"g": g, "n": 0.1, "y": rng.normal(link, 0.1**0.5)})
    if family == "binomial":
        n = np.where(g == 0, 10**6, 50) + np.arange(len(g))
        return pd.DataFrame({"g": g, "n": n, "y": rng.binomial(n, special.expit(link))})
    n = 15 * np.exp(max(-shift, 0) * (g == 0))
    return pd.DataFrame({"g": g, "n": n, "y": rng.poisson(n * np.exp(link))})


@pytest.mark.parametrize("groups", [3, 40])
@pytest.mark.parametrize("shift", [-11, 11])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_a_far_group_gets_its_effect(family, shift, groups):
    res = cf.fit(FORMULA, with_far_group(family, shift, groups), family=family)
    effects, sds = res.group_effects("g")["effect"], res.variance_components()["sd"]
    assert res.converged
    assert effects[0] - effects[1:].mean() == pytest.approx(shift, abs=1)
    assert sds["g"] == pytest.approx(11 / np.sqrt(groups), rel=0.3)
    assert sds["unit"] < 0.6
    assert np.isfinite(res.get_prior({"g": [-1]}).summary_frame().iloc[0, :4]).all()


@pytest.mark.parametrize(
    ("family", "shift"), [("gaussian", 1e4), ("poisson", -11), ("poisson", 11)]
)
def test_one_far_group_among_hundreds_leaves_the_others_pooled(family, shift):
    data = with_far_group(family, shift, groups=300)
    res, without = (cf.fit(FORMULA, rows, family=family) for rows in (data, data[5:]))
    effects = res.group_effects("g")["effect"]
    assert effects[0] == pytest.approx(shift, abs=1)
    assert_allclose(effects[1:], without.group_effects("g")["effect"], atol=0.02)


def test_with_a_null_a_far_group_is_still_left_unshrunken():
    data = with_far_group("gaussian", 1e5, groups=100)
    with pytest.warns(cf.CfModelWarning, match="far beyond"):
        res = cf.fit(FORMULA, data, null=0)
    assert_allclose(res.fittedvalues[:5], data["y"][:5])


def test_two_groups_may_lie_very_far_apart():
    res = cf.fit(FORMULA, with_far_group("poisson", 20, groups=2), family="poisson")
    assert -res.group_effects("g")["effect"].diff()[1] == pytest.approx(20, abs=1)


def test_a_fit_that_runs_away_has_not_converged(monkeypatch):
    """A weak prior on the intercept alone gains without limit as the groups make up for it."""
    monkeypatch.setattr(WeakPrior, "at", WeakPrior._at_typical)
    monkeypatch.setattr("cfmodel._tuning.prior.FAR_LEVEL", np.inf)
    with pytest.warns(cf.ConvergenceWarning):
        res = cf.fit(FORMULA, with_far_group("poisson", 11, groups=3), family="poisson")
    assert not res.converged


@pytest.mark.parametrize(("wild", "ratio"), [(1, 3), (1, 10), (3, 30)])
@pytest.mark.parametrize("seed", range(2))
def test_a_new_level_is_about_as_wide_as_the_data_though_some_were_wilder(seed, wild, ratio):
    rng, year = np.random.default_rng(seed), np.arange(6).repeat(50)
    truth = rng.normal(rng.normal(0, 0.4, 6)[year], np.where(year < wild, 0.15 * ratio, 0.15))
    data = {"year": year, "y": rng.normal(truth, 0.1)}
    res = cf.fit("y ~ s(year, bs='re') | 0.01", data)
    assert res.converged
    assert 0.2 < res.get_prior({"year": [9]}).summary_frame()["mean_se"][0] / truth.std() < 3


def test_a_row_is_a_fitted_one_only_with_the_same_covariates_and_offset():
    rng, g = np.random.default_rng(0), np.arange(40).repeat(3)
    old = pd.DataFrame({"g": g, "x": rng.normal(size=120), "o": rng.normal(0, 0.1, 120)})
    old["y"] = rng.poisson(4 * np.exp(rng.normal(0, 0.7, 40))[g])
    res = cf.fit("y ~ x + offset(o) + s(g, bs='re')", old, family="poisson")
    assert_allclose(res.predict(old[::-3]), res.fittedvalues[::-3])
    for new in (old.assign(x=0.123), old.assign(o=0.05)):
        lower, same, higher = (res.predict(new.assign(y=new["y"] + more)) for more in range(3))
        # A fitted row's count would move it less, so the steps from it would be uneven.
        assert_allclose(same - lower, higher - same, rtol=0.5)
