"""Joint draws and totals from real fits, in every family."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from known_rules import RareGiants, with_rule
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import cfmodel as cf

KINDS = (*simulated.ALL_FAMILIES, "null", "df")


@cache
def fitted(kind):
    family = kind if kind in simulated.ALL_FAMILIES else "gaussian"
    data = simulated.units(family, 120, prior="sparse" if kind == "null" else "normal")
    options = {"null": {"null": 0}, "df": {"moderated": True}}.get(kind, {})
    formula = "y ~ x | noise" + " | 8" * (kind == "df")
    return cf.fit(formula, data, family=family, **options), data


@pytest.mark.parametrize("kind", KINDS)
def test_a_total_of_one_unit_is_that_unit(kind):
    results, data = fitted(kind)
    posterior = results.get_prediction()
    alone = posterior.total(by=data.index).summary_frame()
    assert_allclose(alone, posterior.summary_frame()[alone.columns], rtol=1e-6, atol=1e-9)
    flipped = posterior.total(data.index, np.full(len(data), -3))
    assert_allclose(flipped.quantile(0.1), -3 * posterior.quantile(0.9), rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("each", [2, 10, 120])
def test_totals_match_the_sums_of_joint_draws(kind, each):
    results, data = fitted(kind)
    posterior, by = results.get_prediction(), data.index // each
    weights = np.random.default_rng(0).lognormal(0, 0.5, len(data))
    sums = posterior.sample(6000).mul(weights, axis=0).groupby(by).sum().to_numpy()
    total = posterior.total(by, weights)
    assert (abs(total.predicted_mean - sums.mean(axis=1)) < 0.07 * sums.std(axis=1)).all()
    assert np.median(total.se_mean / sums.std(axis=1)) == pytest.approx(1, abs=0.04)
    for level in (0.025, 0.5, 0.975):
        at = total.quantile(level).to_numpy()[:, None]
        slack = 0.07 * np.sqrt(level * (1 - level))
        assert (sums < at).mean(axis=1).max() < level + slack
        assert (sums <= at).mean(axis=1).min() > level - slack


@pytest.mark.parametrize("kind", ["null", "poisson"])
@pytest.mark.parametrize("count", [1, 40])
def test_each_draw_follows_its_own_posterior(kind, count):
    posterior, rng = fitted(kind)[0].get_prediction(), np.random.default_rng(0)
    places = []
    for seed in range(40):
        draw = posterior.sample(count, seed)[count - 1]
        below = posterior.cdf(draw)
        if kind == "null":
            below -= (draw == 0) * posterior.lfdr() * rng.random(len(draw))
        places.append(below)
    assert stats.kstest(np.ravel(places), "uniform").statistic < 0.03


def test_signs_of_totals_are_measured_from_the_summed_null():
    results, data = fitted("null")
    moved = cf.fit("y ~ x | noise", data.assign(y=data.y + 0.3), null=0.3)
    by, weights = data.index // 2, np.resize([0.7, 1.9, 0, -1.3], len(data))
    one, two = (each.get_prediction().total(by, weights) for each in (results, moved))
    assert_allclose(two.lfsr(), one.lfsr(), atol=0.01)
    with pytest.raises(cf.OptionError, match="Use lfsr"):
        one.qvalue()


def test_the_mean_of_one_common_effect_has_the_error_of_a_meta_analysis():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(0.3, 0.7, 400) + rng.normal(size=400)}
    results = cf.fit("y ~ 1 | 1", data, method="linear")
    # Whatever the spread, the average of the true values is known as well as the average of y.
    average = results.get_prediction().average()
    assert average.predicted_mean.item() == pytest.approx(data["y"].mean())
    assert average.se_mean.item() == pytest.approx(1 / 20, rel=0.03)


def test_a_prior_can_be_weighted_by_the_exposure_that_it_ignores():
    results, data = fitted("poisson")
    for new in (None, data[:30]):
        prior, rows = results.get_prior(new), data if new is None else new
        mean = prior.total(weights="noise").predicted_mean.item()
        assert mean == pytest.approx(prior.predicted_mean @ rows.noise)


def test_a_saved_fit_gives_the_same_joint_answers(tmp_path):
    results, data = fitted("binomial")
    results.save(tmp_path / "fit")
    one, two = results.get_prediction(), cf.load(tmp_path / "fit").get_prediction()
    assert_frame_equal(one.sample(3), two.sample(3))
    assert_frame_equal(*(each.average(data.x > 0, "noise").summary_frame() for each in (one, two)))


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_fit_still_draws_and_says_to_fit_again(version):
    folder = next((Path(__file__).parents[1] / "fixtures").glob(f"**/*{version}"))
    fits = (cf.load(path, trusted=True) for path in sorted(folder.glob("*anchored*.cfmodel")))
    results = next(fits)
    assert results.get_prediction().sample(2).notna().any(axis=None)
    complete = results.fittedvalues.notna()
    for question in (
        lambda: results.get_prediction().total(weights=complete),
        results.variance_components,
        results.diagnostics,
    ):
        with pytest.raises(cf.OptionError, match="Fit the model again"):
            question()


@pytest.mark.parametrize("count", [50, 400])
def test_an_unsampled_total_is_not_misled_by_values_that_no_unit_takes(count):
    results = cf.fit(
        "y ~ 1 | noise", simulated.units("poisson", 20), family="poisson", method="mle"
    )
    prior = with_rule(results, RareGiants()).get_prior({"x": np.zeros(count)})
    rng = np.random.default_rng(0)
    giants = rng.binomial(count, RareGiants.share, 100_000)
    truth = rng.gamma(4 * (count - giants), 1 / 4) + rng.gamma(4 * giants, 1e4 / 4)
    total = prior.total()
    assert total.se_mean.item() > 20 * np.sqrt(count / 4)
    assert_allclose(total.conf_int(0.1).iloc[0], np.quantile(truth, [0.05, 0.95]), rtol=0.02)


def test_weights_near_the_ends_of_floating_point():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(0, 2, 90), "v": 1.0, "g": np.arange(90) % 3})
    posterior = cf.fit("y ~ 1 | v", data).get_prediction()
    # As when the weights are p-values. The second group's first unit outweighs its others.
    weights = np.where((data.g == 0) | (data.index == 1), 1, 1e-200)
    found, plain = (
        posterior.total(data.g, each).summary_frame() for each in (weights, weights == 1)
    )
    np.testing.assert_allclose(found.iloc[:, :4], plain.iloc[:, :4], atol=1e-100)
    with pytest.raises(cf.DataError, match="too large"):
        posterior.total(weights=data.v * 1e200)


def test_crossed_columns_and_empty_tables_get_clear_errors():
    dd = pytest.importorskip("dask.dataframe")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(0, 2, 60), "v": 1.0, "a": [0, 1] * 30, "b": [*"xyz"] * 20})
    results = cf.fit("y ~ 1 | v", data)
    with pytest.raises(cf.OptionError, match=r"MultiIndex\.from_frame"):
        results.get_prediction().total(data[["a", "b"]])
    sums = results.get_prediction().total(pd.MultiIndex.from_frame(data[["a", "b"]]))
    expected = results.fittedvalues.groupby([data.a, data.b]).sum()
    assert sums.predicted_mean.to_dict() == pytest.approx(expected.to_dict())
    table = dd.from_pandas(data, 2)
    with pytest.raises(cf.DataError, match="no rows"):
        results.get_prediction(table[table.v > 1]).total()


def test_a_unit_that_is_surely_not_null_stays_in_its_total():
    y = np.r_[1000, np.random.default_rng(0).normal(size=99)]
    with pytest.warns(cf.CfModelWarning, match="far"):
        posterior = cf.fit("y ~ 1 | 1", {"y": y}, null=0).get_prediction()
    assert posterior.lfdr().iloc[0] == 0
    lower, upper = posterior.total(weights=np.arange(100) < 3).conf_int().iloc[0]
    assert 996 < lower < 1000 < upper < 1004
