"""Autoregressive series, against dense calculations of the same model."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special

import cfmodel as cf
from cfmodel._regression.features import Features
from cfmodel._regression.groups import GroupBlock
from cfmodel._regression.matrix import ModelMatrix
from cfmodel._regression.penalty import Penalised, build_penalty
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._regression.series import Series
from cfmodel._tuning.regression import RATE_POWER

OWN = "s(year, area, bs='ar1')"
TERMS = f"s(area, bs='re') + s(year, bs='ar1') + {OWN}"


def covariance(codes, times, rate):
    return np.equal.outer(codes, codes) * np.exp(-rate * np.abs(np.subtract.outer(times, times)))


def random_series(rng, count=3, rate=0.3):
    kept = np.flatnonzero(rng.random(12 * count) < 0.6)
    return Series(1, kept // 12, 2000 + kept % 12 * 0.5, 0.5, rate)


def panel(seed=0, areas=40, years=8, rho=0.8, sd=0.6):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"area": np.arange(areas).repeat(years)})
    data["year"] = 2010 + np.tile(np.arange(years), areas)
    within = sd**2 * covariance(np.zeros(years), np.arange(years), -np.log(rho))
    data["link"] = rng.multivariate_normal(np.zeros(years), within, areas).ravel()
    data["theta"] = rng.normal(data["link"], 0.2)
    data["y"] = rng.normal(data["theta"], 0.3)
    return data[rng.random(len(data)) > 0.15]


@pytest.fixture(scope="module")
def fitted():
    return cf.fit(f"y ~ {OWN} | 0.09", panel())


@pytest.mark.parametrize("seed", range(5))
def test_the_precision_inverts_the_covariance_and_has_its_slope(seed):
    rng = np.random.default_rng(seed)
    series = random_series(rng, rate=rng.lognormal(-1, 1))

    def dense(factor):
        return np.linalg.inv(covariance(series.codes, series.times, factor * series.rate / 0.5))

    assert_allclose(series.precision().toarray(), dense(1), atol=1e-9)
    slope = (dense(np.exp(1e-5)) - dense(np.exp(-1e-5))) / 2e-5
    assert_allclose(series.precision_slope().toarray(), slope, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_new_times_have_the_joint_distribution_of_the_whole_series(seed):
    """In gaps, before, after, between steps, and in a series that was never seen."""
    series = random_series(np.random.default_rng(seed))
    seen = set(zip(series.codes, series.times, strict=True))
    times = [*np.arange(1997, 2012, 0.5), 2003.2, 2300]
    new = np.array([(c, t) for c in (0, 2, -77) for t in times if (c, t) not in seen])
    keys = -(10**14) - np.arange(len(new))
    places, weights = series.at_new_times(np.column_stack([keys, new[:, 1], new[:, 0]]), keys)
    size = len(series.times)
    distinct, columns = np.unique(np.r_[np.arange(size), places.ravel()], return_inverse=True)
    loadings = np.zeros((size + len(new), len(distinct)))
    loadings[np.arange(size), columns[:size]] = 1
    rows = size + np.tile(np.arange(len(new)), len(places))
    np.add.at(loadings, (rows, columns[size:]), weights.ravel())
    of_slots = np.eye(len(distinct))
    of_slots[-size:, -size:] = covariance(series.codes, series.times, 0.6)
    expected = covariance(np.r_[series.codes, new[:, 0]], np.r_[series.times, new[:, 1]], 0.6)
    assert_allclose(loadings @ of_slots @ loadings.T, expected, atol=1e-10)


def test_tuning_finds_the_optimum_of_the_dense_marginal_likelihood():
    rng = np.random.default_rng(0)
    series = random_series(rng, count=25)
    size, prior = len(series.times), SdPrior(1.0, 0.35)
    y = rng.multivariate_normal(np.ones(size), covariance(series.codes, series.times, 0.4))
    y += rng.normal(size=size)
    group = GroupBlock(0, ("",) * size, np.array([0]), series=series)
    regression = Penalised("location", 0, np.zeros(1, dtype=int), prior)
    penalty = build_penalty(Features((), (group,)), [regression], np.array([1e-6]), grouped=True)
    design = ModelMatrix(np.ones((1, size)), sparse.csr_array(np.eye(size)))
    for _ in range(30):
        penalty = penalty.tuned(design.gram(), design.sums(y))

    def loss(logs):
        sd, rate = np.exp(logs)
        cov = 1e6 + sd**2 * covariance(series.codes, series.times, rate / 0.5) + np.eye(size)
        loglik = -(np.linalg.slogdet(cov)[1] + y @ np.linalg.solve(cov, y)) / 2
        return -loglik - prior.at(sd)[0] - RATE_POWER * logs[1] + rate

    best = optimize.minimize(loss, [0, -1], method="Nelder-Mead", options={"xatol": 1e-5}).x
    assert_allclose([penalty.sds[0], penalty.groups[0].series.rate], np.exp(best), rtol=2e-3)


def test_estimates_and_forecasts_are_those_of_a_dense_normal_model(fitted):
    data, table = panel(), fitted.variance_components()
    sd, rho = table.loc["year:area", ["sd", "correlation"]]
    assert (sd, rho) == pytest.approx((0.6, 0.8), abs=0.1)
    new = pd.DataFrame({"area": [0, 0, 0, 5, 999], "year": [2018, 2019, 2030, 2018, 2018]})
    both, seen = pd.concat([data, new]), slice(len(data))
    cov = 1e4 + sd**2 * covariance(*both[["area", "year"]].to_numpy().T, -np.log(rho))
    cov += fitted._fit.report.prior_sd**2 * np.eye(len(both))
    gain = np.linalg.solve(cov[seen, seen] + 0.09 * np.eye(len(data)), cov[seen]).T
    mean, error = gain @ data["y"].to_numpy(), cov - gain @ cov[seen]
    later = fitted.get_prior(new)
    ours = pd.concat([fitted.summary_frame(), later.summary_frame()])
    assert np.sqrt(np.mean((ours["mean"] - mean) ** 2)) < 0.02
    assert np.median(np.abs(ours["mean_se"] / np.sqrt(error.diagonal()) - 1)) < 0.05
    assert_allclose(ours["mean_se"][-5:], np.sqrt(error.diagonal()[-5:]), rtol=0.08)
    assert ours["mean_se"].iloc[-5:-2].is_monotonic_increasing
    # Two future years of one area share what happens in the first.
    total = fitted.get_prior(new[:2]).total().summary_frame()["mean_se"].iloc[0]
    assert total == pytest.approx(np.sqrt(error[-5:-3, -5:-3].sum()), rel=0.06)


def test_the_units_of_time_and_the_order_of_rows_change_nothing(fitted):
    data = panel()
    other = cf.fit(f"y ~ {OWN} | 0.09", data.assign(year=data["year"] / 12 - 7)[::-1])
    assert_allclose(other.fittedvalues[::-1], fitted.fittedvalues, atol=1e-6)
    assert other.variance_components().loc["year:area", "step"] == pytest.approx(1 / 12)
    assert "between times 1 apart" in str(fitted.summary())


def test_a_saved_fit_and_a_dask_table_forecast_alike(fitted, tmp_path):
    new = pd.DataFrame({"area": [0, 1, 77, 77], "year": [2018.5, 2003, 2019, 2020]})
    fitted.save(tmp_path / "fit")
    lazy = cf.fit(f"y ~ {OWN} | 0.09", dd.from_pandas(panel(), npartitions=3))
    expected = fitted.get_prior(new).summary_frame()
    for other in (cf.load(tmp_path / "fit"), lazy):
        assert_allclose(other.get_prior(new).summary_frame(), expected, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_every_family_forecasts_beside_a_map(family):
    data, rng = panel(1, areas=30), np.random.default_rng(1)
    inverse = special.expit if family == "binomial" else np.exp
    data["truth"] = inverse(data["theta"])
    data["y"] = {
        "poisson": lambda mean: rng.poisson(40 * mean),
        "binomial": lambda mean: rng.binomial(40, mean),
        "gamma": lambda mean: mean * rng.chisquare(40, len(mean)) / 40,
    }[family](data["truth"])
    past, later = data[data["year"] < 2017], data[data["year"] == 2017]
    terms = f"s(area, bs='mrf', neighbours=edges) + s(year, bs='ar1') + {OWN}"
    edges = [(area, area + 1) for area in range(29)]
    res = cf.fit(f"y ~ {terms} | 40", past, family=family, context={"edges": edges})
    frame = res.get_prior(later).summary_frame()
    assert res.converged
    assert np.corrcoef(frame["mean"], later["truth"])[0, 1] > 0.4
    assert later["truth"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean() > 0.8


def test_with_a_null_a_series_follows_the_share_of_real_effects():
    rng, year = np.random.default_rng(0), np.arange(20).repeat(80)
    real = rng.random(1600) < special.expit(2 * np.sin(year / 4) - 1)
    data = {"year": year, "y": rng.normal(real * rng.normal(0, 4, 1600))}
    res = cf.fit("y ~ s(year, bs='ar1') | 1", data, null=0)
    odds = res.group_effects("year")["effect"]
    assert np.corrcoef(odds, np.sin(np.arange(20) / 4))[0, 1] < -0.9
    assert res.variance_components().loc["year", "correlation"] > 0.7
    soon, late = res.get_prior({"year": [20, 200]}).summary_frame()["lfdr"]
    assert soon > late + 0.1


def test_a_slope_may_drift_in_time():
    rng, year = np.random.default_rng(0), np.arange(15).repeat(30)
    x = rng.normal(size=450)
    data = {"year": year, "x": x, "y": rng.normal(np.sin(year / 3) * x, 0.5)}
    res = cf.fit("y ~ s(year, by=x, bs='ar1') | 0.2", data)
    assert_allclose(res.group_effects("year:x")["effect"], np.sin(np.arange(15) / 3), atol=0.3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(day, bs='ar1')", "the time day holds dates"),
        ("s(text, area, bs='ar1')", "the time text does not hold a number"),
        ("s(C(year), bs='ar1')", "takes a numeric time"),
        ("s(year, area, text, bs='ar1')", "at most one factor"),
        ("s(year, bs='ar1', k=5)", "leave k out"),
        ("s(log(year - 2010), bs='ar1')", "NaN or infinite"),
    ],
)
def test_bad_times_are_refused(term, message):
    data = panel(areas=5)
    data = data.assign(text=data["year"].astype(str), day=pd.to_datetime(data["year"].astype(str)))
    with pytest.raises(cf.CfModelError, match=message):
        cf.fit(f"y ~ {term} | 1", data)
