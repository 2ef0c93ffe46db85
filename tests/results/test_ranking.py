"""Ranks, against brute force and against the truth."""

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf


def raw_posterior(y, noise):
    data = pd.DataFrame({"y": y, "noise": noise})
    return cf.fit("y ~ 1 | noise", data, method="mle").get_prediction()


def sparse_table(n):
    rng = np.random.default_rng(0)
    truth, noise = rng.normal(0, 2, n) * (rng.random(n) < 0.3), rng.lognormal(-1, 1, n)
    return pd.DataFrame({"truth": truth, "y": rng.normal(truth, np.sqrt(noise)), "noise": noise})


def ranks_of(values):
    """Down each column, with ties broken at random."""
    luck = np.random.default_rng(1).random(values.shape)
    return np.argsort(np.lexsort((luck, -values), axis=0), axis=0) + 1


def posterior_of(kind, n):
    if kind in ("poisson", "gamma"):
        return cf.fit("y ~ x | noise", simulated.units(kind, n), family=kind).get_prediction()
    data = sparse_table(n)
    if kind == "exact":
        return raw_posterior(data.y.round(), data.noise * (np.arange(n) % 2))
    if kind == "alike":
        return raw_posterior(data.y / 100, 1.0)
    return cf.fit("y ~ 1 | noise", data, null=0 if kind == "null" else None).get_prediction()


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        *[(kind, 13) for kind in ("plain", "null", "exact", "poisson", "gamma")],
        ("plain", 4),
        ("plain", 200),
        ("null", 900),
        ("alike", 900),
    ],
)
def test_without_groups_ranks_match_those_of_independent_draws(kind, n):
    posterior, draws = posterior_of(kind, n), 40_000 if n < 100 else 2000
    apart = np.random.default_rng(0).permuted(posterior.sample(draws).to_numpy(), axis=1)
    drawn, found = ranks_of(apart), posterior.ranks(0.2)
    error = 2.5 / np.sqrt(draws)  # five standard errors of a share, at the most
    assert (
        np.abs(found["rank"] - drawn.mean(axis=1)) <= 2 * error * drawn.std(axis=1) + 0.02
    ).all()
    assert found["rank"].sum() == pytest.approx(n * (n + 1) / 2)
    lower, upper = found[["lower"]].to_numpy(), found[["upper"]].to_numpy()
    # Each tail holds no more than its share, and one more place would make it too much.
    assert np.mean([drawn < lower, drawn > upper], axis=2).max() < 0.1 + error
    assert np.mean([drawn <= lower, drawn >= upper], axis=2).min() > 0.1 - error
    for k in (1, 3, n // 2):
        assert_allclose(posterior.prob_top(k), (drawn <= k).mean(axis=1), atol=0.01 + error)
        assert posterior.prob_top(k).sum() == pytest.approx(k)


@pytest.mark.parametrize("null", [None, 0])
def test_intervals_cover_the_true_ranks_of_a_large_table(null):
    data = sparse_table(10_000) if null == 0 else simulated.units(n=10_000)
    found = cf.fit("y ~ 1 | noise", data, null=null, correction=False).get_prediction().ranks(0.1)
    truth = ranks_of(data[["truth"]].to_numpy())[:, 0]
    assert np.mean((found.lower <= truth) & (truth <= found.upper)) == pytest.approx(0.9, abs=0.02)


def test_expected_ranks_are_sums_of_pairwise_chances():
    data = sparse_table(2000)
    y, noise = data[["y"]].to_numpy(), data[["noise"]].to_numpy()
    expected = 0.5 + stats.norm.cdf((y.T - y) / np.sqrt(noise + noise.T)).sum(axis=1)
    assert_allclose(
        raw_posterior(data.y, data.noise).ranks()["rank"], expected, rtol=2e-3, atol=0.01
    )


def test_exact_values_have_their_plain_ranks():
    posterior = raw_posterior([5.0, 3, 3, 1, -90, -80, -70], [0, 0, 0, 0, 1, 1, 1])
    expected = [[1, 1, 1], [2.5, 2, 3], [2.5, 2, 3], [4, 4, 4], [7, 7, 7], [6, 6, 6], [5, 5, 5]]
    assert_allclose(posterior.ranks(), expected, atol=0.01)
    assert_allclose(posterior.prob_top(2), [1, 0.5, 0.5, 0, 0, 0, 0], atol=0.01)


def test_the_order_and_the_units_of_the_rows_do_not_matter():
    data = sparse_table(700).round(1).assign(noise=lambda d: d.noise + 0.1)
    shuffled = data.sample(frac=1, random_state=0)
    first, second = (raw_posterior(d.y, d.noise) for d in (data, shuffled))
    assert second.ranks().sort_index().equals(first.ranks())
    assert second.prob_top(10).sort_index().equals(first.prob_top(10))
    assert (first.ranks().groupby([data.y, data.noise]).nunique() == 1).all(axis=None)
    scaled = raw_posterior(data.y * 1e-60, data.noise * 1e-120)
    assert_allclose(scaled.ranks()["rank"], first.ranks()["rank"], rtol=1e-3)


def test_rows_without_a_posterior_are_not_ranked():
    posterior = raw_posterior([9.0, np.nan, 0, 99, -9], [0.1, 1, 0.1, np.inf, 0.1])
    assert_allclose(posterior.ranks()["rank"], [1, np.nan, 2, np.nan, 3], atol=1e-3)
    assert_allclose(posterior.prob_top(50), [1, np.nan, 1, np.nan, 1])


def test_one_new_row_comes_first_and_none_is_an_error():
    results = cf.fit("y ~ 1 | noise", sparse_table(50))
    assert_allclose(results.get_prediction(sparse_table(1)).ranks(), 1)
    with pytest.warns(cf.CfModelWarning, match="missing"):
        unranked = results.get_prediction(sparse_table(3).assign(y=np.nan))
    with pytest.raises(cf.DataError, match="No row"):
        unranked.ranks()


def test_a_dask_table_is_refused_with_the_cure():
    dd, data = pytest.importorskip("dask.dataframe"), sparse_table(50)
    with pytest.raises(cf.DataError, match=r"compute\(\)"):
        cf.fit("y ~ 1 | noise", data).get_prediction(dd.from_pandas(data, 2)).prob_top(1)
