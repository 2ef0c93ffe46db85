import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cfmodel as cf
from cfmodel.errors import OptionError


def residuals(results):
    return np.asarray(results.plot_qq().collections[1].get_offsets())[:, 1]


def linear_prior(data, formula, family):
    results = cf.fit(formula, data, family=family, method="linear")
    params = results.params
    return results, params["Intercept"] + params["z"] * data.z, np.exp(params["log_tau2:Intercept"])


def test_linear_residuals_are_the_papers_even_far_out(data):
    data.loc["unit0", "y"] = 15
    results, m, tau2 = linear_prior(data, "y ~ z | v", "gaussian")
    expected = np.sort((data.y - m) / np.sqrt(data.v + tau2))
    assert expected[-1] > 9
    assert_allclose(residuals(results), expected, atol=1e-8)


def test_variances_follow_the_f_distribution(data):
    results, m, tau2 = linear_prior(data, "s2 ~ z | df", "gamma")
    expected = stats.norm.ppf(stats.f.cdf(data.s2 / np.exp(m), data.df, 2 / tau2))
    assert_allclose(residuals(results), np.sort(expected), atol=1e-8)


def test_counts_fall_within_their_negative_binomial_steps(data):
    results, m, tau2 = linear_prior(data, "k ~ z | e", "poisson")
    marginal = stats.nbinom(1 / tau2, 1 / (1 + tau2 * data.e * np.exp(m)))
    levels = stats.norm.cdf(residuals(results))
    assert (levels >= np.sort(marginal.cdf(data.k - 1)) - 1e-9).all()
    assert (levels <= np.sort(marginal.cdf(data.k)) + 1e-9).all()
    assert_array_equal(residuals(results), residuals(results))


@pytest.mark.parametrize(
    ("family", "method"),
    [("gaussian", "ebcf"), *((name, "anchored") for name in ("gaussian", "poisson", "gamma"))],
)
def test_a_true_model_gives_normal_residuals(fitted, family, method):
    assert stats.kstest(residuals(fitted(family, method)), "norm").pvalue > 0.01


def test_deconvolution_ranks_units_under_its_one_prior(data):
    results = cf.fit("y ~ 1 | v", data.assign(v=0.3), method="deconv")
    # Independent of the plot's own sum: the prior is the posterior of a unit with no information.
    theta = results.get_prediction({"y": [0.0], "v": [np.inf]}).sample(4000).to_numpy()
    levels = stats.norm.cdf(np.sort(data.y)[:, None], theta, np.sqrt(0.3)).mean(axis=1)
    assert_allclose(stats.norm.cdf(residuals(results)), levels, atol=0.03)


def test_heavy_tails_show_under_a_normal_prior_but_not_under_the_default():
    rng = np.random.default_rng(1)
    theta = rng.normal(size=3000) * rng.choice([0.5, 3], 3000, p=[0.8, 0.2])
    data = pd.DataFrame({"y": theta + rng.normal(0, 0.5, 3000)})

    def distance(method):
        return stats.kstest(residuals(cf.fit("y ~ 1 | 0.25", data, method=method)), "norm")[0]

    assert distance("linear") > 0.08
    assert distance("anchored") < 0.025


@pytest.mark.parametrize("method", ["paper", "mle"])
def test_a_method_without_a_prior_is_refused(fitted, method):
    with pytest.raises(OptionError, match="has no prior"):
        fitted(method=method).plot_qq()
