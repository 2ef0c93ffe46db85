"""The warning about sums over groups that the model takes to be alike. Any other fails a test."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import cfmodel as cf

pytestmark = pytest.mark.filterwarnings("ignore:.*pass null=0 before")

FAMILIES = ["gaussian", "poisson", "binomial", "gamma"]
CURE = r"levels of region differ.*as in s\(region, bs='re'\)"


def areas(family="gaussian", sd=0.4, size=1200, regions=30, unit_sd=0.2, seed=0):
    rng = np.random.default_rng(seed)
    region, x = rng.integers(regions, size=size), rng.normal(size=size)
    link = 0.3 * x + rng.normal(0, sd, regions)[region] + rng.normal(0, unit_sd, size)
    noise = rng.integers(3, 9, size)
    if family == "gaussian":
        truth, y = link, rng.normal(link, np.sqrt(noise := noise / 6))
    elif family == "poisson":
        truth, y = np.exp(link), rng.poisson(noise * np.exp(link))
    elif family == "binomial":
        truth, y = special.expit(link), rng.binomial(noise, special.expit(link))
    else:
        truth, y = np.exp(link), np.exp(link) * rng.chisquare(noise) / noise
    return pd.DataFrame({"y": y, "noise": noise, "x": x, "region": region, "truth": truth})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_warning_tells_how_wrong_the_intervals_are_and_its_cure_works(family):
    data = areas(family)
    truth = data.groupby("region").truth.mean()

    def error(sums):
        return np.sqrt(np.mean(((sums.predicted_mean - truth) / sums.se_mean) ** 2))

    posterior = cf.fit("y ~ x | noise", data, family=family).get_prediction()
    with pytest.warns(cf.CfModelWarning, match=CURE + r"\. ") as caught:
        sums = posterior.average(data.region)
    assert caught[0].filename == __file__
    stated = float(re.search(r"about (\S+) times", str(caught[0].message))[1])
    assert stated == pytest.approx(error(sums), rel=0.3)
    cured = cf.fit("y ~ x + s(region, bs='re') | noise", data, family=family)
    assert error(cured.get_prediction().average("region")) < 1.4 < error(sums)


@pytest.mark.parametrize("family", FAMILIES)
def test_groups_that_are_alike_draw_no_warning(family):
    data, rng = areas(family, sd=0, size=400), np.random.default_rng(1)
    posterior = cf.fit("y ~ x | noise", data, family=family).get_prediction()
    for count in (2, 3, 10, 100, 300):
        by = rng.integers(count, size=400)
        assert len(posterior.total(by).predicted_mean) == len(set(by))


def test_differences_that_hardly_touch_the_intervals_draw_no_warning():
    data = areas(sd=4, unit_sd=8, size=2000, regions=200)
    sums = cf.fit("y ~ x | noise", data).get_prediction().average(data.region)
    errors = (sums.predicted_mean - data.groupby("region").truth.mean()) / sums.se_mean
    assert errors.std() < 1.15


def test_units_that_were_picked_by_their_responses_draw_no_warning():
    data = areas(sd=0, unit_sd=0.7)
    posterior = cf.fit("y ~ x | noise", data).get_prediction()
    launched, mean = data.y / np.sqrt(data.noise) > 1, posterior.predicted_mean
    for by in (launched, pd.qcut(mean, 5), np.sign(mean) * (posterior.svalue() < 0.1)):
        assert len(posterior.total(by).predicted_mean) > 1
    assert len(posterior.total(data.noise, weights=launched).predicted_mean) == 6


def test_new_rows_may_share_the_error_in_their_groups_effects():
    data = areas(size=3000)
    results = cf.fit("y ~ x + s(region, bs='re') | noise", data.head(150))
    assert len(results.get_prediction(data.tail(2850)).average("region").predicted_mean) == 30


@pytest.mark.parametrize("option", ["null", "center"])
def test_a_fixed_centre_is_named(option):
    data = areas()
    posterior = cf.fit("y ~ 1 | noise", data, **{option: 0}).get_prediction()
    with pytest.warns(cf.CfModelWarning, match=f"{CURE}, and leave out {option}="):
        posterior.total(data.region)


def test_the_linear_method_and_labels_without_a_name():
    data = areas()
    posterior = cf.fit("y ~ x | noise", data, method="linear").get_prediction()
    with pytest.warns(cf.CfModelWarning, match=r"of by .*s\(group, .*default method\. "):
        posterior.total(data.region.to_numpy())


def test_dask_and_other_units_of_measurement_give_the_same_warning():
    dd = pytest.importorskip("dask.dataframe")
    data = areas()
    data.loc[::50, "y"] = np.nan
    small = data.assign(y=data.y * 1e-90, noise=data.noise * 1e-180)
    messages = set()
    for table in (data, small, dd.from_pandas(data, 4)):
        posterior = cf.fit("y ~ x | noise", table).get_prediction()
        with pytest.warns(cf.CfModelWarning, match=CURE) as caught:
            posterior.average(table.region, weights=table.y == table.y)
        messages.add(str(caught[0].message))
    assert len(messages) == 1


def test_a_grouping_that_the_formula_has_is_not_advised_again():
    data = areas(sd=0.8).assign(name=lambda d: "r" + d.region.astype(str))
    posterior = cf.fit("y ~ s(region, bs='re') | noise", data, null=0).get_prediction()
    with pytest.warns(cf.CfModelWarning, match="is in the formula, but null= .* without null="):
        posterior.average(data.name.to_numpy())
