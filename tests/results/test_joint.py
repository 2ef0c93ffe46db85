"""Draws, totals and ranks under shared error, against models whose answers are known."""

import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from known_rules import FORMULA, UnseenGroups, districts, exact_posterior, normal_groups, with_rule
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import cfmodel as cf
from cfmodel._targets import grouping

LEVELS = [0.001, 0.025, 0.25, 0.5, 0.9, 0.975]


@pytest.fixture(scope="module")
def known():
    """Six sampled districts and two unsampled ones: the rows, their posterior, and the truth."""
    data = districts(8).sample(frac=1, random_state=0)
    data.loc[data.g >= 6, ["y", "noise"]] = np.nan, np.inf
    posterior = normal_groups(data[data.g < 6]).get_prediction(data)
    return data, posterior, *exact_posterior(data)


def weight_matrix(by, weights):
    return (pd.get_dummies(by).to_numpy() * np.asarray(weights, float)[:, None]).T


@pytest.mark.parametrize("by", ["district", "pair", "third", "all"])
@pytest.mark.parametrize("weights", ["people", "signs", "subset"])
def test_normal_totals_have_their_closed_form(known, by, weights):
    data, posterior, mean, cov = known
    place = data.index.to_numpy()
    by = {"district": data.g, "pair": place // 2, "third": place % 3, "all": 0 * place}[by]
    signs = (-1) ** place
    weights = {"people": data.people, "signs": signs, "subset": place % 7 != 0}[weights]
    matrix, total = weight_matrix(by, weights), posterior.total(by, weights)
    sd = np.sqrt(np.diag(matrix @ cov @ matrix.T))
    assert_allclose(total.predicted_mean, matrix @ mean, atol=1e-4)
    assert_allclose(total.se_mean, sd, rtol=1e-5)
    scores = (total.quantile(LEVELS).T - matrix @ mean) / sd
    assert_allclose(scores.T, np.tile(special.ndtri(LEVELS), (len(sd), 1)), atol=0.01)
    assert_allclose(total.lfsr(), special.ndtr(-np.abs(matrix @ mean) / sd), atol=0.003)


def test_a_large_total_keeps_its_heavy_unit_and_the_shared_error():
    data = districts(10, 40)
    data.loc[[3, 77], "people"] = 300, -200
    mean, cov = exact_posterior(data)
    total = normal_groups(data).get_prediction().total(weights=data.people)
    expected = stats.norm(data.people @ mean, np.sqrt(data.people @ cov @ data.people))
    assert_allclose(
        total.quantile(LEVELS).iloc[0], expected.ppf(LEVELS), atol=0.01 * expected.std()
    )


@pytest.mark.parametrize("count", [1, 20, 4000])
def test_draws_have_the_joint_distribution(known, count):
    _, posterior, mean, cov = known
    draws = np.hstack([posterior.sample(count, seed) for seed in range(min(4000 // count, 250))])
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    error = 5 / np.sqrt(draws.shape[1])
    assert_allclose(white @ white.T / draws.shape[1], np.eye(len(cov)), atol=1.5 * error)
    assert abs(white.mean(axis=1)).max() < error


def test_totals_are_drawn_and_added_with_the_error_that_they_share(known):
    data, posterior, mean, cov = known
    by = data.index.to_numpy() % 4
    matrix, averages = weight_matrix(by, np.full(len(by), 0.1)), posterior.average(by)
    assert_allclose(np.cov(averages.sample(20_000)), matrix @ cov @ matrix.T, rtol=0.06)
    gap, contrast = averages.total(weights=[1, -1, 0, 0]), matrix[0] - matrix[1]
    assert_allclose(gap.predicted_mean, contrast @ mean, atol=1e-5)
    assert_allclose(gap.se_mean**2, contrast @ cov @ contrast, rtol=1e-5)
    assert_frame_equal(averages.average().summary_frame(), posterior.average().summary_frame())


@pytest.mark.parametrize("of_totals", [False, True])
def test_ranks_count_the_shared_error(known, of_totals):
    data, posterior, mean, cov = known
    draws = np.random.default_rng(1).multivariate_normal(mean, cov, 40_000).T
    if of_totals:
        by = data.index.to_numpy() % 4
        posterior, draws = posterior.total(by), weight_matrix(by, by * 0 + 1) @ draws
    drawn, found = stats.rankdata(-draws, axis=0), posterior.ranks(0.2)
    assert_allclose(found["rank"], drawn.mean(axis=1), atol=0.01 * len(draws))
    assert_allclose(found[["lower", "upper"]].T, np.quantile(drawn, [0.1, 0.9], axis=1), atol=1)
    apart = stats.rankdata(-np.random.default_rng(2).permuted(draws, axis=1), axis=0)
    assert_allclose(posterior.prob_top(1), (drawn == 1).mean(axis=1), atol=0.012)
    assert abs(posterior.prob_top(1) - (apart == 1).mean(axis=1)).max() > 0.015


@pytest.mark.parametrize("each", [2, 12, 200])
@pytest.mark.parametrize(
    ("family", "spread"), [("poisson", 0.3), ("binomial", 0.3), ("gamma", 0.1)]
)
def test_an_unsampled_district_is_as_skewed_as_its_group_effect(family, spread, each):
    rule = UnseenGroups(-2.0, 0.9, spread)
    fitted = cf.fit(FORMULA, districts().assign(y=2, noise=9), family=family, method="mle")
    prior = with_rule(fitted, rule).get_prior({"g": np.full(each, 99)})
    truth = rule.simulate(fitted._fit.family, np.zeros(each, int), 20_000, np.random.default_rng(0))
    truth = (1 / truth if family == "gamma" else truth).mean(axis=0)
    average = prior.average()
    assert_allclose(average.predicted_mean, truth.mean(), rtol=0.03)
    assert_allclose(average.se_mean, truth.std(), rtol=0.06)
    levels = np.array([0.025, 0.5, 0.975])
    below = (truth < average.quantile(levels).to_numpy().T).mean(axis=1)
    assert_allclose(special.ndtri(below), special.ndtri(levels), atol=0.13)
    drawn = (truth < prior.sample(5000).mean().quantile(levels).to_numpy()[:, None]).mean(axis=1)
    assert_allclose(special.ndtri(drawn), special.ndtri(levels), atol=0.16)
    lowest, highest = average.quantile([1e-12, 1 - 1e-12]).iloc[0]
    assert 0 <= lowest < highest <= (1 if family == "binomial" else np.inf)


def test_levels_are_sorted_and_may_be_named(known):
    data, posterior, *_ = known
    assert_frame_equal(posterior.total("g").conf_int(), posterior.total(data.g).conf_int())
    assert posterior.total("g").se_mean.index.equals(pd.Index(range(8), name="g"))
    sizes = pd.Categorical.from_codes(data.g % 2 * 2, ["small", "middling", "large"])
    assert posterior.average(sizes).se_mean.index.tolist() == ["small", "large"]
    assert posterior.total().se_mean.index.tolist() == ["total"]


def test_the_order_of_the_rows_does_not_matter():
    data = districts(4, 50)
    results, other = normal_groups(data), data.sample(frac=1, random_state=1)
    one, two = (results.get_prediction(d).total(d.g, d.people) for d in (data, other))
    assert_frame_equal(one.summary_frame(), two.summary_frame())
    assert_frame_equal(pickle.loads(pickle.dumps(one)).summary_frame(), two.summary_frame())


def test_exact_rows_add_no_error_and_an_empty_subset_is_zero():
    data = districts()
    posterior = normal_groups(data).get_prediction(data.assign(noise=data.noise * (data.g > 0)))
    frame = posterior.total("g", data.g != 1).summary_frame()
    assert_allclose(frame.iloc[0, :4], np.array([1, 0, 1, 1]) * data.y[:5].sum())
    assert frame.iloc[1, :4].tolist() == [0, 0, 0, 0]
    assert (data.y[:5] == posterior.sample(3)[:5].T).all(axis=None)
    shifted = posterior.total(weights=data.g.isin([0, 2])).conf_int()
    assert_allclose(shifted.iloc[0], frame.iloc[2, 2:4] + data.y[:5].sum())


def test_a_missing_unit_must_have_no_weight():
    data = districts()
    gappy = data.assign(y=data.y.mask(data.index == 7))
    posterior = normal_groups(data.drop(7), gappy).get_prediction()
    with pytest.raises(cf.DataError, match=r"no estimate for row 7.*weight of 0"):
        posterior.total("g")
    assert posterior.total("g", gappy.y.notna()).se_mean.notna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": [1, 2]}, "30 values: one for each row, not 2"),
        ({"weights": 2.0}, "weights must be the name of a column, or 30 values"),
        ({"weights": np.ones((30, 2))}, "one for each row"),
        ({"by": pd.Series(range(30), index=range(1, 31))}, "index of by is not the data's"),
        ({"weights": pd.Series(1, index=range(29, -1, -1))}, "index of weights"),
        ({"by": "people"}, r"not one of the columns.*by=data\['people'\]"),
        ({"by": ["a", None] * 15}, "by is missing in 15 rows"),
        ({"by": ["a", 1] * 15}, "mixes numbers and text"),
        ({"weights": [np.nan] + [1] * 29}, "weights is missing or infinite in row 0"),
        ({"weights": pd.Series([True, None] * 15, dtype="boolean")}, "weights is missing"),
        ({"weights": np.ma.masked_less(np.arange(30), 2)}, "missing or infinite in 2 rows"),
        ({"weights": ["1"] * 30}, "weights must hold numbers"),
        ({"weights": [0.1, 0.2, -0.3] * 10}, "sum to zero, so"),
        ({"by": "g", "weights": np.arange(30) >= 5}, "sum to zero for 0,"),
    ],
)
def test_bad_groups_and_weights_are_refused(arguments, message):
    posterior = normal_groups(districts()).get_prediction()
    with pytest.raises(cf.CfModelError, match=message):
        posterior.average(**arguments)


@pytest.mark.parametrize("method", ["mle", "paper"])
def test_a_method_with_no_prior_draws_but_does_not_add_up(method):
    posterior = cf.fit("y ~ 1 | noise", districts(20), method=method).get_prediction()
    assert posterior.sample(2).notna().all(axis=None)
    with pytest.raises(cf.OptionError, match=r"has no prior.*Fit the default method"):
        posterior.total()


def test_dask_gives_the_totals_of_memory(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    data = districts(5, 60).assign(region=lambda d: np.where(d.index % 3, "north", "south"))
    dd.from_pandas(data, npartitions=6).to_parquet(tmp_path)
    table, results = dd.read_parquet(tmp_path), normal_groups(data)
    lazy, eager = results.get_prediction(table), results.get_prediction()
    for by, weights in (("region", "people"), ("g", "noise")):
        found = lazy.average(table[by], table[weights])
        assert_allclose(
            found.summary_frame(), eager.average(data[by], data[weights]).summary_frame()
        )
    assert found.se_mean.index.name == "g"
    assert_allclose(lazy.total("g").average().conf_int(), eager.total().conf_int() / 5)
    # The partitions share one draw of the prior.
    sums = lazy.sample(2000).compute().sum()
    assert sums.std() == pytest.approx(eager.total().se_mean.item(), rel=0.06)
    for other in (data.people, table.people[table.g > 0], table.people.repartition(npartitions=2)):
        with pytest.raises(cf.OptionError, match="Dask Series with the table's rows"):
            lazy.total(weights=other)


def test_threads_that_start_together_find_each_row_its_own_group():
    """pandas 2 gives -1 for a label to a thread that reads an index while another first does."""
    numbers, start = np.arange(59_970, 60_000), threading.Barrier(4)

    def codes(levels):
        by = pd.Series(numbers, numbers)
        start.wait()
        return grouping._codes(levels, by)

    with ThreadPoolExecutor(4) as pool:
        for _ in range(30):
            for found in pool.map(codes, [pd.Index(np.arange(60_000))] * 4):
                assert_allclose(found, numbers)


def test_groups_that_change_between_passes_are_refused():
    dd = pytest.importorskip("dask.dataframe")
    table, numbers = dd.from_pandas(districts(20), npartitions=2), itertools.count()
    by = table["g"].map_partitions(lambda g: 0 * g + next(numbers), meta=table["g"]._meta)
    posterior = cf.fit("y ~ 1 | noise", districts(20), method="linear").get_prediction(table)
    with pytest.raises(cf.DataError, match="by has other values each time"):
        posterior.total(by).summary_frame()


def test_draws_that_cannot_fit_in_memory_are_refused(monkeypatch):
    results = cf.fit("y ~ 1 | noise", districts(20), method="linear")
    huge = results.get_prediction({"y": np.zeros(10**5), "noise": 1.0})
    with pytest.raises(cf.OptionError, match=r"10,000,000 draws of 100,000 rows need about 9,3"):
        huge.sample(10**7)
    monkeypatch.setattr("cfmodel._base.memory.memory_limit", lambda: 10_000)
    dd = pytest.importorskip("dask.dataframe")
    lazy = results.get_prediction(dd.from_pandas(districts(20), npartitions=2))
    with pytest.raises(cf.OptionError, match="smaller Dask partitions"):
        lazy.sample(500).compute()


def test_running_out_of_memory_while_drawing_is_explained(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr("cfmodel._targets.draws.SharedDraws.draws", exhausted)
    with pytest.raises(cf.OptionError, match="fewer draws at a time"):
        cf.fit("y ~ 1 | noise", districts(20), method="linear").get_prediction().sample(5)
