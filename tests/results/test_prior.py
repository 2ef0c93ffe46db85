"""The fitted prior, and units that were never sampled."""

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf

NEW = pd.DataFrame({"x": [-1.0, np.nan, 1.5]}, index=["a", "b", "c"])
TEXTBOOK = {
    "gaussian": lambda m, tau2: stats.norm(m, np.sqrt(tau2)),
    "poisson": lambda m, tau2: stats.gamma(1 / tau2, scale=tau2 * np.exp(m)),
    "gamma": lambda m, tau2: stats.invgamma(1 / tau2, scale=np.exp(m) / tau2),
}


@pytest.mark.parametrize("family", TEXTBOOK)
def test_the_linear_prior_is_the_textbooks(family):
    results = cf.fit("y ~ x | noise", simulated.units(family), family=family, method="linear")
    params, prior = results.params, results.get_prior(NEW)
    true = TEXTBOOK[family](
        params["Intercept"] + params["x"] * NEW.x, np.exp(params["log_tau2:Intercept"])
    )
    assert prior.quantile(0.9).index.equals(NEW.index)
    assert_allclose(prior.quantile(0.9), true.ppf(0.9), rtol=1e-6)
    assert_allclose(prior.cdf(1.2), true.cdf(1.2), rtol=1e-6)
    assert_allclose(prior.sample(4000).median(axis=1), true.median(), atol=0.08)
    assert results.predict(NEW).equals(prior.predicted_mean)


@pytest.mark.filterwarnings("ignore:.*s-value under")  # the spike is sharp, and just off zero
@pytest.mark.parametrize("options", [{}, {"null": 1}])
def test_the_posterior_is_the_prior_times_the_likelihood(options):
    data = simulated.units(prior="sparse", trend=np.ones_like)
    results = cf.fit("y ~ x | noise", data, **options)
    rows = data.query("abs(y - 1) < 3").head(5)
    draws = results.get_prior(rows).sample(200_000).to_numpy()
    weights = stats.norm.pdf(rows[["y"]], draws, np.sqrt(rows[["noise"]]))
    assert_allclose(results.predict(rows), np.average(draws, 1, weights), atol=0.02)


def test_the_null_share_is_the_priors_point_mass():
    data = simulated.units(n=3000, prior="sparse", trend=np.ones_like).assign(noise=0.05)
    data["y"] = data.truth + np.random.default_rng(1).normal(0, 0.05**0.5, len(data))
    results = cf.fit("y ~ x | noise", data, null=1)
    assert results.null_share == pytest.approx(0.85, abs=0.04)
    assert results.null_share == pytest.approx(results.get_prior().lfdr().mean(), abs=0.005)
    assert np.isnan(cf.fit("y ~ x | noise", data, method="linear").null_share)


def test_a_fitted_row_without_a_response_has_a_prior():
    data = simulated.units()
    data.loc[:4, ["y", "noise"]] = np.nan
    results = cf.fit("y ~ s(x) | noise", data)
    prior = results.get_prior().predicted_mean
    assert np.sqrt(np.mean((prior - np.sin(data.x)) ** 2)) < 0.25
    unsampled = data.head(5).assign(noise=np.inf)
    assert_allclose(results.predict(unsampled), prior.head(5))


def test_a_saved_dask_fit_gives_a_lazy_prior(tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    results = cf.fit("y ~ x | noise", dask.from_pandas(simulated.units(), 3), method="linear")
    results.save(tmp_path / "fit")
    loaded = cf.load(tmp_path / "fit")
    lazy = loaded.get_prior(dask.from_pandas(NEW, 2)).conf_int()
    assert_allclose(lazy.compute(), results.get_prior(NEW).conf_int())
    assert len(results.get_prior().se_mean.compute()) == 400
    with pytest.raises(cf.DataError, match="rows are not in the file"):
        loaded.get_prior()


@pytest.mark.parametrize("method", ["paper", "mle"])
def test_a_method_without_a_prior_says_so(method):
    results = cf.fit("y ~ x | noise", simulated.units(), method=method)
    with pytest.raises(cf.OptionError, match="has no prior"):
        results.get_prior(NEW)
    assert method == "paper" or results.predict(NEW).isna().all()


def test_a_fitted_row_whose_term_is_undefined_has_no_prior():
    data = simulated.units().assign(size=lambda rows: np.exp(rows.x))
    data.loc[0, ["y", "size"]] = np.nan, 0
    prior = cf.fit("y ~ log(size) | noise", data, method="linear").get_prior()
    assert list(np.flatnonzero(prior.predicted_mean.isna())) == [0]
