"""Totals of effects in several conditions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conditions.studies import fit, fit_either, metrics, two_blocks
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfmodel as cf
from cfmodel._conditions import loadings
from cfmodel._conditions.posterior import JointPosterior
from cfmodel.errors import OptionError


@pytest.fixture(scope="module", params=[None, 0, 5], ids=str)
def study(request):
    if (null := request.param) is None:
        return (data := metrics(120)), fit(data, correlation=0)
    data = two_blocks(200, slope=1)
    return (data := data.assign(y=data.y + null)), fit_either(data, null)


def difference(data):
    return (data.tissue == "t0").astype(float) - (data.tissue == "t2")


def test_one_units_total_is_its_exact_posterior(study):
    data, results = study
    posterior, columns = results.get_prediction(), ["mean", "mean_se", "mean_ci_upper", "lfsr"]
    total = posterior.total("gene", difference(data)).summary_frame()[columns]
    assert_allclose(total, posterior.contrast("t0", "t2").summary_frame()[columns], atol=1e-6)
    draws = posterior.sample(4000).groupby(data.gene).mean()
    average = posterior.average("gene")
    assert_allclose(average.predicted_mean, draws.mean(axis=1), atol=0.06)
    assert np.median(np.abs(average.se_mean / draws.std(axis=1) - 1)) < 0.04


def test_totals_of_conditions_are_drawn_together(study):
    data, results = study
    posterior = results.get_prediction()
    draws = posterior.total("tissue").sample(4000)
    direct = posterior.total(weights=(data.tissue == "t0") * 1.0 - (data.tissue == "t1"))
    assert_allclose((draws.loc["t0"] - draws.loc["t1"]).std(), direct.se_mean, rtol=0.06)
    moments = ["mean", "mean_se"]
    for other in (
        posterior.contrast("t0", "t1").total(),
        posterior.total("tissue").total(weights=[1, -1, 0, 0][: len(draws)]),
    ):
        assert_allclose(other.summary_frame()[moments], direct.summary_frame()[moments], 1e-6)
    with pytest.raises(OptionError, match="not of their sums"):
        direct.contrast("t0", "t1")


def test_exact_and_unmeasured_rows_are_counted(study):
    data, results = study
    new = data.head(60).copy()
    new.loc[1, "se"], new.loc[6, ["y", "se"]] = 0, [np.nan, np.inf]
    posterior = results.get_prediction(new)
    means = (posterior.predicted_mean * (weights := difference(new) + 0.25)).groupby(new.gene % 2)
    assert_allclose(posterior.total(new.gene % 2, weights).predicted_mean, means.sum(), atol=1e-3)


def test_totals_with_estimated_variances_are_sums_of_their_rows():
    data = two_blocks(150)
    data["s2"] = data.se**2 * np.random.default_rng(0).chisquare(6, len(data)) / 6
    data = data.assign(y=data.y + 5, s2=data.s2.mask(data.index == 2, 0))
    with pytest.warns(cf.CfModelWarning, match="exactly zero"):
        posterior = fit(data, "y ~ 1 | s2 | 6", null=5).get_prediction()
    weights = difference(data) + 0.25
    expected = (posterior.predicted_mean * weights).groupby(data.gene).sum()
    assert_allclose(posterior.total("gene", weights).predicted_mean, expected, atol=1e-5)


def test_totals_survive_saving_and_dask(study, tmp_path):
    data, results = study
    expected = results.get_prediction().total("tissue").summary_frame()
    results.save(tmp_path / "fit")
    loaded = cf.load(tmp_path / "fit")
    assert_frame_equal(loaded.get_prediction(data).total("tissue").summary_frame(), expected)
    dask = pytest.importorskip("dask.dataframe")
    lazy = dask.from_pandas(data.sample(frac=1, random_state=0, ignore_index=True), 3)
    found = results.get_prediction(lazy).total("tissue").summary_frame()
    assert_allclose(found[["mean", "mean_se"]], expected[["mean", "mean_se"]], rtol=1e-6)


def test_loadings_on_the_weights_are_numerical_slopes(study):
    data, results = study
    rule, rows = results._fit.rule, results._rows(None).read(data.head(36)).units
    _, posterior, _ = next(rule.posteriors(rows))
    prior, count = posterior.prior, posterior.responsibilities.shape[1]
    step = np.random.default_rng(0).normal(size=len(prior.weights.coefficients))
    estimates = posterior.residuals._replace(y=posterior.residuals.y + posterior.centre)
    moved = replace(prior, weights=prior.weights.moved(1e-6 * step))
    change = JointPosterior(moved, estimates, posterior.covariates).moments()[0]
    change -= posterior.moments()[0]
    along = replace(rule.error, weights_cov=np.outer(step, step))
    found = loadings._of_mixture(posterior, along, np.ones(change.shape), np.arange(count))[0]
    assert_allclose(np.abs(found[len(step) - 1]), np.abs(change.sum(axis=0)) * 1e6, 1e-3, 1e-5)


@pytest.mark.parametrize("null", [None, 0])
def test_errors_of_totals_are_as_large_as_they_say(null):
    scores = {"conditions": [], "winners": []}
    for seed in range(16):
        data = metrics(100, seed) if null is None else two_blocks(200, seed=seed)
        posterior, z = fit_either(data, null).get_prediction(), data.y / data.se
        for name, weights in (("conditions", z * 0 + 1), ("winners", z > z.quantile(0.9))):
            total = posterior.total("tissue", weights)
            truth = (data.theta * weights).groupby(data.tissue).sum()
            scores[name].append(((total.predicted_mean - truth) / total.se_mean).dropna())
    for each in scores.values():
        assert 0.7 < np.sqrt(np.mean(pd.concat(each) ** 2)) < 1.3
