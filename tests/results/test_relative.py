"""`relative`, against the same questions put to the posterior that it starts from."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import cfmodel as cf

FAMILIES = ["gaussian", "poisson", "binomial", "gamma"]


def hospitals(family, n=60):
    rng = np.random.default_rng(0)
    risk, size = rng.uniform(0.05, 0.4, n), rng.integers(20, 200, n)
    value = risk * rng.gamma(20, 1 / 20, n)
    y = {
        "gaussian": rng.normal(value, size**-0.5),
        "poisson": rng.poisson(value * size),
        "binomial": rng.binomial(size, value),
        "gamma": value * rng.chisquare(size) / size,
    }[family]
    noise = 1 / size if family == "gaussian" else size
    columns = {"y": y, "noise": noise, "x": np.log(risk), "risk": risk, "region": np.arange(n) % 4}
    return pd.DataFrame(columns, index=np.arange(n) + 100)


@pytest.fixture(scope="module", params=FAMILIES)
def fitted(request):
    data = hospitals(request.param)
    results = cf.fit("y ~ x | noise", data, family=request.param)
    signed = request.param == "gaussian"
    return data, results, np.subtract if signed else np.divide, np.add if signed else np.multiply


def test_marginals_and_draws_move_with_the_column(fitted):
    data, results, compare, restore = fitted
    plain, risk = results.get_prediction(), data["risk"].to_numpy()
    net = plain.relative("risk")
    assert list(net.summary_frame()) == list(plain.summary_frame())
    assert_allclose(net.predicted_mean, compare(plain.predicted_mean, risk))
    assert_allclose(net.se_mean, compare(plain.se_mean, risk) - compare(0, risk))
    assert_allclose(net.quantile([0.1, 0.9]), compare(plain.quantile([0.1, 0.9]), risk[:, None]))
    assert_allclose(net.prob(0.01, 1.1), plain.prob(restore(0.01, risk), restore(1.1, risk)))
    assert_allclose(net.sample(3), compare(plain.sample(3), risk[:, None]))
    assert_allclose(net.relative(2).conf_int(), plain.relative(restore(risk, 2)).conf_int())


def test_ranks_match_those_of_draws(fitted):
    data, results, compare, _ = fitted
    plain = results.get_prediction()
    draws = compare(plain.sample(4000), data[["risk"]].to_numpy()).rank(ascending=False)
    net = plain.relative(data["risk"])
    assert_allclose(net.ranks()["rank"], draws.mean(axis=1), atol=2)
    assert_allclose(net.prob_top(10), (draws <= 10).mean(axis=1), atol=0.06)
    assert np.abs(net.ranks()["rank"] - plain.ranks()["rank"]).mean() > 5


def test_totals_match_those_of_draws_in_either_order(fitted):
    data, results, compare, _ = fitted
    plain = results.get_prediction()
    net = plain.relative("risk")
    draws = net.sample(4000).groupby(data["region"]).mean()
    found = net.average(by=data["region"]).summary_frame()
    assert_allclose(found["mean_se"], draws.std(axis=1), rtol=0.1)
    assert (np.abs(found["mean"] - draws.mean(axis=1)) < 0.1 * found["mean_se"]).all()
    expected, sums = data.groupby("region")["risk"].sum(), plain.total(by=data["region"])
    bounds = compare(sums.conf_int(), expected.to_numpy()[:, None])
    assert_allclose(sums.relative(expected).conf_int(), bounds)
    assert_allclose(
        net.total(by=data["region"]).total().conf_int(), net.total().conf_int(), rtol=1e-6
    )
    assert_allclose(net.benchmark(1.05).mean(), 1.05)


def test_new_data_priors_and_saved_fits(fitted, tmp_path):
    data, results, compare, _ = fitted
    expected = results.get_prediction().relative("risk").conf_int()
    assert_allclose(results.get_prediction(data[:5]).relative("risk").conf_int(), expected[:5])
    for prior in (results.get_prior(), results.get_prior(data[["x", "risk"]])):
        means = compare(prior.predicted_mean, data["risk"])
        assert_allclose(prior.relative("risk").predicted_mean, means)
    results.save(tmp_path / "fit")
    for loaded in (cf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert_allclose(loaded.get_prediction().relative(data["risk"]).conf_int(), expected)
        assert_allclose(loaded.get_prediction(data).relative("risk").conf_int(), expected)
        with pytest.raises(cf.OptionError, match=r"Pass its values, as in to=data\['risk'\]"):
            loaded.get_prediction().relative("risk")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_dask_matches_memory(family):
    dd = pytest.importorskip("dask.dataframe")
    data = hospitals(family)
    results, table = cf.fit("y ~ x | noise", data, family=family), dd.from_pandas(data, 3)
    for own, lazy in (("risk", "risk"), (data["risk"] * 2, table["risk"] * 2), (0.2, 0.2)):
        expected = results.get_prediction().relative(own)
        found = results.get_prediction(table).relative(lazy)
        assert_frame_equal(found.summary_frame().compute(), expected.summary_frame())
        averages = found.average(table["region"]), expected.average(data["region"])
        assert_frame_equal(*(each.conf_int() for each in averages))


@pytest.fixture(scope="module")
def screen():
    rng = np.random.default_rng(1)
    y = 0.1 + rng.normal(0, 3, 300) * (np.arange(300) % 10 == 0) + rng.normal(size=300)
    return cf.fit("y ~ 1 | 1", {"y": y}, null=0.1).get_prediction()


def test_signs_are_measured_from_the_column_and_nulls_stay(screen):
    to = np.linspace(-0.7, 0.9, 300)
    net, below = screen.relative(to), screen.cdf(to)
    assert_allclose(net.lfsr(), np.minimum(below, 1 - below), atol=1e-12)
    assert_array_equal(net.lfdr(), screen.lfdr())
    assert (net.cdf(net.quantile(0.5)) >= 0.5 - 1e-6).all()  # most medians are the point mass


def test_rounding_does_not_give_a_null_sum_a_sign(screen):
    by, weights = np.arange(300) // 3, np.random.default_rng(0).normal(size=300)
    expected = screen.total(by, weights).lfsr()
    assert expected.median() > 0.8
    assert_allclose(screen.relative(0.1).total(by, weights).lfsr(), expected)


def test_conditions_and_their_contrasts():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 2, 100).repeat(2) + rng.normal(size=200)
    long = pd.DataFrame({"gene": np.arange(200) // 2, "tissue": ["a", "b"] * 100, "y": y})
    long = long.assign(to=rng.normal(size=200)).sample(frac=1, random_state=0)
    plain = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0).get_prediction()
    net = plain.relative("to")
    shifts = long.groupby("tissue")[["to"]].sum().to_numpy()
    assert_allclose(net.total("tissue").conf_int(), plain.total("tissue").conf_int() - shifts)
    drawn = net.sample(2000).rank(ascending=False).mean(axis=1)
    assert_allclose(net.ranks()["rank"], drawn, atol=4)
    gap, to = plain.contrast("a", "b"), np.arange(100.0)
    assert_allclose(gap.relative(to).predicted_mean, gap.predicted_mean - to)


def test_a_row_without_a_value_has_no_result(screen):
    known = np.arange(300) > 0
    net = screen.relative(np.where(known, 1.0, np.nan))
    for frame in (net.summary_frame(), net.ranks(), net.sample(2), net.cdf(0).to_frame()):
        assert_array_equal(frame.notna(), np.broadcast_to(known[:, None], frame.shape))
    with pytest.raises(cf.DataError, match="to is missing in rows that have weight"):
        net.total()
    assert_allclose(net.total(weights=known).conf_int(), screen.total(None, known).conf_int() - 299)


def test_bad_input():
    data = hospitals("poisson").assign(name="a", zero=lambda d: d["risk"].mask(d.index == 103, 0))
    posterior = cf.fit("y ~ x | noise", data, family="poisson").get_prediction()
    for to, error, message in [
        ("zero", cf.DataError, "to='zero' is zero, negative or infinite in row 103"),
        ("name", cf.DataError, "to='name' must hold numbers"),
        ("rsik", cf.OptionError, "to='rsik' is not a column of the data"),
        (0, cf.OptionError, "to must be positive"),
        (None, cf.OptionError, "to must be a finite number"),
        ([1, 2], cf.OptionError, "60 values: one for each row, not 2"),
        (data["risk"][::-1], cf.OptionError, "The index of to is not the data's"),
    ]:
        with pytest.raises(error, match=message):
            posterior.relative(to)
    with pytest.raises(cf.OptionError, match=r"before relative\(\)"):
        posterior.relative(2).mgf(1)
    data["y"] = data["y"].to_numpy()[::-1]
    with pytest.raises(cf.DataError, match="The data have changed"):
        posterior.relative("risk")
