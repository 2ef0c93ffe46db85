from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf
from cfmodel._report.figures.prior import prior_figure


def view_of(results):
    """The shares of the units in each bin, of the histogram and of the prior's curve."""
    figure = prior_figure(results._fit, results._rows(None))
    data, curve = figure.data, figure.layers[-1].at
    step = curve["x"][1] - curve["x"][0]
    return SimpleNamespace(
        **data,
        edges=np.r_[data["left"], data["right"][-1]],
        prior=curve["y"] * step,
        prior_edges=np.r_[curve["x"][0] - step / 2, curve["x"] + step / 2],
        arrows=[layer.at["x"][0] for layer in figure.layers if layer.kind == "arrow"],
    )


def test_the_curves_are_the_normal_models(data):
    data = data.head(200)
    results = cf.fit("y ~ z | v", data, method="linear")
    params, view = results.params, view_of(results)
    m, tau2 = params["Intercept"] + params["z"] * data.z, np.exp(params["log_tau2:Intercept"])

    def shares(edges, variance):
        return np.diff(stats.norm.cdf(edges[:, None], m, np.sqrt(variance)).mean(axis=1))

    assert_allclose(view.prior, shares(view.prior_edges, tau2), atol=1e-12)
    assert_allclose(view.marginal, shares(view.edges, tau2 + data.v), atol=1e-12)
    assert_allclose(view.observed, np.histogram(data.y, view.edges)[0] / 200)
    heights, edges, _ = results.plot_prior().patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_whole_counts_get_a_bin_each():
    counts = np.random.default_rng(0).negative_binomial(2, 0.6, 2000)
    results = cf.fit("k ~ 1", {"k": counts}, family="poisson", method="linear")
    view, (mean, tau2) = view_of(results), np.exp(results.params)
    values = np.arange(len(view.marginal))
    assert_allclose(view.observed, np.bincount(counts)[values] / 2000)
    assert_allclose(view.marginal, stats.nbinom.pmf(values, 1 / tau2, 1 / (1 + tau2 * mean)))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_true_model_expects_the_data(fitted, family):
    view = view_of(fitted(family))
    assert np.abs(np.cumsum(view.observed - view.marginal)).max() < 0.04
    assert view.marginal.sum() > 0.97


def test_a_point_mass_is_named_and_kept_out_of_the_curve():
    rng = np.random.default_rng(0)
    theta = 1 + rng.normal(0, 2, 400) * (rng.random(400) < 0.3)
    results = cf.fit("y ~ 1 | 0.04", pd.DataFrame({"y": rng.normal(theta, 0.2)}), null=1)
    view = view_of(results)
    assert (view.arrows, results.null_share) == ([1], pytest.approx(0.7, abs=0.08))
    assert view.prior.sum() + results.null_share == pytest.approx(1, abs=0.02)
    labels = results.plot_prior().get_legend_handles_labels()[1]
    assert f"Prior: {results.null_share:.0%} exactly 1" in labels
